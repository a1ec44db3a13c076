"""From the source of kernels to LLVM's intermediate code. All that an entry point reaches is one unit.

The compiler only makes kernels fast. What it accepts gives Python's result, and the rest it refuses:

- A kernel has assignments, `if`, `while`, `for` over `range`, and expressions of numbers, links and arrays.
- It calls other kernels, the functions of `kalmq.kernels.native`, and those in `kalmq.kernels.arithmetic`.
- A variable keeps the kind of its first value. An integer that is put where a float belongs becomes one.
- Every other name is a constant, as it stands when compiling.
"""

import ast
import builtins
import inspect
import operator
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from llvmlite import ir

from kalmq.kernels.access import Access
from kalmq.kernels.arithmetic import OPERATIONS
from kalmq.kernels.builder import Builder
from kalmq.kernels.errors import KernelError
from kalmq.kernels.flow import check_flow
from kalmq.kernels.native import CHECKED, ENTRY, KERNELS
from kalmq.kernels.sources import text_of
from kalmq.kernels.values import WORD, Value, common, form_of, kind_of, truth, value_of, widened

Function = Callable[..., Any]

_OPERATORS: dict[type, Function] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


def translate(entry: Function, source: str | None = None) -> str:
    """`source` is the text of the entry point's module, if that has no file. Raises `KernelError`."""
    unit = _Unit(entry)
    for function in unit.reached:
        is_beside_entry = function.__globals__ is entry.__globals__
        definitions = _definitions(
            source if source and is_beside_entry else text_of(function.__code__.co_filename)
        )
        _Body(unit, function).build(definitions[function.__code__.co_firstlineno])
    _definitions.cache_clear()
    return str(unit.module)


@cache
def _definitions(source: str) -> dict[int, ast.FunctionDef]:
    """By their first line."""
    functions = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    return {(node.decorator_list[0] if node.decorator_list else node).lineno: node for node in functions}


def _signature(function: Function) -> list[Any]:
    """The kinds of its arguments, and last that of its result."""
    return [kind_of(annotation) for annotation in function.__annotations__.values()]


def _refuse_to_change(thing: Any) -> None:
    raise KernelError("a kernel cannot change a constant")


class _Unit:
    """LLVM's module for one entry point. `reached` grows as calls of further kernels are met."""

    def __init__(self, entry: Function) -> None:
        self.module = ir.Module()
        self.reached: list[Function] = []
        self._declared: dict[Function, Any] = {}
        self.declare(entry)

    def declare(self, function: Function) -> Any:
        if function not in self._declared:
            *arguments, result = map(form_of, _signature(function))
            name = f"{function.__module__}.{function.__name__}" if self.reached else ENTRY
            declared = ir.Function(self.module, ir.FunctionType(result, arguments), name)
            declared.attributes.add("nounwind")
            # Once nothing else can call them, LLVM is free to inline, simplify and drop the inner ones.
            declared.linkage = "internal" if self.reached else ""
            if KERNELS.get(function) and not CHECKED:
                declared.attributes.add("alwaysinline")
            self._declared[function] = declared
            self.reached.append(function)
        return self._declared[function]

    def loop_hints(self) -> Any:
        """Unroll it only if its count is a constant. Any other is too short to gain from that."""
        hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        # LLVM wants a node for each loop, which begins with itself.
        node = self.module.add_metadata([WORD(len(self.module.metadata))])
        node.operands = node, hint
        return node


class _Body:
    """One kernel. An expression gives a `Value`, or the Python object if it is constant."""

    def __init__(self, unit: _Unit, function: Function) -> None:
        self._unit, self._function, self._target = unit, function, unit.declare(function)
        self._frame = ir.IRBuilder(self._block())
        """Writes the first block, which only makes room for the variables."""
        self._builder = Builder(self._block(), f"{function.__module__}.{function.__name__}")
        self._access = Access(self._builder)
        self._variables: dict[str, Value] = {}
        """The code of each is its address."""
        self._loops: list[tuple[Any, Any]] = []
        """Where `continue` and `break` lead."""

    def build(self, definition: ast.FunctionDef) -> None:
        first, (*kinds, result) = self._builder.block, _signature(self._function)
        for argument, kind, code in zip(definition.args.args, kinds, self._target.args, strict=True):
            self._assign(ast.Name(argument.arg), Value(kind, code))
        try:
            check_flow(definition, self._function.__code__.co_varnames, returns_value=result is not None)
            self._statements(definition.body)
        except KernelError as error:
            self._builder.line = error.line or self._builder.line
            raise KernelError(f"{self._builder.place}: {error}") from None
        if not self._builder.block.is_terminated and result is None:
            self._builder.ret_void()
        elif not self._builder.block.is_terminated:
            # `check_flow` has shown that no way leads here.
            self._builder.unreachable()
        self._frame.branch(first)

    def _block(self) -> Any:
        return self._target.append_basic_block()

    def _go(self, target: Any, then: Any) -> None:
        """End the block at hand with a jump to `target`, unless it has left already, and write on in
        `then`."""
        if not self._builder.block.is_terminated:
            self._builder.branch(target)
        self._builder.position_at_end(then)

    def _variable(self, kind: Any) -> Value:
        place = self._frame.alloca(form_of(kind))
        self._frame.store(form_of(kind)(None), place)
        return Value(kind, place)

    def _statements(self, nodes: Iterable[ast.stmt]) -> None:
        for node in nodes:
            self._builder.line = node.lineno
            if not self._builder.block.is_terminated:
                self._statement(node)

    def _statement(self, node: ast.stmt) -> None:
        builder, result = self._builder, _signature(self._function)[-1]
        match node:
            case ast.Expr(value):
                self._evaluate(value)
            case ast.Assign(targets, value):
                thing = self._evaluate(value)
                for target in targets:
                    self._assign(target, thing)
            case ast.AugAssign(target, operation, value):
                read, write = self._place(target)
                write(self._operate(operation, read(), self._evaluate(value)))
            case ast.If(test, body, otherwise):
                yes, no, end = self._block(), self._block(), self._block()
                self._branch(test, yes, no)
                self._statements(body)
                self._go(end, no)
                self._statements(otherwise)
                self._go(end, end)
            case ast.While(test, body, []):
                head, inside, end = self._block(), self._block(), self._block()
                self._go(head, head)
                self._branch(test, inside, end)
                self._loop(body, head, end)
            case ast.For(target, ast.Call(ast.Name("range"), [_, *more] as bounds, []), body, []) if (
                len(more) < 3
            ):
                self._count(target, [self._evaluate(bound) for bound in bounds], body)
            case ast.Continue() | ast.Break():
                builder.branch(self._loops[-1][isinstance(node, ast.Break)])
            case ast.Return(None) if result is None:
                builder.ret_void()
            case ast.Return(ast.expr() as value) if result is not None:
                builder.ret(widened(builder, self._evaluate(value), result))
            case ast.Return():
                raise KernelError("this does not return what the kernel is annotated with")
            case _:
                raise KernelError("a kernel cannot have this statement")

    def _count(self, target: ast.expr, bounds: list[Any], body: list[ast.stmt]) -> None:
        """A `for` over a range. It counts apart from its variable, which the body may change."""
        builder, counter = self._builder, self._variable(int).code
        start, stop, step = [0, *bounds, 1] if len(bounds) == 1 else [*bounds, 1][:3]
        if not isinstance(step, int) or not step:
            raise KernelError("the step of a range must be a constant")
        builder.store(widened(builder, start, int), counter)
        last = widened(builder, stop, int)
        head, inside, end = self._block(), self._block(), self._block()
        self._go(head, head)
        index = builder.load(counter)
        builder.cbranch(builder.icmp_signed("<" if step > 0 else ">", index, last), inside, end)
        builder.position_at_end(inside)
        if abs(step) == 1:
            builder.store(builder.add(index, WORD(step), flags=["nsw"]), counter)
        else:
            # A longer step could pass the largest integer, and so come round again.
            builder.store(
                builder.call_external("llvm.sadd.sat.i64", WORD, index, value_of(step).code), counter
            )
        self._assign(target, Value(int, index))
        self._loop(body, head, end)

    def _loop(self, body: list[ast.stmt], head: Any, end: Any) -> None:
        again = self._block()
        self._loops.append((again, end))
        self._statements(body)
        self._loops.pop()
        self._go(again, again)
        self._builder.branch(head).set_metadata("llvm.loop", self._unit.loop_hints())
        self._builder.position_at_end(end)

    def _branch(self, test: ast.expr, yes: Any, no: Any) -> None:
        """Goes on at `yes`. Only the truth of each operand counts here, so their kinds may differ."""
        match test:
            case ast.BoolOp(operation, [first, *rest]) if rest:
                further = self._block()
                self._branch(first, *((further, no) if isinstance(operation, ast.And) else (yes, further)))
                self._builder.position_at_end(further)
                self._branch(ast.BoolOp(operation, rest) if rest[1:] else rest[0], yes, no)
            case ast.UnaryOp(ast.Not(), operand):
                self._branch(operand, no, yes)
            case _:
                self._builder.cbranch(truth(self._builder, self._evaluate(test)), yes, no)
        self._builder.position_at_end(yes)

    def _assign(self, target: ast.expr, thing: Any) -> None:
        if not isinstance(target, ast.Tuple):
            self._place(target)[1](thing)
        elif type(thing) is not tuple or len(thing) != len(target.elts):
            raise KernelError("the two sides differ in length")
        else:
            for part, item in zip(target.elts, thing, strict=True):
                self._assign(part, item)

    def _place(self, node: ast.expr) -> tuple[Callable[[], Any], Callable[[Any], None]]:
        """How to read and how to write it."""
        access = self._access
        match node:
            case ast.Name(name):
                return partial(self._get, name), partial(self._set, name)
            case ast.Attribute(inner, name):
                owner = self._evaluate(inner)
                if isinstance(owner, Value):
                    return partial(access.get, owner, name), partial(access.set, owner, name)
                return partial(getattr, owner, name), _refuse_to_change
            case ast.Subscript(inner, position):
                array, index = self._evaluate(inner), self._evaluate(position)
                return partial(access.read, array, index), partial(access.write, array, index)
        raise KernelError("a kernel cannot have this expression")

    def _get(self, name: str) -> Any:
        if variable := self._variables.get(name):
            return Value(variable.kind, self._builder.load(variable.code))
        if name not in self._function.__code__.co_varnames:
            for names in (self._function.__globals__, vars(builtins)):
                if name in names:
                    return names[name]
        raise KernelError(f"{name} is not defined")

    def _set(self, name: str, thing: Any) -> None:
        if name not in self._variables:
            self._variables[name] = self._variable(value_of(thing).kind)
        kind, place = self._variables[name]
        self._builder.store(widened(self._builder, thing, kind), place)

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Tuple(items):
                return tuple(map(self._evaluate, items))
            case ast.BinOp():
                # A model's long sums lean to the left, too deep for recursion.
                chain = []
                while isinstance(node, ast.BinOp):
                    chain.append(node)
                    node = node.left
                result = self._evaluate(node)
                for link in reversed(chain):
                    result = self._operate(link.op, result, self._evaluate(link.right))
                return result
            case ast.UnaryOp(operation, operand):
                return self._operate(operation, self._evaluate(operand))
            case ast.Compare(left, operations, others):
                return self._compare(self._evaluate(left), operations, others)
            case ast.BoolOp(operation, [first, *rest]):
                later = partial(self._evaluate, ast.BoolOp(operation, rest) if rest[1:] else rest[0])
                return self._unless(self._evaluate(first), isinstance(operation, ast.Or), later)
            case ast.IfExp(test, body, otherwise):
                yes, no = self._block(), self._block()
                self._branch(test, yes, no)
                return self._join(
                    {yes: partial(self._evaluate, body), no: partial(self._evaluate, otherwise)}
                )
            case ast.Call(function, arguments, []):
                return self._apply(self._evaluate(function), *map(self._evaluate, arguments))
        return self._place(node)[0]()

    def _compare(self, left: Any, operations: list[ast.cmpop], others: list[ast.expr]) -> Any:
        """A chain such as `a < b <= c`, which stops at the first comparison that is false."""
        right = self._evaluate(others[0])
        result = self._operate(operations[0], left, right)
        later = partial(self._compare, right, operations[1:], others[1:])
        return self._unless(result, False, later) if others[1:] else result

    def _unless(self, first: Any, decisive: bool, later: Callable[[], Any]) -> Any:
        """The first if its truth is `decisive`, as in `and` and `or`."""
        short, long = self._block(), self._block()
        self._builder.cbranch(truth(self._builder, first), *((short, long) if decisive else (long, short)))
        return self._join({short: lambda: first, long: later})

    def _join(self, ways: dict[Any, Callable[[], Any]]) -> Any:
        """The value, or the tuple of values, of whichever of these blocks is reached."""
        builder, end, lasts, things = self._builder, self._block(), [], []
        for block, evaluate in ways.items():
            builder.position_at_end(block)
            things.append(evaluate())
            builder.branch(end)
            lasts.append(builder.block)

        def merge(*things: Any) -> Any:
            if type(things[0]) is tuple:
                return tuple(merge(*items) for items in zip(*things, strict=True))
            kind = common(*(value_of(thing).kind for thing in things))
            merged = builder.phi(form_of(kind))
            for thing, block in zip(things, lasts, strict=True):
                with builder.goto_block(block):
                    merged.add_incoming(widened(builder, thing, kind), block)
            return Value(kind, merged)

        builder.position_at_end(end)
        return merge(*things)

    def _operate(self, operation: ast.AST, *things: Any) -> Any:
        if (function := _OPERATORS.get(type(operation))) is None:
            raise KernelError("a kernel cannot have this operator")
        # Python works out 2**31 - 1, or the step of a range. Constant floats are left to LLVM.
        if all(isinstance(thing, int) for thing in things):
            try:
                return function(*things)
            except (ArithmeticError, ValueError, MemoryError) as error:
                raise KernelError(f"Python raises {error!r} for these constants") from None
        if function is operator.pow:
            raise KernelError("** can raise. Use square or power from kalmq.kernels.maths")
        return self._apply(function, *things)

    def _apply(self, function: Any, *things: Any) -> Any:
        builder = self._builder
        if function in KERNELS:
            *kinds, result = _signature(function)
            if len(kinds) != len(things):
                raise KernelError(f"{function.__name__} takes {len(kinds)} arguments")
            arguments = [widened(builder, *pair) for pair in zip(things, kinds, strict=True)]
            return Value(result, builder.call_kernel(self._unit.declare(function), arguments))
        if function in self._access.primitives:
            write = self._access.primitives[function]
        elif function in OPERATIONS:
            write = partial(OPERATIONS[function], builder)
        else:
            raise KernelError(f"a kernel cannot call {function!r}. See kalmq.kernels.maths")
        if not _takes(function, write, len(things)):
            raise KernelError(f"a kernel cannot call {function.__name__} with {len(things)} arguments")
        return write(*things)


_accepted: set[tuple[Function, int]] = set()


def _takes(function: Function, write: Function, count: int) -> bool:
    """Whether `write`, which stands for this function, has room for so many arguments."""
    if (function, count) not in _accepted:
        try:
            inspect.signature(write).bind(*range(count))
        except TypeError:
            return False
        _accepted.add((function, count))
    return True
