# Calibrate a sensor against a reference while it runs (recursive least squares).
#
# probes/p1/calibration  {"ts": 1772615700.25, "raw": 4.31, "reference": 7.02}
# Estimates the gain and the offset in: reference = gain × raw + offset.
mqtt:
  url: mqtt://localhost:1883

filters:
  probes:
    model:
      use: constant
      axes: [gain, offset]
      # forgetting: 0.999     # lets old readings fade, to follow a sensor that ages
    sensors:
      pair:
        topic: probes/{device}/calibration
        time: ts              # remove this line to use the arrival time
        use: direct
        field: reference
        measures: gain * msg.raw + offset
        std: 0.05             # the noise of the reference
