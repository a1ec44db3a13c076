# Position and speed of things that stop and go, such as people or forklifts.
#
# carts/c1/position  {"ts": 1772615700.25, "x": 3.1, "y": -0.4}
mqtt:
  url: mqtt://localhost:1883

filters:
  carts:
    model:
      use: damped_velocity    # estimates x, y, vx and vy
      noise: 0.5              # how much the velocity changes in a second
      time_constant: 20s      # how long a movement usually lasts
      outputs:
        speed: hypot(vx, vy)
    sensors:
      locator:
        topic: carts/{device}/position
        time: ts              # remove this line to use the arrival time
        use: direct           # reads x and y; for other names, add field: [east, north]
        std: 0.3              # the noise of each coordinate
