# The demo's configuration. It sets the broker's URL and the HTTP address itself.
store: memory
metrics:
  values: true
  interval: 1s

filters:
  rovers:
    model:
      states:
        x:       {rate: speed * cos(heading), noise: 0.1}
        y:       {rate: speed * sin(heading), noise: 0.1}
        heading: {rate: turn, noise: 0.03, angle: true}
    sensors:
      odometry:
        topic: rovers/{device}/odometry
        time: ts
        fields:
          speed:    {sets: speed}
          yaw_rate: {sets: turn}
      gps:
        topic: rovers/{device}/gps
        time: ts
        fields:
          x: {measures: x, std: 1.2}
          y: {measures: y, std: 1.2}
      beacon:
        topic: rovers/{device}/beacon/{beacon}
        time: ts
        table:
          key: "{beacon}"
          rows:
            north: {x: 0, y: 90}
            east:  {x: 80, y: -45}
            west:  {x: -80, y: -45}
        fields:
          range: {measures: "hypot(row.x - x, row.y - y)", std: 0.4}
      compass:
        topic: rovers/{device}/compass
        time: ts
        fields:
          heading: {measures: heading, std: 0.1, angle: true}
    zones:
      depot: {x: 0, y: 0, radius: 40}
      off_site: {when: x < -150 or x > 150 or y < -150 or y > 150}
    health:
      silent_after: 10s
