# A wheeled robot, from odometry and sightings of known landmarks.
#
# robots/r1/odometry       {"ts": 1772615700.20, "speed": 0.8, "turn_rate": 0.1}
# robots/r1/landmark/door  {"ts": 1772615700.25, "range": 6.2, "bearing": -0.4}
mqtt:
  url: mqtt://localhost:1883

filters:
  robots:
    model:
      use: unicycle           # estimates x, y and heading
      noise: 0.02             # how far the position slips in a second
      heading_noise: 0.01     # the same for the heading, in radians
      noise_per_radian: 0.05  # and in turning by one radian
      speed_scale_std: 0.05   # estimates speed_scale: wheels are rarely the size that they should be
      turn_scale_std: 0.05    # estimates turn_scale
    sensors:
      wheels:
        topic: robots/{device}/odometry
        time: ts
        use: odometry         # for two wheel speeds, add wheels: [left, right] and track: 0.3
      camera:
        topic: robots/{device}/landmark/{anchor}
        time: ts
        use: landmark
        range_std: 0.15
        bearing_std: 0.02     # radians, anticlockwise from straight ahead
        adapt: {min: 1, max: 10}  # more noise, if the readings show it
        scale_std: 0.03       # estimates camera_scale, a scale on the ranges
        # Errors that do not average out. They only widen the published std.
        range_systematic: 0.03
        bearing_systematic: 0.005
        latency_std: 100ms
        anchors:
          door: [-30, -20]
          pillar: [35, -25]
          dock: [0, 40]
