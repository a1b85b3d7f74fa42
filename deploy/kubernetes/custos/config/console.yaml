dataDir: /var/lib/custos
keysDir: /var/lib/custos/keys

queue:
  nats:
    servers: [tls://nats.nats.svc:4222]
    credentials: /run/custos/nats.creds
    tls: { ca: /run/custos/nats-ca.crt }
vault: { s3: s3://custos-evidence/prod }

console:
  listen: 0.0.0.0:8070
  tls: { cert: /run/custos-tls/tls.crt, key: /run/custos-tls/tls.key }
  issuers:
    - { issuer: https://idp.example, audience: custos-console, claims: { roles: groups } }
  signIn: { clientId: custos-console }
