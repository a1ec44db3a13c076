# SenML, as JSON or CBOR: smooth one quantity of every base name.
#
# senml/kiln4  [{"bn": "kiln4:", "bt": 1772615700, "bu": "Cel", "n": "temp", "t": -10, "v": 612.5}, {"n": "temp", "v": 613.1}]
mqtt:
  url: mqtt://localhost:1883

filters:
  senml:
    lateness: 10m             # a pack may reach back
    model:
      use: random_walk
      axes: temperature
      noise: auto             # how far it wanders in a second
    sensors:
      pack:
        topic: senml/#        # SenML has no standard topic: put yours here
        format: senml         # times and units come from the records
        device: bn
        fields:
          temp:               # the quantity to follow: a record's name
            measures: temperature
            std: auto         # the noise of one reading
            to: degC          # records in K are converted; remove this to take values as they are
