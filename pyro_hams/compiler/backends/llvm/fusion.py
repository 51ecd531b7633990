"""Fuse a graph's nodes into loop nests, in time linear in their number.

An elementwise result that is used once is computed where it is used, so such nodes form expression
trees. Each tree then joins a recent nest with as many iterations, if its dependencies allow, or
starts a new one.

The iterations of an unrolled Python loop should give identical nests, which are compiled only once.
Filling each nest greedily would cut every iteration in other places. So wherever a full nest has
forced a cut, the same sequence of trees is cut there again whenever it recurs.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from pyro_hams.compiler.ir.graph import Node, Shape, View, coalesce_dims, dense_strides, toposort
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS

# With more nodes than these, values would spill from the registers.
_LARGEST_TREE, _LARGEST_NEST = 16, 40
# A tree may join only this many of the latest nests, which keeps the time linear.
_NESTS_TRIED = 6
# A place in a loop's body is recognized by this many trees, which other code seldom repeats.
_CONTEXT_TREES = 4


class LoopNest:
    """Nodes that run in the same loops, or a single library operation if ``splits`` is None.

    ``splits`` holds the block sizes at which the flat range of iterations must be divided into
    nested loops, so that every operand has a constant stride in each. For example, the splits {12,
    4, 1} give loops of shape (3, 4).
    """

    def __init__(self, nodes: list[Node], splits: frozenset[int] | None) -> None:
        self.nodes, self.splits = nodes, splits

    @property
    def shape(self) -> Shape:
        assert self.splits is not None
        return tuple(outer // inner for outer, inner in pairwise(sorted(self.splits, reverse=True)))


class FusionPlan:
    """The loop nests that compute ``results``, in running order.

    ``buffer_owner`` maps a node that works in place to the node whose memory it takes over. An
    "update" writes into a "claim", which is a copy of the array to update. The plan leaves that
    copy out if nothing else still needs the original.
    """

    def __init__(self, results: Sequence[View]) -> None:
        self.nests: list[LoopNest] = []
        self.buffer_owner: dict[Node, Node] = {}
        nodes = toposort(results)
        self._uses = Counter(arg.node for node in nodes for arg in node.args)
        self._uses.update(result.node for result in results)
        self._unscheduled_uses = self._uses.copy()
        self._claimed = {node.args[0].node for node in nodes if node.op == "claim"}
        # These give the index of the nest that computes a node, and of the last that reads it.
        self._made_in: dict[Node, int] = {}
        self._last_read_in: dict[Node, int] = {}
        # These trees are not scheduled yet, since their one user may absorb them.
        self._pending: dict[Node, LoopNest] = {}
        # These describe the latest trees, and the sequences of trees that end at a forced cut.
        self._context: tuple[tuple, ...] = ()
        self._cuts: set[tuple] = set()
        self._first_open = 0  # No tree may join a nest before this one.
        for node in nodes:
            self._add(node)
        for result in results:
            self._flush(result.node)

    def _add(self, node: Node) -> None:
        if not node.args or (node.op == "copy" and not node.size):
            return
        if node.op == "part":
            self._made_in[node] = self._made_in[node.args[0].node]
        elif node.op == "claim" and self._can_update_in_place(node.args[0]):
            source = node.args[0].node
            self.buffer_owner[node] = self.buffer_owner.get(source, source)
            self._made_in[node] = max(self._made_in[source], self._last_read_in.get(source, -1))
        elif is_elementwise(node) or node.op in REDUCTIONS or node.op == "update":
            tree = self._grow_tree(node)
            reads_claimed = any(arg.node in self._claimed for arg in node.args)
            can_wait = is_elementwise(node) and node.op != "claim" and not reads_claimed
            if can_wait and self._uses[node] == 1:
                self._pending[node] = tree
            else:
                self._schedule(tree)
            if node.op == "update":
                self.buffer_owner[node] = self.buffer_owner.get(
                    node.args[0].node, node.args[0].node
                )
        else:
            for arg in node.args:
                self._flush(arg.node)
            self._schedule(LoopNest([node], None))

    def _can_update_in_place(self, source: View) -> bool:
        """Return whether this is the last use of a computed array, and if so schedule the array."""
        if not source.is_whole or not source.node.args or self._unscheduled_uses[source.node] > 1:
            return False
        self._flush(source.node)
        return True

    def _grow_tree(self, node: Node) -> LoopNest:
        """Absorb the arguments' pending trees where they fit, and schedule the others."""
        tree = LoopNest([node], _find_splits(node))
        for position, arg in enumerate(node.args):
            if (subtree := self._pending.get(arg.node)) is None:
                continue
            fits = len(tree.nodes) + len(subtree.nodes) <= _LARGEST_TREE
            if fits and is_fusable(node, position) and (splits := _merge_splits(tree, subtree)):
                tree = LoopNest(self._pending.pop(arg.node).nodes + tree.nodes, splits)
            else:
                self._flush(arg.node)
        return tree

    def _flush(self, node: Node) -> None:
        """Schedule the node's tree if it is still pending."""
        if node in self._pending:
            self._schedule(self._pending.pop(node))

    def _schedule(self, tree: LoopNest) -> None:
        """Add the tree to the earliest recent nest that can take it, or else append it."""
        description = tuple((node.op, node.size) for node in tree.nodes)
        self._context = (*self._context[1 - _CONTEXT_TREES :], description)
        if self._context in self._cuts:
            self._first_open = len(self.nests)
        earliest, is_full = max(len(self.nests) - _NESTS_TRIED, self._first_open), False
        for node in tree.nodes:
            for position, arg in enumerate(node.args):
                if (made := self._made_in.get(arg.node)) is not None:
                    is_in_place = arg.node in self.buffer_owner
                    earliest = max(earliest, made + (is_in_place or not is_fusable(node, position)))
        for number in range(earliest, len(self.nests)):
            nest = self.nests[number]
            splits = _merge_splits(nest, tree)
            if splits and len(nest.nodes) + len(tree.nodes) <= _LARGEST_NEST:
                nest.nodes, nest.splits = nest.nodes + tree.nodes, splits
                break
            is_full |= splits is not None
        else:
            self._cuts.update([self._context] * is_full)
            number = len(self.nests)
            self.nests.append(tree)
        for node in tree.nodes:
            self._made_in[node] = number
            for arg in node.args:
                self._unscheduled_uses[arg.node] -= 1
                self._last_read_in[arg.node] = max(self._last_read_in.get(arg.node, -1), number)


def is_elementwise(node: Node) -> bool:
    return node.op in POINTWISE or node.op in ("gather", "claim")


def is_fusable(node: Node, position: int) -> bool:
    """Return whether the argument at ``position`` can be passed in a register, entry by entry."""
    arg = node.args[position]
    needs_memory = node.parts or (not position and node.op in ("gather", "update"))
    return not needs_memory and is_elementwise(arg.node) and arg.is_whole


def get_loop_shape(node: Node) -> Shape:
    return node.args[-1].shape


def get_output_strides(node: Node) -> Shape:
    """Return the strides, over the node's loop shape, at which it writes its result."""
    if node.op == "update":
        return node.detail.strides
    return node.detail if node.op in REDUCTIONS else dense_strides(get_loop_shape(node))


def _find_splits(node: Node) -> frozenset[int]:
    """Return the fewest splits that give each of the node's operands constant strides."""
    shape = get_loop_shape(node)
    read = [arg.strides for arg in node.args[node.op == "update" :]]
    dense = dense_strides(shape)
    ends = coalesce_dims(shape, [*read, get_output_strides(node)])
    return frozenset([node.args[-1].size, 1, *[dense[dim] for dim in ends]])


def _merge_splits(a: LoopNest, b: LoopNest) -> frozenset[int] | None:
    """Return the splits of the two nests fused, or None if no loops suit both."""
    if a.splits is None or b.splits is None or max(a.splits) != max(b.splits):
        return None
    splits = a.splits | b.splits
    return None if any(outer % inner for inner, outer in pairwise(sorted(splits))) else splits


def map_strides_to_nest(nest: LoopNest, shape: Shape, strides: Shape) -> Shape:
    """Convert the strides of a view over ``shape`` to strides over the nest's own loops."""
    assert nest.splits is not None
    units = [
        (unit, stride) for unit, stride in zip(dense_strides(shape), strides, strict=True) if unit
    ]
    nest_strides = []
    for block in sorted(nest.splits, reverse=True)[1:]:
        # The splits may fall anywhere inside dimensions that the view walks as one, so write each
        # block size in the mixed radix of ``shape``, and add up its digits' strides.
        distance = 0
        for unit, step in units:
            digit, block = divmod(block, unit)
            distance += digit * step
        nest_strides.append(distance)
    return tuple(nest_strides)
