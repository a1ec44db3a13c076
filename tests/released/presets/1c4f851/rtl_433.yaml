# rtl_433: smooth the temperature of every radio sensor that the receiver hears.
#
# rtl_433/gw/events  {"time": "2026-03-04 10:15:00", "model": "Example-TH", "id": 117, "channel": 2, "temperature_C": 4.6}
mqtt:
  url: mqtt://localhost:1883

limits:
  devices: 1000               # anyone with a transmitter can make more

filters:
  radio:
    model:
      use: random_walk
      axes: temperature
      noise: 0.01             # how far it wanders in a second
    sensors:
      celsius: &receiver
        topic: rtl_433/+/events
        device:
          field: [model, channel, id]
          # only: ["Example-TH:2:117"]             # to leave the neighbours out
          # rename: {"Example-TH:2:117": garden}   # the id may change with the battery
        repeats: ignore       # many sensors send each reading several times
        # "time" is local and has no zone, so the arrival time is used. To use it instead of "repeats":
        # time: {field: time, zone: Europe/Oslo}
        where: {temperature_F: {exists: false}}
        fields:
          temperature_C: {measures: temperature, std: 0.2}    # the quantity to follow
      fahrenheit:             # the same, for models that report in °F
        <<: *receiver
        where: {temperature_F: {exists: true}}
        fields:
          temperature_F: {measures: temperature, std: 0.2, unit: degF, to: degC}
