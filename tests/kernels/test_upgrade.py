"""A process that lives on while its package, or its cache folder, changes under it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kalmq
from kalmq.kernels import folder
from kalmq.throttle import Throttle

pytestmark = pytest.mark.slow

UPGRADED_MEANWHILE = """
import pathlib, sys
import kalmq
from kalmq.kernels.apart import keep_process_light
from kalmq.models.compiled import compile_model
from tests.support.scenes import room_spec

keep_process_light()
spec, file = room_spec(), pathlib.Path(kalmq.__file__).parent / sys.argv[1]
before = file.read_text()
file.write_text(before + "# the next release\\n")
try:
    compile_model(spec)
except OSError as error:
    print(error)
print(sum(path.stat().st_size for path in pathlib.Path(sys.argv[2]).glob("kernel_*")))
file.write_text(before)
print(compile_model(spec) > 0)
"""


@pytest.mark.parametrize("changed", ["models/symbolic.py", "kernels/native.py"])
def test_nothing_is_compiled_or_cached_from_the_files_of_another_release(tmp_path, changed):
    shutil.copytree(Path(kalmq.__file__).parent, tmp_path / "kalmq")
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "KALMQ_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-c", UPGRADED_MEANWHILE, changed, tmp_path / "cache"]
    lines = subprocess.check_output(command, env=environment, text=True, cwd=Path(__file__).parents[2])
    refusal = (
        f"{tmp_path}/kalmq/{changed} has changed since kalmq started, as in an upgrade. Start kalmq again."
    )
    assert lines.splitlines() == [refusal, "0", "True"]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KALMQ_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(folder, "_throttle", Throttle(folder._throttle._logger))
    return tmp_path / "cache"


def test_a_cache_that_is_deleted_is_made_again(cache, caplog):
    assert folder.cached("test", "a", lambda: b"first") == b"first"
    shutil.rmtree(cache)
    assert folder.cached("test", "a", lambda: b"second") == b"second"
    assert folder.cached("test", "a", lambda: b"third") == b"second"
    assert not caplog.text


def test_a_cache_that_is_deleted_during_the_work_costs_only_a_warning(cache, caplog):
    assert folder.cached("test", "a", lambda: shutil.rmtree(cache) or b"code") == b"code"
    assert f"{cache}/test_" in caplog.text


def test_a_full_cache_is_named_and_done_without(cache, caplog, monkeypatch):
    write = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", lambda _, data: write(Path("/dev/full"), data))
    assert folder.cached("test", "a", lambda: b"code") == b"code"
    assert f"{cache}/test_" in caplog.text
    assert "No space left" in caplog.text


def test_a_cache_that_cannot_be_made_is_named_and_done_without(cache, caplog):
    cache.write_text("a file in its place")
    assert folder.cached("test", "a", lambda: b"code") == b"code"
    assert f"{cache}: File exists" in caplog.text
