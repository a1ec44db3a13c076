"""A filter's equations as machine code, generated once and then loaded from the cache."""

import importlib.util
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from kalmq.kernels.cache import load
from kalmq.kernels.sources import digest
from kalmq.models.equations import Equations
from kalmq.models.spec import FilterSpec

_GENERATOR = "".join(digest(str(Path(__file__).with_name(name))) for name in ("symbolic.py", "operations.py"))
_loaded: dict[str, int] = {}


def compile_model(spec: FilterSpec) -> int:
    """The address of the function that `kalmq.models.symbolic` describes. It lives as long as the process."""
    if (form := _form(spec.equations)) not in _loaded:
        announcement = f"Compiling the model of {spec.name}; later starts reuse it."
        _loaded[form] = load(_GENERATOR + form, announcement, partial(_generate, spec.equations))
    return _loaded[form]


def _form(equations: Equations) -> str:
    """All that the generated code depends on."""
    sensors = [
        (
            [(field.value, field.measures, field.std, field.systematic) for field in sensor.measuring],
            [(field.value, field.over, field.config.std_of is None) for field in sensor.setting],
            sensor.covariance,
        )
        for sensor in equations.sensors
    ]
    dynamics = equations.dynamics
    return repr((dynamics.motion, dynamics.noise, dynamics.opening, equations.outputs, sensors))


def _generate(equations: Equations, beside: Path) -> Callable[..., Any]:
    from kalmq.models.symbolic import generate

    path = beside.with_suffix(".py")
    path.write_text(generate(equations), encoding="utf-8")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.model  # type: ignore[no-any-return]
