# Shelly Gen2 and later: smooth one quantity from the RPC notifications.
#
# ht-cellar/events/rpc  {"method": "NotifyStatus", "params": {"ts": 1772615700.42, "temperature:0": {"tC": 11.5}}}
mqtt:
  url: mqtt://localhost:1883

filters:
  shelly:
    model:
      use: random_walk
      axes: temperature
      noise: auto             # how far it wanders in a second
    sensors:
      status:
        # A prefix may hold slashes, so this subscribes to everything. If none does, write {device}.
        topic: "{device#}/events/rpc"
        where: {method: [NotifyStatus, NotifyFullStatus]}
        time: {field: params.ts, dates_only: true}    # on batteries, it may be the time since waking
        use: direct
        field: params.temperature:0.tC    # the quantity to follow; others are humidity:0.rh, switch:0.apower
        std: auto             # the noise of one reading
