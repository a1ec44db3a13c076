"""The simulated fleets that the benchmark and its short versions in the test suite share."""

from dataclasses import dataclass, field

from kalmq.config.loader import parse_config
from kalmq.config.service import LimitsConfig
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec
from kalmq.tools.simulate import Plan

LIMITS = LimitsConfig()


@dataclass(frozen=True)
class Fleet:
    template: str
    """YAML with a `%(name)s` for each of `truth`."""
    truth: dict[str, float]
    process: tuple[str, ...]
    """Which of those are process noise."""
    rates: dict[str, float]
    """The first sensor is the one in which faults are planted."""
    values: dict[str, tuple[float, float]] = field(default_factory=dict)

    def text(self, **factors: float) -> str:
        return self.template % {
            name: f"{value * factors.get(name, 1):.6g}" for name, value in self.truth.items()
        }

    def spec(self, **factors: float) -> FilterSpec:
        return spec_of(self.text(**factors))

    def plan(self, devices: int, seed: int, **more) -> Plan:
        return Plan(devices=devices, seed=seed, rates=self.rates, values=self.values, **more)


def spec_of(text: str) -> FilterSpec:
    (spec,) = resolve(parse_config(text)).values()
    return spec


ROOMS = Fleet(
    """
filters:
  rooms:
    model:
      states:
        temperature: {noise: %(drift)s, initial: 20, initial_std: 2}
    sensors:
      wall:
        topic: rooms/{device}/wall
        time: ts
        fields:
          t: {measures: temperature, std: %(wall)s}
      desk:
        topic: rooms/{device}/desk
        time: ts
        fields:
          t: {measures: temperature, std: %(desk)s}
""",
    {"drift": 0.05, "wall": 0.3, "desk": 0.2},
    ("drift",),
    {"wall": 1.0, "desk": 1.0},
)

CARTS = Fleet(
    """
filters:
  carts:
    model:
      states:
        x: {rate: vx, initial: 0, initial_std: 10}
        y: {rate: vy, initial: 0, initial_std: 10}
        vx: {noise: &push %(push)s, initial: 0, initial_std: 1}
        vy: {noise: *push, initial: 0, initial_std: 1}
    sensors:
      gps:
        topic: carts/{device}/gps
        time: ts
        fields:
          x: {measures: x, std: &gps %(gps)s}
          y: {measures: y, std: *gps}
      camera:
        topic: carts/{device}/camera
        time: ts
        fields:
          x: {measures: x, std: &camera %(camera)s}
          y: {measures: y, std: *camera}
""",
    {"push": 0.2, "gps": 2.0, "camera": 1.0},
    ("push",),
    {"gps": 1.0, "camera": 2.0},
)

ROVERS = Fleet(
    """
filters:
  rovers:
    model:
      states:
        x: {rate: v * cos(heading), noise: &slip %(slip)s, initial: 0, initial_std: 1}
        y: {rate: v * sin(heading), noise: *slip, initial: 0, initial_std: 1}
        heading: {rate: turn, noise: %(wobble)s, angle: true, initial: 0, initial_std: 0.3}
    sensors:
      beacon:
        topic: rovers/{device}/beacon/{id}
        time: ts
        table:
          key: "{id}"
          rows: {a: {x: 60, y: 0}, b: {x: -40, y: 50}, c: {x: -30, y: -60}}
        fields:
          range: {measures: "hypot(row.x - x, row.y - y)", std: %(range)s}
          bearing: {measures: "atan2(row.y - y, row.x - x) - heading", std: %(bearing)s, angle: true}
      gps:
        topic: rovers/{device}/gps
        time: ts
        fields:
          x: {measures: x, std: &gps %(gps)s}
          y: {measures: y, std: *gps}
      odometry:
        topic: rovers/{device}/odometry
        time: ts
        fields:
          speed: {sets: v}
          yaw_rate: {sets: turn}
""",
    {"slip": 0.1, "wobble": 0.02, "range": 0.3, "bearing": 0.03, "gps": 0.5},
    ("slip", "wobble"),
    {"beacon": 1.0, "gps": 1.0, "odometry": 1.0},
    {"v": (0.5, 1.5), "turn": (0.1, 0.3)},
)

FLEETS = {"rooms": ROOMS, "carts": CARTS, "rovers": ROVERS}
