# docs/deployment.md lists the secrets to make, and what an overlay must set.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [custos, shop]
