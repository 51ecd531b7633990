"""A trace entry by entry: a graph that links each computed number to those it is made from.

Every entry of every node gets a *vertex*, which stands for the set of inputs that it depends on.
An entry with one source shares that source's vertex, so moves and functions of one argument add
nothing. The links err only towards dependence: an operation that is not known here ties all its
results to all its arguments. A constant zero or a constant condition cuts a link.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ZERO, FIXED = 0, 1
"""The vertices of entries that depend on no input: known to be zero, and any other."""
_KEEP_ZERO = {"add", "sub", "mul", "div", "neg", "copy", "where", "sum", "bitwise_and"}
_FEWEST_TO_MERGE = 256  # Below this, looking for repeats costs more than following them.
_SOLVES = ("solve_triangular", "lu_solve")
_BY_MATRIX = ("cholesky", "cholesky_adjoint", "lu_factor", "eigh", "matrix_exp")


class Wiring(NamedTuple):
    """Row ``v`` of ``links`` marks the sources of vertex ``v``, which all come before it."""

    links: "csr_array"
    inputs: list[np.ndarray]  # The vertices of each, flat
    outputs: np.ndarray  # Those of all, joined
    marked: dict[Node, np.ndarray]


def wiring_of(
    trace: Trace,
    most_links: int,
    ignores: Callable[[Node, View], bool] = lambda node, arg: False,
    marks: Callable[[Node], bool] = lambda node: False,
    seen_offsets: Mapping[Node, np.ndarray] | None = None,
) -> Wiring:
    """Link the outputs to the inputs, except through the arguments that a node ``ignores``.

    The entries of a node that ``marks`` picks get vertices of their own. A product of matrices
    that would take over ``most_links`` is linked as if only whole rows and columns could be zero.
    An index that varies may reach any entry, unless ``seen_offsets`` has the entries of its node at
    one input. It then reaches only what it did there, and so some links may be missing.
    """
    linker, marked = _Linker(most_links, seen_offsets or {}), {}
    known = {view.node: linker.new(view.node.size) for view in trace.inputs}
    inputs = [known[view.node].copy() for view in trace.inputs]
    nodes = [node for node in toposort(trace.outputs) if node not in known]
    last_user: dict[Node, Node | None] = {arg.node: node for node in nodes for arg in node.args}
    last_user |= {view.node: None for view in trace.outputs}
    for node in (node for node in nodes if node.op != "part"):
        args = [_viewed(known[arg.node], arg) for arg in node.args]
        spent = {arg.node for arg in node.args if last_user[arg.node] is node}
        for made in node.parts or [node]:
            given = [
                np.minimum(vertices, FIXED) if ignores(made, arg) else vertices
                for arg, vertices in zip(node.args, args, strict=True)
            ]
            if node.op == "update" or (node.op == "claim" and spent and node.args[0].is_whole):
                # In place, or a loop that fills an array would copy it once for each entry.
                known[made] = known[node.args[0].node].astype(np.int32, copy=False)
                if node.op == "update":
                    _update(linker, node, known[made], *given[1:])
            elif node.op == "gather":
                known[made] = _gather(linker, node, known[node.args[0].node], given[1]).ravel()
            else:
                known[made] = _result(linker, node, made, given).flatten()
            if marks(made):
                marked[made] = linker.grouped(np.arange(made.size), known[made], made.size)
                known[made] = marked[made].copy()
        for each in spent:
            del known[each]
    outputs = [_viewed(known[view.node], view).ravel() for view in trace.outputs]
    return Wiring(linker.links(), inputs, np.concatenate([np.empty(0, np.int32), *outputs]), marked)


class _Linker:
    """Hands out vertices for unions of others."""

    def __init__(self, most_links: int, seen_offsets: Mapping[Node, np.ndarray]) -> None:
        self.most_links, self.seen_offsets = most_links, seen_offsets
        self._count = FIXED + 1
        self._targets, self._sources = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
        # Two sources of each vertex. A gradient meets the same operands again and again, and a
        # union that already holds the others needs no new vertex.
        self._held = np.zeros((2, self._count), np.int32)

    def new(self, count: int) -> np.ndarray:
        self._count += count
        if self._count > self._held.shape[1]:
            self._held = np.pad(self._held, [(0, 0), (0, self._count)])
        return np.arange(self._count - count, self._count, dtype=np.int32)

    def link(self, targets: np.ndarray, sources: np.ndarray) -> None:
        varies = sources > FIXED
        self._targets.append(targets[varies])
        self._sources.append(sources[varies])

    def union(self, *operands: np.ndarray) -> np.ndarray:
        """Entry by entry, with broadcasting."""
        stacked = np.empty((len(operands), *np.broadcast(*operands).shape), np.int32)
        for index, operand in enumerate(operands):
            stacked[index] = operand
        return self.along_first(stacked)

    def along_first(self, vertices: np.ndarray) -> np.ndarray:
        flat = vertices.reshape(len(vertices), -1)
        result = flat.max(0).astype(np.int32, copy=False)
        first, last = self._held.take(result, 1)
        is_missing = (flat > FIXED) & (flat != result) & (flat != first) & (flat != last)
        (mixed,) = is_missing.any(0).nonzero()
        if len(mixed):
            columns, copies = _distinct(flat.take(mixed, 1))
            fresh = self.new(columns.shape[1])
            self.link(fresh[None].repeat(len(flat), 0), columns)
            self._held[:, fresh[0] : self._count] = columns[0], columns[-1]
            result[mixed] = fresh[copies]
        return result.reshape(vertices.shape[1:])

    def along(self, vertices: np.ndarray, *dims: int) -> np.ndarray:
        """The union along ``dims``, or along all. They stay, with one entry each."""
        dims = dims or tuple(range(vertices.ndim))
        shape = [1 if dim in dims else size for dim, size in enumerate(vertices.shape)]
        moved = np.moveaxis(vertices, dims, range(len(dims)))
        return self.along_first(moved.reshape(-1, *shape))

    def grouped(self, groups: np.ndarray, vertices: np.ndarray, count: int) -> np.ndarray:
        """For each of ``count`` groups, the union of its members, as a new vertex if it varies."""
        result = np.zeros(count, np.int32)
        np.maximum.at(result, groups, vertices.astype(np.int32, copy=False))
        (varying,) = (result > FIXED).nonzero()
        result[varying] = self.new(len(varying))
        self.link(result[groups], vertices)
        return result

    def links(self) -> "csr_array":
        from scipy.sparse import csr_array

        pairs = np.concatenate(self._targets), np.concatenate(self._sources)
        return csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(self._count, self._count))


def _distinct(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """Drop repeats, as rows of data that share their group make. Also return where each went."""
    if columns.shape[1] >= _FEWEST_TO_MERGE:
        keys = np.random.default_rng(0).integers(2**62, size=len(columns)) @ columns
        found, copies = np.unique(keys, return_inverse=True)
        distinct = np.empty((len(columns), len(found)), columns.dtype)
        distinct[:, copies] = columns
        if np.array_equal(distinct.take(copies, 1), columns):  # Or else two keys collided.
            return distinct, copies
    return columns, slice(None)


def _viewed(vertices: np.ndarray, view: Any, shape: tuple | None = None) -> np.ndarray:
    width = vertices.itemsize
    strides = [stride * width for stride in view.strides]
    shape = view.shape if shape is None else shape
    return np.ndarray(shape, vertices.dtype, vertices.data, view.offset * width, strides)


def _result(linker: _Linker, node: Node, made: Node, args: list[np.ndarray]) -> np.ndarray:
    """The vertices of ``made``, which is ``node`` or one of its parts."""
    op = node.op
    if op == "constant":
        is_set = node.detail != 0
        return np.asarray(is_set if node.size == 1 else is_set.cpu()).view(np.int8)
    if op == "claim":
        return args[0]
    if op in POINTWISE or op in REDUCTIONS:
        if op in POINTWISE:
            result = _pointwise(linker, node, args)
        else:
            result = linker.along(args[0], *[d for d, step in enumerate(node.detail) if not step])
        return result if op in _KEEP_ZERO else np.maximum(result, FIXED)
    if op == "product":
        matrices, vectors = args
        return linker.union(
            _through(linker, matrices, vectors), _through(linker, vectors, matrices).swapaxes(1, 2)
        )
    if op == "scan":
        result = linker.new(made.size).reshape(args[0].shape)
        linker.link(result, args[0])
        linker.link(result[:, 1:], result[:, :-1])
        return result
    if op in _SOLVES:  # Each right-hand side is solved by itself.
        tied = [*(linker.along(arg, 1, 2) for arg in args[:-1]), linker.along(args[-1], 2)]
    elif op in _BY_MATRIX:
        tied = [linker.along(arg, 1, 2) for arg in args]
    else:
        tied = [linker.along(arg).ravel() for arg in args if arg.size]
    result = linker.union(np.array(FIXED), *tied)
    return result.repeat(made.size // result.size)


def _pointwise(linker: _Linker, node: Node, args: list[np.ndarray]) -> np.ndarray:
    if len(args) == 1:
        return args[0]
    if node.op == "where":
        condition, chosen, other = args
        if node.args[0].is_constant:
            return np.where(condition, chosen, other)
        return linker.union(np.where(condition > FIXED, condition, ZERO), chosen, other)
    if node.op in ("mul", "div", "bitwise_and"):
        factors = args[:1] if node.op == "div" else args
        if any(np.count_nonzero(factor) < factor.size for factor in factors):
            is_zero = np.minimum(factors[0], factors[-1]) == ZERO
            args = [np.where(is_zero, ZERO, arg) for arg in args]
    return linker.union(*args)


def _through(linker: _Linker, factors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """What ``vectors`` bring to their products with the rows of ``factors``, in each batch."""
    if vectors.max() <= FIXED < factors.max():
        return np.zeros((1, 1, 1), np.int32)
    is_set, (batches, count, _) = factors != ZERO, vectors.shape
    if is_set.all() or np.count_nonzero(is_set) * count > linker.most_links:
        met = linker.along(np.where(is_set.any(1, keepdims=True), vectors, ZERO), 2)
        return np.where(is_set.any(2)[:, None], met, ZERO)
    batch, row, inner = is_set.nonzero()
    shape = batches, count, factors.shape[1]
    groups = np.ravel_multi_index((batch[:, None], np.arange(count), row[:, None]), shape)
    members = vectors[batch, :, inner]
    return linker.grouped(groups.ravel(), members.ravel(), int(np.prod(shape))).reshape(shape)


def _places(linker: _Linker, start: Any, offsets: View) -> np.ndarray | None:
    """Where in its node each entry of a view or a region lies, if its offsets are known."""
    node, entries = offsets.node, linker.seen_offsets.get(offsets.node)
    if offsets.is_constant:
        entries = np.array([node.detail]) if node.size == 1 else node.detail.cpu().numpy()
    if entries is None:
        return None
    moves = _viewed(entries, offsets)
    grid = np.indices(offsets.shape, sparse=True)
    return sum(map(np.multiply, grid, start.strides), moves + start.offset)


def _gather(linker: _Linker, node: Node, source: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    places = _places(linker, *node.args)
    reached = linker.along(source) if places is None else np.asarray(source[places])
    return reached if node.args[1].is_constant else linker.union(reached, offsets)


def _update(
    linker: _Linker, node: Node, base: np.ndarray, source: np.ndarray, *offsets: np.ndarray
) -> None:
    region = node.detail
    if not offsets:
        place = _viewed(base, region, source.shape)
        place[...] = linker.union(place, source) if region.adds else source
    elif (reached := _places(linker, region, node.args[2])) is not None:
        source = source if node.args[2].is_constant else linker.union(source, *offsets)
        places, groups = np.unique(reached.ravel(), return_inverse=True)
        written = linker.grouped(groups, source.ravel(), len(places))
        base[places] = linker.union(base[places], written) if region.adds else written
    else:
        base[:] = linker.union(base, linker.along(linker.union(source, *offsets)).ravel())
