# Options that several entries take. An entry lists the groups that it wants under `shares`.
bias:
  bias_std: {kind: positive, help: "Estimate a bias of about this size, in the reading's unit."}
  bias_noise: {kind: noise, help: "How far the bias drifts in one second."}
  bias_time_constant: {kind: duration, help: "Instead of `bias_noise`: the bias wanders within `bias_std`, and forgets its past over this time."}
scale:
  scale_std: {kind: positive, help: "Estimate a scale factor that is within about this much of 1."}
systematic:
  systematic: {kind: size, help: "The size of an error that does not average out, in the reading's unit; each anchor has its own. It only widens the published `std`."}
common:
  common_systematic: {kind: size, help: "The same for an error that all anchors share, such as the tag's own delay."}
calibration:
  factor: {kind: positive, help: "A range reads this many times the true distance."}
  offset: {kind: number, help: "And this much more, such as for an antenna's delay."}
  drift_std: {kind: positive, help: "Estimate a bias of about this size for each anchor, such as `uwb_drift_1`. Only for a device that stays among its anchors."}
  drift_time_constant: {kind: duration, default: 10s, help: "The time over which that bias forgets its past."}
anchors:
  anchors: {kind: points, help: "The position of each anchor, by its id."}
  offsets: {kind: by_anchor, help: "How much too high each anchor reads, by its id."}
  key: {kind: text, default: "{anchor}", help: "What holds the anchor's id: a named level of the topic, or a path into the payload."}
  anchor_fields: {kind: paths, help: "Instead of `anchors`: the paths of the anchor's coordinates in the payload."}
  height: {kind: number, default: 0, help: "The device's z, where the anchors have one and the model has none."}
station:
  position: {kind: numbers, default: [0, 0], help: "Where the sensor stands."}
  compass: {kind: flag, default: false, help: "Bearings run clockwise from the y axis, not anticlockwise from the x axis."}
polar:
  range: {kind: text, default: range, optional: true, help: "The path of the range."}
  bearing: {kind: text, default: bearing, optional: true, help: "The path of the bearing, in radians."}
  range_std: {kind: std, default: 0.3, help: "The noise of a range."}
  bearing_std: {kind: std, default: 0.03, help: "The noise of a bearing, in radians."}
polar_systematic:
  range_systematic: {kind: size, help: "The size of a range's error that does not average out. It only widens the published `std`."}
  bearing_systematic: {kind: size, help: "The same for a bearing."}
