# Three NATS servers, and two shards of two replicas on http://127.0.0.1:8001 to :8004.
# See docs/scaling.md.
name: jlsketch-cluster

x-container: &container
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  stop_grace_period: 2m
  restart: unless-stopped

x-nats: &nats
  <<: *container
  image: ${NATS_IMAGE:-docker.io/library/nats:2.15-alpine} # 2.11 or later, with wget.
  command: [nats-server, --config, /etc/nats/jlsketch.conf]
  networks: [log]
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
    interval: 5s
    start_period: 2m

x-nats-config: &nats-config ./nats.conf:/etc/nats/jlsketch.conf:ro,z

x-nats-environment: &nats-environment
  NATS_PASSWORD: "'${NATS_PASSWORD:?set it to letters and digits, such as the output of openssl rand -hex 24}'"
  NATS_ROUTES: >-
    ['nats://route:${NATS_PASSWORD}@nats-1:6222',
    'nats://route:${NATS_PASSWORD}@nats-2:6222',
    'nats://route:${NATS_PASSWORD}@nats-3:6222']

x-node: &node
  <<: *container
  build: ..
  networks: [api, log]
  depends_on:
    nats-1: {condition: service_healthy}
    nats-2: {condition: service_healthy}
    nats-3: {condition: service_healthy}

x-node-environment: &node-environment
  JLSKETCH_API_KEY: ${JLSKETCH_API_KEY:?set it to a secret, such as the output of openssl rand -hex 24}
  JLSKETCH_READ_KEY: ${JLSKETCH_READ_KEY:-}
  JLSKETCH_NATS: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  JLSKETCH_NATS_USER: jlsketch
  JLSKETCH_NATS_PASSWORD: ${NATS_PASSWORD}
  JLSKETCH_NATS_REPLICAS: "3"
  JLSKETCH_SHARDS: "2"

services:
  nats-1:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats-1}
    volumes: [*nats-config, "nats-1:/data"]
  nats-2:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats-2}
    volumes: [*nats-config, "nats-2:/data"]
  nats-3:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats-3}
    volumes: [*nats-config, "nats-3:/data"]

  shard-0a:
    <<: *node
    environment: {<<: *node-environment, JLSKETCH_SHARD: "0"}
    ports: ["127.0.0.1:8001:8000"]
    volumes: ["shard-0a:/data"]
  shard-0b:
    <<: *node
    environment: {<<: *node-environment, JLSKETCH_SHARD: "0"}
    ports: ["127.0.0.1:8002:8000"]
    volumes: ["shard-0b:/data"]
  shard-1a:
    <<: *node
    environment: {<<: *node-environment, JLSKETCH_SHARD: "1"}
    ports: ["127.0.0.1:8003:8000"]
    volumes: ["shard-1a:/data"]
  shard-1b:
    <<: *node
    environment: {<<: *node-environment, JLSKETCH_SHARD: "1"}
    ports: ["127.0.0.1:8004:8000"]
    volumes: ["shard-1b:/data"]

networks:
  api:
  log:
    internal: true

volumes:
  nats-1:
  nats-2:
  nats-3:
  shard-0a:
  shard-0b:
  shard-1a:
  shard-1b:
