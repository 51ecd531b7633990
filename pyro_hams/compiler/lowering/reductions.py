"""Lowering rules for reductions, cumulative sums and products, and softmax."""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.library_ops import scan
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.lowering.elementwise import exp, is_nan, log
from pyro_hams.compiler.lowering.table import RULES, NoRule, rule

Dims = int | Sequence[int] | None


def _normalize_dims(dim: Dims) -> Sequence[int] | None:
    """Return a sequence of dimensions, or None for all, which an empty one also means to torch."""
    return [dim] if isinstance(dim, int) else dim or None


def _reduce(
    op: str, out: Tensor, x: Value, dim: Dims = None, keepdim: bool = False, **_: Any
) -> Value:
    return x.to(out.dtype).reduce(op, _normalize_dims(dim), keepdim)


def _reduce_booleans(
    op: str, out: Tensor, x: Value, dim: Dims = None, keepdim: bool = False
) -> Value:
    return x.to(torch.bool).reduce(op, [dim] if isinstance(dim, int) else dim, keepdim)


def _reduce_to_extreme(op: str, out: Any, x: Value, dim: Dims = None, keepdim: bool = False) -> Any:
    """Lower ``max`` or ``min``, which also return indices when they are given a dimension."""
    if isinstance(dim, Value):
        raise NoRule
    found = x.reduce(op, _normalize_dims(dim), keepdim)
    return found if dim is None else (found, _find_extreme_index(op, out[1], x, dim, keepdim))


def _find_extreme_index(
    op: str, out: Tensor, x: Value, dim: Any = None, keepdim: bool = False
) -> Value:
    """Return the first index of the maximum or minimum, or of a NaN if there is one."""
    if dim is None or not x.shape:
        x, dim = x.reshape((x.size,)), 0
    is_extreme = x.eq(x.reduce(op, [dim], keep=True)) | is_nan(x)
    indices = is_extreme.where(x.positions(dim), x.shape[dim])
    return indices.reduce("amin", [dim]).reshape(tuple(out.shape))


for _op in ("sum", "prod", "amax", "amin"):
    RULES[_op] = partial(_reduce, _op)
for _name, _op in {"any _is_any_true": "amax", "all _is_all_true": "amin"}.items():
    rule(_name)(partial(_reduce_booleans, _op))
for _name in ("max", "min"):
    RULES[_name] = partial(_reduce_to_extreme, f"a{_name}")
    RULES[f"arg{_name}"] = partial(_find_extreme_index, f"a{_name}")
RULES["cumsum"] = lambda out, x, dim, **_: scan("add", x.to(out.dtype), dim)
RULES["cumprod"] = lambda out, x, dim, **_: scan("mul", x.to(out.dtype), dim)
RULES["_logcumsumexp"] = RULES["logcumsumexp"] = lambda out, x, dim: scan("logaddexp", x, dim)
RULES["trace"] = lambda out, x: x.to(out.dtype).diagonal().reduce("sum")
RULES["count_nonzero"] = lambda out, x, dim=None: _reduce("sum", out, x.ne(0), dim)


@rule("nansum")
def _nansum(out: Tensor, x: Value, *args: Any, **options: Any) -> Value:
    return _reduce("sum", out, is_nan(x).where(0, x), *args, **options)


@rule("mean")
def _mean(out: Tensor, x: Value, dim: Dims = None, keepdim: bool = False, **_: Any) -> Value:
    total = _reduce("sum", out, x, dim, keepdim)
    return total / (x.size // max(total.size, 1))


@rule("var")
def _var(
    out: Tensor, x: Value, dim: Dims = None, correction: Any = 1, keepdim: bool = False
) -> Value:
    deviation = x - _mean(out, x, dim, keepdim=True)
    total = (deviation * deviation).reduce("sum", _normalize_dims(dim), keepdim)
    return total / max(x.size // max(total.size, 1) - (1 if correction is None else correction), 0)


RULES["std"] = lambda *args, **options: _var(*args, **options).apply("sqrt")


@rule("linalg_vector_norm")
def _norm(
    out: Tensor, x: Value, order: float = 2, dim: Dims = None, keepdim: bool = False, **_: Any
) -> Value:
    x, dims = x.to(out.dtype), _normalize_dims(dim)
    if order == 2:
        return (x * x).reduce("sum", dims, keepdim).apply("sqrt")
    if order not in (1, inf, -inf):
        raise NoRule
    return abs(x).reduce({1: "sum", inf: "amax", -inf: "amin"}[order], dims, keepdim)


@rule("logsumexp")
def _logsumexp(out: Tensor, x: Value, dim: Dims, keepdim: bool = False) -> Value:
    if not x.size:
        raise NoRule
    x = x.to(out.dtype)
    shift = x.reduce("amax", _normalize_dims(dim), keep=True)
    shift = abs(shift).eq(inf).where(0, shift)
    return (log(exp(x - shift).reduce("sum", _normalize_dims(dim), keep=True)) + shift).reshape(
        tuple(out.shape)
    )


def _sum_along(x: Value, dim: int) -> Value:
    return x.reduce("sum", [dim], keep=True)


@rule("_softmax")
def _softmax(out: Tensor, x: Value, dim: int, half_to_float: bool) -> Value:
    weights = exp(x - x.reduce("amax", [dim], keep=True))
    return weights / _sum_along(weights, dim)


@rule("_log_softmax")
def _log_softmax(out: Tensor, x: Value, dim: int, half_to_float: bool) -> Value:
    shifted = x - x.reduce("amax", [dim], keep=True)
    return shifted - log(_sum_along(exp(shifted), dim))


RULES["_softmax_backward_data"] = lambda out, g, y, dim, _: y * (g - _sum_along(g * y, dim))
RULES["_log_softmax_backward_data"] = lambda out, g, y, dim, _: g - exp(y) * _sum_along(g, dim)
