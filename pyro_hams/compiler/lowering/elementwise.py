"""Lowering rules for elementwise operations.

Each follows torch's own formula, so that the two agree at zeros, infinities and NaN.
"""

import operator
from collections.abc import Callable
from functools import partial
from math import inf, pi, sqrt
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.values import POINTWISE, Value, pointwise
from pyro_hams.compiler.lowering.table import RULES, NoRule, rule


def elementwise(names: str, operands: int = 1) -> Callable[[Callable], Callable]:
    """Register a formula as the rule for the operations in ``names``.

    The formula is not given torch's result. Its first ``operands`` arguments, even if they are
    Python numbers, and any later positional tensors arrive as values of the result's dtype.
    """

    def register(formula: Callable) -> Callable:
        def lower(out: Tensor, *args: Any, **options: Any) -> Value:
            like = next(arg for arg in args if isinstance(arg, Value))
            cast = [
                _cast(arg, like, out.dtype) if i < operands or isinstance(arg, Value) else arg
                for i, arg in enumerate(args)
            ]
            return formula(*cast, **options)

        rule(names)(lower)
        return formula

    return register


def _cast(operand: Any, like: Value, dtype: torch.dtype) -> Any:
    """Convert a value or a Python number to a value of ``dtype``, in the graph of ``like``."""
    if isinstance(operand, complex):
        raise NoRule
    if isinstance(operand, Value):
        return operand.to(dtype)
    return None if operand is None else like.full(operand, (), dtype)


def _promote(a: Value, b: Any) -> tuple[Value, Value]:
    """Cast both operands to the dtype that torch's type promotion gives them."""

    def make_example(x: Any) -> Any:
        is_tensor = isinstance(x, Value)
        return torch.empty((1,) if x.shape else (), dtype=x.dtype, device="cpu") if is_tensor else x

    same = isinstance(b, Value) and a.dtype == b.dtype
    dtype = a.dtype if same else torch.result_type(make_example(a), make_example(b))
    return a.to(dtype), _cast(b, a, dtype)


def _compare(how: Callable, out: Tensor, a: Value, b: Any) -> Value:
    return how(*_promote(a, b))


def _logical(op: str, out: Tensor, *args: Value) -> Value:
    return pointwise(op, *(arg.to(torch.bool) for arg in args))


_BINARY = "maximum minimum copysign atan2 hypot bitwise_and bitwise_or bitwise_xor"
for _name in POINTWISE.keys() - {"copy", "quotient", "gammainc", "gammaincc"}:
    _operands = 2 if _name in _BINARY.split() else 1
    elementwise(f"{_name} special_{_name}", _operands)(partial(pointwise, _name))
for _name, _op in {"igamma": "gammainc", "igammac": "gammaincc"}.items():
    elementwise(_name, 2)(partial(pointwise, _op))
for _name in ("and", "or", "xor", "not"):
    RULES[f"logical_{_name}"] = partial(_logical, f"bitwise_{_name}")
for _name in ("lt", "le", "gt", "ge"):
    RULES[_name] = partial(_compare, getattr(operator, _name))
RULES["eq"], RULES["ne"] = partial(_compare, Value.eq), partial(_compare, Value.ne)
elementwise("bitwise_left_shift __lshift__", 2)(partial(pointwise, "bitwise_left_shift"))
elementwise("bitwise_right_shift __rshift__", 2)(partial(pointwise, "bitwise_right_shift"))


def exp(x: Value) -> Value:
    return x.apply("exp")


def log(x: Value) -> Value:
    return x.apply("log")


def log1p(x: Value) -> Value:
    return x.apply("log1p")


def is_nan(x: Value) -> Value:
    return x.ne(x)


@rule("clone lift_fresh_copy")
def _clone(out: Tensor, x: Value, **_: Any) -> Value:
    # A clone is normally free. But a view of part of an array that is being filled in place would
    # keep the old array alive, so the next write would have to copy all of it.
    return x.copy() if x.node.op == "update" and 0 < x.size < x.node.size else x


@rule("_to_copy")
def _to_copy(out: Tensor, x: Value, **_: Any) -> Value:
    return x.to(out.dtype)


@rule("copy fill")
def _copy(out: Tensor, x: Value, source: Any, non_blocking: bool = False) -> Value:
    return _cast(source, x, out.dtype).expand(x.shape)


@rule("zero")
def _zero(out: Tensor, x: Value) -> Value:
    return x.full(0, x.shape)


@rule("where")
def _where(out: Tensor, condition: Value, a: Any, b: Any) -> Value:
    return condition.to(torch.bool).where(*(_cast(x, condition, out.dtype) for x in (a, b)))


@rule("masked_fill")
def _masked_fill(out: Tensor, x: Value, mask: Value, filling: Any) -> Value:
    return mask.where(_cast(filling, x, x.dtype), x)


RULES["isnan"] = lambda out, x: is_nan(x)
RULES["isinf"] = lambda out, x: abs(x).eq(inf) if x.dtype.is_floating_point else x.ne(x)
RULES["isposinf"] = lambda out, x: x.eq(inf) if x.dtype.is_floating_point else x.ne(x)
RULES["isneginf"] = lambda out, x: x.eq(-inf) if x.dtype.is_floating_point else x.ne(x)
RULES["signbit"] = lambda out, x: pointwise("copysign", 1.0, x.to(torch.float32)) < 0


@elementwise("add", 2)
def _add(a: Value, b: Value, alpha: Any = 1) -> Value:
    return a | b & bool(alpha) if a.dtype == torch.bool else a + b * alpha


@elementwise("mul", 2)
def _mul(a: Value, b: Value) -> Value:
    return a & b if a.dtype == torch.bool else a * b


elementwise("sub", 2)(lambda a, b, alpha=1: a - b * alpha)
elementwise("rsub", 2)(lambda a, b, alpha=1: b - a * alpha)
elementwise("addcmul", 3)(lambda x, a, b, value=1: x + a * value * b)
elementwise("addcdiv", 3)(lambda x, a, b, value=1: x + a * value / b)
elementwise("reciprocal")(lambda x: 1 / x)
elementwise("rsqrt")(lambda x: 1 / x.apply("sqrt"))
elementwise("frac")(lambda x: x - x.apply("trunc"))
elementwise("sign sgn")(lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype))
elementwise("relu")(lambda x: x.maximum(0))
elementwise("clamp_min", 2)(Value.maximum)
elementwise("clamp_max", 2)(Value.minimum)
elementwise("fmax", 2)(lambda a, b: ((a >= b) | is_nan(b)).where(a, b))
elementwise("fmin", 2)(lambda a, b: ((a <= b) | is_nan(b)).where(a, b))
elementwise("heaviside", 2)(lambda x, at_zero: x.eq(0).where(at_zero, (x > 0).to(x.dtype)))
elementwise("sigmoid_backward", 2)(lambda g, y: g * (1 - y) * y)
elementwise("tanh_backward", 2)(lambda g, y: g * (1 - y * y))
elementwise("threshold", 3)(lambda x, limit, filling: (x <= limit).where(filling, x))
elementwise("threshold_backward", 3)(lambda g, x, limit: (x <= limit).where(0, g))
elementwise("leaky_relu")(lambda x, slope=0.01: (x > 0).where(x, x * slope))
elementwise("leaky_relu_backward", 2)(lambda g, x, slope, _: (x > 0).where(g, g * slope))
elementwise("hardtanh")(lambda x, low=-1, high=1: x.maximum(low).minimum(high))
elementwise("hardtanh_backward", 2)(lambda g, x, low, high: ((x <= low) | (x >= high)).where(0, g))
elementwise("silu")(lambda x: x / (1 + exp(-x)))
elementwise("silu_backward", 2)(lambda g, x: g * sigmoid(x) * (1 + x * (1 - sigmoid(x))))


@elementwise("round")
def _round(x: Value, decimals: int = 0) -> Value:
    if decimals:
        raise NoRule
    return x.apply("round")


@elementwise("clamp", 3)
def _clamp(x: Value, low: Value | None = None, high: Value | None = None) -> Value:
    x = x if low is None else x.maximum(low)
    return x if high is None else x.minimum(high)


def _guard_divisor(b: Value) -> Value:
    """Return a divisor that is safe for native code, which an integer zero would crash.

    A zero is replaced by one and fails a guard, so that torch gets to raise its own error.
    """
    if b.dtype.is_floating_point:
        return b
    b.node.graph.guards.append(b.ne(0).all())
    return b.eq(0).where(1, b)


@elementwise("fmod", 2)
def _fmod(a: Value, b: Value) -> Value:
    return pointwise("fmod", a, _guard_divisor(b))


def _has_other_sign(remainder: Value, b: Value) -> Value:
    return remainder.ne(0) & (remainder < 0).ne(b < 0)


@elementwise("remainder", 2)
def _remainder(a: Value, b: Value) -> Value:
    remainder = _fmod(a, b)
    return _has_other_sign(remainder, b).where(remainder + b, remainder)


@elementwise("floor_divide", 2)
def _floor_divide(a: Value, b: Value) -> Value:
    """Divide as Python's ``//`` does, by way of the remainder, which is exact."""
    remainder = _fmod(a, b)
    borrow = _has_other_sign(remainder, b).to(a.dtype)
    if not a.dtype.is_floating_point:
        return pointwise("quotient", a, _guard_divisor(b)) - borrow
    quotient = (a - remainder) / b - borrow
    whole = quotient.apply("floor")
    return b.eq(0).where(a / b, whole + (quotient - whole > 0.5).to(a.dtype))


@elementwise("div", 2)
def _div(a: Value, b: Value, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    if not a.dtype.is_floating_point:
        return pointwise("quotient", a, _guard_divisor(b))
    return (a / b).apply("trunc") if rounding_mode else a / b


_POWERS: dict[Any, Callable[[Value], Value]] = {
    0: lambda x: x.full(1, x.shape),
    1: lambda x: x,
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    4: lambda x: (x * x) * (x * x),
    0.5: lambda x: x.apply("sqrt"),
    -0.5: lambda x: 1 / x.apply("sqrt"),
    -1: lambda x: 1 / x,
    -2: lambda x: 1 / (x * x),
}


@rule("pow")
def _pow(out: Tensor, base: Any, exponent: Any) -> Value:
    like = base if isinstance(base, Value) else exponent
    x, power = _cast(base, like, out.dtype), _cast(exponent, like, out.dtype)
    is_real = out.dtype.is_floating_point
    # A square root differs from a power at -inf, and torch uses it only for a Python exponent.
    is_shortcut = not isinstance(exponent, Value) or power.number not in (0.5, -0.5)
    if power.number in _POWERS and is_shortcut and (is_real or power.number >= 0):
        return _POWERS[power.number](x).expand(tuple(out.shape))
    if not is_real:
        raise NoRule
    return pointwise("pow", x, power)


@elementwise("lerp", 3)
def _lerp(a: Value, b: Value, weight: Value) -> Value:
    return (abs(weight) < 0.5).where(a + weight * (b - a), b - (b - a) * (1 - weight))


@elementwise("nan_to_num")
def _nan_to_num(x: Value, nan: Any = None, high: Any = None, low: Any = None) -> Value:
    if not x.dtype.is_floating_point:
        return x
    largest = torch.finfo(x.dtype).max
    finite = x.eq(-inf).where(-largest if low is None else low, x)
    return is_nan(x).where(nan or 0, x.eq(inf).where(largest if high is None else high, finite))


@elementwise("sigmoid")
def sigmoid(x: Value) -> Value:
    return 1 / (1 + exp(-x))


@elementwise("logit")
def _logit(x: Value, eps: float | None = None) -> Value:
    if eps is not None and eps >= 0:
        x = (x < eps).where(eps, (x > 1 - eps).where(1 - eps, x))
    return log(x / (1 - x))


@elementwise("logit_backward", 2)
def _logit_backward(g: Value, x: Value, eps: float | None = None) -> Value:
    low, outside = (0.0, torch.nan) if eps is None or eps < 0 else (eps, 0.0)
    return ((x >= low) & (x <= 1 - low)).where(g / (x * (1 - x)), outside)


@elementwise("softplus")
def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return (x * beta > threshold).where(x, log1p(exp(x * beta)) / beta)


@elementwise("softplus_backward", 2)
def _softplus_backward(g: Value, x: Value, beta: float, threshold: float) -> Value:
    exponential = exp(x * beta)
    return (x * beta > threshold).where(g, g * exponential / (exponential + 1))


def log_sigmoid(x: Value) -> Value:
    return x.minimum(0) - log1p(exp(-abs(x)))


@rule("log_sigmoid_forward")
def _log_sigmoid_forward(out: Any, x: Value) -> tuple[Value, Value]:
    return log_sigmoid(x), x.full(0, tuple(out[1].shape))  # The second result is a work buffer.


@rule("log_sigmoid_backward")
def _log_sigmoid_backward(out: Tensor, g: Value, x: Value, scratch: Value) -> Value:
    small = exp(-abs(x))
    fraction = small / (1 + small)
    return g * (x < 0).where(1 - fraction, fraction)


@elementwise("logaddexp", 2)
def _logaddexp(a: Value, b: Value) -> Value:
    total = a.maximum(b) + log1p(exp(-abs(a - b)))
    return (abs(a).eq(inf) & a.eq(b)).where(a, total)


def _multiply_by_log(logarithm: Callable[[Value], Value], x: Value, y: Value) -> Value:
    """Return ``x * logarithm(y)``, but zero where ``x`` is zero and ``y`` is not NaN."""
    return is_nan(y).where(y, x.eq(0).where(0, x * logarithm(y)))


elementwise("xlogy", 2)(partial(_multiply_by_log, log))
elementwise("special_xlog1py", 2)(partial(_multiply_by_log, log1p))
elementwise("special_entr")(lambda x: (x < 0).where(-inf, -_multiply_by_log(log, x, x)))
elementwise("sinc")(lambda x: x.eq(0).where(1, (x * pi).apply("sin") / (x * pi)))


@elementwise("elu")
def _elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return (x > 0).where(x * scale, (x * input_scale).apply("expm1") * (alpha * scale))


@elementwise("elu_backward")
def _elu_backward(
    g: Value, alpha: float, scale: float, input_scale: float, is_result: bool, x: Value
) -> Value:
    derivative = x + alpha * scale if is_result else exp(x * input_scale) * (alpha * scale)
    return (x <= 0).where(g * input_scale * derivative, g * scale)


def _normal_cdf(x: Value, approximate: str) -> Value:
    if approximate != "none":
        raise NoRule
    return (1 + (x * sqrt(0.5)).apply("erf")) * 0.5


elementwise("gelu")(lambda x, approximate="none": x * _normal_cdf(x, approximate))


@elementwise("gelu_backward", 2)
def _gelu_backward(g: Value, x: Value, approximate: str = "none") -> Value:
    return g * (_normal_cdf(x, approximate) + x * exp(x * x * -0.5) / sqrt(2 * pi))
