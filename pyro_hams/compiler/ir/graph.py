"""A computation as nodes, each a dense array, and values, each a strided view of a node.

Shapes are static, so a view is only a map of indices and costs nothing.
"""

from collections.abc import Hashable, Iterable, Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

Shape = tuple[int, ...]
Number = bool | int | float


class Untraceable(Exception):
    """The function cannot be replaced by a graph. The message says why."""


class Node:
    """``op`` applied to ``args``. Nodes are numbered in the order in which they can run.

    A constant's ``detail`` is a number or a contiguous tensor. A routine's results are its
    ``parts``, which are nodes of their own.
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
        self.stands_for = 1.0  # Rows of data for each of its own, once they are merged
        self.index = graph.count = graph.count + 1


class View:
    """Entry ``i`` is the node's entry ``offset + i·strides``."""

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
        return self.strides == dense_strides(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether this is its node, entry for entry."""
        return self.size == self.node.size and self.is_dense


class Graph:
    """Makes nodes, and gives an old one back when asked for the same again."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.count = 0
        self.guards: list[View] = []
        self.guarded_at = ""
        self.bounds: dict[Node, tuple[int, int]] = {}  # Those that torch promises, as for a sort
        self._known: dict[Hashable, Node] = {}

    def node(
        self, op: str, args: Sequence[View], size: int, dtype: torch.dtype, detail: Hashable = None
    ) -> Node:
        key = op, dtype, size, detail, *[arg.key for arg in args]
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Node(self, op, args, size, dtype, detail)
        return node

    def number(self, number: Number, dtype: torch.dtype) -> Node:
        number = rounded(number, dtype)
        key = repr(number), dtype  # -0.0 equals 0.0, and NaN equals nothing.
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Node(self, "constant", (), 1, dtype, number)
        return node

    def constant(self, tensor: Tensor) -> Node:
        """A node for a tensor that nothing will change. One of equal entries becomes a number."""
        flat = tensor.reshape(-1)
        if len(flat) <= 1:
            return self.number(flat.item() if len(flat) else 0, flat.dtype)
        if bool(flat[0] == flat[-1]) and not flat.is_complex():
            same = flat == flat[0]
            if bool((same & (flat.signbit() == flat[0].signbit())).all()):
                return self.number(flat[0].item(), flat.dtype)
        return Node(self, "constant", (), len(flat), flat.dtype, flat.contiguous())

    def remembered(self, key: Hashable, make: Any) -> Node:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def close(self) -> None:
        """Let go of the nodes that no output needs."""
        self._known.clear()
        self.bounds.clear()


class Trace(NamedTuple):
    """A recorded function. Its outputs hold wherever ``holds`` is true; None means everywhere."""

    inputs: tuple[View, ...]
    outputs: tuple[View, ...]
    holds: View | None
    guarded_at: str  # Where Python last read a value, as file and line

    @property
    def results(self) -> tuple[View, ...]:
        return self.outputs if self.holds is None else (*self.outputs, self.holds)

    def only(self, outputs: Sequence[int]) -> "Trace":
        return self._replace(outputs=tuple(self.outputs[i] for i in outputs))


def toposort(views: Iterable[View]) -> list[Node]:
    """The nodes that these depend on, in running order."""
    found: dict[int, Node] = {}
    stack = [view.node for view in views]
    while stack:
        node = stack.pop()
        if node.index not in found:
            found[node.index] = node
            stack += [arg.node for arg in node.args]
    return [found[index] for index in sorted(found)]


def dense_strides(shape: Shape) -> Shape:
    strides, step = [], 1
    for size in reversed(shape):
        strides.append(0 if size == 1 else step)
        step *= size
    return tuple(strides[::-1])


def coalesced(shape: Shape, strides: Sequence[Shape]) -> list[int]:
    """The last dimension of each run of dimensions that all these strides walk as one."""
    dims = [dim for dim, size in enumerate(shape) if size != 1]
    return [
        dim
        for dim, inner in zip(dims, [*dims[1:], None], strict=False)
        if inner is None or any(each[dim] != each[inner] * shape[inner] for each in strides)
    ]


def rounded(number: Any, dtype: torch.dtype) -> Any:
    """The number as ``dtype`` holds it."""
    if dtype == torch.float64:
        return float(number)
    if dtype == torch.bool:
        return bool(number)
    wide = torch.float64 if isinstance(number, float) else None
    return torch.tensor(number, dtype=wide, device="cpu").to(dtype).item()
