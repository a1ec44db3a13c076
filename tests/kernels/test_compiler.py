"""Compiled kernels against the same source run by Python."""

import itertools
import math

import numpy as np
import pytest

from kalmq.kernels import elf
from kalmq.kernels.calling import entry_point, for_python
from kalmq.kernels.errors import KernelError
from kalmq.kernels.native import CHECKED, Ints, Small, Structure, Tiny, kernel
from kalmq.kernels.randomness import mix
from tests.support.compiling import both, build

INTEGERS = [0, 1, -1, 2, -2, 7, -7, 31, 64, 10**9 + 7, -(10**9)]
FLOATS = [0.0, -0.0, 1.0, -1.0, 0.3, -0.7, 2.5, -2.5, 3.5, 1e-9, 360.0, -1e9, math.inf, -math.inf, math.nan]


def agree(kind, *lines):
    function, compiled = both(kind, *lines)
    compared = 0
    for a, b in itertools.product(INTEGERS if kind == "int" else FLOATS, repeat=2):
        try:
            expected = function(a, b)
        except (ArithmeticError, ValueError):
            continue
        if kind == "float":
            expected = pytest.approx(float(expected), rel=1e-15, abs=0, nan_ok=True)
        assert compiled(a, b) == expected, (a, b)
        compared += 1
    assert compared > 20


EITHER = """a + b; a - b; a * b; a % b; -a; abs(a); min(a, b); max(a, b, 1); a < b; a <= b; a > b
    a >= b; a == b; a != b; not a; a and b; a or b or 5; a < b <= 2; a if a > b else b; bool(a) + bool(b)
    1 if a and not (b or a < 0) else 2; (a > 0) & (b > 0) | (a == b); -(a > b)"""
WHOLE = "a // b; a & b; a | b; a ^ b; ~a; a << (b & 15); a >> b; (a > 0) << 3; int(a / 3.0); 2**40 + a"
REAL = """a / b; square(a); whole_power(a, 3); int(a); math.ceil(a); math.isnan(a); math.isfinite(a)
    power(a, b); divide(a, b); modulo(a, b); math.atan2(a, b); math.hypot(a, b)
    math.copysign(a, b); minimum(a, b); maximum(a, b); sign(a); floor(a); rint(a); a if b else 1"""
UNARY = """sqrt sin cos tan asin acos sinh cosh exp expm1 log log10 log1p
    math.atan math.tanh math.radians math.degrees"""


def cases(kind, *texts):
    return [(kind, case.strip()) for text in texts for case in text.replace("\n", ";").split(";")]


@pytest.mark.parametrize(
    ("kind", "expression"),
    cases("int", EITHER, WHOLE) + cases("float", EITHER, REAL, *(f"{name}(a)" for name in UNARY.split())),
)
def test_an_expression_means_what_it_does_in_python(kind, expression):
    agree(kind, f"return {expression}")


def test_so_do_statements():
    agree(
        "int",
        "total = steps = 0",
        "for i in range(a % 9, b % 5 - 3, -2):",
        "    if i == 3:",
        "        continue",
        "    for j in range(i):",
        "        if j > 4:",
        "            break",
        "        total += i * j",
        "        j = 100",
        "a, b = (b, a) if a > b else (a, b)",
        "while steps < 40 and b > a:",
        "    b, steps = b // 2, steps + 1",
        "    if b == 3:",
        "        return -total",
        "    elif b == 1:",
        "        total *= 3",
        "return total + steps * 1000 + a",
    )


def test_llvm_loads_what_the_small_loader_does_not_know(monkeypatch):
    monkeypatch.setattr(elf, "_ABSOLUTE", ())
    monkeypatch.setattr(elf, "_ARM_BRANCHES", ())
    loaded = len(elf._images)
    agree("float", "return math.hypot(a, 0.3)")
    assert len(elf._images) == loaded


def test_an_integer_is_compared_with_a_float_exactly():
    for symbol in ("<", "<=", "==", "!=", ">", ">="):
        function, compiled = both("int", f"return a {symbol} float(b)")
        for a, b in itertools.product([2**53, 2**53 + 1, 2**63 - 1, -(2**63), 1 - 2**63], repeat=2):
            assert compiled(a, b) == function(a, b), (a, symbol, b)


@pytest.mark.skipif(CHECKED, reason="the checked build raises instead")
def test_where_python_raises_the_ordinary_build_does_not_crash():
    assert both("int", "return a // b + a % b")[1](7, 0) == 0
    assert both("int", "return a // b")[1](-(2**63), -1) == -(2**63)
    assert both("float", "return a / b")[1](1, 0) == math.inf
    whole = both("float", "return int(a)")[1]
    assert [whole(a, 0) for a in (math.nan, math.inf, -1e30)] == [0, 2.0**63, -(2.0**63)]


def test_a_long_sum_and_hundreds_of_conditionals_compile():
    agree("float", "return " + " + ".join(f"(a if b > {k} else 0.5)" for k in range(600)))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a = 0.5", "a float is given where only int fits"),
        ("out[0.5] = 1", "only int fits"),
        ("out[0] = later; later = 1", "later may have no value here"),
        ("print(a)", "cannot call"),
        ("a = [1]", "cannot have this expression"),
        ("del a", "cannot have this statement"),
        ("out[0] = out[1] & 1", "no bits"),
        ("out[0] = a.real", "has no field real"),
        ("a = a * 10**20", "64 bits"),
        ("out[0] = a < 2**63", "64 bits"),
        ("out[0] = math.hypot(3.0, 4.0, 12.0)", "hypot with 3 arguments"),
        ("out[0] = math.sqrt(out[1])", "See kalmq.kernels.maths"),
        ("out[0] = out[1] ** 2", "Use square or power"),
        ("out[0] = a / 3", "Make one a float"),
    ],
)
def test_what_a_kernel_cannot_do_is_refused_with_its_line(line, words):
    with pytest.raises(KernelError, match=f"example.f, line 2: .*{words}"):
        build(f"def f(a: int, out: Floats) -> None:\n    {line}\n")


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["if a > 0:", "    return 7"], "line 3: it can reach its end"),
        (["while a:", "    return 7"], "line 3: it can reach its end"),
        (["if a > 0:", "    c = 7", "return c"], "line 4: c may have no value"),
        (["for c in range(a):", "    b += 1", "return c"], "line 4: c may have no value"),
        (
            ["while True:", "    if a:", "        break", "    c = 1", "return c"],
            "line 6: c may have no value",
        ),
        (["if a > 0:", "    return", "return 7"], "line 3: this does not return"),
    ],
)
def test_a_way_on_which_python_would_have_no_value_is_refused(lines, words):
    with pytest.raises(KernelError, match=words):
        both("int", *lines)


class Chain(Structure):
    tiny: Tiny
    small: Small
    real: float
    results: Ints
    further: "Chain"


@kernel
def walk(link: Chain) -> None:
    while link:
        link.tiny -= 1
        link.real += link.tiny + link.small
        link.results[0] = mix(link.small)
        link = link.further


def test_fields_of_each_width_and_links_are_those_of_ctypes():
    """0xE220A8397B1DCDAF is SplitMix64's first number for the seed 0."""
    last = Chain(tiny=-5, small=0, real=0.5, results=np.zeros(1, np.int64))
    first = Chain(tiny=0, small=-70_000, results=np.zeros(1, np.int64), further=last)
    for_python(entry_point(walk, "Compiling."))(first)
    assert [(link.tiny, link.small, link.real) for link in (first, last)] == [
        (-1, -70_000, -70_001),
        (-6, 0, -5.5),
    ]
    assert last.held["results"].view(np.uint64)[0] == 0xE220A8397B1DCDAF
