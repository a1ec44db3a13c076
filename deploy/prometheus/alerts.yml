groups:
  - name: kalmq-service
    rules:
      - alert: KalmqDown
        expr: up{job="kalmq"} == 0 or absent(up{job="kalmq"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach kalmq.
          runbook: Read the last lines of its log, and start it. The broker keeps QoS 1 messages meanwhile.

      - alert: KalmqNotReady
        expr: kalmq_ready == 0 unless on (job, instance) (kalmq_store_writable == 0 or kalmq_standby == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: kalmq is running but not consuming.
          runbook: GET /readyz names the cause. kalmq resumes by itself once the cause is gone.

      - alert: KalmqStoreUnwritable
        expr: kalmq_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: kalmq cannot write its store, and has stopped acknowledging.
          runbook: Free disk space or restore the database before the broker's queue fills.

      - alert: KalmqReconnecting
        expr: increase(kalmq_mqtt_connections_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: kalmq keeps losing its connection to the broker.
          runbook: Look for a second client with the same mqtt.client_id, then at the network.

      - alert: KalmqFallingBehind
        expr: histogram_quantile(0.9, rate(kalmq_latency_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Messages wait in kalmq for over half a second.
          runbook: Check its CPU, kalmq_commit_seconds for a slow disk and kalmq_rewind_depth for late data.

      - alert: KalmqOverloaded
        expr: rate(kalmq_loop_hold_seconds_sum[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: kalmq is busy over 90% of the time, so a backlog may be growing in the broker.
          runbook: See whether kalmq_delay_seconds rises. Give it more CPU, or spread it over more shards with kalmq cluster.

      - alert: KalmqDroppingMessages
        expr: increase(kalmq_mqtt_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "kalmq dropped messages: {{ $labels.reason }}."
          runbook: The log gives the topic. Check the broker's access rules and packet size limit.

      - alert: KalmqConfigRejected
        expr: kalmq_config_valid == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: kalmq refused its new configuration and runs the old one. A restart would fail.
          runbook: Run kalmq check on the file, correct it, and send SIGHUP again.

  - name: kalmq-data
    rules:
      - alert: KalmqNoInput
        expr: increase(kalmq_mqtt_received_total[1h]) == 0 and on (job, instance) kalmq_ready == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Nothing has arrived on {{ $labels.subscription }} for an hour.
          runbook: Check the topic with kalmq record. Mosquitto grants a forbidden subscription and delivers nothing.

      - record: kalmq:outcome:share15m
        expr: |
          sum by (job, filter, sensor, outcome) (rate(kalmq_messages_total[15m]))
            / ignoring (outcome) group_left
          sum by (job, filter, sensor) (rate(kalmq_messages_total[15m]))

      - alert: KalmqInvalidReadings
        expr: kalmq:outcome:share15m{outcome="invalid"} > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the readings of {{ $labels.filter }}/{{ $labels.sensor }} are invalid.
          runbook: kalmq_events_total and the log give the reason, such as a changed payload or a limit.

      - alert: KalmqReadingsOutOfTime
        expr: kalmq:outcome:share15m{outcome=~"too_late|future"} > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the readings of {{ $labels.filter }}/{{ $labels.sensor }} are {{ $labels.outcome }}.
          runbook: For too_late, raise lateness above kalmq_delay_seconds. For future, check clocks and time.zone.

      - alert: KalmqReadingsGated
        expr: kalmq:outcome:share15m{outcome="gated"} > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The gate rejects over 10% of the readings of {{ $labels.filter }}/{{ $labels.sensor }}.
          runbook: Check the field's unit. If it is right, run kalmq record and then kalmq tune.

      - alert: KalmqFilterRestarting
        expr: increase(kalmq_restarts_total[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Devices of {{ $labels.filter }} keep starting afresh: {{ $labels.reason }}."
          runbook: The log names the device. Look for a division by zero or an unstable rate in the model.

      - record: kalmq:fleet_silent:bool
        expr: |
          sum by (job, filter, sensor) (kalmq_sensors_overdue)
            > bool clamp_min(0.5 * sum by (job, filter, sensor) (kalmq_conditions), 2)

      - alert: KalmqFleetSilent
        expr: kalmq:fleet_silent:bool == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} has stopped reporting on most devices of {{ $labels.filter }}."
          runbook: Look for what they share, such as a gateway, a bridge to the broker, or a changed topic.

      - alert: KalmqSensorFaulty
        expr: |
          kalmq_device_condition{condition=~"stuck|noisy|spiky|drifting"} == 1
            or kalmq_device_condition{condition="silent"} == 1
              unless on (job, filter, sensor) kalmq:fleet_silent:bool == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} of {{ $labels.device }} is {{ $labels.condition }}."
          runbook: Open the device on the live page for the evidence and the remedy.
