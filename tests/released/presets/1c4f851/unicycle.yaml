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
    sensors:
      wheels:
        topic: robots/{device}/odometry
        time: ts
        use: odometry         # for two wheel speeds, add wheels: [left, right] and track: 0.3
      camera:
        topic: robots/{device}/landmark/{anchor}
        time: ts
        use: landmark
        range_std: 0.1
        bearing_std: 0.02     # radians, anticlockwise from straight ahead
        anchors:
          door: [-30, -20]
          pillar: [35, -25]
          dock: [0, 40]
