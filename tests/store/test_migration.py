"""A store of format 1 becomes one of today's format, wherever the process that does it is killed."""

import base64
import itertools
import json
import multiprocessing
import os
import signal
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmq.store.migration import described
from kalmq.store.opening import open_store
from kalmq.store.postgres import Postgres
from kalmq.store.records import ALL_PARTITIONS
from kalmq.store.schema import FORMAT_VERSION, format_of
from kalmq.store.sqlite import Sqlite
from tests.support.carts import difference
from tests.support.earlier import FIXTURES, expectations, in_postgres, in_sqlite
from tests.support.fusion import batch, make_engine, outcomes
from tests.support.scenes import rover_spec
from tests.support.shards import Rig

EXPECTED = expectations(1)


def upgrade(url, statements):
    """Start on the store and save, or die after so many statements that write."""
    left = itertools.count(statements, -1)

    def fatal(execute):
        def run(*arguments):
            result = execute(*arguments)
            if not next(left):
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return run

    for kind in (Sqlite, Postgres):
        kind.execute, kind.execute_many = fatal(kind.execute), fatal(kind.execute_many)
    with open_store(url) as store:
        Rig(store, EXPECTED["configuration"]).shard.save(delivered=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_a_kill_after_any_statement_loses_nothing(kind, request, tmp_path):
    versions = set()
    for statements in itertools.count():
        if kind == "sqlite":
            url = in_sqlite(1, tmp_path / str(statements))
        else:
            url = in_postgres(1, request.getfixturevalue("postgres").new_database())
        process = multiprocessing.get_context("fork").Process(target=upgrade, args=(url, statements))
        process.start()
        process.join()
        with open_store(url, "hold") as store:
            version = format_of(store.database)
            formats = {layout.engine["format"] for layout in store.layouts().values()}
            assert max(formats) <= version
            versions.add(version)
        with open_store(url) as store:
            rig = Rig(store, EXPECTED["configuration"])
            assert sorted(rig.engine.devices) == sorted(EXPECTED["stored"])
            rig.feed([(topic, payload.encode()) for topic, payload in EXPECTED["further messages"]])
            assert difference(rig.latest(), EXPECTED["final"]) < 1e-9
            if process.exitcode == 0:
                layout = rig.shard.lanes["carts"].layout
                assert {saved.layout for saved in store.snapshots(layout, ALL_PARTITIONS)} == {layout.id}
                break
        assert process.exitcode == -signal.SIGKILL
    assert versions == {1, FORMAT_VERSION}


def test_a_particle_filter_with_repeats_and_smoothing_goes_on_from_format_1():
    old = json.loads((FIXTURES / "format-1-rover.json").read_text())
    engine = make_engine(rover_spec(**old["settings"]))
    engine.restore(["d"], [zlib.decompress(base64.b64decode(old["state"]))], described(old["layout"]))
    result = engine.process(batch(engine.spec, old["further readings"]))
    assert outcomes(result) == old["outcomes"]
    assert "late" in old["outcomes"]
    assert_allclose(result.estimates.mean, old["mean"], rtol=1e-9)
    assert_allclose(result.smoothed.mean, old["smoothed"], rtol=1e-9)
    assert_allclose(engine.evidence(["d"]).whiteness_p[0, 1], old["whiteness"], rtol=1e-9)
    assert np.array_equal(result.estimates.seq, old["seq"])
