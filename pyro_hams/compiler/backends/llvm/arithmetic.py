"""Emit each pointwise primitive as instructions on registers.

Casts, integer divisions and shifts are guarded, so that no input has undefined behaviour in LLVM.
"""

import operator
from collections.abc import Callable
from functools import partial
from math import inf

from pyro_hams.compiler.backends.llvm import vector_math
from pyro_hams.compiler.backends.llvm.ir_builder import Register, sizeof


def emit_pointwise(op: str, kind: str, *args: Register) -> Register:
    """Apply the primitive ``op``. Only "copy" uses ``kind``, as the type to cast to."""
    if op == "copy":
        return _cast(args[0], kind)
    return _OPERATIONS[op](*args) if op in _OPERATIONS else vector_math.emit_function(op, *args)


def get_identity(op: str, kind: str) -> float:
    """Return the identity element of "add", "mul", "maximum" or "minimum"."""
    if op in ("add", "mul") or kind == "i1":
        return int(op in ("mul", "minimum"))
    limit = inf if kind in ("double", "float") else 2 ** (8 * sizeof(kind) - 1)
    return -limit if op == "maximum" else limit - 1


def _cast(x: Register, kind: str) -> Register:
    """Convert to ``kind``. A NaN, or a real that an integer cannot hold, becomes the least one."""
    if x.kind == kind:
        return x
    if kind == "i1":
        return x.ne(0)
    is_wider = sizeof(kind) > sizeof(x.kind)
    if kind in ("double", "float"):
        if x.is_real:
            return x.convert("fpext" if is_wider else "fptrunc", kind)
        return x.convert("uitofp" if x.kind == "i1" else "sitofp", kind)
    if x.is_real:
        limit = 2 ** (8 * sizeof(kind) - 1)
        return (abs(x) < float(limit)).select(x.convert("fptosi", kind), -limit)
    return x.convert("zext" if x.kind == "i1" else "sext" if is_wider else "trunc", kind)


def _select_extreme(beats: Callable, a: Register, b: Register) -> Register:
    """Return the maximum or the minimum. A NaN on either side propagates, as in torch."""
    return (beats(a, b) | a.ne(a) if a.is_real else beats(a, b)).select(a, b)


def _apply_real_intrinsic(name: str, x: Register) -> Register:
    """Apply an LLVM intrinsic to a real. An integer needs no rounding, and passes through."""
    return x.intrinsic(name) if x.is_real else x


def _is_unsafe_divisor(divisor: Register) -> Register:
    """Test for 0 and -1: dividing by zero, or the least integer by -1, would kill the process."""
    return divisor.eq(0) | divisor.eq(-1)


def _fmod(a: Register, b: Register) -> Register:
    return (
        vector_math.emit_function("fmod", a, b)
        if a.is_real
        else a % _is_unsafe_divisor(b).select(1, b)
    )


def _shift(a: Register, b: Register, left: bool) -> Register:
    """Shift by ``b`` bits. An amount that is out of range shifts all the bits out."""
    fits = (b >= 0) & (b < 8 * sizeof(a.kind))
    amount = fits.select(b, 8 * sizeof(a.kind) - 1)
    return fits.select(a << amount, 0) if left else a >> amount


_OPERATIONS: dict[str, Callable[..., Register]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le")},
    **{name: partial(_apply_real_intrinsic, name) for name in ("sqrt", "floor", "ceil", "trunc")},
    "round": partial(_apply_real_intrinsic, "nearbyint"),
    "div": operator.truediv,
    "quotient": lambda a, b: _is_unsafe_divisor(b).select(
        -a, a / _is_unsafe_divisor(b).select(1, b)
    ),
    "fmod": _fmod,
    "eq": Register.eq,
    "ne": Register.ne,
    "maximum": partial(_select_extreme, operator.gt),
    "minimum": partial(_select_extreme, operator.lt),
    "copysign": lambda a, b: a.intrinsic("copysign", b),
    "where": Register.select,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "bitwise_left_shift": partial(_shift, left=True),
    "bitwise_right_shift": partial(_shift, left=False),
}
