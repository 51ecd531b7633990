"""Lowering rules for operations that are short formulas in other operations."""

from math import log, pi
from typing import Any

from torch import Tensor

from pyro_hams.compiler.ir.library_ops import matmul
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.lowering.elementwise import elementwise
from pyro_hams.compiler.lowering.table import RULES, NoRule, rule


@elementwise("mvlgamma")
def _mvlgamma(x: Value, order: int) -> Value:
    terms = [(x - i / 2).apply("lgamma") for i in range(order)]
    return sum(terms[1:], terms[0]) + order * (order - 1) / 4 * log(pi)


@rule("polygamma special_polygamma")
def _trigamma(out: Tensor, order: Any, x: Any) -> Value:
    """Lower the trigamma function, which is the gradient of ``digamma``, as torch computes it.

    An argument below 1/2 is reflected. Six steps of the recurrence then move it to where the
    asymptotic series is accurate.
    """
    if order != 1:
        raise NoRule
    x = x.to(out.dtype)
    sine, y = (x * pi).apply("sin"), (x < 0.5).where(1 - x, x)
    total = x.full(0)
    for _ in range(6):
        total, y = total + 1 / (y * y), y + 1
    z = 1 / (y * y)
    total = total + (1 + 0.5 / y + z * (1 / 6 - z * (1 / 30 - z / 42))) / y
    return (x < 0.5).where(pi**2 / (sine * sine) - total, total)


@elementwise("addr", 3)
def _addr(x: Value, a: Value, b: Value, beta: Any = 1, alpha: Any = 1) -> Value:
    product = a.unsqueeze(-1) * alpha * b
    return product + x * beta if beta else product


@rule("aminmax")
def _aminmax(out: Any, x: Value, **options: Any) -> list[Value]:
    return [RULES[name](out[0], x, **options) for name in ("amin", "amax")]


@rule("var_mean")
def _var_mean(out: Any, x: Value, *args: Any, **options: Any) -> tuple[Value, Value]:
    return RULES["var"](out[0], x, *args, **options), RULES["mean"](out[1], x, *args, **options)


def _subtract_pairwise(a: Value, b: Value, order: float) -> Value:
    """Return the difference of each row of ``a`` and each row of ``b``, for the 2-norm only."""
    if order != 2:
        raise NoRule
    return a.unsqueeze(-2) - b.unsqueeze(-3)


@rule("_cdist_forward")
def _cdist(out: Tensor, a: Value, b: Value, order: float, mode: Any) -> Value:
    return (
        (_subtract_pairwise(a, b, order) * _subtract_pairwise(a, b, order))
        .reduce("sum", [-1])
        .apply("sqrt")
    )


@rule("_cdist_backward")
def _cdist_backward(
    out: Tensor, g: Value, a: Value, b: Value, order: float, distances: Value
) -> Value:
    weights = distances.eq(0).where(0, g / distances)
    return (_subtract_pairwise(a, b, order) * weights.unsqueeze(-1)).reduce("sum", [-2])


@rule("_euclidean_dist")
def _euclidean_dist(out: Tensor, a: Value, b: Value) -> Value:
    """Compute pairwise distances from ``|a|² + |b|² - 2 a·b``, with one matrix product."""
    first, second = ((x * x).reduce("sum", [-1], keep=True) for x in (a, b))
    return (first + second.mT - 2 * matmul(a, b.mT)).maximum(0).apply("sqrt")
