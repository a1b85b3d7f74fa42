apiVersion: v1
kind: Namespace
metadata:
  name: shop
  labels:
    custos/protected: "true"
    # No stricter level allows the sidecar's hostPath volumes.
    pod-security.kubernetes.io/enforce: privileged
---
# All that the workers may do here. Eviction is the only change.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: { name: custos-worker }
rules:
  - { apiGroups: [""], resources: [pods], verbs: [get] }
  - { apiGroups: [""], resources: [pods/eviction], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: { name: custos-worker }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: custos-worker }
subjects: [{ kind: ServiceAccount, name: custos-worker, namespace: custos }]
