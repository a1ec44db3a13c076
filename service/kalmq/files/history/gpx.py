"""The points of GPX tracks, under the names that the gps preset reads."""

from collections.abc import Iterator

from kalmq.config.text import from_windows
from kalmq.files.history.rows import Row, reading
from kalmq.files.options import FileError, Problems


def read_gpx(text: str, device: str, problems: Problems) -> Iterator[Row]:
    import gpxpy

    with reading("GPX", "Export it again.", problems):
        tracks = gpxpy.parse(from_windows(text).strip("\ufeff\x1a\r\n\t ")).tracks
    points = [point for track in tracks for segment in track.segments for point in segment.points]
    if not any(point.time for point in points):
        raise FileError(f"{problems.name}: the GPX file has no track with times. A route cannot be fused.")
    for number, point in enumerate(points, 1):
        if point.time is None:
            problems.bad_line(number, "the track point of this number has no time that can be read")
            continue
        row = {"device": device, "ts": point.time.isoformat(), "lat": point.latitude, "lon": point.longitude}
        more = {"altitude": point.elevation, "speed": point.speed, "course": point.course}
        more["hdop"] = point.horizontal_dilution
        yield number, row | {key: value for key, value in more.items() if value is not None}
