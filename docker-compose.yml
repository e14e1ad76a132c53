# A virtual fleet, a PDC, Mosquitto and Prometheus. See docs/deployment.md.
#
#   export PHASORNET_TOKEN=$(openssl rand -hex 16)
#   docker compose up --build
#
# Ports are published on loopback. Set BIND to another address to let other machines in.

x-phasornet: &phasornet
  build: { context: ., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  stop_grace_period: 90s
  ulimits: { nofile: 65536 }

services:
  fleet:
    <<: *phasornet
    command: [pmu, run, /etc/phasornet/fleet.toml]
    volumes: [./deploy/fleet.toml:/etc/phasornet/fleet.toml:ro]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 4712), 2)"]

  pdc:
    <<: *phasornet
    command: [pdc, run, /etc/phasornet/pdc.toml]
    volumes: [./deploy/pdc.toml:/etc/phasornet/pdc.toml:ro]
    secrets: [token]
    ports: ["${BIND:-127.0.0.1}:4714:4714", "${BIND:-127.0.0.1}:8080:8080"]

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    volumes: [./deploy/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro]
    ports: ["127.0.0.1:1883:1883"]  # It has no login, so BIND does not open it.
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -p, "1883", -t, health, -E]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus, --web.listen-address=0.0.0.0:9090]
    volumes: [./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro, metrics:/prometheus]
    secrets: [token]
    ports: ["127.0.0.1:9090:9090"]  # Nor has this.

secrets:
  token: { environment: PHASORNET_TOKEN }

volumes:
  metrics:
