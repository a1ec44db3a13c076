"""The estimates of geographic filters as tracks, one for each device."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, BinaryIO, NamedTuple

import msgspec

from kalmq.config.errors import ConfigError
from kalmq.engine.batch import Estimates
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.encoder import Encoder
from kalmq.replay.run import Sink

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NOT_XML = re.compile("[\0-\x1f\ufffe\uffff]")


class _Point(NamedTuple):
    lon: float
    lat: float
    altitude: float | None = None


class _Tracks(dict[tuple[str, str], dict[datetime, _Point]]):
    """By filter and device. A correction replaces the point that it corrects."""

    def __init__(self, specs: Sequence[FilterSpec]) -> None:
        if not any(spec.config.model.geographic for spec in specs):
            raise ConfigError(
                "A track needs a filter with a geographic model. Write .csv or .parquet instead."
            )

    def add(self, encoder: Encoder, estimates: Estimates, _: list[Any]) -> None:
        spec = encoder.spec
        if spec.config.model.geographic:
            wanted = [spec.names.index(name) for name in _Point._fields if name in spec.names]
            places = encoder.rounded(estimates).mean[:, wanted].tolist()
            for device, time, place in zip(estimates.devices, estimates.time.tolist(), places, strict=True):
                moment = _EPOCH + timedelta(microseconds=(time + 500) // 1000)
                self.setdefault((spec.name, device), {})[moment] = _Point(*place)


@contextmanager
def gpx(file: BinaryIO, specs: Sequence[FilterSpec]) -> Iterator[Sink]:
    from gpxpy.gpx import GPX, GPXTrack, GPXTrackPoint, GPXTrackSegment

    tracks, document = _Tracks(specs), GPX()
    yield tracks.add
    document.creator = "kalmq"
    for (name, device), points in tracks.items():
        track = GPXTrack(_NOT_XML.sub("\ufffd", device), name)
        fixes = [
            GPXTrackPoint(lat, lon, altitude, time) for time, (lon, lat, altitude) in sorted(points.items())
        ]
        track.segments.append(GPXTrackSegment(fixes))
        document.tracks.append(track)
    file.write(document.to_xml("1.1").encode())


@contextmanager
def geojson(file: BinaryIO, specs: Sequence[FilterSpec]) -> Iterator[Sink]:
    tracks, features = _Tracks(specs), []
    yield tracks.add
    for (name, device), points in tracks.items():
        times = sorted(points)
        places = [[value for value in points[time] if value is not None] for time in times]
        kind, coordinates = ("LineString", places) if len(places) > 1 else ("Point", places[0])
        geometry = {"type": kind, "coordinates": coordinates}
        properties = {"filter": name, "device": device, "coordTimes": times}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    file.write(msgspec.json.encode({"type": "FeatureCollection", "features": features}))
