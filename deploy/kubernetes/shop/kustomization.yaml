# A service with the gateway as its sidecar: the part to copy for each of your own.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: shop
resources: [namespace.yaml, shop.yaml]
configMapGenerator:
  - name: custos-gateway
    files: [custos.yaml=config/gateway.yaml, config/policy.cedar]
    # The gateway reloads these, so a change need not replace the pods.
    options: { disableNameSuffixHash: true }
