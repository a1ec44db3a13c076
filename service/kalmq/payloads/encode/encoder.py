"""One filter's estimates as messages."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import repeat
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from kalmq.engine.batch import Details, Estimate, Estimates, Outcome
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.discovery import announcements, config_topics, offline
from kalmq.payloads.encode.rejected import REPORTED, rejection_payload
from kalmq.payloads.encode.sieve import Sieve
from kalmq.payloads.encode.zones import ZoneEncoder
from kalmq.payloads.formats.influx import format_line
from kalmq.payloads.messages import Messages, Publication, Rejection
from kalmq.payloads.times import one_to_seconds, to_seconds
from kalmq.payloads.topics import fill_devices, fill_topic

_JSON = msgspec.json.Encoder()
_OUTCOMES = dict(enumerate(outcome.name.lower() for outcome in Outcome))
_TOPICS_KEPT = 4096
_UNKNOWN_DEVICE = "unknown"
_HEAD = ("filter", "device", "time", "seq", "state", "std", "sensor", "outcome", "nis")


def _record(keys: Sequence[str]) -> Any:
    """A class that encodes as a JSON object with these keys, several times faster than a dict."""
    fields = {f"f{index}": key for index, key in enumerate(keys)}
    return msgspec.defstruct("Record", list(fields), rename=fields, gc=False)


class Encoder:
    """Not thread-safe."""

    def __init__(self, spec: FilterSpec) -> None:
        self.spec = spec
        self._publish = spec.config.publish
        self._sensors: list[str | None] = [*(sensor.name for sensor in spec.sensors), None]
        """An index of -1 finds the None."""
        self._values = _record(spec.names)
        self._forecast = _record(("time", "state", "std"))
        self._position = (
            [spec.names.index("lat"), spec.names.index("lon")] if spec.config.model.geographic else None
        )
        self._records: dict[tuple[str, ...], Any] = {}
        self._topic = fill_topic(self._publish.topic, filter=spec.name)
        self._announced: set[str] = set()
        self._newly_announced: list[str] = []
        values = self._publish.values
        self._value_topics = (
            [fill_topic(values, filter=spec.name, name=n) for n in spec.names] if values else []
        )
        self.sieve = Sieve(spec)
        publish = self._publish
        self._flags, self._announces = (publish.qos, publish.retain), publish.home_assistant is not None
        topic = self._topic
        self._topic_of = lru_cache(_TOPICS_KEPT)(lambda device: fill_devices(topic, [device])[0])
        plain = publish.format == "json" and not (publish.covariance or values) and publish.round is None
        self.zones = ZoneEncoder(spec)
        keys = _HEAD + ("lat", "lon") * bool(self._position) + ("zone", "zones") * bool(spec.config.zones)
        self._plain_record = _record(keys) if plain else None

    def estimates(self, estimates: Estimates, details: Details | None = None) -> list[Publication]:
        """The first estimate of a device has its Home Assistant discovery in front, if that is on."""
        return self.announce(estimates.devices) + self.messages(estimates, self.records(estimates, details))

    def estimate(self, estimate: Estimate) -> list[Publication]:
        """What `estimates` gives for one. The usual payload takes a short way."""
        if self._plain_record is None:
            return self.estimates(estimate.as_batch())
        device, time, seq, sensor, outcome, nis, mean, std, _, zones = astuple(estimate)
        record = self._plain_record(
            self.spec.name,
            device,
            one_to_seconds(time),
            seq,
            self._values(*mean),
            self._values(*std),
            self._sensors[sensor],
            _OUTCOMES.get(outcome),
            nis,
            *map(mean.__getitem__, self._position or ()),
            *(self.zones.one(zones) if zones else ()),
        )
        messages: list[Publication] = [(self._topic_of(device), _JSON.encode(record), *self._flags)]
        return self.announce([device]) + messages if self._announces else messages

    def timed(self, estimates: Estimates, forecast: Estimates | None = None) -> list[Publication]:
        """Estimates of `publish.every`."""
        return self.announce(estimates.devices) + self.messages(
            estimates, self.timed_records(estimates, forecast)
        )

    def sift_timed(
        self, estimates: Estimates, forecast: Estimates | None, now: float
    ) -> tuple[Estimates, Estimates | None]:
        """Those to publish. One past `expire_after` would keep a device available in Home Assistant."""
        options, rows = self._publish.home_assistant, np.arange(len(estimates))
        if options and options.expire_after:
            rows = rows[estimates.age <= options.expire_after]
        if self.sieve.active:
            rows = rows[self.sieve.choose(estimates.take(rows), now)]
        if len(rows) == len(estimates):
            return estimates, forecast
        return estimates.take(rows), forecast and forecast.take(rows)

    def rounded(self, estimates: Estimates) -> Estimates:
        return estimates if self._publish.round is None else _rounded(estimates, self._publish.round)

    def clearing(self, devices: Sequence[str]) -> list[Publication]:
        """Empty messages in the place of all that the broker retains of these devices' estimates."""
        publish, topics = self._publish, []
        if publish.retain:
            smoothed = [fill_topic(publish.smoothed.topic, filter=self.spec.name)] if publish.smoothed else []
            own = [one for one in (self._topic, *smoothed, *self._value_topics) if "{device}" in one]
            topics += [topic for template in own for topic in fill_devices(template, devices)]
        for device in devices if publish.home_assistant else ():
            topics += config_topics(self.spec, device)
        return [(topic, b"", 1, True) for topic in topics]

    def announce(self, devices: Sequence[str]) -> list[Publication]:
        """Home Assistant's discovery, if that is on, for those that have had none."""
        if (options := self._publish.home_assistant) is None:
            return []
        new = [device for device in dict.fromkeys(devices) if device not in self._announced]
        self._announced.update(new)
        self._newly_announced += new
        topics = zip(new, fill_devices(self._topic, new), strict=True)
        return [message for pair in topics for message in announcements(self.spec, options, *pair)]

    def newly_announced(self) -> list[str]:
        """Since the last call."""
        devices, self._newly_announced = self._newly_announced, []
        return devices

    def offline(self, devices: Sequence[str]) -> list[Publication]:
        options = self._publish.home_assistant
        return [offline(self.spec, options, device) for device in devices] if options else []

    def smoothed(self, estimates: Estimates) -> list[Publication]:
        if self._publish.smoothed is None:
            return []
        template = self._publish.smoothed.topic
        by_device = {device: self._fill(template, device) for device in set(estimates.devices)}
        topics = [by_device[device] for device in estimates.devices]
        return self._publications(topics, self._payloads(estimates, self.records(estimates), "_smoothed"))

    def rejected(self, rejections: Iterable[Rejection], messages: Messages) -> list[Publication]:
        """Messages for the rejections that are this filter's. None is retained."""
        template = self._publish.rejected
        if template is None:
            return []
        publications: list[Publication] = []
        quoted = set()
        for rejection in rejections:
            # A batch may hold thousands of bad readings: it is passed on once for each reason.
            key = (rejection.message, rejection.sensor, rejection.reason)
            if rejection.filter == self.spec.name and rejection.outcome in REPORTED and key not in quoted:
                quoted.add(key)
                topic = self._fill(template, rejection.device or _UNKNOWN_DEVICE, sensor=rejection.sensor)
                publications.append((topic, rejection_payload(rejection, messages), self._publish.qos, False))
        return publications

    def forget(self, devices: Iterable[str]) -> None:
        self._announced.difference_update(devices)

    def documents(self, estimates: Estimates, details: Details | None = None) -> list[dict[str, Any]]:
        """What the JSON of each estimate holds."""
        documents: list[dict[str, Any]] = msgspec.json.decode(_JSON.encode(self.records(estimates, details)))
        return documents

    def records(self, estimates: Estimates, details: Details | None = None) -> list[Any]:
        """Objects that msgspec encodes as the estimates' JSON."""
        extra: dict[str, Iterable[Any]] = {}
        if details is not None and self._publish.innovations:
            extra["innovation"] = self._by_field(estimates, details.innovation)
            extra["residual"] = self._by_field(estimates, details.residual)
        return self._assemble(estimates, extra)

    def timed_records(self, estimates: Estimates, forecast: Estimates | None = None) -> list[Any]:
        on_change = all(sensor.config.reports == "on_change" for sensor in self.spec.sensors)
        quiet_is_normal = on_change and self._publish.stale_after is None
        stale = estimates.age > (np.inf if quiet_is_normal else self._publish.stale_after_s)
        extra: dict[str, Iterable[Any]] = {"age": estimates.age.tolist(), "stale": stale.tolist()}
        if forecast is not None:
            time, forecast = to_seconds(forecast.time).tolist(), self.rounded(forecast)
            extra["forecast"] = map(
                self._forecast, time, self._named(forecast.mean), self._named(forecast.std)
            )
        return self._assemble(estimates, extra)

    def lines(self, estimates: Estimates, records: list[Any], suffix: str = "") -> list[bytes]:
        """Records as InfluxDB line protocol. The measurement is the filter's name and the suffix."""
        rows = zip(estimates.devices, self.flat(records), estimates.time.tolist(), strict=True)
        return [
            format_line(self.spec.name + suffix, {"device": device}, fields, time).encode()
            for device, fields, time in rows
        ]

    def flat(self, records: list[Any]) -> list[dict[str, Any]]:
        """Each record's values under the names that they have in line protocol."""
        return list(map(self._flatten, msgspec.json.decode(_JSON.encode(records))))

    def _assemble(self, estimates: Estimates, extra: dict[str, Iterable[Any]]) -> list[Any]:
        estimates = self.rounded(estimates)
        if estimates.covariance is not None and self._publish.covariance:
            extra = {"covariance": estimates.covariance.tolist(), **extra}
        if estimates.zones is not None:
            standings = self.zones.many(estimates.zones)
            extra = {"zone": map(itemgetter(0), standings), "zones": map(itemgetter(1), standings), **extra}
        if self._position:
            lat, lon = estimates.mean[:, self._position].T.tolist()
            extra = {"lat": lat, "lon": lon, **extra}
        keys = tuple(extra)
        if keys not in self._records:
            self._records[keys] = _record(_HEAD + keys)
        # msgspec writes a NaN as null.
        columns = (
            repeat(self.spec.name),
            estimates.devices,
            to_seconds(estimates.time).tolist(),
            estimates.seq.tolist(),
            self._named(estimates.mean),
            self._named(estimates.std),
            map(self._sensors.__getitem__, estimates.sensor.tolist()),
            map(_OUTCOMES.get, estimates.outcome.tolist()),
            estimates.nis.tolist(),
        )
        return list(map(self._records[keys], *columns, *extra.values()))

    def _named(self, values: NDArray[np.float64]) -> Iterable[Any]:
        return map(self._values, *values.T.tolist())

    def _by_field(self, estimates: Estimates, values: NDArray[np.float64]) -> list[dict[str, float]]:
        named = []
        for row, sensor in zip(estimates.row.tolist(), estimates.sensor.tolist(), strict=True):
            pairs = (
                zip(self.spec.sensors[sensor].measured, values[row].tolist(), strict=False)
                if row >= 0
                else ()
            )
            named.append({field: value for field, value in pairs if value == value})
        return named

    def _flatten(self, record: dict[str, Any]) -> dict[str, Any]:
        """Line protocol has no nesting. Names with a dot cannot clash with a state's."""
        fields = {f"state.{name}": value for name, value in record.pop("state").items()}
        forecast = record.pop("forecast", {})
        states = self.spec.states
        for i, row in enumerate(record.pop("covariance", ())):
            record |= {f"covariance.{states[i]}.{states[j]}": row[j] for j in range(i, len(row))}
        for name, zone in record.pop("zones", {}).items():
            earliest, latest = zone.pop("eta_range", (None, None))
            zone |= {"eta_earliest": earliest, "eta_latest": latest}
            record |= {f"zones.{name}.{key}": value for key, value in zone.items()}
        record |= {f"forecast.{key}": value for key, value in forecast.items()}
        for key, value in record.items():
            if isinstance(value, dict):
                fields |= {f"{key}.{name}": number for name, number in value.items()}
            elif key not in ("filter", "device", "time") and value is not None:
                fields[key] = value
        return fields

    def messages(self, estimates: Estimates, records: list[Any]) -> list[Publication]:
        """Each record on the main topic, and then each name's bare values."""
        topics = fill_devices(self._topic, estimates.devices)
        publications = self._publications(topics, self._payloads(estimates, records))
        if self._value_topics:
            for template, values in zip(
                self._value_topics, self.rounded(estimates).mean.T.tolist(), strict=False
            ):
                publications += self._publications(
                    fill_devices(template, estimates.devices), map(_JSON.encode, values)
                )
        return publications

    def _fill(self, template: str, device: str, **more: str) -> str:
        return fill_topic(template, filter=self.spec.name, device=device, **more)

    def _payloads(self, estimates: Estimates, records: list[Any], suffix: str = "") -> Iterable[bytes]:
        if self._publish.format == "influx":
            return self.lines(estimates, records, suffix)
        return map(_JSON.encode, records)

    def _publications(self, topics: list[str], payloads: Iterable[bytes]) -> list[Publication]:
        return list(zip(topics, payloads, repeat(self._publish.qos), repeat(self._publish.retain)))


def _rounded(estimates: Estimates, decimals: int | str) -> Estimates:
    """With `auto`, a value ends at the first digit of its std. A std keeps two digits."""
    with np.errstate(all="ignore"):
        first = np.where(estimates.std > 0, -np.floor(np.log10(estimates.std)), 15)
        scales = 10.0 ** np.clip([first if decimals == "auto" else first * 0 + decimals, first + 1], 0, 22)
        exact = np.array([estimates.mean, estimates.std])
        short = np.rint(exact * scales) / scales + 0.0
    mean, std = np.where(np.isfinite(short), short, exact)
    return replace(estimates, mean=mean, std=std)
