apiVersion: v1
kind: Service
metadata: { name: custos-worker }
spec:
  selector: { app: custos-worker }
  ports: [{ name: api, port: 8090, targetPort: api }]
---
# An overlay must give the token in the path, and a caBundle. Until then every call fails, and every pod may go.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: { name: custos }
webhooks:
  - name: holds.custos.example
    admissionReviewVersions: [v1]
    sideEffects: NoneOnDryRun
    failurePolicy: Ignore
    timeoutSeconds: 10
    namespaceSelector: { matchLabels: { custos/protected: "true" } }
    clientConfig:
      service: { namespace: custos, name: custos-worker, port: 8090, path: /v1/admission/token }
    rules:
      - { apiGroups: [""], apiVersions: [v1], operations: [DELETE], resources: [pods] }
      - { apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods/eviction] }
