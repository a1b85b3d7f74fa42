# A sample shop behind Custos. docs/deployment.md describes it.
#
#   docker compose up --wait
#   docker compose run --rm attack
name: custos

x-confined: &confined
  image: custos:local
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]

x-health: &health
  interval: 2s
  timeout: 5s
  retries: 5
  start_period: 2m

x-after-setup: &after-setup
  setup: { condition: service_completed_successfully }

services:
  # Makes the keys and the data folders that are missing, and ends.
  setup:
    <<: *confined
    build: { context: ., target: custos }
    command: [node, /opt/custos/dist/rehearsal/stack/setup.js]
    user: "0:0"
    cap_add: [CHOWN]
    network_mode: none
    volumes:
      - data:/var/lib/custos
      - gateway-keys:/keys/gateway
      - worker-keys:/keys/worker
      - console-keys:/keys/console
      - issuer-keys:/keys/issuer

  # Gives a token in any name and role to whoever asks.
  issuer:
    <<: *confined
    command: [node, /opt/custos/dist/rehearsal/stack/issuer.js]
    user: "10003:10003"
    restart: unless-stopped
    stop_signal: SIGKILL
    networks: [staff]
    ports: ["127.0.0.1:${CUSTOS_ISSUER_PORT:-8060}:8060"]
    volumes: [issuer-keys:/keys:ro]
    healthcheck: { <<: *health, test: [CMD, custos-ready, "8060"] }
    depends_on: *after-setup

  # It has no health check, since that would be a stranger's process in the container that is captured.
  shop:
    <<: *confined
    command: [node, /opt/custos/dist/rehearsal/stack/shop.js]
    # CRIU reads the limits of another user's process only with SYS_RESOURCE, which the worker then needs.
    user: "0:0"
    read_only: false
    # Node opens an io_uring where it may, which CRIU cannot dump. Docker's own filter refuses one only from 25 on.
    security_opt: [no-new-privileges:true, seccomp=deploy/compose/shop-seccomp.json]
    labels: { custos.workload: "${COMPOSE_PROJECT_NAME}-shop" }
    restart: unless-stopped
    stop_signal: SIGKILL
    networks: [shop]

  # A container of its own, so that a hold ends on time even if the worker's is killed.
  guard:
    <<: *confined
    image: custos-worker:local
    build: { context: ., target: worker }
    command: [custos, guard]
    restart: unless-stopped
    stop_grace_period: 30s
    pid: host
    cgroup: host
    network_mode: none
    cap_add: [KILL, SYS_PTRACE]
    security_opt: [no-new-privileges:true, apparmor:unconfined]
    volumes:
      - ./deploy/compose/worker:/etc/custos:ro
      - run:/var/lib/custos/run
      - /sys/fs/cgroup:/sys/fs/cgroup
    healthcheck: { <<: *health, test: [CMD, grep, -q, guard.sock, /proc/net/unix] }
    depends_on: *after-setup

  worker:
    <<: *confined
    image: custos-worker:local
    command: [custos, worker]
    environment: { SHOP_LABEL: "custos.workload=${COMPOSE_PROJECT_NAME}-shop" }
    restart: unless-stopped
    stop_grace_period: 1m
    pid: host
    cgroup: host
    network_mode: none
    cap_add: [DAC_OVERRIDE, KILL, NET_ADMIN, SYS_ADMIN, SYS_CHROOT, SYS_PTRACE]
    # CRIU mounts, and cannot suspend the workload's seccomp filter from under one of its own.
    security_opt: [no-new-privileges:true, apparmor:unconfined, seccomp:unconfined]
    tmpfs:
      - /run
      - /tmp
      # Hides the other containers' keys.
      - ${DOCKER_DATA_ROOT:-/var/lib/docker}/volumes:ro
    volumes:
      - ./deploy/compose/worker:/etc/custos:ro
      - data:/var/lib/custos
      - run:/var/lib/custos/run
      - worker-keys:/keys:ro
      - /sys/fs/cgroup:/sys/fs/cgroup
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/run/docker.sock
      - ${DOCKER_EXEC_ROOT:-/var/run/docker}/runtime-runc:/run/docker/runtime-runc
      - ${DOCKER_DATA_ROOT:-/var/lib/docker}:${DOCKER_DATA_ROOT:-/var/lib/docker}
    healthcheck: { <<: *health, test: [CMD, custos-ready, "8090"] }
    depends_on:
      guard: { condition: service_healthy }

  gateway:
    <<: *confined
    command: [custos, gateway]
    user: "10001:10001"
    environment: { CUSTOS_ENGINE: "${CUSTOS_ENGINE:-cedar}" }
    env_file: deploy/compose/gateway/${CUSTOS_ENGINE:-cedar}.env
    restart: unless-stopped
    stop_grace_period: 30s
    networks: [edge, shop]
    ports: ["127.0.0.1:${CUSTOS_GATEWAY_PORT:-8080}:8080"]
    tmpfs: [/tmp]
    volumes:
      - ./deploy/compose/gateway:/etc/custos:ro
      - ./examples:/policies:ro
      - data:/var/lib/custos
      - gateway-keys:/keys:ro
    healthcheck: { <<: *health, test: [CMD, custos-ready, "8081"] }
    depends_on:
      shop: { condition: service_started }
      worker: { condition: service_healthy }

  console:
    <<: *confined
    command: [custos, console]
    user: "10002:10002"
    # The groups by which it reads the gateway's log and the worker's, and reaches the vault.
    group_add: ["10001", "0"]
    restart: unless-stopped
    networks: [staff]
    ports: ["127.0.0.1:${CUSTOS_CONSOLE_PORT:-8070}:8070"]
    tmpfs: [/tmp]
    volumes:
      - ./deploy/compose/console:/etc/custos:ro
      - data:/var/lib/custos
      - console-keys:/keys:ro
    healthcheck: { <<: *health, test: [CMD, custos-ready, "8070"] }
    depends_on:
      issuer: { condition: service_healthy }

  attack:
    <<: *confined
    profiles: [attack]
    entrypoint: [node, /opt/custos/dist/rehearsal/stack/attack.js]
    user: "10004:10004"
    environment: { CONSOLE_LINK: "http://127.0.0.1:${CUSTOS_CONSOLE_PORT:-8070}" }
    networks: [shop, staff]

networks:
  edge:
  shop: { internal: true }
  staff:

volumes:
  data:
  run:
  gateway-keys:
  worker-keys:
  console-keys:
  issuer-keys:
