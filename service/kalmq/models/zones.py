"""Checks a filter's `zones` and binds their expressions."""

from kalmq.config.errors import Location
from kalmq.config.schema import FilterConfig
from kalmq.config.zones import MOST_ZONES, ZoneConfig
from kalmq.models import expressions
from kalmq.models.dynamics import period_of
from kalmq.models.equations import AND, NOT, OR, Area, Condition
from kalmq.models.expressions import ExpressionError, Node, Worked, apply, named, number, substitute
from kalmq.models.polygons import outline
from kalmq.models.scope import Scope, as_constant, is_constant, mask_of

MOST_COMPARISONS = 16
"""In one `when`."""
_CONNECTIVES = {"and": AND, "or": OR, "not": NOT}


def bind_zones(scope: Scope, config: FilterConfig) -> tuple[Area | Condition, ...]:
    if len(config.zones) > MOST_ZONES:
        message = (
            f"a filter has at most {MOST_ZONES:,} zones. For a place of each device's own, use parameters."
        )
        raise scope.error(("zones",), message)
    if config.absent_after and not config.zones:
        raise scope.error(("absent_after",), '"absent_after" takes a device out of its "zones". Add some.')
    return tuple(
        _area(scope, config, name, zone) if zone.when is None else _condition(scope, config, name, zone.when)
        for name, zone in config.zones.items()
    )


def plane_of(config: FilterConfig) -> tuple[str, str]:
    """The states that run across and up."""
    return ("lon", "lat") if config.model.geographic else ("x", "y")


def _area(scope: Scope, config: FilterConfig, name: str, zone: ZoneConfig) -> Area:
    at, plane, geographic = ("zones", name), plane_of(config), config.model.geographic
    if not config.model.states.keys() >= set(plane):
        raise scope.error(
            at, f'{name} is a place, but the model has no states x and y. Write "when" instead.'
        )
    if zone.polygon is None:
        if getattr(zone, plane[0]) is None:
            raise scope.error(
                at, f"this model has {plane[1]} and {plane[0]}. Give the centre of {name} in those."
            )
        nodes = [_limit(scope, zone, (*at, key)) for key in (*plane, "radius")]
        if min(scope.values(nodes[2])) <= 0:
            raise scope.error((*at, "radius"), f"the radius of {name} must be above 0.")
        latitudes, area = scope.values(nodes[1]), Area(len(scope.constants))
    else:
        try:
            points = outline(
                [pair[::-1] if geographic else pair for pair in zone.polygon], 360.0 * geographic
            )
        except ValueError as error:
            raise scope.error((*at, "polygon"), f"the polygon of {name} {error}.") from None
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        nodes = [*map(number, centre)]
        latitudes, area = list(points[:, 1]), Area(len(scope.constants), tuple((points - centre).ravel()))
    if geographic and max(map(abs, latitudes)) > 90:
        raise scope.error(at, f"{name} has a latitude beyond 90°. The latitude comes before the longitude.")
    for node in nodes:
        scope.constant(as_constant(node))
    return area


def _limit(scope: Scope, zone: ZoneConfig, at: Location) -> Node:
    what = f"the {at[-1]} of {at[-2]}"
    node = scope.bind(getattr(zone, str(at[-1])), at, what)
    if not is_constant(node):
        raise scope.error(at, f"{what} may use only numbers and parameters.")
    return node


def _condition(scope: Scope, config: FilterConfig, name: str, text: str | float) -> Condition:
    at, what = ("zones", name, "when"), f"the condition of {name}"
    margins: list[Node] = []

    def steps(node: Node) -> list[int]:
        if node.operation in _CONNECTIVES:
            return [step for part in node.arguments for step in steps(part)] + [_CONNECTIVES[node.operation]]
        margins.append(_margin(scope, at, node))
        return [len(margins) - 1]

    try:
        written = Worked(substitute(expressions.parse(text), lambda key: _as_published(config, key)))
    except ExpressionError as error:
        raise scope.error(at, f"{error.fault} in {what}. {error.remedy}") from None
    program = steps(scope.bind(written, at, what))
    if len(margins) > MOST_COMPARISONS:
        raise scope.error(at, f"{what} has over {MOST_COMPARISONS} comparisons. Split it.")
    return Condition(tuple(map(scope.hoist, margins)), tuple(program))


def _as_published(config: FilterConfig, name: str) -> Node:
    """An output that wraps is compared within the range that it is published in. A state is there already."""
    output = config.model.outputs.get(name)
    if output is None or not (period := period_of(output)):
        return named(name)
    low = number(output.range[0] if output.range else -period / 2)
    return apply("+", low, apply("%", apply("-", named(name), low), number(period)))


def _margin(scope: Scope, at: Location, comparison: Node) -> Node:
    """An expression that is above 0 where the comparison holds."""
    if not mask_of("x", comparison):
        # It is about inputs and parameters, which are known exactly.
        return apply("if", comparison, number(1), number(-1))
    if comparison.operation in (">", ">="):
        return apply("-", *comparison.arguments)
    if comparison.operation in ("<", "<="):
        return apply("-", *comparison.arguments[::-1])
    raise scope.error(
        at, 'compare an estimate with < or >, as in "level < 5". Join comparisons with and, or.'
    )
