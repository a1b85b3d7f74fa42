dataDir: /var/lib/custos
keysDir: /keys

console:
  listen: 0.0.0.0:8070
  issuers:
    - { issuer: http://issuer:8060, audience: custos-console, jwks: /keys/issuer.jwks }
