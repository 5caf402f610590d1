# Add an `alerting` section for your Alertmanager: without one, nobody is told of an alarm.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: ecg-streamer
    static_configs:
      - targets: ["streamer:8080"]
