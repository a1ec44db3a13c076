"""One filter's groups of arrays and its devices: owns their memory, and makes the calls."""

import ctypes
import zlib
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kalmq.config.service import LimitsConfig
from kalmq.diagnostics.evidence import LAGS, NIS_BUCKETS
from kalmq.engine import commands
from kalmq.engine.batch import ZONE_NUMBERS, Estimates, ZoneChange
from kalmq.engine.gate.majority import NO_VOTE
from kalmq.engine.memory.groups import Fleet, Output, Request, Row, Search, Span, State, Step
from kalmq.engine.memory.pools import Pool
from kalmq.engine.memory.records import Device, Entry, Profile
from kalmq.engine.memory.shape import Records, lay_out
from kalmq.engine.memory.vitals import Watch
from kalmq.engine.memory.zones import Change
from kalmq.engine.settings import filter_of, limited_states, trends_of, votes_of
from kalmq.engine.timeline.statistics import SUMS
from kalmq.estimators.learning.groups import Learner, Lesson
from kalmq.estimators.learning.likelihood import FIRST_DOUBT
from kalmq.estimators.learning.setup import learner_of
from kalmq.estimators.prior import prior_of
from kalmq.estimators.registry import ESTIMATORS
from kalmq.estimators.smoother import Backward
from kalmq.estimators.workspace import Workspace
from kalmq.kernels.calling import bound, entry_point
from kalmq.kernels.native import pointer
from kalmq.kernels.randomness import Random
from kalmq.models.spec import FilterSpec

Table = tuple[Records, np.ndarray]
"""Estimates: their heads, and their numbers."""

_ROW, _OUTPUT = np.dtype(Row), np.dtype(Output)


def _sizes(space: Workspace, learner: Learner) -> dict[str, int]:
    """By the names that `Shape` uses. An array that this filter does not need gets a size of 0."""
    spec, n = space.spec, space.size
    remembers = any(s.config.repeats == "ignore" or s.config.reports == "on_change" for s in spec.sensors)
    budget = space.sources * (n + 1)
    return {
        "sensors": len(spec.sensors),
        "width": spec.width,
        "fields": space.fields,
        "size": n,
        "inputs": space.model.inputs,
        "triangle": n * (n + 1) // 2,
        "lags": LAGS,
        "sums": SUMS,
        "remembered": spec.width if remembers else 0,
        "voters": len(spec.sensors) if max(votes_of(space)) != NO_VOTE else 0,
        "limited": limited_states(space).bit_count(),
        "trends": len(trends_of(space)),
        "zones": len(spec.config.zones),
        "own": 0,
        "learners": len(spec.sensors) if learner.count else 0,
        "pairs": learner.count * (learner.count + 1) // 2,
        "noises": learner.noises,
        "slopes": int(learner.held["starts"][-1]),
        "budget": budget,
        "smoothed": 1 + n + 2 * n * n + budget if spec.config.publish.smoothed else 0,
    }


class Core:
    """Kernels allocate nothing. All that they work on is made here, and kept alive by this object."""

    def __init__(self, spec: FilterSpec, limits: LimitsConfig, episodes: int) -> None:
        """Each sensor keeps so many of its newest `episodes`."""
        self.spec = spec
        self.addresses: dict[str, int] = {}
        """Of the devices, by id."""
        space = Workspace(spec)
        self.algorithm = ESTIMATORS[spec.config.estimator](space)
        learner = learner_of(space)
        self.sizes = _sizes(space, learner) | {"episodes": episodes}
        self.shape, self.new_entry, self.new_device = lay_out(self.sizes, self.algorithm.state)
        # The learner's values follow the inputs: process noises start without one, and each std at 1.
        self.new_entry["doubt"] = FIRST_DOUBT * np.eye(learner.count)[np.tril_indices(learner.count)]
        self.new_entry["u"][:, learner.first + learner.noises :] = 1.0
        self.filter = filter_of(space, self.shape, limits)
        self.filter.attach(estimator=self.algorithm.link(space.motion), learner=learner, episodes=episodes)
        watches = b"".join(map(bytes, self.filter.held["watches"]))
        self.watches = np.frombuffer(watches, np.dtype(Watch)).reshape(len(spec.sensors), -1)
        zones = len(spec.config.zones)
        self.fleet = Fleet(self.sizes | {"buckets": len(NIS_BUCKETS) + 1})
        self.fleet.attach(changes=np.zeros(4 * zones, np.dtype(Change)), most_changes=4 * zones)
        self.changes: list[ZoneChange] = []
        """Those that nobody has taken yet."""
        covariance = len(spec.states) ** 2 if spec.config.publish.covariance else 0
        self.zones_from = 2 * len(spec.names) + covariance
        """Where their part of an estimate's numbers begins."""
        self.request: Any = Request(numbers_each=self.zones_from + ZONE_NUMBERS * zones)
        self._entry_of = spec.equations.entry_of
        self._priors = {device: self._prior(space, device) for device in spec.equations.parameters}
        self._profiles = {device: self._profile(space, device) for device in self._priors}
        self._entries, self._devices = Pool(self.shape.entry_size), Pool(self.shape.device_size)
        self._unused_devices: list[int] = []
        self._new_device = self.new_device.tobytes()

        span, search = Span(space.sizes), Search(space.sizes, random=Random())
        step = Step(space.sizes, reading=space.reading, update=space.update, span=span, search=search)
        step.attach(lesson=Lesson())
        back = Backward(later=space.new_belief(), before=space.new_belief())
        entry = entry_point(commands.run, "Compiling the filter's kernels. This happens once.")
        groups = self.filter, self.fleet, self._state(space, learner), step, back
        self.runner = partial(bound, entry, *groups)
        """Gives the function that serves a request."""
        self._run = self.runner(self.request)

    def _state(self, space: Workspace, learner: Learner) -> State:
        """The checkpoint that is worked on lies in one more entry. The estimators' arrays point into that."""
        record = self.new_entry.copy()
        start, whole = pointer(record["carry"]), record.view(float)
        space.model.attach(u=record["u"][0])
        space.belief.attach(x=record["x"][0], own=whole[len(whole) - self.shape.own_size :])
        space.belief.attach(budget=record["budget"][0])
        judging = "streaks", "precedents", "ballots", "sightings", "rejected"
        parts = {name: record[name][0] for name in ("tracks", "last_values", "habits", *judging)}
        learner.attach(**{name: record[name][0] for name in ("doubt", "guesses", "slopes")})
        parts["shown"] = space.new_belief()
        parts |= {"carry": start, "checkpoint": (start, self.shape.checkpoint_size)}
        return State(shape=self.shape, model=space.model, belief=space.belief, **parts)

    def _prior(self, space: Workspace, device: str | None) -> Records:
        prior, entry = prior_of(space, device), self.new_entry.copy()
        entry["x"], entry["P"] = prior.mean, prior.covariance[np.tril_indices(space.size)]
        entry["carry"]["blank"] = prior.blank
        return entry

    def _profile(self, space: Workspace, device: str | None) -> Profile:
        entry = self._priors[device]
        blank = int(entry["carry"]["blank"][0])
        return Profile(constants=space.constants(device), prior=Entry.from_buffer(entry.data), blank=blank)

    def prior(self, device: str) -> Records:
        """The entry whose checkpoint this device starts from."""
        return self._priors[self._entry_of(device)]

    def create(self, name: str, record: bytes | None = None) -> int:
        """Add a device, by default a new one, and return its address."""
        if not self._unused_devices:
            self._unused_devices = self._devices.grow()[1][::-1].tolist()
        address = self.addresses[name] = self._unused_devices.pop()
        ctypes.memmove(address, record or self._new_device, len(self._new_device))
        device = Device.from_address(address)
        device.profile = ctypes.addressof(self._profiles[self._entry_of(name)])  # type: ignore[assignment]
        device.key = zlib.crc32(name.encode(errors="surrogatepass"))
        return address

    def destroy(self, names: Sequence[str]) -> None:
        self.call(commands.RELEASE, self.rows(names))
        self._unused_devices += [self.addresses.pop(name) for name in names]

    def reserve(self, entries: int) -> None:
        """Add unused entries."""
        self.fleet.attach(free=self._entries.extend(self.fleet.free, entries))  # type: ignore[arg-type]

    def tend(self, devices: Sequence[str]) -> None:
        """After a call with a row for each of these: take its changes, and make room for it to go on."""
        fleet = self.fleet
        if fleet.changed:
            for row, zone, entered, *rest in fleet.held["changes"][: fleet.changed].tolist():
                self.changes.append(ZoneChange(devices[row], zone, "enter" if entered else "leave", *rest))
            fleet.changed = 0
        if not fleet.free:
            self.reserve(1)

    def carry_out(self, command: int, rows: Records, devices: Sequence[str]) -> None:
        """`call` a command that may run out of entries or of room for changes, to its end."""
        finished = self.call(command, rows)
        while not finished:
            self.tend(devices)
            finished = self.resume(command)
        if self.fleet.changed:
            self.tend(devices)

    def read(self, devices: Sequence[str], like: Records) -> Records:
        """Copies of devices, or of their first fields."""
        return _copies(map(self.addresses.__getitem__, devices), like)

    def newest(self, devices: Records, like: Records) -> Records:
        """Copies of the newest entries of these copies of devices. `like` stands in where there is none."""
        return _copies([last or pointer(like) for last in devices["_"]["last"].tolist()], like)

    def rows(self, devices: Sequence[str]) -> Records:
        """A request about devices that exist."""
        return self.rows_at([self.addresses[device] for device in devices])

    @staticmethod
    def rows_at(addresses: Sequence[int | None] | np.ndarray) -> Records:
        rows = np.zeros(len(addresses), _ROW)
        rows["device"] = addresses
        return rows

    def call(self, command: int, rows: Records) -> bool:
        """Run a command of `kalmq.engine.commands` on these rows. Returns whether it got to their end."""
        request = self.request
        request.rows, request.count = (pointer(rows), len(rows)), len(rows)
        request.held["rows"] = rows
        return self.resume(command, 0)

    def resume(self, command: int, cursor: int | None = None) -> bool:
        """Go on with the same rows. Returns whether it got to their end."""
        request = self.request
        request.command = command
        if cursor is not None:
            request.cursor = cursor
        self._run()
        return bool(request.cursor == request.count)

    def expect(self, capacity: int) -> Table:
        """Room for the estimates of the next calls. The caller keeps it alive."""
        heads, numbers = np.empty(capacity, _OUTPUT), np.empty((capacity, self.request.numbers_each))
        request = self.request
        request.heads, request.numbers = (pointer(heads), capacity), (pointer(numbers), numbers.size)
        request.capacity, request.produced = capacity, 0
        return heads, numbers

    def produced(self, room: Table) -> Table:
        return room[0][: self.request.produced], room[1][: self.request.produced]

    def collect(self, command: int, rows: Records, capacity: int) -> Table:
        """The estimates that a command writes, however many."""
        room = self.expect(capacity)
        finished, parts = self.call(command, rows), [self.produced(room)]
        while not finished:
            room = self.expect(capacity := 2 * capacity + 1)
            finished = self.resume(command)
            parts.append(self.produced(room))
        heads, numbers = zip(*parts, strict=True)
        return (np.concatenate(heads), np.concatenate(numbers)) if len(parts) > 1 else parts[0]

    def estimates(self, out: Table, devices: Sequence[str], *, from_batch: bool = False) -> Estimates:
        """`devices` has the device of each row that was asked about."""
        head, numbers = out
        names, states = len(self.spec.names), len(self.spec.states)
        row, covariance = head["row"], numbers[:, 2 * names : self.zones_from]
        zones = self.sizes["zones"]
        return Estimates(
            devices=[devices[index] for index in row.tolist()],
            row=row if from_batch else np.full(len(row), -1, np.int32),
            time=head["time"],
            seq=head["seq"],
            sensor=head["sensor"],
            outcome=head["outcome"].astype(np.uint8),
            nis=head["nis"],
            mean=numbers[:, :names],
            std=numbers[:, names : 2 * names],
            covariance=covariance.reshape(-1, states, states) if covariance.shape[1] else None,
            age=head["age"],
            zones=numbers[:, self.zones_from :].reshape(-1, zones, ZONE_NUMBERS) if zones else None,
        )


def _copies(addresses: Iterable[int], like: Records) -> Records:
    record_at = (ctypes.c_char * like.itemsize).from_address
    return np.frombuffer(bytearray().join(map(record_at, addresses)), like.dtype)
