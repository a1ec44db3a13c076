filters:
  beacons:
    estimator: ukf
    model: {use: gauss_markov, axes: [x, y], noise: 0.7, mean: 9.5, time_constant: 100s, stationary: true}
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
