"""Writing one function's instructions: LLVM's builder, with calls, constants, and the checked build's errors.

In the checked build a fault sets Python's error and returns. Each caller then sees the error, and returns
too.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from kalmq.kernels.native import CHECKED
from kalmq.kernels.values import BYTE, POINTER


class Builder(ir.IRBuilder):  # type: ignore[misc]
    def __init__(self, block: Any, kernel: str) -> None:
        super().__init__(block)
        self.kernel, self.line = kernel, 0

    @property
    def place(self) -> str:
        """Of the statement at hand."""
        return f"{self.kernel}, line {self.line}"

    def call_kernel(self, function: Any, arguments: Sequence[Any]) -> Any:
        result = self.call(function, arguments)
        if CHECKED:
            error = self.call_external("PyErr_Occurred", POINTER)
            with self.if_then(self.icmp_unsigned("!=", error, POINTER(None)), likely=False):
                self._give_up()
        return result

    def call_external(self, name: str, result: Any, *arguments: Any, fixed: int | None = None) -> Any:
        """A function of LLVM, the C library or Python. Beyond `fixed` arguments it takes any."""
        function = self.module.globals.get(name)
        if function is None:
            given = [argument.type for argument in arguments[:fixed]]
            function = ir.Function(self.module, ir.FunctionType(result, given, fixed is not None), name)
        return self.call(function, arguments)

    def require(self, condition: Any, error: type[Exception], text: str, *values: Any) -> None:
        """In the checked build, raise the error unless the condition holds. The text is as for printf."""
        if not CHECKED:
            return
        with self.if_then(self.not_(condition), likely=False):
            name = f"PyExc_{error.__name__}"
            kind = self.module.globals.get(name) or ir.GlobalVariable(self.module, POINTER, name)
            arguments = self.load(kind, typ=POINTER), self.text(f"{text}, in {self.place}"), *values
            self.call_external("PyErr_Format", POINTER, *arguments, fixed=2)
            self._give_up()

    def constant(self, content: Any) -> Any:
        """The address of something that is stored with the code."""
        constant = ir.GlobalVariable(self.module, content.type, self.module.get_unique_name("constant"))
        constant.initializer, constant.linkage = content, "private"
        constant.global_constant = constant.unnamed_addr = True
        constant.type = POINTER
        return constant

    def text(self, text: str) -> Any:
        data = bytearray(text.encode() + b"\0")
        return self.constant(ir.ArrayType(BYTE, len(data))(data))

    def _give_up(self) -> None:
        form = self.function.ftype.return_type
        if form == ir.VoidType():
            self.ret_void()
        else:
            self.ret(form(None))
