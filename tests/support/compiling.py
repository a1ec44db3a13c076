"""Functions from source text, as Python runs them and as machine code."""

import ctypes
import math
from functools import partial

from kalmq.kernels import maths
from kalmq.kernels.cache import load
from kalmq.kernels.compiler import translate
from kalmq.kernels.machine import assemble
from kalmq.kernels.native import Floats

_C_TYPES = {int: ctypes.c_int64, float: ctypes.c_double}


def build(source):
    """The function `f` of this source, and its intermediate code. It may use all of `maths`."""
    module = vars(maths) | {"__name__": "example", "math": math, "Floats": Floats}
    exec(source, module)
    return module["f"], translate(module["f"], source)


def both_of(source):
    function, text = build(source)
    *arguments, result = (_C_TYPES[kind] for kind in function.__annotations__.values())
    return function, ctypes.PYFUNCTYPE(result, *arguments)(load(text, "", partial(assemble, text)))


def both(kind, *lines):
    """The function of a and b that has these lines."""
    return both_of(f"def f(a: {kind}, b: {kind}) -> {kind}:\n" + "".join(f"    {line}\n" for line in lines))
