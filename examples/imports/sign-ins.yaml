# custos import sign-ins.jsonl --mapping sign-ins.yaml
issuer: https://idp.example
fields:
  time: published
  action: event
  outcome: result
  principal: user.id
  actor: client.id
  session: sid
  device: client.device
  address: client.ip
