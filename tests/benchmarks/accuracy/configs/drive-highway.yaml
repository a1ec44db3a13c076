filters:
  cars:
    model:
      use: unicycle
      geographic: true
      noise: 0.1
      heading_noise: 0.002
      speed_scale_std: 0.02
      turn_bias_std: 0.005
    sensors:
      wheels: {topic: "cars/{device}/wheels", time: ts, use: odometry, turn_rate: null}
      gyro:
        topic: cars/{device}/gyro
        time: ts
        use: odometry
        speed: null
        turn_rate: down
        fields: {down: {scale: -1}}
      ublox: {topic: "cars/{device}/ublox", time: ts, use: gps, std: 0.5, speed: speed, course: course, speed_std: 0.5}
      qcom: {topic: "cars/{device}/qcom", time: ts, use: gps, std: 5, speed: speed, course: course, speed_std: 1}
