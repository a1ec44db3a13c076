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
      noise: auto             # how far it wanders in a second; auto learns it for each device
    sensors:
      thermometer:
        topic: sensors/{device}/temperature
        time: ts              # remove this line to use the arrival time
        use: direct
        field: value
        std: auto             # the noise of one reading
