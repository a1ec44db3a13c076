# ChirpStack v4: smooth one quantity of each device's decoded uplinks.
#
# application/7/device/00000000000000a1/event/up  {"time": "2026-03-04T09:15:00.120+00:00", "object": {"temperature": 9.1}}
# The device profile needs a codec, and the integration must send JSON, as it does by default.
mqtt:
  url: mqtt://localhost:1883

filters:
  chirpstack:
    lateness: 10m
    model:
      use: random_walk
      axes: temperature
      noise: 0.02             # how far it wanders in a second
    sensors:
      uplink:
        topic: application/+/device/{device}/event/up
        # device: deviceInfo.deviceName    # to go by name instead of by EUI
        time: {field: time, optional: true}
        use: direct
        field: object.temperature    # the quantity to follow
        std: 0.2              # the noise of one reading
