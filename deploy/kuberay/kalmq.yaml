mqtt:
  url: mqtt://mosquitto:1883
  # username: kalmq
  # password: ${MQTT_PASSWORD}    # every key of the secret "kalmq" is in the environment
http:
  listen: 0.0.0.0:9464
  token: ${KALMQ_TOKEN}
store: postgresql://kalmq@postgresql/kalmq    # the password is the secret's PGPASSWORD
log:
  format: json

# Put your own filters here; `kalmq init` prints examples.
filters:
  meters:
    model:
      states:
        power: {noise: 5}
    sensors:
      meter:
        topic: meters/{device}/power
        time: ts
        fields:
          watts: {measures: power, std: 20}
