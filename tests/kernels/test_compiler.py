"""Compiled kernels against the same source run by Python."""

import ctypes
import itertools
import math
from functools import partial

import numpy as np
import pytest

from kalmq.kernels import elf
from kalmq.kernels.cache import address_of, for_python, load
from kalmq.kernels.compiler import translate
from kalmq.kernels.machine import assemble
from kalmq.kernels.native import Ints, Small, Structure, Tiny, kernel
from kalmq.kernels.randomness import mix
from kalmq.kernels.values import KernelError

INTEGERS = [0, 1, -1, 2, -2, 7, -7, 31, 10**9 + 7, -(10**9)]
FLOATS = [0.0, -0.0, 1.0, -1.0, 0.3, -0.7, 2.5, -2.5, 3.5, 1e-9, 360.0, -1e9, math.inf, -math.inf, math.nan]
HEAD = "import math\nimport numpy\nfrom kalmq.kernels.native import Floats\n"


def build(source):
    module = {"__name__": "example"}
    exec(HEAD + source, module)
    return module["f"], translate(module["f"], HEAD + source)


def both(kind, *lines):
    """The function of a and b that has these lines, as Python runs it and compiled."""
    body = "".join(f"    {line}\n" for line in lines)
    function, text = build(f"def f(a: {kind}, b: {kind}) -> {kind}:\n{body}")
    number = ctypes.c_int64 if kind == "int" else ctypes.c_double
    return function, ctypes.PYFUNCTYPE(number, number, number)(load(text, "", partial(assemble, text)))


def agree(kind, *lines):
    function, compiled = both(kind, *lines)
    compared = 0
    for a, b in itertools.product(INTEGERS if kind == "int" else FLOATS, repeat=2):
        found = compiled(a, b)
        try:
            expected = function(a, b)
        except (ArithmeticError, ValueError):
            continue
        if kind == "float":
            expected = pytest.approx(float(expected), rel=1e-15, abs=0, nan_ok=True)
        assert found == expected, (a, b)
        compared += 1
    assert compared > 20


EITHER = """a + b; a - b; a * b; a % b; -a; abs(a); a**2; min(a, b); max(a, b, 1); a < b; a <= b; a > b
    a >= b; a == b; a != b; not a; a and b; a or b or 5; a < b <= 2; a if a > b else b; bool(a) + bool(b)
    1 if a and not (b or a < 0) else 2; (a > 0) & (b > 0) | (a == b); -(a > b)"""
WHOLE = "a // b; a & b; a | b; a ^ b; ~a; a << (b & 15); a >> (b & 63); (a > 0) << 3; int(a / 3); 2**40 + a"
REAL = """a / b; a**3; a**0; abs(a)**0.3; int(a); math.ceil(a); math.isnan(a); math.isfinite(a)
    math.pow(a, b); math.atan2(a, b); math.hypot(a, b); math.copysign(a, b); numpy.minimum(a, b)
    numpy.maximum(a, b); numpy.sign(a); numpy.floor(a); numpy.rint(a); a if b else 1"""
UNARY = "sqrt sin cos tan asin acos atan sinh cosh tanh exp expm1 log log10 log1p radians degrees"


def cases(kind, *texts):
    return [(kind, case.strip()) for text in texts for case in text.replace("\n", ";").split(";")]


@pytest.mark.parametrize(
    ("kind", "expression"),
    cases("int", EITHER, WHOLE)
    + cases("float", EITHER, REAL, *(f"math.{name}(a)" for name in UNARY.split())),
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


def test_what_python_refuses_gives_a_number():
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
        ("out[0] = later; later = 1", "later has no value yet"),
        ("print(a)", "cannot call"),
        ("a = [1]", "cannot have this expression"),
        ("del a", "cannot have this statement"),
        ("out[0] = out[1] & 1", "no bits"),
        ("out[0] = a.real", "has no field real"),
    ],
)
def test_what_a_kernel_cannot_do_is_refused_with_its_line(line, words):
    with pytest.raises(KernelError, match=f"example.f, line 5: .*{words}"):
        build(f"def f(a: int, out: Floats) -> None:\n    {line}\n")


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
    for_python(address_of(walk, "Compiling."))(first)
    assert [(link.tiny, link.small, link.real) for link in (first, last)] == [
        (-1, -70_000, -70_001),
        (-6, 0, -5.5),
    ]
    assert last.held["results"].view(np.uint64)[0] == 0xE220A8397B1DCDAF
