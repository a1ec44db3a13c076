"""The cache of compiled code, and compiling in a process apart."""

import os
import subprocess
import sys

import pytest

from kalmq.kernels import apart

DOUBLER = """
import sys
import numpy as np
from kalmq.kernels.calling import entry_point, for_python
from kalmq.kernels.native import Floats, kernel

@kernel
def scale(x: Floats, factor: float) -> None:
    x[0] *= factor + 0

x = np.array([21.0])
for_python(entry_point(scale, ""))(x, 2.0)
print(x[0], "llvmlite.binding" in sys.modules)
"""


@pytest.mark.slow
def test_code_is_compiled_again_only_if_it_changed_or_its_cache_is_damaged(tmp_path):
    script = tmp_path / "doubler.py"

    def run(text=DOUBLER):
        script.write_text(text)
        environment = os.environ | {"KALMQ_CACHE": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, script], env=environment, text=True).split()

    assert run() == ["42.0", "True"]
    assert run() == ["42.0", "False"]
    (cached,) = (tmp_path / "cache").glob("kernel*")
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


def test_a_crash_in_compiled_code_leaves_a_python_traceback(tmp_path):
    script = tmp_path / "doubler.py"
    script.write_text(DOUBLER.replace("x[0] *=", "x[2**55] *="))
    environment = os.environ | {"KALMQ_CACHE": str(tmp_path / "cache"), "KALMQ_CHECKED": "0"}
    result = subprocess.run([sys.executable, script], env=environment, text=True, capture_output=True)
    assert result.returncode < 0
    assert 'doubler.py", line 12 in <module>' in result.stderr


def test_work_apart_is_done_elsewhere_and_its_error_is_raised_here(monkeypatch):
    assert apart.apart(os.getpid) == os.getpid()
    monkeypatch.setattr(apart, "_wanted", True)
    assert apart.apart(os.getppid) == os.getpid()
    with pytest.raises(ValueError, match="invalid literal"):
        apart.apart(int, "seven")
    monkeypatch.setattr(sys, "executable", "/nowhere/python")
    assert apart.apart(os.getpid) == os.getpid()
