# ESPHome: smooth the sensors of every node, each on its own.
#
# coldroom/sensor/air_temp/state  3.8
mqtt:
  url: mqtt://localhost:1883

filters:
  esphome:
    model:
      use: random_walk
      axes: value
      noise: auto             # how far the value wanders in a second
    sensors:
      state:
        topic: "{node}/sensor/{object}/state"
        device: ["{node}", "{object}"]
        # To follow only some:
        # where: {"{object}": [air_temp, floor_temp]}
        use: direct           # "nan" means no value, and a retained state is not taken for a new one
        std: auto             # the noise of one reading
