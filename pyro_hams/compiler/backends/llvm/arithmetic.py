"""Each pointwise primitive on registers. No input leaves LLVM's behaviour undefined."""

import operator
from collections.abc import Callable
from functools import partial
from math import inf

from pyro_hams.compiler.backends.llvm import vector_math as elementary
from pyro_hams.compiler.backends.llvm.ir_builder import Register, bytes_of


def compute(op: str, kind: str, *args: Register) -> Register:
    if op == "copy":
        return _cast(args[0], kind)
    return _OPERATIONS[op](*args) if op in _OPERATIONS else elementary.apply(op, *args)


def neutral(op: str, kind: str) -> float:
    """The value that changes nothing under "add", "mul", "maximum" or "minimum"."""
    if op in ("add", "mul") or kind == "i1":
        return int(op in ("mul", "minimum"))
    most = inf if kind in ("double", "float") else 2 ** (8 * bytes_of(kind) - 1)
    return -most if op == "maximum" else most - 1


def _cast(x: Register, kind: str) -> Register:
    if x.kind == kind:
        return x
    if kind == "i1":
        return x.ne(0)
    is_wider = bytes_of(kind) > bytes_of(x.kind)
    if kind in ("double", "float"):
        if x.is_real:
            return x.convert("fpext" if is_wider else "fptrunc", kind)
        return x.convert("uitofp" if x.kind == "i1" else "sitofp", kind)
    if x.is_real:
        limit = 2 ** (8 * bytes_of(kind) - 1)
        return (abs(x) < float(limit)).select(x.convert("fptosi", kind), -limit)
    return x.convert("zext" if x.kind == "i1" else "sext" if is_wider else "trunc", kind)


def _extreme(beats: Callable, a: Register, b: Register) -> Register:
    return (beats(a, b) | a.ne(a) if a.is_real else beats(a, b)).select(a, b)


def _rounded(how: str, x: Register) -> Register:
    return x.intrinsic(how) if x.is_real else x


def _is_trap(divisor: Register) -> Register:
    """Dividing by zero, or the least integer by -1, would stop the process."""
    return divisor.eq(0) | divisor.eq(-1)


def _fmod(a: Register, b: Register) -> Register:
    return elementary.apply("fmod", a, b) if a.is_real else a % _is_trap(b).select(1, b)


def _shifted(a: Register, b: Register, left: bool) -> Register:
    fits = (b >= 0) & (b < 8 * bytes_of(a.kind))
    amount = fits.select(b, 8 * bytes_of(a.kind) - 1)
    return fits.select(a << amount, 0) if left else a >> amount


_OPERATIONS: dict[str, Callable[..., Register]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le")},
    **{name: partial(_rounded, name) for name in ("sqrt", "floor", "ceil", "trunc")},
    "round": partial(_rounded, "nearbyint"),
    "div": operator.truediv,
    "quotient": lambda a, b: _is_trap(b).select(-a, a / _is_trap(b).select(1, b)),
    "fmod": _fmod,
    "eq": Register.eq,
    "ne": Register.ne,
    "maximum": partial(_extreme, operator.gt),
    "minimum": partial(_extreme, operator.lt),
    "copysign": lambda a, b: a.intrinsic("copysign", b),
    "where": Register.select,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "bitwise_left_shift": partial(_shifted, left=True),
    "bitwise_right_shift": partial(_shifted, left=False),
}
