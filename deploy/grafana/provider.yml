apiVersion: 1
providers:
  - {name: ecg-streamer, type: file, options: {path: /etc/grafana/dashboards}}
