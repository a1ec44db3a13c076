# Which room a Bluetooth tag or a phone is in, from one receiver in each room.
#
# presence/keys/kitchen  {"ts": 1772615700.25, "rssi": -64}
# The estimate's "zone" is the room, and each move is told on events/presence/keys.
mqtt:
  url: mqtt://localhost:1883

filters:
  presence:
    gate: false               # signal strength leaps, and no reading is an outlier
    absent_after: 60s         # a tag that nobody has heard for so long is in no room
    model:
      use: rooms
      rooms: [kitchen, living, bedroom, office]    # as they are named in the topics
      certainty: 0.95         # raise it if the room flickers, and lower it if moves are told late
    sensors:
      receivers:
        topic: presence/{device}/{room}
        time: ts              # remove this line to use the arrival time
        use: room_rssi
