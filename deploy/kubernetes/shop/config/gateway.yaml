replica: ${POD_NAME}
dataDir: /var/lib/custos
keysDir: /var/lib/custos/keys

queue:
  nats:
    servers: [tls://nats.nats.svc:4222]
    credentials: /run/custos/nats.creds
    tls: { ca: /run/custos/nats-ca.crt }
    enrolment: /run/custos/enrolment
    worker: ${NODE_NAME}

gateway: { listen: 0.0.0.0:8080, admin: 0.0.0.0:8081 }

identity:
  issuers:
    - { issuer: https://idp.example, audience: shop }

policy: { engine: cedar, path: policy.cedar }

routes:
  - path: /*
    upstream: http://127.0.0.1:3000
    workload: shop
    capture:
      - { name: tripwire, when: { path: /admin/export, verdict: deny }, tier: full, contain: kill }
      - { when: { verdict: deny }, tier: targeted }
