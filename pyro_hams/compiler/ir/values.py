"""The primitives, as methods on values. Each simplifies what it can as the graph is built.

| Node | Its entries |
| --- | --- |
| A name in ``POINTWISE`` | That function of the same entry of each argument |
| ``gather`` | Those of a view, each moved on by an integer offset |
| A name in ``REDUCTIONS`` | Combined into the places that the strides in ``detail`` give |
| ``claim`` | A copy that one ``update`` will change. It is free if nothing else needs the source. |
| ``update`` | A claim, with a ``Region`` set or added to |
| Any other | A routine: see ``routines.py`` |
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Graph, Node, Number, Shape, View, coalesced, dense_strides

_SAME_NAME = (
    "add sub mul div neg abs sqrt floor ceil trunc round maximum minimum copysign fmod lt le eq ne "
    "bitwise_and bitwise_or bitwise_xor bitwise_not bitwise_left_shift bitwise_right_shift where "
    "exp expm1 log log1p tanh sin cos digamma pow tan asin acos atan atan2 sinh cosh asinh acosh "
    "atanh hypot log2 log10 exp2 erf erfc lgamma"
)
_SPECIAL = "erfinv erfcx ndtri log_ndtr i0 i0e i1 i1e gammainc gammaincc"
POINTWISE: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SAME_NAME.split()},
    **{name: getattr(torch.special, name) for name in _SPECIAL.split()},
    "quotient": lambda a, b: torch.div(a, b, rounding_mode="trunc"),
    "copy": lambda a: a,  # Also a cast, since a result takes the dtype of its node.
}
REDUCTIONS = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
PLAIN = {torch.float64, torch.float32, torch.int64, torch.int32, torch.int16, torch.bool}
"""The dtypes that primitives compute in. Native integers are signed, and it has no short floats."""
_COMPARISONS = ("lt", "le", "eq", "ne")
_LONGEST_SINGLE_SUM = 8  # Longer float32 sums run in float64, to match torch's pairwise accuracy.


class Region(NamedTuple):
    """Where an update writes, before any offsets of its own."""

    strides: Shape
    offset: int
    adds: bool


def _operator(op: str, swap: bool = False) -> Callable[["Value", Any], "Value"]:
    return lambda a, b: pointwise(op, b, a) if swap else pointwise(op, a, b)


class Value(View):
    __slots__ = ()

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swap=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swap=True)
    __le__, __ge__ = _operator("le"), _operator("le", swap=True)
    __and__, __or__ = _operator("bitwise_and"), _operator("bitwise_or")
    eq, ne = _operator("eq"), _operator("ne")
    maximum, minimum = _operator("maximum"), _operator("minimum")

    def __neg__(self) -> "Value":
        return pointwise("neg", self)

    def __invert__(self) -> "Value":
        return pointwise("bitwise_not", self)

    def __abs__(self) -> "Value":
        return pointwise("abs", self)

    def apply(self, op: str) -> "Value":
        return pointwise(op, self)

    def where(self, chosen: "Value | Number", other: "Value | Number") -> "Value":
        return pointwise("where", self, chosen, other)

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        if dtype not in PLAIN and not self.is_constant:
            raise TypeError(f"no primitive computes in {dtype}")
        return pointwise("copy", self, dtype=dtype)

    def full(self, number: Number, shape: Shape = (), dtype: torch.dtype | None = None) -> "Value":
        node = self.node.graph.number(number, dtype or self.dtype)
        return Value(node, shape, (0,) * len(shape))

    def positions(self, dim: int) -> "Value":
        """Each entry's index along ``dim``, ready to broadcast."""
        graph, size = self.node.graph, self.shape[dim]
        node = graph.remembered(
            ("positions", size), lambda: graph.constant(torch.arange(size, device=graph.device))
        )
        return of_constant(node, (size, *[1] * (len(self.shape) - 1 - dim % len(self.shape))))

    def expand(self, shape: Shape) -> "Value":
        if shape == self.shape:
            return self
        strides = (0,) * (len(shape) - len(self.shape)) + self.strides
        return Value(self.node, shape, strides, self.offset)

    def pick(self, dims: Sequence[int]) -> "Value":
        """These dimensions in this order, with any others at their first entry."""
        shape, strides = [self.shape[d] for d in dims], [self.strides[d] for d in dims]
        return Value(self.node, tuple(shape), tuple(strides), self.offset)

    def moved(self, source: int, destination: int) -> "Value":
        dims = list(range(len(self.shape)))
        dims.insert(destination % len(dims), dims.pop(source))
        return self.pick(dims)

    @property
    def mT(self) -> "Value":
        return self.moved(-1, -2)

    def unsqueeze(self, dim: int) -> "Value":
        dim %= len(self.shape) + 1
        shape, strides = list(self.shape), list(self.strides)
        shape.insert(dim, 1)
        strides.insert(dim, 0)
        return Value(self.node, tuple(shape), tuple(strides), self.offset)

    def slice(
        self, dim: int, start: int | None, stop: int | None, step: int | None = None
    ) -> "Value":
        chosen = range(self.shape[dim])[start:stop:step]
        shape, strides = list(self.shape), list(self.strides)
        offset = self.offset + (chosen.start * strides[dim] if chosen else 0)
        shape[dim], strides[dim] = len(chosen), strides[dim] * chosen.step
        return Value(self.node, tuple(shape), tuple(strides), offset)

    def select(self, dim: int, index: int) -> "Value":
        index, dim = index % self.shape[dim], dim % len(self.shape)
        return self.slice(dim, index, index + 1).pick(
            [d for d in range(len(self.shape)) if d != dim]
        )

    def diagonal(self, offset: int = 0, first: int = -2, second: int = -1) -> "Value":
        first, second = first % len(self.shape), second % len(self.shape)
        cut = self.slice(second, offset, None) if offset >= 0 else self.slice(first, -offset, None)
        rest = cut.pick([d for d in range(len(self.shape)) if d not in (first, second)])
        size, stride = min(cut.shape[first], cut.shape[second]), cut.strides[first]
        strides = (*rest.strides, stride + cut.strides[second])
        return Value(self.node, (*rest.shape, size), strides, cut.offset)

    def reshape(self, shape: Shape) -> "Value":
        return self if shape == self.shape else self.strided(shape, dense_strides(shape), 0)

    def strided(self, shape: Shape, strides: Shape, offset: int) -> "Value":
        """A view of these entries as they would lie in memory. It copies them if it must."""
        if not self.is_dense and (found := _composed(self, shape, strides, offset)):
            return found
        dense = self.dense()
        if dense.number is not None:
            return dense.full(dense.number, shape)
        return Value(dense.node, shape, strides, dense.offset + offset)

    def seen_as(self, view: View) -> "Value | None":
        """As ``strided``, for a view of a node with this one's shape. None if it takes a copy."""
        if min(view.strides, default=0) < 0:
            return None
        return _composed(self, view.shape, view.strides, view.offset)

    def dense(self) -> "Value":
        """The same entries, side by side in memory, unless they are all one known number."""
        if self.is_dense or self.number is not None:
            return self
        graph = self.node.graph
        if self.is_constant:
            node = graph.remembered(self.key, lambda: graph.constant(self.tensor()))
            return of_constant(node, self.shape)
        return self.copy()

    def copy(self) -> "Value":
        return Value(self.node.graph.node("copy", [self], self.size, self.dtype), self.shape)

    def stored(self) -> "Value":
        """As ``dense``, and really in memory."""
        dense = self.dense()
        return dense if dense.is_dense else dense.copy()

    def tensor(self) -> Tensor:
        """The entries of a constant."""
        node = self.node
        if node.size == 1:
            return torch.tensor(node.detail, dtype=node.dtype, device="cpu").expand(self.shape)
        return entries_of(node.detail[None], self)[0]

    def reduce(self, op: str, dims: Sequence[int] | None = None, keep: bool = False) -> "Value":
        """Combine along ``dims``, or along all. On booleans, amax is any and amin is all."""
        rank = len(self.shape)
        gone = set(range(rank)) if dims is None else {dim % rank for dim in dims if rank}
        result = _reduced(op, self, gone)
        return result if keep else result.pick([d for d in range(rank) if d not in gone])

    def all(self) -> "Value":
        return self.reduce("amin")

    def updated(
        self, part: Callable[["Value"], View], source: "Value", adds: bool = False
    ) -> "Value":
        """A copy in which ``source`` is written to the view that ``part`` takes."""
        place = part(Value(self.node, self.shape))
        return update(self, place, source.to(self.dtype).expand(place.shape), None, adds)


def of_constant(node: Node, shape: Shape) -> Value:
    return Value(node, shape, (0,) * len(shape) if node.size == 1 else None)


def broadcast_shape(*shapes: Shape) -> Shape:
    result = [1] * max(map(len, shapes))
    for shape in shapes:
        for dim, size in enumerate(shape, len(result) - len(shape)):
            if size != 1:
                result[dim] = size
    return tuple(result)


def entries_of(rows: Tensor, view: View) -> Tensor:
    """The view of each row of a contiguous ``(rows, node size)`` tensor."""
    pairs = list(zip(view.shape, view.strides, strict=True))
    start = rows.storage_offset() + view.offset + sum((n - 1) * s for n, s in pairs if s < 0)
    strides = (rows.shape[1], *map(abs, view.strides))
    found = rows.as_strided((len(rows), *view.shape), strides, start)
    backward = [dim + 1 for dim, stride in enumerate(view.strides) if stride < 0]
    return found.flip(backward) if backward else found


def pointwise(op: str, *operands: Any, dtype: torch.dtype | None = None) -> Value:
    """Apply ``op`` once to each distinct entry.

    Distributions broadcast their parameters first, and would then take the ``lgamma`` of one
    number for each of a thousand observations.
    """
    typed = operands[1:] if op == "where" else operands
    like = next(x for x in typed if isinstance(x, Value))
    args = [x if isinstance(x, Value) else like.full(x) for x in operands]
    dtype = dtype or (torch.bool if op in _COMPARISONS else like.dtype)
    shape = args[0].shape
    if any(arg.shape != shape for arg in args):
        shape = broadcast_shape(*[arg.shape for arg in args])
        args = [arg.expand(shape) for arg in args]
    if 0 in shape:
        return like.full(0, shape, dtype)
    if (simpler := _simplified(op, args)) is not None:
        return simpler

    dims, graph = _loop_order(args), like.node.graph
    inner = [arg.pick(dims) for arg in args]
    if op != "gather" and all(arg.is_constant for arg in args):
        node = graph.remembered(
            (op, dtype, *[arg.key for arg in inner]), lambda: _folded(graph, op, inner, dtype)
        )
        return _spread(of_constant(node, inner[0].shape), dims, shape)
    first = 1 if op == "gather" else 0
    inner[first:] = [_in_loop_order(arg) for arg in inner[first:]]
    return _spread(Value(graph.node(op, inner, inner[0].size, dtype), inner[0].shape), dims, shape)


def update(base: Value, place: View, source: Value, offsets: Value | None, adds: bool) -> Value:
    """Write to ``place``, a view of ``base`` as if that were dense, moved on by ``offsets``."""
    if not source.size or (adds and source.number == 0):
        return base
    if offsets is None and place.size == base.size and place.is_dense:
        source = source.reshape(base.shape)
        return base + source if adds else source
    if source.node is base.node and not source.is_constant:
        source = source.copy()
    args = [source] if offsets is None else [source, offsets]
    dims = [dim for dim, size in enumerate(place.shape) if size != 1]
    if offsets is None:
        dims = _loop_order([source, place])
    inner = [_in_loop_order(arg.pick(dims)) for arg in args]
    graph = base.node.graph
    claim = Node(graph, "claim", [base], base.size, base.dtype)
    region = Region(tuple(place.strides[dim] for dim in dims), place.offset, adds)
    args = [Value(claim, (base.size,)), *inner]
    return Value(Node(graph, "update", args, base.size, base.dtype, region), base.shape)


def _simplified(op: str, args: list[Value]) -> Value | None:
    first, last = args[0], args[-1]
    if op == "where":
        if first.number is not None:
            return args[1] if first.number else last
        return last if args[1].key == last.key else None
    if op == "neg" and first.node.op == "neg" and first.is_whole:
        inner = first.node.args[0]
        return Value(inner.node, inner.shape, inner.strides, inner.offset).reshape(first.shape)
    neutral = _NEUTRAL.get(op)
    if neutral is None or (op.startswith("bitwise") and first.dtype != torch.bool):
        return None
    for kept, other in ((first, last), (last, first))[: 1 if op in ("sub", "div") else 2]:
        if other.number == neutral:
            return kept
        if op == "add" and (fewer := _added_in_place(kept, other)) is not None:
            return fewer
    return None


_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "bitwise_and": True, "bitwise_or": False}


def _added_in_place(total: Value, term: Value) -> Value | None:
    """Add a term that is mostly zeros without making it, as the gradient of ``x[t]`` needs."""
    node = term.node
    if node.op != "update" or not term.is_whole or node.args[0].node.args[0].number != 0:
        return None
    source, *offsets = (Value(a.node, a.shape, a.strides, a.offset) for a in node.args[1:])
    if offsets and not node.detail.adds:
        return None
    place = View(node, source.shape, node.detail.strides, node.detail.offset)
    return update(total, place, source, offsets[0] if offsets else None, adds=True)


def _loop_order(args: Sequence[View]) -> list[int]:
    """The dimensions along which anything changes, in the best order for a loop.

    That is the order in memory of an argument that has them all. Else the longest goes last.
    """
    shape = args[0].shape
    dims = [dim for dim in range(len(shape)) if any([arg.strides[dim] for arg in args])]
    if len(dims) > 1:
        for arg in args:
            if not arg.is_constant and all(arg.strides[dim] for dim in dims):
                return sorted(dims, key=lambda dim: -abs(arg.strides[dim]))
        longest = max(reversed(dims), key=shape.__getitem__)
        dims.remove(longest)
        dims.append(longest)
    return dims


def _in_loop_order(value: Value) -> Value:
    """Lay a constant out as the loop will read it."""
    if not value.is_constant or value.number is not None:
        return value
    dims = [dim for dim, stride in enumerate(value.strides) if stride]
    if not dims or value.strides[dims[-1]] == 1:
        return value
    return _spread(value.pick(dims).dense(), dims, value.shape)


def _spread(value: Value, dims: Sequence[int], shape: Shape) -> Value:
    """The inverse of ``pick``, which repeats the entries along all other dimensions."""
    strides = [0] * len(shape)
    for dim, stride in zip(dims, value.strides, strict=True):
        strides[dim] = stride
    return Value(value.node, shape, tuple(strides), value.offset)


def _folded(graph: Graph, op: str, args: Sequence[Value], dtype: torch.dtype) -> Node:
    tensors = [arg.tensor() for arg in args]
    if op != "copy" and any(tensor.device.type != "cpu" for tensor in tensors):
        tensors = [tensor.to(graph.device) for tensor in tensors]
    return graph.constant(POINTWISE[op](*tensors).to(dtype))


def _reduced(op: str, value: Value, gone: set[int]) -> Value:
    if op == "sum" and value.dtype == torch.bool:
        op = "amax"  # Torch's sum of booleans is true if any is, where native code would wrap.
    shape = tuple(1 if dim in gone else size for dim, size in enumerate(value.shape))
    if not value.size:
        return value.full(op in ("prod", "amin"), shape)
    dims = _loop_order([value])
    repeated = [dim for dim in gone if dim not in dims and value.shape[dim] > 1]
    if op == "prod" and repeated:
        dims += repeated
    inner, graph = value.pick(dims), value.node.graph
    kept = [dim for dim in dims if dim not in gone]
    result = inner
    if len(kept) < len(dims):
        kept_shape = tuple(shape[dim] for dim in kept)
        if inner.is_constant:
            tensor = inner.tensor()
            for axis in reversed([axis for axis, dim in enumerate(dims) if dim in gone]):
                tensor = getattr(tensor, op)(axis)
            result = of_constant(graph.constant(tensor.to(value.dtype)), kept_shape)
        else:
            long = op == "sum" and inner.size > _LONGEST_SINGLE_SUM * prod(kept_shape)
            if long and value.dtype == torch.float32 and graph.device.type == "cpu":
                inner = inner.to(torch.float64)
            by_dim = dict(zip(kept, dense_strides(kept_shape), strict=True))
            strides = tuple(by_dim.get(dim, 0) for dim in dims)
            node = graph.node(op, [inner], prod(kept_shape), inner.dtype, strides)
            result = Value(node, kept_shape).to(value.dtype)
    if op == "sum" and repeated:
        result = result * prod(value.shape[dim] for dim in repeated)
    return _spread(result, kept, shape)


def _composed(value: Value, shape: Shape, strides: Shape, offset: int) -> Value | None:
    """Write each step as digits in the shape of ``value``. That is a view if none carries over."""
    dense = dense_strides(value.shape)
    ends = coalesced(value.shape, [value.strides])
    units = [dense[dim] for dim in ends]
    limits = [above // unit for above, unit in zip([value.size, *units], units, strict=False)]
    reach = [0] * len(units)

    def translated(distance: int, times: int) -> int:
        total = 0
        for level, unit in enumerate(units):
            digit, distance = divmod(distance, unit)
            reach[level] += digit * times
            total += digit * value.strides[ends[level]]
        return total

    start = value.offset + translated(offset, 1)
    found = tuple([translated(s, n - 1) for n, s in zip(shape, strides, strict=True)])
    fits = all(used < limit for used, limit in zip(reach, limits, strict=True))
    return Value(value.node, shape, found, start) if fits else None
