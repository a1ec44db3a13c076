# Track anything with a GPS receiver, in latitude and longitude.
#
# trackers/van2/gps  {"ts": 1772615700, "lat": 59.9139, "lon": 10.7522, "accuracy": 6, "speed": 12.5, "course": 270}
# Only the time, lat and lon must be there.
mqtt:
  url: mqtt://localhost:1883

filters:
  trackers:
    model:
      use: damped_velocity    # estimates lat, lon, v_east and v_north
      geographic: true
      noise: 1.5              # how much the velocity changes in a second: 0.3 m/s on foot, 1.5 in a car
      time_constant: 2m       # how long a movement usually lasts
      outputs:
        speed: hypot(v_east, v_north)
    sensors:
      gps:
        topic: trackers/{device}/gps
        time: ts
        use: gps
        accuracy: accuracy    # in metres
        std: auto             # for a fix that reports none: each receiver's jitter is learnt
        # Errors that do not average out. They only widen the published std.
        systematic_share: 0.7 # of the accuracy, or of the jitter
        systematic: 2         # metres more, for a fix that reports no accuracy
        speed: speed          # in m/s; otherwise add speed_unit: km/h
        course: course        # in degrees from north
