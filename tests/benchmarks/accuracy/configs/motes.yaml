filters:
  pairs:
    model: {use: random_walk, axes: temperature, noise: 0.01}
    sensors:
      first: {topic: "motes/{device}/first", time: ts, use: direct, std: 0.05, bias_std: 0.5, bias_noise: 0.002}
      second: {topic: "motes/{device}/second", time: ts, use: direct, std: 0.05, bias_std: 0.5, bias_noise: 0.002}
