# Alarms about the service. docs/guides/runbook.md says what to do about each.
# Patients' alerts are published over MQTT, and are not among them.
groups:
  - name: ecg-streamer
    rules:
      - alert: EcgServiceDown
        # In a job of another name, the service's targets are known by their metrics.
        expr: >-
          up{job="ecg-streamer"} == 0
          or (up == 0 and on (job, instance) last_over_time(ecg_ready[1d]))
          or on () absent(ecg_ready)
        for: 30s
        labels: {severity: page}
        annotations: {summary: "The service does not answer."}
      - alert: EcgStorageFailed
        expr: ecg_storage_ok == 0
        for: 30s
        labels: {severity: page}
        annotations: {summary: "The disk is full, or a state file is damaged."}
      - alert: EcgBrokerLost
        expr: ecg_broker_connected == 0 and ecg_storage_ok == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The service is cut off from its broker."}
      - alert: EcgWorkerDown
        expr: ecg_ready == 0 and ecg_broker_connected == 1
        for: 3m
        labels: {severity: page}
        annotations: {summary: "A worker does not start."}
      - alert: EcgPartitionsUnowned
        expr: ecg_partitions_unowned > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Some of a cluster's devices have no instance."}
      - alert: EcgResultsLate
        # A device is late from 10 s on. A main process that is short of CPU may miss a scrape.
        expr: last_over_time(ecg_devices_late[30s]) > 0
        for: 10s
        labels: {severity: page}
        annotations: {summary: "The analysis cannot keep up, so results and alerts are late."}
      - alert: EcgOverloaded
        expr: max_over_time(ecg_backpressure[2m]) == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The backlog is at its limit, so all devices are delayed."}
      - alert: EcgFramesDropped
        expr: increase(ecg_frames_total{outcome="dropped"}[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "Frames were dropped under overload."}
      - alert: EcgOutboxStuck
        expr: min_over_time(ecg_outbox_messages[2m]) > 200
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The broker does not confirm results and alerts."}
      - alert: EcgWebhookFailing
        expr: sum without (outcome) (increase(ecg_webhook_calls_total{outcome="failed"}[2m])) > 0
        for: 3m
        labels: {severity: page}
        annotations: {summary: "Alerts do not reach the webhook."}
      - alert: EcgWebhookRefused
        # A refused alert is not sent again, so one is enough. increase() misses a refusal that
        # comes before the first scrape.
        expr: >-
          increase(ecg_webhook_calls_total{outcome="refused"}[15m]) > 0
          or (ecg_webhook_calls_total{outcome="refused"} > 0
          and ignoring (outcome) time() - process_start_time_seconds < 900)
        labels: {severity: page}
        annotations: {summary: "The webhook refused an alert, which will not be sent again."}
      - alert: EcgEscalationFailing
        # A failed step is tried again at least once a minute.
        expr: sum without (outcome) (increase(ecg_escalations_total{outcome="failed"}[2m])) > 0
        for: 3m
        labels: {severity: page}
        annotations: {summary: "An escalation does not reach its receiver."}
      - alert: EcgFhirFailing
        # A daily report is tried again only every ten minutes.
        expr: >-
          sum without (outcome, sink)
          (increase(ecg_sink_messages_total{sink="fhir", outcome="failed"}[12m])) > 0
        for: 15m
        labels: {severity: warn}
        annotations: {summary: "Messages do not reach the FHIR server."}
      - alert: EcgFhirDropping
        expr: >-
          sum without (outcome, sink)
          (increase(ecg_sink_messages_total{sink="fhir", outcome="dropped"}[15m])) > 0
        labels: {severity: page}
        annotations: {summary: "Too much waits for the FHIR server, so observations are lost."}
      - alert: EcgManyDevicesSilent
        expr: (ecg_alerts_open{kind="device_silent"} >= 5) > ignoring (kind) ecg_devices_active
        for: 2m
        labels: {severity: page}
        annotations: {summary: "Most devices are silent."}
      - alert: EcgStateDamaged
        # Damage is often found at the start, before the first scrape, where increase() misses it.
        expr: >-
          increase(ecg_damaged_items_total[1h]) > 0
          or (ecg_damaged_items_total > 0
          and ignoring (item) time() - process_start_time_seconds < 3600)
        labels: {severity: warn}
        annotations: {summary: "A stored item could not be read."}
      - alert: EcgArchiveFailing
        expr: ecg_archive_ok == 0
        for: 1m
        labels: {severity: warn}
        annotations: {summary: "The archive cannot be written."}
      - alert: EcgArchiveShortened
        expr: ecg_archive_shortened == 1
        labels: {severity: warn}
        annotations: {summary: "A size limit deletes ECG before its time."}
      - alert: EcgBackfillBehind
        expr: ecg_backfill_waiting_seconds > 3600
        for: 30m
        labels: {severity: warn}
        annotations: {summary: "Late signal waits to be analysed."}
      - alert: EcgErasureStuck
        expr: ecg_erasure_age_seconds > 300
        labels: {severity: warn}
        annotations: {summary: "An erasure does not finish."}
      - alert: EcgUsersFileBroken
        expr: ecg_users_file_ok == 0
        for: 1m
        labels: {severity: warn}
        annotations: {summary: "The users' file cannot be read."}
      - alert: EcgPasswordGuessing
        expr: sum without (outcome) (increase(ecg_logins_total{outcome!="accepted"}[10m])) > 20
        labels: {severity: warn}
        annotations: {summary: "Many attempts to sign in fail."}
      - alert: EcgAnalysisFailing
        expr: increase(ecg_errors_total{code="internal"}[15m]) > 0
        labels: {severity: warn}
        annotations: {summary: "The analysis failed on a device's data."}
      - alert: EcgWorkerRestarted
        expr: increase(ecg_worker_restarts_total[15m]) > 0
        labels: {severity: warn}
        annotations: {summary: "A worker died or hung."}
      - alert: EcgCpuShort
        # A long backlog is an upload, which takes whatever CPU is free, or else EcgResultsLate.
        expr: >-
          avg_over_time(ecg_busy_ratio[2m]) > 0.9
          unless ignoring (role) max_over_time(ecg_backlog_seconds[2m]) > 10
        for: 2m
        labels: {severity: warn}
        annotations: {summary: "A process has almost no time to spare."}
      - alert: EcgFallingBehind
        expr: ecg_backlog_seconds > 30
        for: 5m
        labels: {severity: warn}
        annotations: {summary: "Some device's frames wait more than 30 s."}
      - alert: EcgBrokerThrottling
        expr: rate(ecg_broker_throttled_seconds_total[2m]) > 0.5
        for: 3m
        labels: {severity: warn}
        annotations: {summary: "The broker's in-flight limit delays frames."}
      - alert: EcgFramesRefused
        expr: >-
          sum without (outcome) (rate(ecg_frames_total{outcome=~"invalid|late|refused"}[5m]))
          > 0.01 * sum without (outcome) (rate(ecg_frames_total[5m]))
        for: 5m
        labels: {severity: warn}
        annotations: {summary: "More than 1% of frames are refused."}
      - alert: EcgDiskFilling
        expr: ecg_state_free_bytes < 2 * 2^30
        for: 5m
        labels: {severity: warn}
        annotations: {summary: "Less than 2 GiB is free for the state."}
