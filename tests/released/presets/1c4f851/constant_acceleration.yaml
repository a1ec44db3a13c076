# A manoeuvring target, from range and bearing turned into a position.
#
# targets/t1/plot  {"ts": 1772615700.25, "range": 812.5, "bearing": 0.52}
mqtt:
  url: mqtt://localhost:1883

filters:
  targets:
    model:
      use: constant_acceleration    # estimates x, y, vx, vy, ax and ay
      noise: 0.1                    # how much the acceleration changes in a second
      velocity_std: 10              # how fast it may be going at the start
      acceleration_std: 0.5
    sensors:
      scanner:
        topic: targets/{device}/plot
        time: ts
        use: range_bearing_cartesian
        position: [-500, -500]      # where the scanner stands
        range_std: 2
        bearing_std: 0.005          # radians; for a payload in degrees, add values: {bearing: {unit: deg}}
