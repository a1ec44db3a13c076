filters:
  tags:
    model: {use: constant_velocity, noise: 1, velocity_std: 2}
    sensors:
      uwb:
        topic: uwb/{device}/+
        time: ts
        use: range
        anchor_fields: [x, y, z]
        height: 1
        std: 0.15
