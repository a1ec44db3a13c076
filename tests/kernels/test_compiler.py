"""What kalmq needs of Numba below its public API, and the cache of compiled code."""

import inspect
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numba
import pytest

import kalmq

PRIVATE = [
    ("compiler", "compile_internal", "typingctx targetctx library func args return_type flags locals"),
    ("compiler", "Flags.no_compile", None),
    ("compiler", "Flags.no_cpython_wrapper", None),
    ("compiler", "Flags.no_rewrites", None),
    ("compiler", "Flags.forceinline", None),
    ("compiler_lock", "global_compiler_lock", None),
    ("registry", "cpu_target.target_context.codegen", ""),
    ("codegen", "JITCodeLibrary.enable_object_caching", "self"),
    ("codegen", "JITCodeLibrary._get_compiled_object", "self"),
    ("base", "BaseContext.call_internal", "self builder fndesc sig args"),
    ("base", "BaseContext.insert_const_string", "self mod string"),
    ("callconv", "CPUCallConv.call_function", "self builder callee resty argtys args attrs"),
    ("callconv", "CPUCallConv.return_exc", "self builder"),
    ("callconv", "CPUCallConv.return_status_propagate", "self builder status"),
    ("pythonapi", "PythonAPI.err_format", "self exctype msg format_args"),
    ("imputils", "lower_constant", "ty"),
    ("typing.templates", "AttributeTemplate.generic_resolve", None),
    ("typing.templates", "infer_global", None),
]

DOUBLER = """
import sys
import numpy as np
from kalmq.kernels.cache import address_of, for_python
from kalmq.kernels.native import Floats, kernel

@kernel
def scale(x: Floats, factor: float) -> None:
    x[0] *= factor + 0

x = np.array([21.0])
for_python(address_of(scale, ""))(x, 2.0)
print(x[0], "numba" in sys.modules)
"""


@pytest.mark.parametrize(("module", "name", "parameters"), PRIVATE)
def test_numba_still_has_what_the_compiler_uses(module, name, parameters):
    advice = f"Numba {numba.__version__} changed numba.core.{module}.{name}. Adapt kalmq/kernels/compiler.py."
    found = import_module(f"numba.core.{module}")
    for step in name.split("."):
        assert hasattr(found, step), advice
        found = getattr(found, step)
    assert parameters is None or list(inspect.signature(found).parameters) == parameters.split(), advice


def test_one_file_holds_all_use_of_it():
    private = re.compile(r"numba\.core|call_conv|get_python_api|code_library")
    users = [
        path.name for path in Path(kalmq.__file__).parent.rglob("*.py") if private.search(path.read_text())
    ]
    assert users == ["compiler.py"]


def test_code_is_compiled_again_only_if_it_changed_or_its_cache_is_damaged(tmp_path):
    script = tmp_path / "doubler.py"

    def run(text=DOUBLER):
        script.write_text(text)
        environment = os.environ | {"KALMQ_CACHE": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, script], env=environment, text=True).split()

    assert run() == ["42.0", "True"]
    assert run() == ["42.0", "False"]
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_bytes(cached.read_bytes()[:-100])
    assert run() == ["42.0", "True"]
    assert run(DOUBLER.replace("+ 0", "+ 1")) == ["63.0", "True"]


def test_a_checked_kernel_raises_also_when_it_is_loaded_without_the_compiler(tmp_path):
    script = tmp_path / "doubler.py"
    script.write_text(DOUBLER.replace("x[0] *=", "x[1] *="))
    environment = os.environ | {"KALMQ_CACHE": str(tmp_path / "cache"), "KALMQ_CHECKED": "1"}
    for _ in ("compiled", "loaded"):
        result = subprocess.run([sys.executable, script], env=environment, text=True, capture_output=True)
        assert "IndexError: an argument[1:2] is outside its 1 items" in result.stderr
