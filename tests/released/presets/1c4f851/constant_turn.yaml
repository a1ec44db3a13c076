# A vehicle that follows curves, from its position, compass and speed.
#
# boats/b1/position  {"ts": 1772615700.25, "x": 3.1, "y": -0.4}
# boats/b1/motion    {"ts": 1772615700.50, "heading": 0.8, "speed": 2.4}
mqtt:
  url: mqtt://localhost:1883

filters:
  boats:
    model:
      use: constant_turn      # estimates x, y, heading, speed and turn_rate
      speed_noise: 0.1        # how much the speed changes in a second
      turn_noise: 0.01        # how much the turn rate changes in a second, in rad/s
      speed_std: 3            # how fast it may be going at the start
      turn_std: 0.05
    sensors:
      position:
        topic: boats/{device}/position
        time: ts
        use: direct
        std: 1
      motion:
        topic: boats/{device}/motion
        time: ts
        use: direct
        measures: [heading, speed]    # the heading is in radians, anticlockwise from the x axis
        std: 0.1
        fields:
          heading: {std: 0.03}        # your own keys go over the library's
