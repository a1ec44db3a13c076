"""A device's zones in a form that the page can draw."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from kalmq.config.zones import ZoneConfig
from kalmq.models.expressions import Node, compute, evaluate, leaves, parse
from kalmq.models.spec import METRES_A_DEGREE, FilterSpec
from kalmq.models.zones import plane_of
from kalmq.web.api.listing import Document

MOST_AREAS = 30
_TURN = np.linspace(0, 2 * np.pi, 48, endpoint=False)


def describe_zones(spec: FilterSpec, device: str, state: Mapping[str, float]) -> Document:
    """The outlines of the areas nearest to the state, and the limits that conditions set to single values."""
    parameters, zones = spec.equations.parameters_of(device), spec.config.zones
    outlines = {name: _outline(spec, zone, parameters) for name, zone in zones.items() if zone.when is None}
    place = [state.get(name, 0.0) for name in plane_of(spec.config)]
    nearest = sorted(outlines, key=lambda name: float(np.hypot(*(outlines[name] - place).T).min()))
    return {
        "areas": [{"zone": name, "outline": outlines[name].tolist()} for name in nearest[:MOST_AREAS]],
        "limits": [
            {"zone": name, "name": quantity, "value": value}
            for name, zone in zones.items()
            if zone.when is not None
            for quantity, value in _limits(parse(zone.when), spec, parameters)
        ],
    }


def _outline(spec: FilterSpec, zone: ZoneConfig, parameters: Mapping[str, float]) -> NDArray[np.float64]:
    """Corners across and up, in the states' units."""
    geographic = spec.config.model.geographic
    if zone.polygon is not None:
        return np.array([pair[::-1] if geographic else pair for pair in zone.polygon])
    across, up, radius = (
        evaluate(getattr(zone, key), parameters) for key in (*plane_of(spec.config), "radius")
    )
    unit = METRES_A_DEGREE * np.array([np.cos(np.radians(up)), 1]) if geographic else 1.0
    return np.asarray(radius * np.column_stack([np.cos(_TURN), np.sin(_TURN)]) / unit + [across, up])


def _limits(node: Node, spec: FilterSpec, parameters: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    if node.operation in ("and", "or", "not"):
        for part in node.arguments:
            yield from _limits(part, spec, parameters)
    elif node.operation in ("<", "<=", ">", ">="):
        for quantity, limit in (node.arguments, node.arguments[::-1]):
            if quantity.name in spec.names and set(leaves(limit)) <= {*parameters, "pi"}:
                yield quantity.name, compute(limit, parameters)
