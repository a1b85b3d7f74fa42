apiVersion: v1
kind: Namespace
metadata:
  name: custos
  labels: { pod-security.kubernetes.io/enforce: privileged }
