"""Lowering rules for sorting, order statistics, running extremes and binary search."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.library_ops import scan, stable_argsort
from pyro_hams.compiler.ir.values import Value, pointwise
from pyro_hams.compiler.lowering.elementwise import is_nan
from pyro_hams.compiler.lowering.indexing import gather_along
from pyro_hams.compiler.lowering.table import RULES, NoRule, rule

# With up to this many boundaries, a vectorized count of those passed is as quick as bisection.
_LARGEST_COUNTED_SEARCH = 256


def _argsort(x: Value, dim: int, descending: bool = False) -> Value:
    if not x.shape or not x.size:
        raise NoRule
    return stable_argsort(x.movedim(dim, -1), descending).movedim(-1, dim)


def _gather_with_indices(out: Any, x: Value, dim: int, indices: Value) -> list[Value]:
    """Return the entries at ``indices`` and the indices, both in the shape of torch's result."""
    return [each.reshape(tuple(out[0].shape)) for each in (gather_along(x, dim, indices), indices)]


def _refuse_integers(x: Value) -> None:
    """Leave integers to torch: they are often tied, and its order of ties is unspecified."""
    if not x.dtype.is_floating_point:
        raise NoRule


@rule("sort")
def _sort(
    out: Any, x: Value, dim: int = -1, descending: bool = False, stable: bool | None = False
) -> list[Value]:
    is_permutation = (
        x.node.op == "part" and x.node.args[0].node.op == "sort" and x.strides[dim] == 1
    )
    # The indices from a sort have no ties. Sorting them again is the usual way to get ranks.
    if not (stable or is_permutation):
        _refuse_integers(x)
    return _gather_with_indices(out, x, dim, _argsort(x, dim, descending))


@rule("topk")
def _topk(
    out: Any, x: Value, count: int, dim: int = -1, largest: bool = True, is_sorted: bool = True
) -> list[Value]:
    _refuse_integers(x)
    if not is_sorted:  # Torch then leaves the order of the results unspecified.
        raise NoRule
    return _gather_with_indices(out, x, dim, _argsort(x, dim, largest).slice(dim, 0, count))


@rule("kthvalue")
def _kthvalue(out: Any, x: Value, rank: int, dim: int = -1, keepdim: bool = False) -> list[Value]:
    _refuse_integers(x)
    return _gather_with_indices(out, x, dim, _argsort(x, dim).slice(dim, rank - 1, rank))


def _median(skips_nan: bool, out: Any, x: Value, dim: Any = None, keepdim: bool = False) -> Any:
    """Lower ``median`` or ``nanmedian``, which take the lower of two middle entries.

    ``median`` returns the first NaN if there is one. NaNs sort last, so its rank is the count of
    the other entries.
    """
    if dim is None:
        return _median(skips_nan, [out], x.reshape((x.size,)), 0)[0]
    order, size = _argsort(x, dim), x.shape[dim]
    non_nan_count = (~is_nan(x)).to(torch.int64).reduce("sum", [dim], keep=True)
    middle = ((non_nan_count - 1).maximum(0).to(torch.float64) / 2).to(torch.int64)
    rank = middle if skips_nan else (non_nan_count < size).where(non_nan_count, middle)
    x.node.graph.bounds[rank.node] = 0, size - 1
    indices = gather_along(order, dim, rank)
    x.node.graph.bounds[indices.node] = 0, size - 1
    return _gather_with_indices(out, x, dim, indices)


def _cumulative_extreme(op: str, out: Any, x: Value, dim: int) -> tuple[Value, Value]:
    """Return the running maximum or minimum, and the last index at which it was attained."""
    if not x.shape:
        raise NoRule
    extremes = scan(op, x, dim)
    indices = scan("maximum", (x.eq(extremes) | is_nan(x)).where(x.positions(dim), 0), dim)
    x.node.graph.bounds[indices.node] = 0, x.shape[dim] - 1
    return gather_along(x, dim, indices), indices


RULES["median"], RULES["nanmedian"] = partial(_median, False), partial(_median, True)
RULES["cummax"] = partial(_cumulative_extreme, "maximum")
RULES["cummin"] = partial(_cumulative_extreme, "minimum")


@rule("searchsorted")
def _searchsorted(out: Tensor, boundaries: Value, x: Any, **options: Any) -> Value:
    is_supported = (
        isinstance(x, Value) and x.dtype == boundaries.dtype and options.get("sorter") is None
    )
    if not is_supported or not boundaries.size:
        raise NoRule
    right = options.get("right") or options.get("side") == "right"

    def is_passed(boundary: Value, x: Value) -> Value:
        return ~(boundary > x if right else boundary >= x)

    if (
        boundaries.is_constant
        and len(boundaries.shape) == 1
        and boundaries.size <= _LARGEST_COUNTED_SEARCH
    ):
        table = boundaries.tensor()
        if bool((table[1:] >= table[:-1]).all()):
            return is_passed(boundaries, x.unsqueeze(-1)).to(out.dtype).reduce("sum", [-1])
    # This is torch's own bisection, so the answers agree even if the boundaries are not sorted.
    size, x = boundaries.shape[-1], x.reshape((x.size,)) if len(boundaries.shape) == 1 else x
    low, high = (x.full(end, x.shape, torch.int64) for end in (0, size))
    for _ in range(size.bit_length()):
        middle = pointwise("bitwise_right_shift", low + high, 1).minimum(size - 1)
        x.node.graph.bounds[middle.node] = 0, size - 1
        is_open, goes_up = low < high, is_passed(gather_along(boundaries, -1, middle), x)
        low = (is_open & goes_up).where(middle + 1, low)
        high = (is_open & ~goes_up).where(middle, high)
    return low.reshape(tuple(out.shape))


RULES["bucketize"] = lambda out, x, boundaries, **options: _searchsorted(
    out, boundaries, x, **options
)
