# A level and how fast it changes: a tank, a battery, a silo.
#
# tanks/north/level  {"ts": 1772615700.25, "metres": 1.42}
mqtt:
  url: mqtt://localhost:1883

filters:
  tanks:
    model:
      use: level_trend        # estimates level and level_trend, which is per second
      noise: auto             # how far the level wanders in a second
      trend_over: 1d          # the trend is meant over about this time
      outputs:
        per_hour: 3600 * level_trend
    # zones:
    #   empty: {when: level < 0.1}    # its eta is the time left
    sensors:
      gauge:
        topic: tanks/{device}/level
        time: ts              # remove this line to use the arrival time
        use: direct
        field: metres
        std: auto             # the noise of one reading
