# promtool test rules alerts.test.yml
# Each test has a series that must fire beside a healthy one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a target that is down or missing
    interval: 1m
    input_series:
      - {series: 'up{job="kalmq", instance="a"}', values: 1x4 0x10 stale}
      - {series: 'up{job="kalmq", instance="b"}', values: 1x4 0 1x9 stale}
      - {series: 'up{job="other", instance="c"}', values: 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 6m}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: [{labels: '{alertname="KalmqDown", instance="a"}', value: 1}]
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="KalmqDown"}', value: 1}]

  - name: the service's faults, with a full disk reported once
    interval: 1m
    input_series:
      - &up {series: 'up{job="kalmq"}', values: 1x200}
      - {series: 'kalmq_ready{instance="well"}', values: 1x30}
      - {series: 'kalmq_ready{instance="cut-off"}', values: 0x30}
      - {series: 'kalmq_ready{instance="full"}', values: 0x30}
      - {series: 'kalmq_ready{instance="spare"}', values: 0x30}
      - {series: 'kalmq_standby{instance="spare"}', values: 1x30}
      - {series: 'kalmq_store_writable{instance="cut-off"}', values: 1x30}
      - {series: 'kalmq_store_writable{instance="full"}', values: 0x30}
      - {series: 'kalmq_mqtt_connections_total{instance="well"}', values: 1x10 2x20}
      - {series: 'kalmq_mqtt_connections_total{instance="clash"}', values: 1+1x30}
      - {series: 'kalmq_latency_seconds_bucket{instance="well", le="0.5"}', values: 0+99x30}
      - {series: 'kalmq_latency_seconds_bucket{instance="well", le="5"}', values: 0+100x30}
      - {series: 'kalmq_latency_seconds_bucket{instance="well", le="+Inf"}', values: 0+100x30}
      - {series: 'kalmq_latency_seconds_bucket{instance="slow", le="0.5"}', values: 0+50x30}
      - {series: 'kalmq_latency_seconds_bucket{instance="slow", le="5"}', values: 0+100x30}
      - {series: 'kalmq_latency_seconds_bucket{instance="slow", le="+Inf"}', values: 0+100x30}
      - {series: 'kalmq_loop_hold_seconds_sum{instance="well"}', values: 0+45x30}
      - {series: 'kalmq_loop_hold_seconds_sum{instance="busy"}', values: 0+58x30}
      - {series: 'kalmq_mqtt_dropped_total{instance="well"}', values: 3x30}
      - {series: 'kalmq_mqtt_dropped_total{instance="lossy"}', values: 0x14 1x15}
      - {series: 'kalmq_config_valid{instance="well"}', values: 1x30}
      - {series: 'kalmq_config_valid{instance="edited"}', values: 1x9 0x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="KalmqNotReady", instance="cut-off"}', value: 1}
          - {labels: '{alertname="KalmqStoreUnwritable", instance="full"}', value: 1}
          - {labels: '{alertname="KalmqReconnecting", instance="clash"}', value: 1}
          - {labels: '{alertname="KalmqFallingBehind", instance="slow"}', value: 1}
          - {labels: '{alertname="KalmqOverloaded", instance="busy"}', value: 1}
          - {labels: '{alertname="KalmqDroppingMessages", instance="lossy"}', value: 1}
          - {labels: '{alertname="KalmqConfigRejected", instance="edited"}', value: 1}

  - name: a subscription on which nothing arrives
    interval: 1m
    input_series:
      - *up
      - {series: 'kalmq_ready{instance="a"}', values: 1x200}
      - {series: 'kalmq_mqtt_received_total{instance="a", subscription="rare/+"}', values: 0x49 1x49 2x49}
      - {series: 'kalmq_mqtt_received_total{instance="a", subscription="typo/+"}', values: 0x150}
    alert_rule_test:
      - {alertname: KalmqNoInput, eval_time: 50m}
      - alertname: KalmqNoInput
        eval_time: 145m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, subscription: typo/+}
            exp_annotations:
              summary: Nothing has arrived on typo/+ for an hour.
              runbook: Check the topic with kalmq record. Mosquitto grants a forbidden subscription and delivers nothing.

  - name: too large a share of refused readings
    interval: 1m
    input_series:
      - *up
      - {series: 'kalmq_messages_total{sensor="well", outcome="fused"}', values: 0+850x40}
      - {series: 'kalmq_messages_total{sensor="well", outcome="invalid"}', values: 0+40x40}
      - {series: 'kalmq_messages_total{sensor="well", outcome="too_late"}', values: 0+40x40}
      - {series: 'kalmq_messages_total{sensor="well", outcome="gated"}', values: 0+70x40}
      - {series: 'kalmq_messages_total{sensor="ill", outcome="fused"}', values: 0+70x40}
      - {series: 'kalmq_messages_total{sensor="ill", outcome="invalid"}', values: 0+6x40}
      - {series: 'kalmq_messages_total{sensor="ill", outcome="too_late"}', values: 0+6x40}
      - {series: 'kalmq_messages_total{sensor="ill", outcome="future"}', values: 0+6x40}
      - {series: 'kalmq_messages_total{sensor="ill", outcome="gated"}', values: 0+12x40}
      - {series: 'kalmq_messages_total{sensor="idle", outcome="invalid"}', values: 5x40}
    promql_expr_test:
      - expr: count by (alertname, sensor) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="KalmqInvalidReadings", sensor="ill"}', value: 1}
          - {labels: '{alertname="KalmqReadingsOutOfTime", sensor="ill"}', value: 2}
          - {labels: '{alertname="KalmqReadingsGated", sensor="ill"}', value: 1}

  - name: restarts and conditions
    interval: 1m
    input_series:
      - *up
      - {series: 'kalmq_restarts_total{filter="well"}', values: 0x20 1x20}
      - {series: 'kalmq_restarts_total{filter="unstable"}', values: 0+1x40}
      - {series: 'kalmq_conditions{filter="well", condition="ok"}', values: 100x40}
      - {series: 'kalmq_sensors_overdue{filter="well"}', values: 40x40}
      - {series: 'kalmq_sensors{filter="well", verdict="correlated"}', values: 100x40}
      - {series: 'kalmq_device_verdict{filter="well", verdict="stuck"}', values: 1x40}
      - {series: 'kalmq_device_condition{filter="well", condition="ok"}', values: 1x40}
      - {series: 'kalmq_device_condition{filter="frozen", condition="stuck"}', values: 1x40}
      - {series: 'kalmq_conditions{filter="tiny", condition="silent"}', values: 1x40}
      - {series: 'kalmq_sensors_overdue{filter="tiny"}', values: 1x40}
      - {series: 'kalmq_device_condition{filter="tiny", condition="silent"}', values: 1x40}
      - {series: 'kalmq_conditions{filter="cut off", condition="silent"}', values: 100x40}
      - {series: 'kalmq_sensors_overdue{filter="cut off"}', values: 90x40}
      - {series: 'kalmq_device_condition{filter="cut off", condition="silent"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname, filter) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="KalmqFilterRestarting", filter="unstable"}', value: 1}
          - {labels: '{alertname="KalmqFleetSilent", filter="cut off"}', value: 1}
          - {labels: '{alertname="KalmqSensorFaulty", filter="frozen"}', value: 1}
          - {labels: '{alertname="KalmqSensorFaulty", filter="tiny"}', value: 1}
