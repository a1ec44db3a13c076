# Position, velocity and orientation from an IMU and GPS, also while there are no fixes.
#
# nav/car/imu  {"ts": 1772615700.01, "gyro": [0.01, 0, 0.2], "accel": [0.1, 0, 9.8]}
# nav/car/gps  {"ts": 1772615700.25, "lat": 59.9139, "lon": 10.7522, "altitude": 23, "accuracy": 2, "velocity": [3.1, 12, 0]}
# Of a fix only the time, lat and lon must be there. Both topics' stamps must be of one clock.
mqtt:
  url: mqtt://localhost:1883

filters:
  nav:
    lateness: 30s
    gate: 0.9999999999        # wide, since a good fix that is left out costs more than a poor one that is let in
    health: {stuck_after: false}    # a precise receiver repeats itself at rest
    model:
      use: ins
      wheeled: false          # true for a car or a robot that cannot move sideways
    sensors:
      imu:
        topic: nav/{device}/imu
        time: {field: ts, rate: rate}
        use: imu
        mount: [x, y, z]      # the sensor's axes that point forward, left and up
        # gyro_unit: deg/s    # if not rad/s
        # accel_unit: g       # if not m/s²
      gps:
        topic: nav/{device}/gps
        time: ts
        use: gps
        accuracy: accuracy    # in metres
        std: 3                # for a fix that reports none
        std_min: 0.03
        altitude: altitude
        altitude_scale: 2     # its error, as a multiple of the fix's
        velocity: velocity    # east, north and up in m/s; or give speed: and course:
