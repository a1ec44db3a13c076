filters:
  beacons:
    model: {use: random_walk, axes: [x, y], noise: 0.7}
    sensors:
      receivers:
        topic: ble/{device}/+
        time: ts
        use: rssi
        anchor_fields: [x, y, z]
        height: 1.8
        power: -61
        exponent: 1.6
        std: 6
