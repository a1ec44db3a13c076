# The orientation of anything with an IMU: a quaternion, and roll, pitch and heading.
#
# imu/wand  {"ts": 1772615700.005, "gyro": [0.01, 0, 0.2], "accel": [0.1, 0, 9.8], "mag": [0, 15, -41]}
# Without "mag" the heading is unknown, and its std says so. A message may also carry many samples:
# imu/wand  {"ts": 1772615700.01, "rate": 200, "gyro": [[0, 0, 0.2], [0, 0, 0.2]], "accel": [[0, 0, 9.8], [0, 0, 9.8]]}
mqtt:
  url: mqtt://localhost:1883

filters:
  imu:
    lateness: 5s
    model:
      use: attitude
      declination: 0          # degrees that magnetic north is east of true north where you are
    sensors:
      imu:
        topic: imu/{device}
        time: {field: ts, rate: rate}
        use: imu
        mount: [x, y, z]      # the sensor's axes that point forward, left and up
        # gyro_unit: deg/s    # if not rad/s
        # accel_unit: g       # if not m/s²
