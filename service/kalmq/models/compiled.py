"""A filter's equations as a kernel, generated and compiled once and then loaded from the cache.

The function is `model(part, x, u, v, c, out)` over states, inputs, a reading's columns and constants.
With n states, and matrices by rows, `out` receives:

    part 0        f[n], ∂f/∂x[n, n], Q[n, n]; entries that are always zero are not written
    part 1        the k outputs g[k], ∂g/∂x[k, n]
    part 2 + 2s   for the m measuring fields of sensor s: z[m], h[m], std[m], ∂h/∂x[m, n], covariance[m, m]
    part 3 + 2s   the values of its fields that set inputs, then systematic[m, 2]
    then by s     the value and time constant of each of its averages, and for a `std_of` the slopes[n]
    next          the initial values that depend on inputs[n]
    the last      the j margins of the zones' conditions m[j], ∂m/∂x[j, n]
"""

import linecache
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from kalmq.kernels.apart import apart
from kalmq.kernels.cache import load
from kalmq.kernels.calling import interpreting
from kalmq.kernels.folder import cached
from kalmq.kernels.native import python_entry
from kalmq.kernels.sources import digest
from kalmq.models.equations import Condition, Equations
from kalmq.models.expressions import ZERO, Node
from kalmq.models.spec import FilterSpec

Part = list[tuple[Node, bool]]
"""Each expression stands for its value or, if so marked, for its slope by each state."""

_GENERATOR = digest(__file__)
_loaded: dict[str, int] = {}


def compile_model(spec: FilterSpec) -> int:
    """The function's entry point. It lives as long as the process."""
    form = spec.equations.size, _parts(spec.equations)
    if (key := repr(form)) not in _loaded:
        if interpreting():
            source = cached("model", _GENERATOR + key, lambda: apart(_generate, *form).encode())
            _loaded[key] = python_entry(_define(source.decode(), f"<model of {spec.name}>"))
        else:
            announcement = f"Compiling the model of {spec.name}; later starts reuse it."
            _loaded[key] = load(_GENERATOR + key, announcement, partial(apart, _compile, *form))
    return _loaded[key]


def _values(nodes: Iterable[Node]) -> Part:
    return [(node, False) for node in nodes]


def _slopes(nodes: Iterable[Node]) -> Part:
    return [(node, True) for node in nodes]


def _parts(equations: Equations) -> list[Part]:
    motion, outputs = equations.dynamics.motion, equations.outputs
    noise = _values(entry for row in equations.dynamics.noise for entry in row)
    parts = [_values(motion) + _slopes(motion) + noise, _values(outputs) + _slopes(outputs)]
    for sensor in equations.sensors:
        expected = [field.measures for field in sensor.measuring]
        parts.append(
            _values(field.value for field in sensor.measuring)
            + _values(expected)
            + _values(field.std for field in sensor.measuring)
            + _slopes(expected)
            + _values(entry for row in sensor.covariance or () for entry in row)
        )
        sizes = _values(size for field in sensor.measuring for size in field.systematic)
        parts.append(_values(ZERO if field.over else field.value for field in sensor.setting) + sizes)
    for sensor in equations.sensors:
        parts.append([])
        for field in sensor.setting:
            pair = [field.value, field.over] if field.over else []
            parts[-1] += _values(pair) + _slopes(pair[:1] if field.config.std_of is not None else [])
    margins = [margin for zone in equations.zones if isinstance(zone, Condition) for margin in zone.margins]
    opening = _values(node or ZERO for node in equations.dynamics.opening)
    return [*parts, opening, _values(margins) + _slopes(margins)]


def _generate(size: int, parts: list[Part]) -> str:
    from kalmq.models.symbolic import generate

    return generate(size, parts)


def _define(source: str, name: str) -> Callable[..., int]:
    """The source holds only what `generate` wrote from parsed trees, and no text of the user's."""
    # So that a debugger or a traceback can show its lines.
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    module: dict[str, Any] = {"__name__": "generated"}
    exec(compile(source, name, "exec"), module)
    function: Callable[..., int] = module["model"]
    return function


def _compile(size: int, parts: list[Part]) -> bytes:
    from kalmq.kernels.compiler import translate
    from kalmq.kernels.machine import assemble

    source = _generate(size, parts)
    return assemble(translate(_define(source, "<model>"), source))
