"""Sorting, and what follows from an order."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.library_ops import scan, sorted_order
from pyro_hams.compiler.ir.values import Value, pointwise
from pyro_hams.compiler.lowering.elementwise import is_nan
from pyro_hams.compiler.lowering.indexing import gathered
from pyro_hams.compiler.lowering.table import RULES, NoRule, rule

_LARGEST_COUNTED_SEARCH = 256  # Up to here, counting in vectors is as quick as bisecting.


def _order(x: Value, dim: int, descending: bool = False) -> Value:
    if not x.shape or not x.size:
        raise NoRule
    return sorted_order(x.moved(dim, -1), descending).moved(-1, dim)


def _at(out: Any, x: Value, dim: int, places: Value) -> list[Value]:
    return [each.reshape(tuple(out[0].shape)) for each in (gathered(x, dim, places), places)]


def _refuse_integers(x: Value) -> None:
    """Torch does not say which of equal entries it picks, and integers are often equal."""
    if not x.dtype.is_floating_point:
        raise NoRule


@rule("sort")
def _sort(
    out: Any, x: Value, dim: int = -1, descending: bool = False, stable: bool | None = False
) -> list[Value]:
    is_order = x.node.op == "part" and x.node.args[0].node.op == "sort" and x.strides[dim] == 1
    if not (stable or is_order):  # An order has no ties, and its own order is the ranks.
        _refuse_integers(x)
    return _at(out, x, dim, _order(x, dim, descending))


@rule("topk")
def _topk(
    out: Any, x: Value, count: int, dim: int = -1, largest: bool = True, is_sorted: bool = True
) -> list[Value]:
    _refuse_integers(x)
    if not is_sorted:  # The order is then torch's secret.
        raise NoRule
    return _at(out, x, dim, _order(x, dim, largest).slice(dim, 0, count))


@rule("kthvalue")
def _kthvalue(out: Any, x: Value, rank: int, dim: int = -1, keepdim: bool = False) -> list[Value]:
    _refuse_integers(x)
    return _at(out, x, dim, _order(x, dim).slice(dim, rank - 1, rank))


def _median(skips_nan: bool, out: Any, x: Value, dim: Any = None, keepdim: bool = False) -> Any:
    """The lower of two middles. NaNs sort last, so their count gives the place of the first."""
    if dim is None:
        return _median(skips_nan, [out], x.reshape((x.size,)), 0)[0]
    order, size = _order(x, dim), x.shape[dim]
    numbers = (~is_nan(x)).to(torch.int64).reduce("sum", [dim], keep=True)
    middle = ((numbers - 1).maximum(0).to(torch.float64) / 2).to(torch.int64)
    rank = middle if skips_nan else (numbers < size).where(numbers, middle)
    x.node.graph.bounds[rank.node] = 0, size - 1
    places = gathered(order, dim, rank)
    x.node.graph.bounds[places.node] = 0, size - 1
    return _at(out, x, dim, places)


def _running_extreme(op: str, out: Any, x: Value, dim: int) -> tuple[Value, Value]:
    """With the last place at which it was met."""
    if not x.shape:
        raise NoRule
    extremes = scan(op, x, dim)
    places = scan("maximum", (x.eq(extremes) | is_nan(x)).where(x.positions(dim), 0), dim)
    x.node.graph.bounds[places.node] = 0, x.shape[dim] - 1
    return gathered(x, dim, places), places


RULES["median"], RULES["nanmedian"] = partial(_median, False), partial(_median, True)
RULES["cummax"] = partial(_running_extreme, "maximum")
RULES["cummin"] = partial(_running_extreme, "minimum")


@rule("searchsorted")
def _searchsorted(out: Tensor, edges: Value, x: Any, **options: Any) -> Value:
    is_plain = isinstance(x, Value) and x.dtype == edges.dtype and options.get("sorter") is None
    if not is_plain or not edges.size:
        raise NoRule
    right = options.get("right") or options.get("side") == "right"

    def is_passed(edge: Value, x: Value) -> Value:
        return ~(edge > x if right else edge >= x)

    if edges.is_constant and len(edges.shape) == 1 and edges.size <= _LARGEST_COUNTED_SEARCH:
        table = edges.tensor()
        if bool((table[1:] >= table[:-1]).all()):
            return is_passed(edges, x.unsqueeze(-1)).to(out.dtype).reduce("sum", [-1])
    # Torch's own bisection, which gives its answer even if the edges are not in order
    size, x = edges.shape[-1], x.reshape((x.size,)) if len(edges.shape) == 1 else x
    low, high = (x.full(end, x.shape, torch.int64) for end in (0, size))
    for _ in range(size.bit_length()):
        middle = pointwise("bitwise_right_shift", low + high, 1).minimum(size - 1)
        x.node.graph.bounds[middle.node] = 0, size - 1
        is_open, goes_up = low < high, is_passed(gathered(edges, -1, middle), x)
        low = (is_open & goes_up).where(middle + 1, low)
        high = (is_open & ~goes_up).where(middle, high)
    return low.reshape(tuple(out.shape))


RULES["bucketize"] = lambda out, x, edges, **options: _searchsorted(out, edges, x, **options)
