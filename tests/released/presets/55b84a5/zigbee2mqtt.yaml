# Zigbee2MQTT: smooth one quantity of every device that reports it.
#
# zigbee2mqtt/shed/north  {"temperature": 7.4, "humidity": 81.2, "last_seen": "2026-03-04T09:15:00.250Z"}
mqtt:
  url: mqtt://localhost:1883

filters:
  zigbee:
    model:
      use: random_walk
      axes: temperature       # the quantity to follow: its key in the payload
      noise: auto             # how far it wanders in a second
    sensors:
      report:
        topic: zigbee2mqtt/{device#}    # a friendly name may hold slashes
        exclude:
          - zigbee2mqtt/bridge/#
          - zigbee2mqtt/{name#}/availability
          - zigbee2mqtt/{name#}/action
          - zigbee2mqtt/{name#}/get
          - zigbee2mqtt/{name#}/get/+
          - zigbee2mqtt/{name#}/set
          - zigbee2mqtt/{name#}/set/+
        bare: false           # "output: attribute_and_json" also sends each value on a topic of its own
        time: {field: last_seen, optional: true}
        repeats: ignore       # every message repeats the cached values of the other quantities
        use: direct
        std: auto             # the noise of one reading
