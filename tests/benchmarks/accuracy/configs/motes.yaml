filters:
  pairs:
    model: {use: random_walk, axes: temperature, noise: 0.01}
    sensors:
      first: {topic: "rooms/{device}/wall", time: ts, use: direct, std: 0.05, bias_std: 0.5, bias_noise: 0.002}
      second: {topic: "rooms/{device}/desk", time: ts, use: direct, std: 0.05, bias_std: 0.5, bias_noise: 0.002}
