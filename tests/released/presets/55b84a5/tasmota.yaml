# Tasmota: smooth a temperature from the periodic SENSOR message.
#
# tele/boiler/SENSOR  {"Time": "2026-03-04T10:15:00", "DS18B20-1": {"Temperature": 131.9}, "TempUnit": "F"}
mqtt:
  url: mqtt://localhost:1883

filters:
  tasmota:
    model:
      use: random_walk
      axes: temperature
      noise: auto             # how far it wanders in a second
    sensors:
      probe:
        topic: tele/{device}/SENSOR
        # "Time" is local and has no zone, so the arrival time is used. To use it instead:
        # time: {field: Time, zone: Europe/Oslo}
        fields:
          DS18B20-1.Temperature:      # the quantity to follow; a lone probe is DS18B20.Temperature
            measures: temperature
            std: auto                 # the noise of one reading
            unit_from: TempUnit       # for a pressure: PressureUnit, with hPa on the next two lines
            unit: degC                # where the message names none
            to: degC
