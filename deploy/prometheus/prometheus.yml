# Add an `alerting` section for your Alertmanager: without one, nobody is told of an alarm.
global:
  # With longer intervals, results could be a minute late before EcgResultsLate fires.
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

scrape_configs:
  - job_name: ecg-streamer
    static_configs:
      - targets: ["streamer:8080"]
