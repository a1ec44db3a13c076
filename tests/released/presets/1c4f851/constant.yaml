# A value that does not change, averaged from noisy readings.
#
# scales/bench/weight  {"ts": 1772615700.25, "grams": 502.3}
mqtt:
  url: mqtt://localhost:1883

filters:
  scales:
    model:
      use: constant
      axes: weight
    sensors:
      load_cell:
        topic: scales/{device}/weight
        time: ts              # remove this line to use the arrival time
        use: direct
        field: grams
        std: 2                # the noise of one reading
