# Mosquitto, kalmq, a simulated fleet, Prometheus and Grafana. See docs/deployment.md.
name: kalmq

x-kalmq: &kalmq
  build: ../..
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on: [mosquitto]
  environment:
    KALMQ_TOKEN: ${KALMQ_TOKEN:?Choose a token for the live page}

services:
  mosquitto:
    image: docker.io/library/eclipse-mosquitto:2.0.22
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  kalmq:
    <<: *kalmq
    ports: ["127.0.0.1:9464:9464"]
    volumes:
      - ./kalmq.yaml:/etc/kalmq/kalmq.yaml:ro
      - kalmq:/var/lib/kalmq

  # Remove this service once real sensors publish.
  simulator:
    <<: *kalmq
    command:
      - simulate
      - /etc/kalmq/kalmq.yaml
      - --live
      - --devices=20
      - --late=0.1
      - --duplicates=0.02
      - --outliers=0.002
      - --fault=sim-3:probe:noise=4
      - --fault=sim-7:air:stuck@2m
    healthcheck:
      disable: true
    volumes:
      - ./kalmq.yaml:/etc/kalmq/kalmq.yaml:ro

  prometheus:
    image: docker.io/prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: docker.io/grafana/grafana:12.1.0
    restart: unless-stopped
    depends_on: [prometheus]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?Choose a password for the admin user of Grafana}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  grafana:
  kalmq:
  mosquitto:
  prometheus:
