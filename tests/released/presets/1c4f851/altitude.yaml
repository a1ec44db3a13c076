# Altitude and climb rate from a barometer and an accelerometer.
#
# drones/d1/barometer  {"ts": 1772615700.25, "pressure": 1001.3}
# drones/d1/imu        {"ts": 1772615700.26, "az": 9.93}
mqtt:
  url: mqtt://localhost:1883

filters:
  drones:
    model:
      use: altitude           # estimates altitude, climb_rate and acceleration_bias
      noise: 0.1              # the error that the accelerometer adds to the climb rate in a second
    sensors:
      barometer:
        topic: drones/{device}/barometer
        time: ts
        use: barometer        # hPa; for pascals, add fields: {pressure: {unit: Pa}}
        std: 0.05
        sea_level: 1013.25    # today's pressure at altitude 0
      imu:
        topic: drones/{device}/imu
        time: ts
        use: accelerometer
        field: az             # m/s², along the vertical
        gravity: 9.80665      # what it reads at rest
