filters:
  targets:
    model: {use: constant_velocity, noise: 1}
    sensors:
      lidar: {topic: "targets/{device}/lidar", time: ts, use: direct, std: 0.15}
      radar:
        topic: targets/{device}/radar
        time: ts
        use: range_bearing
        range_rate: range_rate
        range_std: 0.3
        bearing_std: 0.03
        range_rate_std: 0.3
