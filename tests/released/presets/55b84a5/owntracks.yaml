# OwnTracks: smooth each phone's location, weighing every fix by its reported accuracy.
#
# owntracks/anna/phone  {"_type": "location", "lat": 59.9139, "lon": 10.7522, "acc": 12, "tst": 1772615700}
mqtt:
  url: mqtt://localhost:1883

filters:
  owntracks:
    lateness: 1h              # a phone uploads what it queued while it was offline
    model:
      use: damped_velocity    # estimates lat, lon, v_east and v_north
      geographic: true
      noise: 2                # how much the velocity changes in a second, in m/s
      time_constant: 2m       # how long a movement usually lasts
    sensors:
      phone:
        topic: owntracks/{user}/{phone}
        device: ["{user}", "{phone}"]
        where:
          _type: location     # the last will comes on the same topic
          t: {not: p}         # a ping gives an old fix a new time
        time: tst
        use: gps
        accuracy: acc         # a 68% radius in metres
        accuracy_scale: 0.66
        std: 50               # for a fix whose accuracy is absent or 0
        std_min: 2
        systematic_share: 0.7 # of the error does not average out; it widens the published std
        # Android sends 0 for an unknown speed. If your phones always know it, add:
        # speed: vel
        # speed_unit: km/h
        # course: cog
