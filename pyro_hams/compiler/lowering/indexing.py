"""Lowering rules for operations that move entries: indexing, scattering, joining and padding.

Native code must never go out of bounds. Each index is therefore clamped, and a guard fails if that
changed it, so that torch gets to raise its own error.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.analysis.bounds import infer_bounds
from pyro_hams.compiler.ir.graph import View
from pyro_hams.compiler.ir.values import Value, broadcast_shape, pointwise, update, view_constant
from pyro_hams.compiler.lowering.table import RULES, NoRule, rule

Indices = Sequence[Value | None]
IndexedView = tuple[Value, Value]
"""An indexed view is a view, with an offset to add to the address of each of its entries."""


def _guard_index(index: Value, size: int, wraps: bool = False) -> Value:
    """Clamp an index to ``range(size)``, with a guard unless it is known to be in range.

    With ``wraps``, a negative index counts from the end.
    """
    if not size:
        raise NoRule
    index = index.to(torch.int64)
    low, high = _find_range(index) if index.is_constant else infer_bounds(index)
    if index.is_constant and 0 <= low <= high < size:
        return index
    if wraps:
        index = (index < 0).where(index + size, index)
    safe = index.maximum(0).minimum(size - 1)
    if low < 0 or high >= size:
        index.node.graph.guards.append(safe.eq(index).all())
    return safe


def _find_range(constant: Value) -> tuple[int, int]:
    """Return the least and the greatest entry of a constant's node."""
    entries = constant.node.detail
    low, high = (entries, entries) if constant.node.size == 1 else entries.aminmax()
    return int(low), int(high)


def _expand_masks(indices: Indices) -> list[Value | None]:
    """Replace constant masks by integer indices. A mask that varies would change the shapes."""
    result: list[Value | None] = []
    for index in indices:
        if index is None or index.dtype not in (torch.bool, torch.uint8):
            result.append(index)
        elif not index.is_constant or not index.shape:
            raise NoRule
        else:
            for row in index.tensor().nonzero().T:
                result.append(view_constant(index.node.graph.constant(row), (len(row),)))
    return result


def _locate_by_indices(x: Value, indices: Indices, wraps: bool = True) -> IndexedView:
    """Locate the entries of ``x[indices]``, by NumPy's rules of advanced indexing."""
    given = {dim: index for dim, index in enumerate(_expand_masks(indices)) if index is not None}
    terms = [_guard_index(index, x.shape[d], wraps) * x.strides[d] for d, index in given.items()]
    offsets = sum(terms[1:], terms[0])
    # As in NumPy, the indexed dimensions keep their place only if they are side by side.
    at = min(given) if max(given) - min(given) + 1 == len(given) else 0
    rest = x.pick([dim for dim in range(len(x.shape)) if dim not in given])
    shape = (*rest.shape[:at], *offsets.shape, *rest.shape[at:])
    strides = (*rest.strides[:at], *[0] * len(offsets.shape), *rest.strides[at:])
    for _ in rest.shape[at:]:
        offsets = offsets.unsqueeze(-1)
    return Value(x.node, shape, strides, x.offset), offsets.expand(shape)


def _locate_along(x: Value, dim: int, index: Value) -> IndexedView:
    """Locate the entries that ``torch.gather`` would read."""
    if not x.shape or not index.shape:
        raise NoRule
    strides = list(x.strides)
    offsets, strides[dim] = _guard_index(index, x.shape[dim]) * strides[dim], 0
    return Value(x.node, index.shape, tuple(strides), x.offset), offsets


def _locate_slices(x: Value, dim: int, index: Value, wraps: bool = False) -> IndexedView:
    """Locate the entries that ``torch.index_select`` would read."""
    if not x.shape:
        raise NoRule
    return _locate_by_indices(
        x, [*[None] * (dim % len(x.shape)), index.reshape((index.size,))], wraps
    )


def _read(view: Value, offsets: Value) -> Value:
    """Read an indexed view. If all offsets are one known number, the result is only a view."""
    if isinstance(shift := offsets.number, int):
        return Value(view.node, view.shape, view.strides, view.offset + shift)
    return pointwise("gather", view, offsets)


def _write(x: Value, locate: Callable[[Value], IndexedView], source: Any, adds: bool) -> Value:
    """Return ``x`` with ``source`` written or added to the entries that ``locate`` finds."""
    place, offsets = locate(Value(x.node, x.shape))
    if adds and x.dtype == torch.bool:
        raise NoRule
    source = source.to(x.dtype) if isinstance(source, Value) else x.full(source)
    source = source.reshape(source.shape[max(len(source.shape) - len(place.shape), 0) :])
    return update(x, place, source.expand(place.shape), offsets, adds)


def gather_along(x: Value, dim: int, index: Value) -> Value:
    """Lower ``torch.gather``."""
    return _read(*_locate_along(x, dim, index))


RULES["index"] = RULES["_unsafe_index"] = lambda out, x, indices: _read(
    *_locate_by_indices(x, indices)
)
RULES["gather"] = lambda out, x, dim, index, **_: gather_along(x, dim, index)
RULES["index_select"] = lambda out, x, dim, index: _read(*_locate_slices(x, dim, index))
RULES["take"] = lambda out, x, index: _read(*_locate_by_indices(x.reshape((x.size,)), [index]))
RULES["embedding"] = lambda out, x, index, *_: _read(*_locate_by_indices(x, [index], wraps=False))


@rule("masked_select")
def _masked_select(out: Tensor, x: Value, mask: Value) -> Value:
    shape = broadcast_shape(x.shape, mask.shape)
    return _read(*_locate_by_indices(x.expand(shape), [mask.expand(shape)]))


@rule("masked_scatter")
def _masked_scatter(out: Tensor, x: Value, mask: Value, source: Value) -> Value:
    if not mask.is_constant:
        raise NoRule
    mask = mask.expand(x.shape)
    first = source.reshape((source.size,)).slice(0, 0, int(mask.tensor().sum()))
    return _index_put(out, x, [mask], first)


@rule("index_put _index_put_impl _unsafe_index_put")
def _index_put(
    out: Tensor, x: Value, indices: Indices, source: Value, adds: bool = False, *_: Any
) -> Value:
    mask = indices[0]
    if len(indices) == 1 and mask is not None and mask.dtype == torch.bool and source.size == 1:
        # This is ``x[mask] = number``. No shape depends on the mask, so the mask may vary.
        mask = mask.reshape((*mask.shape, *[1] * (len(x.shape) - len(mask.shape))))
        source = source.reshape(()).to(x.dtype)
        return mask.where(x + source if adds else source, x)
    return _write(x, lambda dense: _locate_by_indices(dense, indices), source, adds)


def scatter_along(x: Value, dim: int, index: Value, source: Any, adds: bool) -> Value:
    """Lower ``torch.scatter``, or ``torch.scatter_add`` if ``adds`` is true."""
    if isinstance(source, Value) and source.shape:
        source = Value(source.node, index.shape, source.strides, source.offset)
    return _write(x, lambda dense: _locate_along(dense, dim, index), source, adds)


@rule("scatter")
def _scatter(out: Tensor, x: Value, dim: int, index: Value, source: Any, **how: Any) -> Value:
    if how:
        raise NoRule
    return scatter_along(x, dim, index, source, adds=False)


RULES["scatter_add"] = lambda out, x, dim, index, source: scatter_along(x, dim, index, source, True)


@rule("index_add")
def _index_add(
    out: Tensor, x: Value, dim: int, index: Value, terms: Value, alpha: Any = 1
) -> Value:
    return _write(x, lambda dense: _locate_slices(dense, dim, index), terms * alpha, adds=True)


@rule("index_copy")
def _index_copy(out: Tensor, x: Value, dim: int, index: Value, source: Value) -> Value:
    return _write(x, lambda dense: _locate_slices(dense, dim, index), source, adds=False)


@rule("index_fill")
def _index_fill(out: Tensor, x: Value, dim: int, index: Value, filling: Any) -> Value:
    return _write(
        x, lambda dense: _locate_slices(dense, dim, index, wraps=True), filling, adds=False
    )


def _make_zeros(out: Tensor, like: Value) -> Value:
    return like.full(0, tuple(out.shape), out.dtype)


@rule("cat")
def _cat(out: Tensor, pieces: Sequence[Value], dim: int = 0) -> Value:
    result, start = _make_zeros(out, pieces[0]), 0
    whole = Value(result.node, result.shape)
    for piece in (piece for piece in pieces if piece.size):
        place = whole.slice(dim, start, start := start + piece.shape[dim])
        if piece.number != 0:
            result = update(result, place, piece.to(out.dtype), None, adds=False)
    return result


@rule("block_diag")
def _block_diag(out: Tensor, blocks: Sequence[Value]) -> Value:
    result, row, column = _make_zeros(out, blocks[0]), 0, 0
    whole = Value(result.node, result.shape)
    for block in blocks:
        block = block.to(out.dtype).expand((1, 1, *block.shape)[-2:])
        place = whole.slice(0, row, row := row + block.shape[0])
        place = place.slice(1, column, column := column + block.shape[1])
        result = update(result, place, block, None, adds=False)
    return result


@rule("stack")
def _stack(out: Tensor, pieces: Sequence[Value], dim: int = 0) -> Value:
    return _cat(out, [piece.unsqueeze(dim) for piece in pieces], dim)


def _slice(x: Value, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> View:
    return x.slice(dim, start, end, step)


def _diagonal(x: Value, offset: int = 0, first: int = 0, second: int = 1) -> View:
    return x.diagonal(offset, first, second)


def _add_rules_for_view(name: str, view: Callable[..., View]) -> None:
    """Register the ``_copy``, ``_scatter`` and ``_backward`` forms of a view operation."""

    def write_view(out: Tensor, x: Value, source: Value, *args: Any) -> Value:
        return x.update_view(lambda dense: view(dense, *args), source)

    RULES[f"{name}_copy"] = lambda out, x, *args: view(x, *args)
    RULES[f"{name}_scatter"] = write_view
    RULES[f"{name}_backward"] = lambda out, g, _, *args: write_view(
        out, _make_zeros(out, g), g, *args
    )


for _name, _view in {"slice": _slice, "select": Value.select, "diagonal": _diagonal}.items():
    _add_rules_for_view(_name, _view)  # type: ignore[arg-type]


@rule("diag_embed")
def _diag_embed(out: Tensor, x: Value, *args: int) -> Value:
    return _make_zeros(out, x).update_view(lambda dense: dense.diagonal(*args), x)


@rule("constant_pad_nd")
def _pad(out: Tensor, x: Value, widths: Sequence[int], filling: Any = 0) -> Value:
    result = x.full(filling, tuple(out.shape))
    place = Value(result.node, result.shape)
    for back, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        x = x.slice(-back, max(-before, 0), max(x.shape[-back] + min(after, 0), 0))
        place = place.slice(-back, max(before, 0), max(before, 0) + x.shape[-back])
    return update(result, place, x, None, adds=False)


def _add_padding_rules(name: str, source: Callable[[Value, int], Value]) -> None:
    """Register a padding that repeats entries, and its gradient.

    ``source(positions, last)`` maps positions, which may lie outside the input, to those from 0 to
    ``last`` that they copy.
    """

    def locate(x: Value, widths: Sequence[int]) -> IndexedView:
        size = x.shape[-1]
        places = x.full(0, (size + sum(widths),)).positions(0) - widths[0]
        return _locate_slices(x, -1, source(places, size - 1))

    RULES[name] = lambda out, x, widths: _read(*locate(x, widths))
    RULES[f"{name}_backward"] = lambda out, g, x, widths: _write(
        _make_zeros(out, g), lambda dense: locate(dense, widths), g, adds=True
    )


_add_padding_rules("reflection_pad1d", lambda places, last: last - abs(last - abs(places)))
_add_padding_rules("replication_pad1d", lambda places, last: places.maximum(0).minimum(last))


@rule("flip")
def _flip(out: Tensor, x: Value, dims: Sequence[int]) -> Value:
    for dim in dims if x.shape else ():
        x = x.slice(dim, None, None, -1)
    return x


@rule("roll")
def _roll(out: Tensor, x: Value, shifts: Sequence[int], dims: Sequence[int] = ()) -> Value:
    if not dims:
        return _roll(out.reshape(-1), x.reshape((x.size,)), shifts, [0]).reshape(x.shape)
    for shift, dim in zip(shifts, dims, strict=True):
        cut = -shift % x.shape[dim]
        x = _cat(out, [x.slice(dim, cut, None), x.slice(dim, 0, cut)], dim)
    return x


@rule("repeat")
def _repeat(out: Tensor, x: Value, counts: Sequence[int]) -> Value:
    x = x.expand((*[1] * (len(counts) - len(x.shape)), *x.shape))
    shape = tuple(size for pair in zip(counts, x.shape, strict=True) for size in pair)
    strides = tuple(step for stride in x.strides for step in (0, stride))
    return Value(x.node, shape, strides, x.offset).reshape(tuple(out.shape))


@rule("unfold_backward")
def _unfold_backward(out: Tensor, g: Value, _: Any, dim: int, size: int, step: int) -> Value:
    if not out.dim():
        raise NoRule
    index = (g.positions(dim % out.dim()) * step).reshape((g.shape[dim % out.dim()], 1))
    indices = [*[None] * (dim % out.dim()), index + g.positions(-1)]
    return _index_put(out, _make_zeros(out, g), indices, g.movedim(-1, dim % out.dim() + 1), True)


RULES["triu"] = lambda out, x, k=0: (x.positions(-1) - x.positions(-2) >= k).where(x, 0)
