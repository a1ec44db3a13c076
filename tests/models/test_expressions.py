"""Expressions do arithmetic, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmq.config.errors import ConfigError
from kalmq.estimators.system import System
from kalmq.models.operations import FUNCTIONS
from tests.support.fusion import make_spec


def with_rate(rate, **settings):
    return make_spec({"a": {"rate": rate}, "b": {}}, {"s": {"z": {"measures": "a", "std": 1}}}, **settings)


def test_every_operation_has_the_value_of_numpy_and_the_slope_of_finite_differences():
    plain = {"min": np.minimum, "max": np.maximum} | {
        name: getattr(np, name) for name in FUNCTIONS.keys() - {"min", "max", "fixed", "interp"}
    }
    texts = [
        f"{name}({'a * b' if len(entry.slopes) == 1 else 'a, b'})"
        for name, entry in FUNCTIONS.items()
        if name in plain
    ]
    texts += [
        "a**b",
        "a**2 / b",
        "-a**-3",
        "(5 * a) % b",
        "a * a if a < b else b",
        "a * (b >= a)",
        "pi * a - b",
        "a if 0.2 < a < b else 2 * b",
        "a if a < b and b < 0.5 or not a < 0.5 else b * b",
        *(f"interp({x}, [[0, 1], [0.25, -2], [0.5, 3], [1, 3.5]])" for x in ("a * b", "a", "a - 1", "a + 1")),
    ]
    plain["interp"] = lambda x, table: np.interp(x, *np.transpose(table))
    fields = {f"z{index}": {"measures": text, "std": 1} for index, text in enumerate(texts)}
    system = System(make_spec({"a": {}, "b": {}}, {"s": fields}))

    def expected(a, b):
        return np.array([eval(text, plain | {"a": a, "b": b, "pi": np.pi}) for text in texts])

    for point in np.array([[0.3, 0.8], [0.9, 0.4]]):
        found = system.measure(0, point, [], [])
        slopes = [(expected(*point + nudge) - expected(*point - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(2)]
        assert_allclose(found.h, expected(*point), rtol=1e-13)
        assert_allclose(found.H, np.transpose(slopes), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getpid()",
        "a.__class__",
        "(lambda: 1)()",
        "[a for a in b]",
        "(a := 1)",
        "'text'",
        "f'{a}'",
        "sin(*a)",
        "sin(x=a)",
        "a[b]",
        "a; b",
        "1j",
        "a @ b",
    ],
)
def test_python_is_out_of_reach(text):
    with pytest.raises(ConfigError, match=r"(not arithmetic|syntax error).* in the rate of a"):
        with_rate(text)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("bb + 1", 'unknown name "bb" in the rate of a. Did you mean "b"'),
        ("sine(a)", 'unknown function "sine".*Did you mean "sin'),
        ("eval(a)", 'unknown function "eval"'),
        ("a ^ 2", r"Write a power as \*\*"),
        ("2 a", "write every product with"),
        ("atan2(a)", "Give it 2"),
        ("a / (1 - 1)", "division by zero"),
        ("a * log(-1)", "not a finite number"),
        ("9**9**9**9", "not a finite number"),
        ("msg.speed", "Only a sensor can read a message"),
        ("a+" * 100_000 + "a", "characters"),
        ("-" * 3000 + "a", "levels"),
        ("sin(" * 100 + "a" + ")" * 100, "levels"),
        ("(" * 1000 + "a" + ")" * 1000, "syntax error|levels"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_or_huge_expression_gets_a_remedy(text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        with_rate(text)


def test_outputs_that_double_each_other_are_refused_before_they_explode():
    outputs = {"o0": "a + a"} | {f"o{level}": f"o{level - 1} + o{level - 1}" for level in range(1, 60)}
    with pytest.raises(ConfigError, match="terms"):
        make_spec({"states": {"a": {}}, "outputs": outputs}, {"s": {"z": {"measures": "a", "std": 1}}})


def test_a_divisor_that_is_zero_for_one_device_is_found():
    with pytest.raises(ConfigError, match="division by zero"):
        with_rate("a / mass", parameters={"mass": 2}, devices={"light": {"mass": 0}})


def test_names_that_the_generated_code_uses_are_free_for_states():
    states = {"math": {"rate": "out * x1"}, "out": {"rate": "c0"}, "x1": {}, "c0": {}}
    system = System(make_spec(states, {"s": {"z": {"measures": "math", "std": 1}}}))
    assert system.dynamics([1, 2, 3, 4], [])[0].tolist() == [6, 4, 0, 0]


def test_a_table_may_be_a_term_in_plain_yaml_and_be_read_by_constants_and_noisy_inputs():
    model = {
        "terms": {"curve": [[0, 0], [1, 2], [3, 3]]},
        "states": {"a": {"rate": "interp(u, curve)", "noise": "interp(2, curve)"}},
    }
    system = System(
        make_spec(model, {"s": {"z": {"measures": "a", "std": 1}, "u": {"sets": "u", "density": 3}}})
    )
    rate, _, noise = system.dynamics([0], [0.5])
    assert (rate.item(), noise.item()) == (1, 2.5**2 + (2 * 3) ** 2)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("interp(a, [[0, 1], [2, 2], [1, 3]])", r"does not rise \(1 follows 2\)"),
        ("interp(a, [[0, 1]])", "two or more pairs"),
        ("interp(a, [[0, b], [1, 2]])", "pairs of numbers"),
        ("interp(a, b)", "interp without a table"),
        ("a + [[0, 1], [1, 2]]", "a table in the place of a number"),
    ],
)
def test_a_faulty_table_is_named(text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        with_rate(text)
