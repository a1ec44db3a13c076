"""Random kernels: the compiler refuses each one, or it gives Python's result to the last bit."""

import ast
import math
import random
import struct
from contextlib import nullcontext

import pytest

from kalmq.kernels.errors import KernelError
from kalmq.kernels.native import CHECKED
from tests.support.compiling import both_of

NUMBERS = {
    int: [0, 1, -1, 2, 3, -5, 7, 31, 63, 64, 65, 1000, -(10**9), 2**53 + 1, 2**63 - 1, -(2**63)],
    float: [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 3.5, 1e-300, 1e300, 2.0**53, 2.0**63, math.inf, math.nan],
}
VARIABLES = {int: "ijk", float: "xyz"}
"""The last of each is no argument, so it may be read before it is set."""
FORMS = {
    int: """I + I; I - I; I * I; I // I; I % I; I & I; I | I; I ^ I; I << I; I >> I; -I; ~I; abs(I); min(I, I)
        max(I, I, I); I and I; I or I; I if B else I; int(F); math.ceil(F); B + B; B * I; I * 10**20""",
    float: """F + F; F - F; F * F; F / F; F % F; F + I; I * F; I / F; F - B; -F; abs(F); min(F, F); max(F, F)
        F and F; F or F; F if B else F; float(I); divide(F, F); modulo(F, F); sqrt(F); floor(F); rint(F)
        sign(F); minimum(F, F)""",
    bool: """I < I; I == I; F <= F; F != F; F > F; I < F; F == I; I >= F; I < I <= F; not I; not F; B and B
        B or B; B ^ B; B & B; math.isnan(F); math.isfinite(F); bool(F)""",
}
"""I, F and B each stand for an expression of that kind. Functions whose last bit is up to the C library are
left out."""
KINDS = {"I": int, "F": float, "B": bool}


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.result = self.random.choice([int, float])

    def kernel(self):
        head = f"def f(i: int, j: int, x: float, y: float) -> {self.result.__name__}:"
        start = ["k, z = 2, 0.5"] if self.random.random() < 0.85 else []
        end = [f"return {self.expression(self.result, 3)}"] if self.random.random() < 0.95 else []
        return "\n".join([head, *indented([*start, *self.block(2, False), *end])]) + "\n"

    def block(self, depth, looping):
        return [line for _ in range(self.random.randint(1, 3)) for line in self.statement(depth, looping)]

    def statement(self, depth, looping):
        kind, choose = self.random.choice([int, float]), self.random.choice
        name = choose(VARIABLES[kind])
        match choose(["set", "update", "swap", "leave", *(["if", "for", "while"] if depth else [])]):
            case "set":
                return [f"{name} = {self.expression(kind, 2)}"]
            case "update":
                return [f"{name} {choose('+-*%')}= {self.expression(kind, 1)}"]
            case "swap":
                return [choose(["i, j = j, i", "x, y = y, x + y"])]
            case "leave":
                ways = [f"return {self.expression(self.result, 1)}", *(["break", "continue"] * looping)]
                return [f"if {self.expression(bool, 1)}:", f"    {choose(ways)}"]
            case "if":
                yes, no = (indented(self.block(depth - 1, looping)) for _ in range(2))
                return [f"if {self.expression(bool, 2)}:", *yes, "else:", *no]
            case "for":
                bounds = f"{self.expression(int, 1)} % 5, {self.expression(int, 1)} % 7, {choose([1, 2, -1])}"
                return [f"for {choose('ijk')} in range({bounds}):", *indented(self.block(depth - 1, True))]
        count, body = f"turns_{depth}", self.block(depth - 1, True)
        test = f"{count} < 4 and {self.expression(bool, 1)}"
        return [f"{count} = 0", f"while {test}:", *indented([f"{count} += 1", *body])]

    def expression(self, kind, depth):
        if kind is not bool and (depth <= 0 or self.random.random() < 0.2):
            constant = repr(self.number(kind)).replace("inf", "math.inf").replace("nan", "math.nan")
            return self.random.choice([*VARIABLES[kind], f"({constant})"])
        forms = [form.strip() for form in FORMS[kind].replace("\n", ";").split(";")]
        form = self.random.choice([form for form in forms if depth > 0 or "B" not in form])
        return "(" + "".join(self.expression(KINDS[c], depth - 1) if c in KINDS else c for c in form) + ")"

    def number(self, kind):
        """Mostly one of the first seven, which are tame."""
        return self.random.choice(NUMBERS[kind][: 7 if self.random.random() < 0.7 else None])


def indented(lines):
    return [f"    {line}" for line in lines]


class Guard(ast.NodeTransformer):
    """Makes Python raise for an integer that outgrows 64 bits, which a kernel must not let happen."""

    def generic_visit(self, node):
        if not any(isinstance(part, ast.Name) for part in ast.walk(node)):
            return node  # The compiler lets Python work out constants.
        super().generic_visit(node)
        if isinstance(node, ast.AugAssign):
            value = ast.BinOp(ast.Name(node.target.id, ast.Load()), node.op, node.value)
            return ast.Assign([node.target], call("fitting", value))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.LShift):
            node.right = call("min", node.right, ast.Constant(64))
        return call("fitting", node) if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Call) else node


def call(name, *arguments):
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def fitting(value):
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise OverflowError
    return value


def guarded(source, names):
    module = names | {"fitting": fitting}
    exec(compile(ast.fix_missing_locations(Guard().visit(ast.parse(source))), "guarded", "exec"), module)
    return module["f"]


def bits(number):
    return "nan" if number != number else struct.pack("d", number) if isinstance(number, float) else number


@pytest.mark.parametrize("batch", range(4))
def test_a_generated_kernel_is_refused_or_gives_pythons_result(batch):
    refused = compared = 0
    for seed in range(50 * batch, 50 * batch + 50):
        writer = Writer(seed)
        source = writer.kernel()
        try:
            function, compiled = both_of(source)
        except KernelError as error:
            assert "example.f, line " in str(error)
            refused += 1
            continue
        reference = guarded(source, function.__globals__)
        for _ in range(40):
            arguments = [writer.number(kind) for kind in (int, int, float, float)]
            try:
                expected = reference(*arguments)
            except (ArithmeticError, ValueError):
                # The kernel is at fault. Only the checked build says so, and the other must not crash.
                with pytest.raises((ArithmeticError, ValueError)) if CHECKED else nullcontext():
                    compiled(*arguments)
            else:
                assert bits(compiled(*arguments)) == bits(writer.result(expected)), (source, arguments)
                compared += 1
    assert refused > 3 and compared > 400
