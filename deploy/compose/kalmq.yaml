mqtt:
  url: mqtt://mosquitto:1883
http:
  listen: 0.0.0.0:9464
  token: ${KALMQ_TOKEN}
store: sqlite:////var/lib/kalmq/kalmq.db
metrics:
  values: true    # lets Grafana graph the fused values

# Cold rooms with two thermometers each. Put your own filters here; `kalmq init` prints examples.
filters:
  coldrooms:
    model:
      states:
        temperature: {rate: (4 - temperature) / 600, noise: 0.03, initial: 4, initial_std: 1}
    sensors:
      air:
        topic: coldrooms/{device}/air
        time: ts
        fields:
          celsius: {measures: temperature, std: 0.4}
      probe:
        topic: coldrooms/{device}/probe
        time: ts
        fields:
          celsius: {measures: temperature, std: 0.15}
