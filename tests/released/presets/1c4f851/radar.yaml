# Track targets from range, bearing and range rate.
#
# radar/t1  {"ts": 1772615700.25, "range": 412.5, "bearing": 0.52, "doppler": -3.1}
mqtt:
  url: mqtt://localhost:1883

filters:
  targets:
    model:
      use: constant_velocity  # estimates x, y, vx and vy
      noise: 0.3              # how much the velocity changes in a second
      velocity_std: 5         # how fast it may be going at the start
    sensors:
      radar:
        topic: radar/{device}
        time: ts
        use: range_bearing
        position: [-300, -300]    # where the radar stands
        range_rate: doppler       # remove this line if there is none
        range_std: 1
        bearing_std: 0.005        # radians; for a payload in degrees, add fields: {bearing: {unit: deg}}
        range_rate_std: 0.3
        compass: false            # true: bearings run clockwise from the y axis
