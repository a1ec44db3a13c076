# The Things Stack: smooth one quantity of each device's decoded uplinks.
#
# v3/farm@ttn/devices/soil-3/up  {"received_at": "2026-03-04T09:15:00.412345678Z", "uplink_message": {"decoded_payload": {"temperature": 9.1}}}
# The application needs a payload formatter. The stack's own broker takes no estimates, so bridge v3/# to yours.
mqtt:
  url: mqtt://localhost:1883

filters:
  ttn:
    lateness: 10m
    model:
      use: random_walk
      axes: temperature
      noise: 0.02             # how far it wanders in a second
    sensors:
      uplink:
        topic: v3/+/devices/{device}/up
        where: {simulated: {not: true}}
        time: received_at     # when the server got it; "latency: 2s" would move readings back
        use: direct
        field: uplink_message.decoded_payload.temperature    # the quantity to follow
        std: 0.2              # the noise of one reading
