"""The computation graph: nodes, strided views of them, and traces.

A ``Node`` is one operation, and its result is a flat, dense array. A ``View`` gives that array a
shape through strides and an offset, as a tensor does for its storage. The arguments of a node are
views. All shapes are static, so slicing, transposing and broadcasting only change the map of
indices, and cost nothing at run time. ``values.py`` lists the operations.
"""

from collections.abc import Container, Hashable, Iterable, Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

Shape = tuple[int, ...]
Number = bool | int | float


class Untraceable(Exception):
    """The function cannot be replaced by a graph. The message says why."""


class Node:
    """The operation ``op`` applied to ``args``, which gives ``size`` entries of ``dtype``.

    ``index`` numbers the nodes as they are made, which is an order in which they can run.
    ``detail`` holds the operation's static parameters: for a constant, that is a number or a
    contiguous tensor. A library routine (see ``library_ops.py``) may have several results, so each
    of them is a node of its own, listed in ``parts``.
    """

    __slots__ = ("args", "detail", "dtype", "graph", "index", "op", "parts", "size", "stands_for")

    def __init__(
        self,
        graph: "Graph",
        op: str,
        args: Sequence["View"],
        size: int,
        dtype: torch.dtype,
        detail: Any = None,
    ) -> None:
        self.graph, self.op, self.args = graph, op, tuple(args)
        self.size, self.dtype, self.detail = size, dtype, detail
        self.parts: tuple[Node, ...] = ()
        # Where data have been compressed to sufficient statistics, this is the mean number of
        # original rows that each row of the node stands for.
        self.stands_for = 1.0
        self.index = graph.count = graph.count + 1


class View:
    """A strided view, whose entry at index ``i`` is the node's entry ``offset + i·strides``.

    A dimension of size one always has the stride zero, so that equal views have equal keys.
    """

    __slots__ = ("node", "offset", "shape", "strides")

    def __init__(
        self, node: Node, shape: Shape, strides: Shape | None = None, offset: int = 0
    ) -> None:
        self.node, self.shape, self.offset = node, shape, offset
        if strides is None:
            strides = dense_strides(shape)
        elif 1 in shape:
            strides = tuple([0 if n == 1 else s for n, s in zip(shape, strides, strict=True)])
        self.strides: Shape = strides

    @property
    def dtype(self) -> torch.dtype:
        return self.node.dtype

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def key(self) -> tuple:
        """A hashable value that is equal for identical views of the same node."""
        return self.node.index, self.shape, self.strides, self.offset

    @property
    def is_constant(self) -> bool:
        return self.node.op == "constant"

    @property
    def number(self) -> Number | None:
        """The value of every entry, if it is known and they are all the same."""
        node = self.node
        return node.detail if node.op == "constant" and node.size == 1 else None

    @property
    def is_dense(self) -> bool:
        """Whether the entries are contiguous, in row-major order."""
        return self.strides == dense_strides(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether the view covers all of its node, in the node's own order."""
        return self.size == self.node.size and self.is_dense


class Graph:
    """A factory of nodes, which eliminates common subexpressions by hash-consing.

    Asked for the same operation on the same arguments twice, it returns the same node.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.count = 0
        # These booleans must all be true for the graph to compute the recorded function.
        self.guards: list[View] = []
        self.guarded_at = ""
        # These are the least and greatest values of nodes whose operation guarantees a range, as a
        # sort does for its indices.
        self.bounds: dict[Node, tuple[int, int]] = {}
        self._known: dict[Hashable, Node] = {}

    def node(
        self, op: str, args: Sequence[View], size: int, dtype: torch.dtype, detail: Hashable = None
    ) -> Node:
        """Return the node for this operation, and make it if it is new."""
        key = op, dtype, size, detail, *[arg.key for arg in args]
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Node(self, op, args, size, dtype, detail)
        return node

    def number(self, number: Number, dtype: torch.dtype) -> Node:
        """Return the constant node that holds this one number."""
        number = round_to_dtype(number, dtype)
        # The number itself would be a bad key, since -0.0 equals 0.0 and NaN equals nothing.
        key = repr(number), dtype
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Node(self, "constant", (), 1, dtype, number)
        return node

    def constant(self, tensor: Tensor) -> Node:
        """Return a constant node for a tensor, which the caller must never change afterwards.

        If all the entries are equal, the node holds just one number.
        """
        flat = tensor.reshape(-1)
        if len(flat) <= 1:
            return self.number(flat.item() if len(flat) else 0, flat.dtype)
        if bool(flat[0] == flat[-1]) and not flat.is_complex():
            same = flat == flat[0]
            if bool((same & (flat.signbit() == flat[0].signbit())).all()):
                return self.number(flat[0].item(), flat.dtype)
        return Node(self, "constant", (), len(flat), flat.dtype, flat.contiguous())

    def memoize(self, key: Hashable, make: Any) -> Node:
        """Return the node that is cached under ``key``, and call ``make`` if there is none."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def close(self) -> None:
        """Clear the caches, so that the nodes which no output needs can be freed."""
        self._known.clear()
        self.bounds.clear()


class Trace(NamedTuple):
    """A recorded function, as the inputs and the outputs of a graph.

    ``holds`` is the conjunction of the guards. The outputs are right only where it is true, and
    None means that they are right everywhere.
    """

    inputs: tuple[View, ...]
    outputs: tuple[View, ...]
    holds: View | None
    guarded_at: str  # This is the file and line at which Python last read a traced value.

    @property
    def results(self) -> tuple[View, ...]:
        """All that a back end must compute: the outputs, and then ``holds`` if there is one."""
        return self.outputs if self.holds is None else (*self.outputs, self.holds)

    def select_outputs(self, outputs: Sequence[int]) -> "Trace":
        """Return the trace with only the outputs at these positions."""
        return self._replace(outputs=tuple(self.outputs[i] for i in outputs))


def toposort(views: Iterable[View], known: Container[Node] = ()) -> list[Node]:
    """Return all the nodes that the views depend on, with each after its arguments.

    The search does not look behind a node that is ``known``.
    """
    found: dict[int, Node] = {}
    stack = [view.node for view in views]
    while stack:
        node = stack.pop()
        if node.index not in found:
            found[node.index] = node
            if node not in known:
                stack += [arg.node for arg in node.args]
    return [found[index] for index in sorted(found)]


@lru_cache(maxsize=1024)  # A graph has many views, but few shapes.
def dense_strides(shape: Shape) -> Shape:
    """Return the strides of a contiguous, row-major array of this shape."""
    strides, step = [], 1
    for size in reversed(shape):
        strides.append(0 if size == 1 else step)
        step *= int(size)  # A NumPy integer is an equal key, and must not get into the cache.
    return tuple(strides[::-1])


def coalesce_dims(shape: Shape, strides: Sequence[Shape]) -> list[int]:
    """Group adjacent dimensions that can be merged, and return the last of each group.

    Two dimensions can be merged if, under each of the ``strides``, one step of the outer equals a
    whole pass over the inner. Dimensions of size one are left out.
    """
    dims = [dim for dim, size in enumerate(shape) if size != 1]
    return [
        dim
        for dim, inner in zip(dims, [*dims[1:], None], strict=False)
        if inner is None or any(each[dim] != each[inner] * shape[inner] for each in strides)
    ]


def round_to_dtype(number: Any, dtype: torch.dtype) -> Any:
    """Return the Python number that a tensor of ``dtype`` would store for ``number``."""
    if dtype == torch.float64:
        return float(number)
    if dtype == torch.bool:
        return bool(number)
    if dtype == torch.int64 and type(number) is int and -(2**63) <= number < 2**63:
        return number
    wide = torch.float64 if isinstance(number, float) else None
    return torch.tensor(number, dtype=wide, device="cpu").to(dtype).item()
