# A battery's state of charge, from its voltage and current.
#
# batteries/shed  {"ts": 1772615700, "voltage": 3.71, "current": -1.2}
# The current is positive while it is charged. The estimate's "soc" runs from 0 to 1.
mqtt:
  url: mqtt://localhost:1883

filters:
  batteries:
    iterations: 10            # the curve is far from straight
    model:
      use: battery
      capacity: 2.9           # Ah
      curve:                  # [charge, volts] at rest, here of one lithium-ion cell: use your battery's own
        - [0, 3.0]
        - [0.05, 3.3]
        - [0.1, 3.4]
        - [0.2, 3.5]
        - [0.3, 3.58]
        - [0.5, 3.7]
        - [0.7, 3.88]
        - [0.9, 4.07]
        - [1, 4.19]
    zones:
      low: {when: soc < 0.15}
    sensors:
      shunt:
        topic: batteries/{device}
        time: ts              # remove this line to use the arrival time
        use: shunt
