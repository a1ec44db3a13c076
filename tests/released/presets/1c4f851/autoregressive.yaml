# A sampled signal with known AR coefficients, such as a swell or a vibration.
#
# buoys/b4/heave  {"ts": 1772615700, "heave": 0.31}
mqtt:
  url: mqtt://localhost:1883

filters:
  buoys:
    model:
      use: autoregressive
      axes: heave
      step: 1s                    # the time between two values
      coefficients: [1.5, -0.8]   # the weights of the last values, newest first
      noise: 0.1                  # what each step adds
    sensors:
      gauge:
        topic: buoys/{device}/heave
        time: ts
        use: direct
        std: 0.2                  # the noise of one reading
