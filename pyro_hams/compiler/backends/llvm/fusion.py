"""Gather nodes into nests of loops, in time linear in their number.

A result that is used once is computed where it is used. Others join a recent nest of the same
size. Nests stay small, so those of a Python loop repeat, and are compiled only once.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from pyro_hams.compiler.ir.graph import Node, Shape, View, coalesced, dense_strides, toposort
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS

_LARGEST_TREE, _LARGEST_NEST = 16, 40  # Beyond these, values would spill from the registers.
_NESTS_TRIED = 6


class Nest:
    """Nodes that run in the same loops, or else one routine.

    ``cuts`` holds the sizes of the blocks at which the loops must be divided.
    """

    def __init__(self, nodes: list[Node], cuts: frozenset[int] | None) -> None:
        self.nodes, self.cuts = nodes, cuts

    @property
    def shape(self) -> Shape:
        assert self.cuts is not None
        return tuple(outer // inner for outer, inner in pairwise(sorted(self.cuts, reverse=True)))


class Plan:
    """The nests in running order. ``home`` maps a node to the one whose memory it takes over."""

    def __init__(self, results: Sequence[View]) -> None:
        self.nests: list[Nest] = []
        self.home: dict[Node, Node] = {}
        nodes = toposort(results)
        self._uses = Counter(arg.node for node in nodes for arg in node.args)
        self._uses.update(result.node for result in results)
        self._unplaced = self._uses.copy()
        self._claimed = {node.args[0].node for node in nodes if node.op == "claim"}
        self._made_in: dict[Node, int] = {}
        self._last_read_in: dict[Node, int] = {}
        self._waiting: dict[Node, Nest] = {}
        for node in nodes:
            self._add(node)
        for result in results:
            self._settle(result.node)

    def _add(self, node: Node) -> None:
        if not node.args or (node.op == "copy" and not node.size):
            return
        if node.op == "part":
            self._made_in[node] = self._made_in[node.args[0].node]
        elif node.op == "claim" and self._may_take_over(node.args[0]):
            source = node.args[0].node
            self.home[node] = self.home.get(source, source)
            self._made_in[node] = max(self._made_in[source], self._last_read_in.get(source, -1))
        elif is_elementwise(node) or node.op in REDUCTIONS or node.op == "update":
            tree = self._tree(node)
            reads_claimed = any(arg.node in self._claimed for arg in node.args)
            can_wait = is_elementwise(node) and node.op != "claim" and not reads_claimed
            if can_wait and self._uses[node] == 1:
                self._waiting[node] = tree
            else:
                self._place(tree)
            if node.op == "update":
                self.home[node] = self.home.get(node.args[0].node, node.args[0].node)
        else:
            for arg in node.args:
                self._settle(arg.node)
            self._place(Nest([node], None))

    def _may_take_over(self, source: View) -> bool:
        if not source.is_whole or not source.node.args or self._unplaced[source.node] > 1:
            return False
        self._settle(source.node)
        return True

    def _tree(self, node: Node) -> Nest:
        tree = Nest([node], _cuts(node))
        for place, arg in enumerate(node.args):
            if (below := self._waiting.get(arg.node)) is None:
                continue
            fits = len(tree.nodes) + len(below.nodes) <= _LARGEST_TREE
            if fits and is_fusable(node, place) and (cuts := _joined(tree, below)):
                tree = Nest(self._waiting.pop(arg.node).nodes + tree.nodes, cuts)
            else:
                self._settle(arg.node)
        return tree

    def _settle(self, node: Node) -> None:
        if node in self._waiting:
            self._place(self._waiting.pop(node))

    def _place(self, tree: Nest) -> None:
        earliest = max(len(self.nests) - _NESTS_TRIED, 0)
        for node in tree.nodes:
            for place, arg in enumerate(node.args):
                if (made := self._made_in.get(arg.node)) is not None:
                    is_in_place = arg.node in self.home
                    earliest = max(earliest, made + (is_in_place or not is_fusable(node, place)))
        for number in range(earliest, len(self.nests)):
            nest = self.nests[number]
            if len(nest.nodes) + len(tree.nodes) <= _LARGEST_NEST and (cuts := _joined(nest, tree)):
                nest.nodes, nest.cuts = nest.nodes + tree.nodes, cuts
                break
        else:
            number = len(self.nests)
            self.nests.append(tree)
        for node in tree.nodes:
            self._made_in[node] = number
            for arg in node.args:
                self._unplaced[arg.node] -= 1
                self._last_read_in[arg.node] = max(self._last_read_in.get(arg.node, -1), number)


def is_elementwise(node: Node) -> bool:
    return node.op in POINTWISE or node.op in ("gather", "claim")


def is_fusable(node: Node, place: int) -> bool:
    """Whether this argument can pass in a register, entry by entry."""
    arg = node.args[place]
    needs_memory = node.parts or (not place and node.op in ("gather", "update"))
    return not needs_memory and is_elementwise(arg.node) and arg.is_whole


def loop_shape(node: Node) -> Shape:
    return node.args[-1].shape


def written_strides(node: Node) -> Shape:
    if node.op == "update":
        return node.detail.strides
    return node.detail if node.op in REDUCTIONS else dense_strides(loop_shape(node))


def _cuts(node: Node) -> frozenset[int]:
    shape = loop_shape(node)
    read = [arg.strides for arg in node.args[node.op == "update" :]]
    dense = dense_strides(shape)
    ends = coalesced(shape, [*read, written_strides(node)])
    return frozenset([node.args[-1].size, 1, *[dense[dim] for dim in ends]])


def _joined(a: Nest, b: Nest) -> frozenset[int] | None:
    if a.cuts is None or b.cuts is None or max(a.cuts) != max(b.cuts):
        return None
    cuts = a.cuts | b.cuts
    return None if any(outer % inner for inner, outer in pairwise(sorted(cuts))) else cuts


def strides_in(nest: Nest, shape: Shape, strides: Shape) -> Shape:
    """The strides of a view over ``shape``, for the nest's own loops."""
    assert nest.cuts is not None
    units = [
        (unit, stride) for unit, stride in zip(dense_strides(shape), strides, strict=True) if unit
    ]
    found = []
    for block in sorted(nest.cuts, reverse=True)[1:]:
        # Dimensions that the view walks as one may be divided anywhere.
        distance = 0
        for unit, step in units:
            digit, block = divmod(block, unit)
            distance += digit * step
        found.append(distance)
    return tuple(found)
