replica: ${NODE_NAME}
dataDir: /var/lib/custos
keysDir: /var/lib/custos/keys

queue:
  nats:
    servers: [tls://nats.nats.svc:4222]
    credentials: /run/custos/nats.creds
    tls: { ca: /run/custos/nats-ca.crt }
    enrolment: /run/custos/enrolment
vault: { s3: s3://custos-evidence/prod }

worker:
  listen: 0.0.0.0:8090
  tls: { cert: /run/custos-tls/tls.crt, key: /run/custos-tls/tls.key }
  kubernetes:
    admission:
      tokenFile: /run/custos/admission.token
      peers:
        namespace: custos
        selector: app=custos-worker
        ca: /run/custos-tls/ca.crt
        serverName: custos-worker.custos.svc

workloads:
  shop:
    runtime: containerd
    namespace: shop
    pod: shop-*
    container: shop
    # CRIU would need a privileged worker.
    memory: core
    contain: [kill, pause, isolate, evict]

signals:
  falco:
    tokenFile: /run/custos/falco.token
    rules: [{ when: { severity: critical }, tier: full, contain: [isolate, evict] }]
