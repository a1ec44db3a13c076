"""The ways through a kernel: each must set a variable before it reads it, and return what was promised.

Python would raise, or return None, on a way that does not. Machine code would go on with a wrong number.
"""

import ast
from collections.abc import Iterable

from kalmq.kernels.errors import KernelError

Assigned = frozenset[str] | None
"""The variables that have a value on every way to a place. None if no way leads there."""


def check_flow(definition: ast.FunctionDef, variables: Iterable[str], *, returns_value: bool) -> None:
    """Raises `KernelError`. `variables` are the names that are local to it."""
    arguments = frozenset(argument.arg for argument in definition.args.args)
    at_end = _Flow(frozenset(variables)).through(definition.body, arguments)
    if returns_value and at_end is not None:
        raise KernelError("it can reach its end without returning a value", definition.end_lineno)


def _joined(*ways: Assigned) -> Assigned:
    arriving = [way for way in ways if way is not None]
    return frozenset.intersection(*arriving) if arriving else None


def _names(node: ast.AST, context: type) -> list[ast.Name]:
    return [name for name in ast.walk(node) if isinstance(name, ast.Name) and isinstance(name.ctx, context)]


def _set_by(node: ast.AST) -> frozenset[str]:
    return frozenset(name.id for name in _names(node, ast.Store))


class _Flow:
    def __init__(self, variables: frozenset[str]) -> None:
        self._variables = variables
        self._breaks: list[list[Assigned]] = []
        """For each loop that is open, what is assigned at each of its `break`s."""

    def through(self, statements: list[ast.stmt], assigned: Assigned) -> Assigned:
        for statement in statements:
            if assigned is not None:
                assigned = self._after(statement, assigned)
        return assigned

    def _after(self, statement: ast.stmt, assigned: frozenset[str]) -> Assigned:
        match statement:
            case ast.If(test, body, otherwise):
                self._require(_names(test, ast.Load), assigned)
                return _joined(self.through(body, assigned), self.through(otherwise, assigned))
            case ast.While(ast.Constant(True), body):
                return _joined(*self._breaks_of(body, assigned))
            case ast.While(test, body):
                self._require(_names(test, ast.Load), assigned)
                self._breaks_of(body, assigned)
                return assigned
            case ast.For(target, numbers, body):
                self._require(_names(numbers, ast.Load), assigned)
                self._breaks_of(body, assigned | _set_by(target))
                # The loop may not run at all.
                return assigned
            case ast.Break():
                self._breaks[-1].append(assigned)
            case ast.AugAssign(ast.Name() as target):
                self._require([target], assigned)
        self._require(_names(statement, ast.Load), assigned)
        if isinstance(statement, ast.Return | ast.Break | ast.Continue):
            return None
        return assigned | _set_by(statement)

    def _breaks_of(self, body: list[ast.stmt], assigned: frozenset[str]) -> list[Assigned]:
        self._breaks.append([])
        self.through(body, assigned)
        return self._breaks.pop()

    def _require(self, names: list[ast.Name], assigned: frozenset[str]) -> None:
        for name in names:
            if name.id in self._variables and name.id not in assigned:
                raise KernelError(f"{name.id} may have no value here", name.lineno)
