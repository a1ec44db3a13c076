# A value that wanders about a known mean, such as a supply voltage.
#
# supplies/rack3/voltage  {"ts": 1772615700.25, "volts": 12.08}
mqtt:
  url: mqtt://localhost:1883

filters:
  supplies:
    model:
      use: gauss_markov
      axes: voltage
      mean: 12
      time_constant: 30s      # how long a departure from the mean lasts
      noise: auto             # how far it wanders in a second
    sensors:
      meter:
        topic: supplies/{device}/voltage
        time: ts              # remove this line to use the arrival time
        use: direct
        field: volts
        std: auto             # the noise of one reading
