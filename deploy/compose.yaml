# Run ./secrets.sh init first. Only the broker's TLS port is open to other machines.
name: ecg-streamer

services:
  mosquitto:
    image: eclipse-mosquitto:2.0.22
    restart: unless-stopped
    stop_grace_period: 60s # it saves its queues as it stops
    ports: ["8883:8883"]
    volumes:
      - ./mosquitto-tls.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto.acl:/mosquitto/config/mosquitto.acl:ro
      - broker:/mosquitto/data
    secrets: [ca.crt, broker.crt, broker.key, passwords]

  streamer:
    build: {context: .., dockerfile: deploy/Dockerfile}
    restart: unless-stopped
    depends_on: [mosquitto]
    stop_grace_period: 45s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      STREAMER_BROKER: mqtts://mosquitto:8883
      STREAMER_USERNAME: streamer
      STREAMER_PASSWORD_FILE: /run/secrets/streamer.password
      STREAMER_CA_FILE: /run/secrets/ca.crt
      STREAMER_HTTP: 0.0.0.0:8080
      STREAMER_TOKEN_FILE: /run/secrets/token
    volumes:
      - state:/var/lib/ecg-streamer
      - kernels:/var/cache/ecg-streamer
    secrets: [ca.crt, streamer.password, token]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana.password
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/ecg.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/ecg.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/ecg.json:ro
      - grafana:/var/lib/grafana
    secrets: [grafana.password]

volumes: {broker: {}, state: {}, kernels: {}, metrics: {}, grafana: {}}

secrets:
  ca.crt: {file: secrets/ca.crt}
  broker.crt: {file: secrets/broker.crt}
  broker.key: {file: secrets/broker.key}
  passwords: {file: secrets/passwords}
  streamer.password: {file: secrets/streamer.password}
  grafana.password: {file: secrets/grafana.password}
  token: {file: secrets/token}
