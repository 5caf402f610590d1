# promtool test rules rules-test-timing.yml
# How soon a shortage of CPU pages someone, at the intervals in prometheus.yml.
rule_files: [rules.yml]
evaluation_interval: 5s
tests:
  # The workers stop at 0 s, and devices count as late from 10 s on. The alarm fires at 20 s,
  # although a scrape fails, and it ends as soon as they are on time.
  - interval: 5s
    input_series:
      - {series: 'ecg_devices_late', values: 0 0 40 stale 40x5 0x2}
    alert_rule_test:
      - {eval_time: 15s, alertname: EcgResultsLate, exp_alerts: []}
      - eval_time: 20s
        alertname: EcgResultsLate
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "The analysis cannot keep up, so results and alerts are late."}
      - {eval_time: 50s, alertname: EcgResultsLate, exp_alerts: []}
  # The main process gets no CPU at all from 0 s on. A scrape times out after one interval.
  - interval: 5s
    input_series:
      - {series: 'up{job="ecg-streamer"}', values: 1 0x10}
      - {series: 'ecg_ready{job="ecg-streamer"}', values: 1 stale}
    alert_rule_test:
      - eval_time: 35s
        alertname: EcgServiceDown
        exp_alerts:
          - exp_labels: {severity: page, job: ecg-streamer}
            exp_annotations: {summary: "The service does not answer."}
