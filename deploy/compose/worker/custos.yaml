dataDir: /var/lib/custos
keysDir: /keys

# The budget and the cooldown are generous, so that the attack can be played again at once.
worker:
  listen: 127.0.0.1:8090
  budget: { rate: 1, burst: 20 }

workloads:
  shop:
    runtime: docker
    label: ${SHOP_LABEL}
    contain: [kill, pause, isolate]
    window: 10s
    cooldown: 0s
