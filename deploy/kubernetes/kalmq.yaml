mqtt:
  url: mqtt://mosquitto:1883
  # username: kalmq
  # password: ${MQTT_PASSWORD}    # every key of the secret "kalmq" is in the environment
http:
  listen: 0.0.0.0:9464
  token: ${KALMQ_TOKEN}
store: sqlite:////var/lib/kalmq/kalmq.db
log:
  format: json

# Put your own filters here; `kalmq init` prints examples.
filters:
  rooms:
    model:
      states:
        temperature: {noise: 0.01}
    sensors:
      thermometer:
        topic: rooms/{device}/temperature
        fields:
          celsius: {measures: temperature, std: 0.3}
