dataDir: /var/lib/custos
keysDir: /keys

gateway: { listen: 0.0.0.0:8080, admin: 127.0.0.1:8081 }

identity:
  issuers:
    - { issuer: http://issuer:8060, audience: shop, jwks: /keys/issuer.jwks }

policy:
  engine: ${CUSTOS_ENGINE}
  path: /policies/${CUSTOS_ENGINE}/${POLICY_FILE}

routes:
  - path: /*
    upstream: http://shop:3000
    auth: optional
    workload: shop
    capture:
      - { name: tripwire, when: { path: /admin/export, verdict: deny }, tier: full, contain: kill }
      - { when: { verdict: deny }, tier: targeted }
