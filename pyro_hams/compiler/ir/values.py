"""The primitive operations, and ``Value``, which builds them with the syntax of a tensor.

Each primitive simplifies as the graph is built. It folds constants, drops identities such as ``x +
0``, and computes an entry only once however often it is broadcast.

| A node's ``op`` | Its entries |
| --- | --- |
| A name in ``POINTWISE`` | That function of the same entry of each argument |
| ``gather`` | The entries of a view, with an integer offset added to the index of each |
| A name in ``REDUCTIONS`` | The argument's, combined at the output strides in ``detail`` |
| ``claim`` | A copy for one ``update`` to write to. It is free if the source has no other use. |
| ``update`` | The entries of a ``claim``, with a ``Region`` overwritten or added to |
| ``constant``, ``input``, ``shared`` | Given from outside the graph |
| ``part`` | One result of a library routine |
| Any other | None: it is a library routine (see ``library_ops.py``) |
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import (
    Graph,
    Node,
    Number,
    Shape,
    View,
    coalesce_dims,
    dense_strides,
)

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
    "copy": lambda a: a,  # This also casts, since a result takes the dtype of its node.
}
REDUCTIONS = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
COMPUTE_DTYPES = {torch.float64, torch.float32, torch.int64, torch.int32, torch.int16, torch.bool}
"""The dtypes that primitives compute in. Native code has no unsigned or 16-bit float types."""
_COMPARISONS = ("lt", "le", "eq", "ne")
# Longer float32 sums run in float64, to match the accuracy of torch's pairwise summation.
_MAX_FLOAT32_SUM = 8


class Region(NamedTuple):
    """The ``detail`` of an update: the view that it writes to, and whether it adds or overwrites.

    An indexed update adds its own offsets to the indices of this view.
    """

    strides: Shape
    offset: int
    adds: bool


def _make_operator(op: str, swap: bool = False) -> Callable[["Value", Any], "Value"]:
    return lambda a, b: pointwise(op, b, a) if swap else pointwise(op, a, b)


class Value(View):
    """A view with tensor-like methods, each of which returns another view or adds nodes.

    A method that has the name of one of torch's does the same job. Unlike in torch, dtypes are not
    promoted, and equality is ``eq`` and ``ne``.
    """

    __slots__ = ()

    __add__, __radd__ = _make_operator("add"), _make_operator("add", swap=True)
    __sub__, __rsub__ = _make_operator("sub"), _make_operator("sub", swap=True)
    __mul__, __rmul__ = _make_operator("mul"), _make_operator("mul", swap=True)
    __truediv__, __rtruediv__ = _make_operator("div"), _make_operator("div", swap=True)
    __lt__, __gt__ = _make_operator("lt"), _make_operator("lt", swap=True)
    __le__, __ge__ = _make_operator("le"), _make_operator("le", swap=True)
    __and__, __or__ = _make_operator("bitwise_and"), _make_operator("bitwise_or")
    eq, ne = _make_operator("eq"), _make_operator("ne")
    maximum, minimum = _make_operator("maximum"), _make_operator("minimum")

    def __neg__(self) -> "Value":
        return pointwise("neg", self)

    def __invert__(self) -> "Value":
        return pointwise("bitwise_not", self)

    def __abs__(self) -> "Value":
        return pointwise("abs", self)

    def apply(self, op: str) -> "Value":
        """Apply the unary function that has this name in ``POINTWISE``."""
        return pointwise(op, self)

    def where(self, if_true: "Value | Number", if_false: "Value | Number") -> "Value":
        """Return ``if_true`` where this condition is true, and ``if_false`` elsewhere."""
        return pointwise("where", self, if_true, if_false)

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        if dtype not in COMPUTE_DTYPES and not self.is_constant:
            raise TypeError(f"no primitive computes in {dtype}")
        return pointwise("copy", self, dtype=dtype)

    def full(self, number: Number, shape: Shape = (), dtype: torch.dtype | None = None) -> "Value":
        """Return a constant in this value's graph, by default with this value's dtype."""
        node = self.node.graph.number(number, dtype or self.dtype)
        return Value(node, shape, (0,) * len(shape))

    def positions(self, dim: int) -> "Value":
        """Return each entry's index along ``dim``, in a shape that broadcasts against this one."""
        graph, size = self.node.graph, self.shape[dim]
        node = graph.memoize(
            ("positions", size), lambda: graph.constant(torch.arange(size, device=graph.device))
        )
        return view_constant(node, (size, *[1] * (len(self.shape) - 1 - dim % len(self.shape))))

    def expand(self, shape: Shape) -> "Value":
        if shape == self.shape:
            return self
        strides = (0,) * (len(shape) - len(self.shape)) + self.strides
        return Value(self.node, shape, strides, self.offset)

    def pick(self, dims: Sequence[int]) -> "Value":
        """Keep ``dims``, in that order, and take the first entry along every other dimension."""
        if dims == list(range(len(self.shape))):
            return self
        shape, strides = [self.shape[d] for d in dims], [self.strides[d] for d in dims]
        return Value(self.node, tuple(shape), tuple(strides), self.offset)

    def movedim(self, source: int, destination: int) -> "Value":
        dims = list(range(len(self.shape)))
        dims.insert(destination % len(dims), dims.pop(source))
        return self.pick(dims)

    @property
    def mT(self) -> "Value":
        return self.movedim(-1, -2)

    def unsqueeze(self, dim: int) -> "Value":
        dim %= len(self.shape) + 1
        shape, strides = list(self.shape), list(self.strides)
        shape.insert(dim, 1)
        strides.insert(dim, 0)
        return Value(self.node, tuple(shape), tuple(strides), self.offset)

    def slice(
        self, dim: int, start: int | None, stop: int | None, step: int | None = None
    ) -> "Value":
        indices = range(self.shape[dim])[start:stop:step]
        shape, strides = list(self.shape), list(self.strides)
        offset = self.offset + (indices.start * strides[dim] if indices else 0)
        shape[dim], strides[dim] = len(indices), strides[dim] * indices.step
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
        """Return a strided view of these entries, as if they were contiguous in row-major order.

        The entries are copied only if no view of the same node can express the result.
        """
        if not self.is_dense and (found := _compose_views(self, shape, strides, offset)):
            return found
        dense = self.dense()
        if dense.number is not None:
            return dense.full(dense.number, shape)
        return Value(dense.node, shape, strides, dense.offset + offset)

    def compose_view(self, view: View) -> "Value | None":
        """Apply ``view``'s shape, strides and offset to these entries, as ``strided`` does.

        ``view`` is of a node with as many entries as this value. Return None if a copy is needed.
        """
        if min(view.strides, default=0) < 0:
            return None
        return _compose_views(self, view.shape, view.strides, view.offset)

    def dense(self) -> "Value":
        """Return the same entries contiguously. One known number may stay a broadcast."""
        if self.is_dense or self.number is not None:
            return self
        graph = self.node.graph
        if self.is_constant:
            node = graph.memoize(self.key, lambda: graph.constant(self.tensor()))
            return view_constant(node, self.shape)
        return self.copy()

    def copy(self) -> "Value":
        return Value(self.node.graph.node("copy", [self], self.size, self.dtype), self.shape)

    def materialize(self) -> "Value":
        """Return the same entries contiguously, even if they are all one known number."""
        dense = self.dense()
        return dense if dense.is_dense else dense.copy()

    def tensor(self) -> Tensor:
        """Return the entries of a constant as a tensor."""
        node = self.node
        if node.size == 1:
            return torch.tensor(node.detail, dtype=node.dtype, device="cpu").expand(self.shape)
        return read_view(node.detail[None], self)[0]

    def reduce(self, op: str, dims: Sequence[int] | None = None, keep: bool = False) -> "Value":
        """Reduce along ``dims``, or along all. On booleans, amax is "any" and amin is "all"."""
        rank = len(self.shape)
        reduced_dims = set(range(rank)) if dims is None else {dim % rank for dim in dims if rank}
        result = _reduce(op, self, reduced_dims)
        return result if keep else result.pick([d for d in range(rank) if d not in reduced_dims])

    def all(self) -> "Value":
        return self.reduce("amin")

    def update_view(
        self, part: Callable[["Value"], View], source: "Value", adds: bool = False
    ) -> "Value":
        """Return a copy with ``source`` written, or added, to the view that ``part`` selects."""
        target = part(Value(self.node, self.shape))
        return update(self, target, source.to(self.dtype).expand(target.shape), None, adds)


def view_constant(node: Node, shape: Shape) -> Value:
    """Return a constant node in this shape, as a broadcast if it holds only one number."""
    return Value(node, shape, (0,) * len(shape) if node.size == 1 else None)


def broadcast_shape(*shapes: Shape) -> Shape:
    result = [1] * max(map(len, shapes))
    for shape in shapes:
        for dim, size in enumerate(shape, len(result) - len(shape)):
            if size != 1:
                result[dim] = size
    return tuple(result)


def read_view(rows: Tensor, view: View) -> Tensor:
    """Apply the view to each row of a contiguous ``(rows, node size)`` tensor.

    Torch has no negative strides, so those dimensions are read forward and then flipped.
    """
    pairs = list(zip(view.shape, view.strides, strict=True))
    start = rows.storage_offset() + view.offset + sum((n - 1) * s for n, s in pairs if s < 0)
    strides = (rows.shape[1], *map(abs, view.strides))
    found = rows.as_strided((len(rows), *view.shape), strides, start)
    backward = [dim + 1 for dim, stride in enumerate(view.strides) if stride < 0]
    return found.flip(backward) if backward else found


def pointwise(op: str, *operands: Any, dtype: torch.dtype | None = None) -> Value:
    """Apply ``op`` to broadcast operands, and compute each distinct entry only once.

    A dimension along which no operand varies stays a broadcast. This matters because torch's
    distributions broadcast their parameters first, and would otherwise take the ``lgamma`` of one
    number for each of a thousand observations.
    """
    typed = operands[1:] if op == "where" else operands
    like = next(x for x in typed if isinstance(x, Value))
    args = [x if isinstance(x, Value) else like.full(x) for x in operands]
    dtype = dtype or (torch.bool if op in _COMPARISONS else like.dtype)
    shape = args[0].shape
    if len({arg.shape for arg in args}) > 1:
        shape = broadcast_shape(*[arg.shape for arg in args])
        args = [arg.expand(shape) for arg in args]
    if 0 in shape:
        return like.full(0, shape, dtype)
    if (simpler := _simplify(op, args)) is not None:
        return simpler

    dims, graph = _choose_loop_order(args), like.node.graph
    inner = [arg.pick(dims) for arg in args]
    if op != "gather" and all(arg.is_constant for arg in args):
        node = graph.memoize(
            (op, dtype, *[arg.key for arg in inner]),
            lambda: _fold_constants(graph, op, inner, dtype),
        )
        return _broadcast_back(view_constant(node, inner[0].shape), dims, shape)
    first = 1 if op == "gather" else 0
    inner[first:] = [_lay_out_for_loop(arg) for arg in inner[first:]]
    return _broadcast_back(
        Value(graph.node(op, inner, inner[0].size, dtype), inner[0].shape), dims, shape
    )


def update(base: Value, target: View, source: Value, offsets: Value | None, adds: bool) -> Value:
    """Return a copy of ``base`` with ``source`` written to ``target``, or added if ``adds``.

    ``target`` is a view of ``base`` as if that were contiguous. ``offsets``, if given, are added to
    its indices, which makes the update a scatter.
    """
    if not source.size or (adds and source.number == 0):
        return base
    if offsets is None and target.size == base.size and target.is_dense:
        source = source.reshape(base.shape)
        return base + source if adds else source
    if source.node is base.node and not source.is_constant:
        source = source.copy()
    args = [source] if offsets is None else [source, offsets]
    dims = [dim for dim, size in enumerate(target.shape) if size != 1]
    if offsets is None:
        dims = _choose_loop_order([source, target])
    inner = [_lay_out_for_loop(arg.pick(dims)) for arg in args]
    graph = base.node.graph
    copy_for_update = Node(graph, "claim", [base], base.size, base.dtype)
    region = Region(tuple(target.strides[dim] for dim in dims), target.offset, adds)
    args = [Value(copy_for_update, (base.size,)), *inner]
    return Value(Node(graph, "update", args, base.size, base.dtype, region), base.shape)


def _simplify(op: str, args: list[Value]) -> Value | None:
    """Return the result if an algebraic identity gives it more cheaply, and else None."""
    first, last = args[0], args[-1]
    if op == "where":
        if first.number is not None:
            return args[1] if first.number else last
        return last if args[1].key == last.key else None
    if op == "neg" and first.node.op == "neg" and first.is_whole:
        inner = first.node.args[0]
        return Value(inner.node, inner.shape, inner.strides, inner.offset).reshape(first.shape)
    neutral = _IDENTITY_ELEMENTS.get(op)
    if neutral is None or (op.startswith("bitwise") and first.dtype != torch.bool):
        return None
    for kept, other in ((first, last), (last, first))[: 1 if op in ("sub", "div") else 2]:
        if other.number == neutral:
            return kept
        if op == "add" and (in_place := _add_in_place(kept, other)) is not None:
            return in_place
    return None


_IDENTITY_ELEMENTS = {
    "add": 0,
    "sub": 0,
    "mul": 1,
    "div": 1,
    "bitwise_and": True,
    "bitwise_or": False,
}


def _add_in_place(total: Value, term: Value) -> Value | None:
    """Rewrite ``total + term`` as an update of ``total``, if ``term`` is an update of zeros.

    The gradient of ``x[t]`` is such a term. In a loop over ``t``, building each one in full would
    take quadratic time.
    """
    node = term.node
    if node.op != "update" or not term.is_whole or node.args[0].node.args[0].number != 0:
        return None
    source, *offsets = (Value(a.node, a.shape, a.strides, a.offset) for a in node.args[1:])
    if offsets and not node.detail.adds:
        return None
    target = View(node, source.shape, node.detail.strides, node.detail.offset)
    return update(total, target, source, offsets[0] if offsets else None, adds=True)


def _choose_loop_order(args: Sequence[View]) -> list[int]:
    """Return the dimensions along which any argument varies, from the outermost loop inward.

    If a non-constant argument varies along all of them, the loops follow its order in memory.
    Otherwise the longest dimension goes innermost, where it is vectorized.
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


def _lay_out_for_loop(value: Value) -> Value:
    """Copy a constant, if need be, so that the loop reads it in the order of memory."""
    if not value.is_constant or value.number is not None:
        return value
    dims = [dim for dim, stride in enumerate(value.strides) if stride]
    if not dims or value.strides[dims[-1]] == 1:
        return value
    return _broadcast_back(value.pick(dims).dense(), dims, value.shape)


def _broadcast_back(value: Value, dims: Sequence[int], shape: Shape) -> Value:
    """Undo ``pick``: put the dimensions back at ``dims``, and broadcast along all the others."""
    if value.shape == shape and len(dims) == len(shape) <= 1:
        return value
    strides = [0] * len(shape)
    for dim, stride in zip(dims, value.strides, strict=True):
        strides[dim] = stride
    return Value(value.node, shape, tuple(strides), value.offset)


def _fold_constants(graph: Graph, op: str, args: Sequence[Value], dtype: torch.dtype) -> Node:
    """Evaluate a pointwise operation on constants now, and return the result as a constant."""
    tensors = [arg.tensor() for arg in args]
    if op != "copy" and any(tensor.device.type != "cpu" for tensor in tensors):
        tensors = [tensor.to(graph.device) for tensor in tensors]
    return graph.constant(POINTWISE[op](*tensors).to(dtype))


def _reduce(op: str, value: Value, reduced_dims: set[int]) -> Value:
    """Reduce along ``reduced_dims``, which stay in the result with size one.

    A broadcast dimension needs no loop: a sum multiplies by its size, and a maximum or a minimum
    ignores it. Only a product has to loop over it.
    """
    if op == "sum" and value.dtype == torch.bool:
        op = "amax"  # Torch's sum of booleans is true if any is, where native code would wrap.
    shape = tuple(1 if dim in reduced_dims else size for dim, size in enumerate(value.shape))
    if not value.size:
        return value.full(op in ("prod", "amin"), shape)
    dims = _choose_loop_order([value])
    repeated = [dim for dim in reduced_dims if dim not in dims and value.shape[dim] > 1]
    if op == "prod" and repeated:
        dims += repeated
    inner, graph = value.pick(dims), value.node.graph
    kept = [dim for dim in dims if dim not in reduced_dims]
    result = inner
    if len(kept) < len(dims):
        kept_shape = tuple(shape[dim] for dim in kept)
        if inner.is_constant:
            tensor = inner.tensor()
            for axis in reversed([axis for axis, dim in enumerate(dims) if dim in reduced_dims]):
                tensor = getattr(tensor, op)(axis)
            result = view_constant(graph.constant(tensor.to(value.dtype)), kept_shape)
        else:
            long = op == "sum" and inner.size > _MAX_FLOAT32_SUM * prod(kept_shape)
            if long and value.dtype == torch.float32 and graph.device.type == "cpu":
                inner = inner.to(torch.float64)
            by_dim = dict(zip(kept, dense_strides(kept_shape), strict=True))
            strides = tuple(by_dim.get(dim, 0) for dim in dims)
            node = graph.node(op, [inner], prod(kept_shape), inner.dtype, strides)
            result = Value(node, kept_shape).to(value.dtype)
    if op == "sum" and repeated:
        result = result * prod(value.shape[dim] for dim in repeated)
    return _broadcast_back(result, kept, shape)


def _compose_views(value: Value, shape: Shape, strides: Shape, offset: int) -> Value | None:
    """Express a strided view of ``value``'s entries as a view of its node, or return None.

    The offset and each stride are distances in ``value``'s row-major order. Each is written as a
    mixed-radix number, with one digit for each of ``value``'s merged dimensions. If no index of the
    new view makes a digit carry, then the map of indices is still affine, and so is a view.
    """
    dense = dense_strides(value.shape)
    ends = coalesce_dims(value.shape, [value.strides])
    units = [dense[dim] for dim in ends]
    limits = [above // unit for above, unit in zip([value.size, *units], units, strict=False)]
    max_digits = [0] * len(units)

    def translate(distance: int, times: int) -> int:
        total = 0
        for level, unit in enumerate(units):
            digit, distance = divmod(distance, unit)
            max_digits[level] += digit * times
            total += digit * value.strides[ends[level]]
        return total

    start = value.offset + translate(offset, 1)
    found = tuple([translate(s, n - 1) for n, s in zip(shape, strides, strict=True)])
    fits = all(used < limit for used, limit in zip(max_digits, limits, strict=True))
    return Value(value.node, shape, found, start) if fits else None
