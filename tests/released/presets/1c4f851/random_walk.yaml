# Smooth any slowly changing value. Start here.
#
# sensors/attic/temperature  {"ts": 1772615700.25, "value": 21.4}
mqtt:
  url: mqtt://localhost:1883

filters:
  temperatures:
    model:
      use: random_walk
      axes: temperature       # the name in the estimate
      noise: 0.02             # how far it wanders in a second: lower is smoother and slower
    sensors:
      thermometer:
        topic: sensors/{device}/temperature
        time: ts              # remove this line to use the arrival time
        use: direct
        field: value
        std: 0.3              # the noise of one reading
