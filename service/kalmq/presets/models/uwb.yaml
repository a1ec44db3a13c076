# Locate tags from their distances to fixed anchors (UWB, ultrasound).
#
# uwb/tag7/a1  {"ts": 1772615700.25, "range": 6.05}
mqtt:
  url: mqtt://localhost:1883

filters:
  tags:
    model:
      use: damped_velocity    # estimates x, y, vx and vy
      noise: 1                # how much the velocity changes in a second, in m/s
      time_constant: 10s      # how long a movement usually lasts
    sensors:
      uwb:
        topic: uwb/{device}/{anchor}
        time: ts
        use: range
        std: 0.15             # the noise of one distance, in metres
        adapt: {min: 1, max: 10}  # more, if the readings show it
        bias_std: 0.05        # estimates uwb_bias, such as an antenna delay
        scale_std: 0.02       # estimates uwb_scale
        # Errors that do not average out. They only widen the published std.
        systematic: 0.03      # of each anchor: its survey and its delay
        common_systematic: 0.15   # of all: the tag's delay, and the body that it is on
        latency_std: 150ms    # of the stamps
        height: 1             # of the tags
        height_std: 0.4       # estimates uwb_z, as a carried tag goes up and down
        anchors:              # x, y, z: at least three, not in a line
          a1: [-15, -15, 2.5]
          a2: [15, -15, 2.5]
          a3: [15, 15, 2.5]
          a4: [-15, 15, 2.5]
