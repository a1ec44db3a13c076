# Several thermometers in one room, each with its own offset.
#
# rooms/lab/wall  {"ts": 1772615700.25, "temperature": 21.4}
# rooms/lab/desk  {"ts": 1772615702.75, "temperature": 21.9}
# While the others agree, a thermometer that is disturbed or broken is left out.
mqtt:
  url: mqtt://localhost:1883

filters:
  rooms:
    model:
      use: random_walk
      axes: temperature
      noise: auto             # how far the temperature wanders in a second
    sensors:
      wall:                   # the reference: it has no bias, so the others are compared with it
        topic: rooms/{device}/wall
        time: ts
        use: direct
        std: auto             # the noise of one reading
      desk:
        topic: rooms/{device}/desk
        time: ts
        use: direct
        std: auto
        bias_std: 1           # estimates desk_bias, which may be about this large
        bias_noise: 0.001     # and may drift this far in a second
      window:
        topic: rooms/{device}/window
        time: ts
        use: direct
        std: auto
        bias_std: 1
        bias_noise: 0.001
