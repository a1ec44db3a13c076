# ESPresense: smooth each beacon's distance from each room's node.
#
# espresense/devices/tag-5/lab  {"id": "tag-5", "rssi": -71.5, "distance": 2.67, "var": 0.31}
mqtt:
  url: mqtt://localhost:1883

filters:
  distances:
    model:
      use: random_walk
      axes: distance          # the quantity to follow, or rssi
      noise: 0.3              # how far a beacon moves in a second, in metres
    sensors:
      node:
        topic: espresense/devices/{beacon}/{room}
        device: ["{beacon}", "{room}"]
        use: direct
        std: 1                # the node's own "var" is too small, since it filters first

  # With three or more nodes whose places you know, this gives each beacon's position:
  # positions:
  #   model: {use: random_walk, axes: [x, y], noise: 0.3}
  #   sensors:
  #     nodes:
  #       topic: espresense/devices/{device}/{room}
  #       use: range
  #       field: distance
  #       key: "{room}"
  #       anchors: {lab: [0, 0], hall: [6, 0], kitchen: [0, 5]}
  #       std: 1.5
