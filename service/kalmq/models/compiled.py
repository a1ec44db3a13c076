"""A filter's equations as machine code, generated once and then loaded from the cache."""

import importlib.util
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numba

from kalmq.models.cache import cached_in, fingerprint
from kalmq.models.equations import Equations
from kalmq.models.spec import FilterSpec

_loaded: dict[str, Any] = {}


def compile_model(spec: FilterSpec) -> int:
    """The address of the function that `kalmq.models.symbolic` describes. It lives as long as the process."""
    name = "model_" + fingerprint((), _generator() + _form(spec.equations))
    if name not in _loaded:
        with cached_in(name, f"Compiling the model of {spec.name}; later starts reuse it.") as folder:
            path = folder / f"{name}.py"
            if not path.exists() or not path.stat().st_size:
                _write_source(path, spec.equations)
            signature = numba.void(numba.int64, *[numba.types.CPointer(numba.float64)] * 5)
            _loaded[name] = numba.cfunc(signature, cache=True, error_model="numpy")(_import(path).model)
    return int(_loaded[name].address)


@cache
def _generator() -> str:
    return fingerprint(Path(__file__).with_name(name) for name in ("symbolic.py", "operations.py"))


def _form(equations: Equations) -> str:
    """All that the generated code depends on."""
    sensors = [
        (
            [(field.value, field.measures, field.std) for field in sensor.measuring],
            [field.value for field in sensor.setting],
            sensor.covariance,
        )
        for sensor in equations.sensors
    ]
    return repr((equations.dynamics.motion, equations.dynamics.noise, equations.outputs, sensors))


def _write_source(path: Path, equations: Equations) -> None:
    from kalmq.models.symbolic import generate

    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_text(generate(equations), encoding="utf-8")
    draft.replace(path)


def _import(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
