# A road vehicle from GPS, wheel speed and a gyroscope, which carries on through tunnels.
#
# vehicles/v1/gps     {"ts": 1772615700.00, "lat": 59.9139, "lon": 10.7522, "speed": 12.5, "course": 270}
# vehicles/v1/motion  {"ts": 1772615700.05, "speed": 12.4, "turn_rate": 0.02}
mqtt:
  url: mqtt://localhost:1883

filters:
  vehicles:
    model:
      use: unicycle           # estimates lat, lon and course
      geographic: true
      noise: 0.3              # how far the position slips in a second, in metres
      heading_noise: 0.005    # the same for the course, in radians
      speed_scale_std: 0.02   # estimates speed_scale: tyres are rarely the size that they should be
      turn_bias_std: 0.005    # estimates turn_bias, the gyroscope's offset in rad/s
    sensors:
      motion:
        topic: vehicles/{device}/motion
        time: ts
        use: odometry         # m/s, and rad/s with a left turn positive
      gps:
        topic: vehicles/{device}/gps
        time: ts
        use: gps
        std: auto             # the jitter of the fixes is learnt
        systematic: 2         # metres that do not average out; it widens the published std
        speed: speed          # m/s
        course: course        # degrees from north
        speed_std: 0.5
