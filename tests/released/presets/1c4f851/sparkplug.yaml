# Sparkplug B: smooth one metric of every edge node and device.
#
# spBv1.0/plant/DDATA/edge1/pump  (protobuf)
mqtt:
  url: mqtt://localhost:1883

filters:
  sparkplug:
    lateness: 10m             # how far back historical values are still fused
    model:
      use: random_walk
      axes: temperature
      noise: 0.05             # how far it wanders in a second
    sensors:
      metric:
        topic: spBv1.0/{group}/+/{node#}
        device: ["{group}", "{node}"]
        format: sparkplug     # times come from the metrics
        # Aliases mean nothing until kalmq has seen the node's birth. To ask for it, which sends
        # a command to the equipment:
        # rebirth: true
        use: direct
        field: Temperature    # the quantity to follow: a metric's name
        std: 0.2              # the noise of one reading
