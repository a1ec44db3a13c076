# Locate tags from their distances to fixed anchors (UWB, ultrasound).
#
# uwb/tag7/a1  {"ts": 1772615700.25, "range": 6.05}
mqtt:
  url: mqtt://localhost:1883

filters:
  tags:
    model:
      use: damped_velocity    # estimates x, y, vx and vy
      noise: 0.3              # how much the velocity changes in a second, in m/s
      time_constant: 10s      # how long a movement usually lasts
    sensors:
      uwb:
        topic: uwb/{device}/{anchor}
        time: ts
        use: range
        std: 0.1              # the noise of one distance, in metres
        bias_std: 0.2         # estimates uwb_bias, such as an antenna delay
        height: 1             # of the tags
        anchors:              # x, y, z: at least three, not in a line
          a1: [-15, -15, 2.5]
          a2: [15, -15, 2.5]
          a3: [15, 15, 2.5]
          a4: [-15, 15, 2.5]
