# Locate beacons from their signal strength at fixed receivers.
#
# ble/beacon3/hall  {"ts": 1772615700.25, "rssi": -74}
mqtt:
  url: mqtt://localhost:1883

filters:
  beacons:
    model:
      use: random_walk
      axes: [x, y]
      noise: 0.3              # how far a beacon moves in a second, in metres
    sensors:
      receivers:
        topic: ble/{device}/{anchor}
        time: ts              # remove this line to use the arrival time
        use: rssi
        power: -60            # dBm at 1 m: measure it
        exponent: 2           # 2 in free space, 1.5 to 4 indoors
        std: 4                # dB
        height: 1             # of the beacons
        anchors:              # x, y, z
          hall: [-12, -12, 2.5]
          kitchen: [12, -12, 2.5]
          office: [12, 12, 2.5]
          store: [-12, 12, 2.5]
          stairs: [0, 0, 4]
