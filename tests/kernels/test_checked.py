"""Plain Python and the checked build name what a kernel got wrong. `make coverage` and `make test-checked`
run these."""

import pytest

from kalmq.estimators.groups import Belief, Reading, Update
from kalmq.estimators.interface import PASS, Algorithm
from kalmq.estimators.registry import ESTIMATORS
from kalmq.kernels.algebra import copy
from kalmq.kernels.calling import entry_point, for_python, interpreting
from kalmq.kernels.native import CHECKED, Floats, Structure, constant_array, kernel, row, sized
from tests.support.fusion import fuse
from tests.support.scenes import room_spec

pytestmark = pytest.mark.skipif(
    not (CHECKED or interpreting()), reason="needs KALMQ_CHECKED or KALMQ_INTERPRET"
)

TABLE = constant_array([0, 1, 2])


class Box(Structure):
    numbers: Floats = sized("6")
    other: "Box"


@kernel
def probe(box: Box, how: int, index: int) -> None:
    if how == 0:
        box.numbers[index] = 1.0
    elif how == 1:
        row(box.numbers, 0, 3)[index] = 1.0
    elif how == 2:
        row(box.numbers, index, 3)[0] = 1.0
    elif how == 3:
        box.numbers[0] = TABLE[index]
    else:
        box.other.numbers[index] = 1.0


@pytest.mark.parametrize(
    ("how", "good", "bad", "text"),
    [
        (0, 5, 6, r"Box.numbers\[6:7\] is outside its 6 items"),
        (0, 0, -1, r"Box.numbers\[-1:0\] is outside"),
        (1, 2, 3, r"Box.numbers\[3:4\] is outside its 3 items"),
        (2, 1, 2, r"Box.numbers\[6:9\] is outside"),
        (3, 2, 3, "constant array"),
    ],
)
def test_the_first_index_outside_an_array_fails(how, good, bad, text):
    box = Box({"n": 1})
    call = for_python(entry_point(probe, "Compiling."), box, how)
    call(good)
    written = box.held["numbers"].copy()
    assert written.any()
    with pytest.raises(IndexError, match=text) as raised:
        call(bad)
    assert "probe" in f"{raised.value} {[entry.name for entry in raised.traceback]}"
    assert (box.held["numbers"] == written).all()


def test_a_null_link_fails():
    with pytest.raises(IndexError, match=r"Box\.numbers of a null link"):
        for_python(entry_point(probe, "Compiling."))(Box({"n": 1}), 4, 0)


@kernel
def one_too_many(own: Structure, belief: Belief, reading: Reading, update: Update) -> int:
    copy(belief.x, update.x, belief.n + 1)
    return PASS


def test_an_estimators_off_by_one_comes_out_through_the_engine(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "ekf", lambda _: Algorithm(operations={"score": one_too_many}))
    with pytest.raises(IndexError, match=r"Belief\.x\[1:2\] is outside its 1 items"):
        fuse(room_spec(), [(0, "a", {"t": 20}), (1, "a", {"t": 20})])
