// Who may do what in the console. To change it, copy this file and name the copy in console.policy.
// No policy can waive a grant, a second person or a legal hold: docs/custody.md lists those fixed rules.

@id("investigators")
permit (
  principal in Role::"investigator",
  action in [
    Action::"view",
    Action::"access.request",
    Action::"evidence.read",
    Action::"evidence.release",
    Action::"evidence.delete",
    Action::"hold.place",
    Action::"hold.lift"
  ],
  resource
);

@id("approvers")
permit (
  principal in Role::"approver",
  action in [Action::"view", Action::"access.approve", Action::"access.revoke", Action::"hold.place"],
  resource
);

@id("operators")
permit (
  principal in Role::"operator",
  action in [
    Action::"view",
    Action::"evidence.delete",
    Action::"hold.place",
    Action::"hold.lift",
    Action::"retention.change",
    Action::"alarm.clear",
    Action::"replica.enrol"
  ],
  resource
);

@id("withdraw-own-request")
permit (principal, action == Action::"access.revoke", resource) when { context.own };
