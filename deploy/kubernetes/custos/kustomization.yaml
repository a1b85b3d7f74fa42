apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: custos
resources: [namespace.yaml, guard.yaml, worker.yaml, webhook.yaml, console.yaml]
configMapGenerator:
  - { name: custos-worker, files: [custos.yaml=config/worker.yaml] }
  - { name: custos-console, files: [custos.yaml=config/console.yaml] }
  # Its own, so that a change to the workers' does not restart the guards with them.
  - { name: custos-guard, literals: ["custos.yaml=dataDir: /var/lib/custos"] }
