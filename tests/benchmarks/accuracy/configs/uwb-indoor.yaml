filters:
  robots:
    model: {use: unicycle, noise: 0.01, heading_noise: 0.04}
    sensors:
      wheels: {topic: "robots/{device}/wheels", time: ts, use: odometry, wheels: [v1, v2], track: 0.157}
      uwb:
        topic: robots/{device}/uwb/+
        time: ts
        use: range
        anchor_fields: [x, y]
        std: 0.1
        bias_std: 0.2
