# A level and how fast it changes: a tank, a battery, a silo.
#
# tanks/north/level  {"ts": 1772615700.25, "metres": 1.42}
mqtt:
  url: mqtt://localhost:1883

filters:
  tanks:
    model:
      use: level_trend        # estimates level and level_trend, which is per second
      noise: 0.001            # how far the level wanders in a second, apart from its trend
      trend_noise: 0.00001    # how much the trend changes in a second
      trend_std: 0.01         # how large the trend may be at the start
      outputs:
        per_hour: 3600 * level_trend
    sensors:
      gauge:
        topic: tanks/{device}/level
        time: ts              # remove this line to use the arrival time
        use: direct
        field: metres
        std: 0.02             # the noise of one reading
