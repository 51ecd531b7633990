"""Build a trace's element graph, which joins each computed number to those it is made from.

The trace's own graph has a node for each array, which is too coarse to show sparsity. Here every
entry of every node gets a *vertex*, which stands for the set of input entries that it depends on.
An entry with one source reuses that source's vertex, so copies and functions of one argument add
nothing. ``dependence.py`` answers its questions by searching this graph.

The edges are conservative: an operation that has no rule here joins all its results to all its
arguments. A factor that is a constant zero, or a constant condition, removes an edge.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ZERO, FIXED = 0, 1
"""The vertices of entries that depend on no input: those known to be zero, and all others."""
# These operations give zero where their arguments are zero.
_KEEP_ZERO = {"add", "sub", "mul", "div", "neg", "copy", "where", "sum", "bitwise_and"}
# With fewer unions than this, looking for duplicates costs more than keeping them.
_MIN_TO_DEDUPLICATE = 256
_SOLVES = ("solve_triangular", "lu_solve")
# Each result of these routines may depend on all of one matrix, but on no other in the batch.
_MATRIX_ROUTINES = ("cholesky", "cholesky_adjoint", "lu_factor", "eigh", "matrix_exp")


class ElementGraph(NamedTuple):
    """An element graph. Row ``v`` of ``edges`` marks the sources of ``v``, which all precede it."""

    edges: "csr_array"
    inputs: list[np.ndarray]  # Each array holds the vertices of one flattened input.
    outputs: np.ndarray  # These are the vertices of all outputs, flattened and joined.
    marked: dict[Node, np.ndarray]  # These are the vertices of the nodes that ``marks`` selected.


def build_element_graph(
    trace: Trace,
    max_edges: int,
    ignores: Callable[[Node, View], bool] = lambda node, arg: False,
    marks: Callable[[Node], bool] = lambda node: False,
    seen_offsets: Mapping[Node, np.ndarray] | None = None,
) -> ElementGraph:
    """Join the outputs to the inputs, except through the arguments that a node ``ignores``.

    The entries of a node that ``marks`` selects get vertices of their own. A matrix product that
    would take over ``max_edges`` is treated as if only whole rows and columns could be zero.

    An index that varies may reach any entry, unless ``seen_offsets`` has the values of its node at
    one input. It then reaches only what it did there, and so some edges may be missing.
    """
    builder, marked = _ElementGraphBuilder(max_edges, seen_offsets or {}), {}
    known = {view.node: builder.allocate(view.node.size) for view in trace.inputs}
    inputs = [known[view.node].copy() for view in trace.inputs]
    nodes = [node for node in toposort(trace.outputs) if node not in known]
    last_user: dict[Node, Node | None] = {arg.node: node for node in nodes for arg in node.args}
    last_user |= {view.node: None for view in trace.outputs}
    for node in (node for node in nodes if node.op != "part"):
        args = [_apply_view(known[arg.node], arg) for arg in node.args]
        spent = {arg.node for arg in node.args if last_user[arg.node] is node}
        for made in node.parts or [node]:
            given = [
                np.minimum(vertices, FIXED) if ignores(made, arg) else vertices
                for arg, vertices in zip(node.args, args, strict=True)
            ]
            if node.op == "update" or (node.op == "claim" and spent and node.args[0].is_whole):
                # The vertices are updated in place. Otherwise a loop that fills an array would copy
                # the array once for each entry.
                known[made] = known[node.args[0].node].astype(np.int32, copy=False)
                if node.op == "update":
                    _link_update(builder, node, known[made], *given[1:])
            elif node.op == "gather":
                known[made] = _link_gather(
                    builder, node, known[node.args[0].node], given[1]
                ).ravel()
            else:
                known[made] = _link_result(builder, node, made, given).flatten()
            if marks(made):
                marked[made] = builder.union_by_group(np.arange(made.size), known[made], made.size)
                known[made] = marked[made].copy()
        for each in spent:
            del known[each]
    outputs = [_apply_view(known[view.node], view).ravel() for view in trace.outputs]
    return ElementGraph(
        builder.build_edges(), inputs, np.concatenate([np.empty(0, np.int32), *outputs]), marked
    )


class _ElementGraphBuilder:
    """Allocates vertices, each of which stands for a union of others, and collects their edges."""

    def __init__(self, max_edges: int, seen_offsets: Mapping[Node, np.ndarray]) -> None:
        self.max_edges, self.seen_offsets = max_edges, seen_offsets
        self._count = FIXED + 1
        self._targets, self._sources = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
        # This remembers two sources of each vertex. A gradient meets the same operands again and
        # again, and a union needs no new vertex if one operand already includes the others.
        self._known_sources = np.zeros((2, self._count), np.int32)

    def allocate(self, count: int) -> np.ndarray:
        self._count += count
        if self._count > self._known_sources.shape[1]:
            self._known_sources = np.pad(self._known_sources, [(0, 0), (0, self._count)])
        return np.arange(self._count - count, self._count, dtype=np.int32)

    def add_edges(self, targets: np.ndarray, sources: np.ndarray) -> None:
        """Add an edge from each target to its source, unless the source is a constant."""
        varies = sources > FIXED
        self._targets.append(targets[varies])
        self._sources.append(sources[varies])

    def union(self, *operands: np.ndarray) -> np.ndarray:
        """Return the union of the operands, entry by entry and with broadcasting."""
        stacked = np.empty((len(operands), *np.broadcast(*operands).shape), np.int32)
        for index, operand in enumerate(operands):
            stacked[index] = operand
        return self.union_along_first(stacked)

    def union_along_first(self, vertices: np.ndarray) -> np.ndarray:
        """Return the union along the first dimension, with new vertices only where needed."""
        flat = vertices.reshape(len(vertices), -1)
        result = flat.max(0).astype(np.int32, copy=False)
        first, last = self._known_sources.take(result, 1)
        is_missing = (flat > FIXED) & (flat != result) & (flat != first) & (flat != last)
        (mixed,) = is_missing.any(0).nonzero()
        if len(mixed):
            columns, copies = _deduplicate(flat.take(mixed, 1))
            fresh = self.allocate(columns.shape[1])
            self.add_edges(fresh[None].repeat(len(flat), 0), columns)
            self._known_sources[:, fresh[0] : self._count] = columns[0], columns[-1]
            result[mixed] = fresh[copies]
        return result.reshape(vertices.shape[1:])

    def union_along(self, vertices: np.ndarray, *dims: int) -> np.ndarray:
        """Return the union along ``dims``, or along all dimensions. They keep size one."""
        dims = dims or tuple(range(vertices.ndim))
        shape = [1 if dim in dims else size for dim, size in enumerate(vertices.shape)]
        moved = np.moveaxis(vertices, dims, range(len(dims)))
        return self.union_along_first(moved.reshape(-1, *shape))

    def union_by_group(self, groups: np.ndarray, vertices: np.ndarray, count: int) -> np.ndarray:
        """Return the union of each of ``count`` groups, as a new vertex unless it is constant."""
        result = np.zeros(count, np.int32)
        np.maximum.at(result, groups, vertices.astype(np.int32, copy=False))
        (varying,) = (result > FIXED).nonzero()
        result[varying] = self.allocate(len(varying))
        self.add_edges(result[groups], vertices)
        return result

    def build_edges(self) -> "csr_array":
        from scipy.sparse import csr_array

        pairs = np.concatenate(self._targets), np.concatenate(self._sources)
        return csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(self._count, self._count))


def _deduplicate(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """Return the distinct columns, and the index among them of each original column.

    Duplicates are common: all the rows of data in one group depend on the same parameters.
    """
    if columns.shape[1] >= _MIN_TO_DEDUPLICATE:
        keys = np.random.default_rng(0).integers(2**62, size=len(columns)) @ columns
        found, copies = np.unique(keys, return_inverse=True)
        distinct = np.empty((len(columns), len(found)), columns.dtype)
        distinct[:, copies] = columns
        # If this fails, two hashes collided, and all the columns are kept.
        if np.array_equal(distinct.take(copies, 1), columns):
            return distinct, copies
    return columns, slice(None)


def _apply_view(vertices: np.ndarray, view: Any, shape: tuple | None = None) -> np.ndarray:
    """Apply a ``View`` or a ``Region`` to a flat array. The result shares the array's memory."""
    width = vertices.itemsize
    strides = [stride * width for stride in view.strides]
    shape = view.shape if shape is None else shape
    return np.ndarray(shape, vertices.dtype, vertices.data, view.offset * width, strides)


def _link_result(
    builder: _ElementGraphBuilder, node: Node, made: Node, args: list[np.ndarray]
) -> np.ndarray:
    """Return the vertices of ``made``, which is ``node`` or one of its parts."""
    op = node.op
    if op == "constant":
        # False and True are the vertices ZERO and FIXED.
        is_set = node.detail != 0
        return np.asarray(is_set if node.size == 1 else is_set.cpu()).view(np.int8)
    if op == "claim":
        return args[0]
    if op in POINTWISE or op in REDUCTIONS:
        if op in POINTWISE:
            result = _link_pointwise(builder, node, args)
        else:
            result = builder.union_along(
                args[0], *[d for d, step in enumerate(node.detail) if not step]
            )
        return result if op in _KEEP_ZERO else np.maximum(result, FIXED)
    if op == "product":
        matrices, vectors = args
        return builder.union(
            _link_product(builder, matrices, vectors),
            _link_product(builder, vectors, matrices).swapaxes(1, 2),
        )
    if op == "scan":
        result = builder.allocate(made.size).reshape(args[0].shape)
        builder.add_edges(result, args[0])
        builder.add_edges(result[:, 1:], result[:, :-1])
        return result
    if op in _SOLVES:  # Each right-hand side is solved by itself.
        tied = [
            *(builder.union_along(arg, 1, 2) for arg in args[:-1]),
            builder.union_along(args[-1], 2),
        ]
    elif op in _MATRIX_ROUTINES:
        tied = [builder.union_along(arg, 1, 2) for arg in args]
    else:
        tied = [builder.union_along(arg).ravel() for arg in args if arg.size]
    result = builder.union(np.array(FIXED), *tied)
    return result.repeat(made.size // result.size)


def _link_pointwise(
    builder: _ElementGraphBuilder, node: Node, args: list[np.ndarray]
) -> np.ndarray:
    if len(args) == 1:
        return args[0]
    if node.op == "where":
        condition, if_true, if_false = args
        if node.args[0].is_constant:
            return np.where(condition, if_true, if_false)
        return builder.union(np.where(condition > FIXED, condition, ZERO), if_true, if_false)
    if node.op in ("mul", "div", "bitwise_and"):
        factors = args[:1] if node.op == "div" else args
        if any(np.count_nonzero(factor) < factor.size for factor in factors):
            is_zero = np.minimum(factors[0], factors[-1]) == ZERO
            args = [np.where(is_zero, ZERO, arg) for arg in args]
    return builder.union(*args)


def _link_product(
    builder: _ElementGraphBuilder, factors: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Return what ``vectors`` contribute to their products with the rows of ``factors``.

    An entry of a vector contributes only where the factor that it meets may be non-zero.
    """
    if vectors.max() <= FIXED < factors.max():
        return np.zeros((1, 1, 1), np.int32)
    is_set, (batches, count, _) = factors != ZERO, vectors.shape
    if is_set.all() or np.count_nonzero(is_set) * count > builder.max_edges:
        met = builder.union_along(np.where(is_set.any(1, keepdims=True), vectors, ZERO), 2)
        return np.where(is_set.any(2)[:, None], met, ZERO)
    batch, row, inner = is_set.nonzero()
    shape = batches, count, factors.shape[1]
    groups = np.ravel_multi_index((batch[:, None], np.arange(count), row[:, None]), shape)
    members = vectors[batch, :, inner]
    return builder.union_by_group(groups.ravel(), members.ravel(), int(np.prod(shape))).reshape(
        shape
    )


def _resolve_indices(builder: _ElementGraphBuilder, start: Any, offsets: View) -> np.ndarray | None:
    """Return the flat indices that a gather or an update reaches, or None if they are unknown."""
    node, entries = offsets.node, builder.seen_offsets.get(offsets.node)
    if offsets.is_constant:
        entries = np.array([node.detail]) if node.size == 1 else node.detail.cpu().numpy()
    if entries is None:
        return None
    moves = _apply_view(entries, offsets)
    grid = np.indices(offsets.shape, sparse=True)
    return sum(map(np.multiply, grid, start.strides), moves + start.offset)


def _link_gather(
    builder: _ElementGraphBuilder, node: Node, source: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    indices = _resolve_indices(builder, *node.args)
    reached = builder.union_along(source) if indices is None else np.asarray(source[indices])
    return reached if node.args[1].is_constant else builder.union(reached, offsets)


def _link_update(
    builder: _ElementGraphBuilder,
    node: Node,
    base: np.ndarray,
    source: np.ndarray,
    *offsets: np.ndarray,
) -> None:
    """Apply an update to the vertices in ``base``, in place."""
    region = node.detail
    if not offsets:
        target = _apply_view(base, region, source.shape)
        target[...] = builder.union(target, source) if region.adds else source
    elif (reached := _resolve_indices(builder, region, node.args[2])) is not None:
        source = source if node.args[2].is_constant else builder.union(source, *offsets)
        indices, groups = np.unique(reached.ravel(), return_inverse=True)
        written = builder.union_by_group(groups, source.ravel(), len(indices))
        base[indices] = builder.union(base[indices], written) if region.adds else written
    else:
        base[:] = builder.union(base, builder.union_along(builder.union(source, *offsets)).ravel())
