# A demonstration on one machine: it has no passwords, and `down -v` removes all its data.
x-streamci: &streamci
  build: {context: .., dockerfile: deploy/Dockerfile}
  depends_on: {kafka: {condition: service_healthy}}

services:
  kafka:
    image: apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:29092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:9092,OUTSIDE://:29092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      retries: 12

  worker-1:
    <<: *streamci
    restart: on-failure
    ports: ["127.0.0.1:6066:6066"]
    environment: {STREAMCI_BROKER: "kafka:9092", STREAMCI_ADVERTISED_URL: "http://127.0.0.1:6066"}

  worker-2:
    <<: *streamci
    restart: on-failure
    ports: ["127.0.0.1:6067:6066"]
    environment: {STREAMCI_BROKER: "kafka:9092", STREAMCI_ADVERTISED_URL: "http://127.0.0.1:6067"}

  demo:
    <<: *streamci
    command: [demo, --broker, "kafka:9092", --app-id, streamci, --stay]

  view:
    <<: *streamci
    command: [view, --broker, "kafka:9092", --host, 0.0.0.0]
    ports: ["127.0.0.1:6065:6065"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/streamci.json
    volumes: ["./grafana:/etc/grafana/provisioning:ro"]
