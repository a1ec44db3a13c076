# Locate beacons from their signal strength at fixed receivers.
#
# ble/beacon3/hall  {"ts": 1772615700.25, "rssi": -74}
mqtt:
  url: mqtt://localhost:1883

filters:
  beacons:
    estimator: particle       # signal strength is far from linear; ukf is cheaper, but a little overconfident
    particles: 500
    lateness: 5s              # each reading within it holds a copy of the particles
    model:
      use: gauss_markov       # wanders, but stays on the site
      axes: [x, y]
      noise: 0.7              # how far a beacon moves in a second, in metres
      mean: 0                 # the middle of the site
      time_constant: 100s     # 2 × (spread / noise)², for a spread of 5 m about the middle
      stationary: true        # a new beacon may be anywhere on the site
    sensors:
      receivers:
        topic: ble/{device}/{anchor}
        time: ts              # remove this line to use the arrival time
        use: rssi
        power: auto           # dBm at 1 m: learnt for each beacon, which must stay among the receivers
        exponent: 2.5         # 2 in free space, 1.5 to 4 indoors
        std: 6                # dB
        systematic: 4         # dB that walls and antennas add at each receiver; it widens the published std
        common_systematic: 2  # the same for the beacon's power
        height: 1             # of the beacons
        anchors:              # x, y, z
          hall: [-12, -12, 2.5]
          kitchen: [12, -12, 2.5]
          office: [12, 12, 2.5]
          store: [-12, 12, 2.5]
          stairs: [0, 0, 4]
