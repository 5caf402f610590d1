# promtool test rules rules-test.yml
# In each test all is well for 10 minutes, and then is not.
rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  # One instance of two stops answering, and so does a target that is not the service.
  - interval: 1m
    input_series:
      - {series: 'up{job="pods", instance="a"}', values: 1x10 0x20}
      - {series: 'ecg_ready{job="pods", instance="a"}', values: 1x10 stale}
      - {series: 'up{job="pods", instance="b"}', values: 1x31}
      - {series: 'ecg_ready{job="pods", instance="b"}', values: 1x31}
      - {series: 'up{job="pods", instance="other"}', values: 1x10 0x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgServiceDown, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgServiceDown
        exp_alerts:
          - exp_labels: {severity: page, job: pods, instance: a}
            exp_annotations: {summary: "The service does not answer."}
  # The only instance stops answering, which gives one alarm and not two.
  - interval: 1m
    input_series:
      - {series: 'up{job="ecg-streamer", instance="a"}', values: 1x10 0x20}
      - {series: 'ecg_ready{job="ecg-streamer", instance="a"}', values: 1x10 stale}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgServiceDown, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgServiceDown
        exp_alerts:
          - exp_labels: {severity: page, job: ecg-streamer, instance: a}
            exp_annotations: {summary: "The service does not answer."}
  # The last instance is no longer among the targets.
  - interval: 1m
    input_series:
      - {series: 'up{job="pods", instance="a"}', values: 1x10 stale}
      - {series: 'ecg_ready{job="pods", instance="a"}', values: 1x10 stale}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgServiceDown, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgServiceDown
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "The service does not answer."}
  - interval: 1m
    input_series:
      - {series: 'ecg_storage_ok', values: 1x10 0x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgStorageFailed, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgStorageFailed
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "The disk is full, or a state file is damaged."}
  - interval: 1m
    input_series:
      - {series: 'ecg_broker_connected', values: 1x10 0x20}
      - {series: 'ecg_storage_ok', values: 1x31}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgBrokerLost, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgBrokerLost
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "The service is cut off from its broker."}
  - interval: 1m
    input_series:
      - {series: 'ecg_ready', values: 1x10 0x20}
      - {series: 'ecg_broker_connected', values: 1x31}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgWorkerDown, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgWorkerDown
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "A worker does not start."}
  - interval: 1m
    input_series:
      - {series: 'ecg_backpressure', values: 0x10 1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgOverloaded, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgOverloaded
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "The backlog is at its limit, so all devices are delayed."}
  - interval: 1m
    input_series:
      - {series: 'ecg_frames_total{outcome="dropped"}', values: 0x10 1+1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgFramesDropped, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgFramesDropped
        exp_alerts:
          - exp_labels: {severity: page, outcome: dropped}
            exp_annotations: {summary: "Frames were dropped under overload."}
  - interval: 1m
    input_series:
      - {series: 'ecg_outbox_messages', values: 3x10 900x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgOutboxStuck, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgOutboxStuck
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "The broker does not confirm results and alerts."}
  - interval: 1m
    input_series:
      - {series: 'ecg_alerts_open{kind="device_silent"}', values: 6x10 15x20}
      - {series: 'ecg_devices_active', values: 14x10 5x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgManyDevicesSilent, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgManyDevicesSilent
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Most devices are silent."}
  - interval: 1m
    input_series:
      - {series: 'ecg_errors_total{code="internal"}', values: 0x10 1+1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgAnalysisFailing, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgAnalysisFailing
        exp_alerts:
          - exp_labels: {severity: warn, code: internal}
            exp_annotations: {summary: "The analysis failed on a device's data."}
  - interval: 1m
    input_series:
      - {series: 'ecg_worker_restarts_total', values: 0x10 1+1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgWorkerRestarted, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgWorkerRestarted
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "A worker died or hung."}
  # A gateway uploads a backlog, which is no shortage.
  - interval: 1m
    input_series:
      - {series: 'ecg_devices_late', values: 0x31}
      - {series: 'ecg_busy_ratio{role="worker"}', values: 0.5x10 1x20}
      - {series: 'ecg_backlog_seconds', values: 1x10 90x20}
    alert_rule_test:
      - {eval_time: 20m, alertname: EcgResultsLate, exp_alerts: []}
      - {eval_time: 20m, alertname: EcgCpuShort, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'ecg_busy_ratio{role="main"}', values: 0.4x31}
      - {series: 'ecg_busy_ratio{role="worker"}', values: 0.7x10 0.95x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgCpuShort, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgCpuShort
        exp_alerts:
          - exp_labels: {severity: warn, role: worker}
            exp_annotations: {summary: "A process has almost no time to spare."}
  - interval: 1m
    input_series:
      - {series: 'ecg_backlog_seconds', values: 1x10 90x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgFallingBehind, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgFallingBehind
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "Some device's frames wait more than 30 s."}
  - interval: 1m
    input_series:
      - {series: 'ecg_frames_total{outcome="late"}', values: 0+1x10 100+100x20}
      - {series: 'ecg_frames_total{outcome="accepted"}', values: 0+600x31}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgFramesRefused, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgFramesRefused
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "More than 1% of frames are refused."}
  - interval: 1m
    input_series:
      - {series: 'ecg_state_free_bytes', values: 9000000000x10 1000000000x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgDiskFilling, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgDiskFilling
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "Less than 2 GiB is free for the state."}
  - interval: 1m
    input_series:
      - {series: 'ecg_webhook_calls_total{outcome="failed"}', values: 0x10 2+2x20}
      - {series: 'ecg_webhook_calls_total{outcome="delivered"}', values: 0+5x31}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgWebhookFailing, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgWebhookFailing
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Alerts do not reach the webhook."}
  - interval: 1m
    input_series:
      - {series: 'ecg_partitions_unowned', values: 0x10 32x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgPartitionsUnowned, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgPartitionsUnowned
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Some of a cluster's devices have no instance."}
  # Instance a fails once, b keeps failing and then drops, and c fails only for another sink.
  - interval: 1m
    input_series:
      - {series: 'ecg_sink_messages_total{instance="a", sink="fhir", outcome="failed"}', values: 0x5 1x40}
      - {series: 'ecg_sink_messages_total{instance="b", sink="fhir", outcome="failed"}', values: 0x5 2+2x40}
      - {series: 'ecg_sink_messages_total{instance="b", sink="fhir", outcome="dropped"}', values: 0x30 1+1x15}
      - {series: 'ecg_sink_messages_total{instance="c", sink="mqtt", outcome="failed"}', values: 0+2x45}
    alert_rule_test:
      - {eval_time: 15m, alertname: EcgFhirFailing, exp_alerts: []}
      - eval_time: 25m
        alertname: EcgFhirFailing
        exp_alerts:
          - exp_labels: {severity: warn, instance: b}
            exp_annotations: {summary: "Messages do not reach the FHIR server."}
      - {eval_time: 25m, alertname: EcgFhirDropping, exp_alerts: []}
      - eval_time: 35m
        alertname: EcgFhirDropping
        exp_alerts:
          - exp_labels: {severity: page, instance: b}
            exp_annotations: {summary: "Too much waits for the FHIR server, so observations are lost."}
  # One refusal while an instance runs, and one as another starts.
  - interval: 1m
    input_series:
      - {series: 'ecg_webhook_calls_total{instance="a", outcome="refused"}', values: 0x10 1x30}
      - {series: 'process_start_time_seconds{instance="a"}', values: -86400x40}
      - {series: 'ecg_webhook_calls_total{instance="b", outcome="refused"}', values: _x11 1x29}
      - {series: 'process_start_time_seconds{instance="b"}', values: _x11 650x29}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgWebhookRefused, exp_alerts: []}
      - eval_time: 11m
        alertname: EcgWebhookRefused
        exp_alerts:
          - exp_labels: {severity: page, instance: a, outcome: refused}
            exp_annotations: {summary: "The webhook refused an alert, which will not be sent again."}
          - exp_labels: {severity: page, instance: b, outcome: refused}
            exp_annotations: {summary: "The webhook refused an alert, which will not be sent again."}
      - {eval_time: 30m, alertname: EcgWebhookRefused, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'ecg_broker_throttled_seconds_total', values: 0+5x10 110+60x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgBrokerThrottling, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgBrokerThrottling
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "The broker's in-flight limit delays frames."}
  # One instance finds damage while it runs, and another as it starts.
  - interval: 1m
    input_series:
      - {series: 'ecg_damaged_items_total{instance="a", item="database"}', values: 0x10 1x90}
      - {series: 'process_start_time_seconds{instance="a"}', values: -86400x100}
      - {series: 'ecg_damaged_items_total{instance="b", item="checkpoint"}', values: _x11 1x89}
      - {series: 'process_start_time_seconds{instance="b"}', values: _x11 650x89}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgStateDamaged, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgStateDamaged
        exp_alerts:
          - exp_labels: {severity: warn, instance: a, item: database}
            exp_annotations: {summary: "A stored item could not be read."}
          - exp_labels: {severity: warn, instance: b, item: checkpoint}
            exp_annotations: {summary: "A stored item could not be read."}
      - {eval_time: 90m, alertname: EcgStateDamaged, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: ecg_archive_ok, values: 1x10 0x50}
      - {series: ecg_archive_shortened, values: 0x10 1x50}
      - {series: ecg_backfill_waiting_seconds, values: 0x10 7200x50}
    alert_rule_test:
      - {eval_time: 10m, alertname: EcgArchiveFailing, exp_alerts: []}
      - {eval_time: 10m, alertname: EcgArchiveShortened, exp_alerts: []}
      - {eval_time: 30m, alertname: EcgBackfillBehind, exp_alerts: []}
      - eval_time: 15m
        alertname: EcgArchiveFailing
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "The archive cannot be written."}
      - eval_time: 15m
        alertname: EcgArchiveShortened
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "A size limit deletes ECG before its time."}
      - eval_time: 45m
        alertname: EcgBackfillBehind
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "Late signal waits to be analysed."}
  - interval: 1m
    input_series:
      - {series: ecg_erasure_age_seconds, values: 0x8 30 0 0+60x20}
      - {series: ecg_users_file_ok, values: 1x10 0x20}
      - {series: 'ecg_logins_total{outcome="accepted"}', values: 0+9x30}
      - {series: 'ecg_logins_total{outcome="failed"}', values: 0+1x30}
      - {series: 'ecg_logins_total{outcome="throttled"}', values: 0x10 0+9x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: EcgErasureStuck, exp_alerts: []}
      - {eval_time: 9m, alertname: EcgUsersFileBroken, exp_alerts: []}
      - {eval_time: 9m, alertname: EcgPasswordGuessing, exp_alerts: []}
      - eval_time: 20m
        alertname: EcgErasureStuck
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "An erasure does not finish."}
      - eval_time: 20m
        alertname: EcgUsersFileBroken
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "The users' file cannot be read."}
      - eval_time: 20m
        alertname: EcgPasswordGuessing
        exp_alerts:
          - exp_labels: {severity: warn}
            exp_annotations: {summary: "Many attempts to sign in fail."}
  - interval: 1m
    input_series:
      - {series: 'ecg_escalations_total{outcome="delivered"}', values: 0+1x40}
      - {series: 'ecg_escalations_total{outcome="failed"}', values: 0x5 1x10 2+1x10 12x15}
    alert_rule_test:
      - {eval_time: 7m, alertname: EcgEscalationFailing, exp_alerts: []}
      - {eval_time: 10m, alertname: EcgEscalationFailing, exp_alerts: []}
      - eval_time: 22m
        alertname: EcgEscalationFailing
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "An escalation does not reach its receiver."}
      - {eval_time: 35m, alertname: EcgEscalationFailing, exp_alerts: []}
