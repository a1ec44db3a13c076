# Position and velocity from noisy positions.
#
# objects/o1/position  {"ts": 1772615700.25, "x": 3.1, "y": -0.4}
mqtt:
  url: mqtt://localhost:1883

filters:
  objects:
    model:
      use: constant_velocity  # estimates x, y, vx and vy
      axes: [x, y]            # any number of them
      noise: 0.5              # how much the velocity changes in a second
      velocity_std: 5         # how fast it may be going at the start
    sensors:
      camera:
        topic: objects/{device}/position
        time: ts              # remove this line to use the arrival time
        use: direct           # reads x and y; for other names, add field: [east, north]
        std: 0.5              # the noise of each coordinate
