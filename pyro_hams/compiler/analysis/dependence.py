"""Find which entries of a trace's inputs its outputs depend on, whatever their values.

Each question is one of reachability in the element graph (``element_graph.py``), with some kinds of
edges left out. The sparsity pattern of the Hessian, for example, is the Jacobian pattern of the
gradient's trace.

The answers are conservative: they may report a dependence that is not there, but they miss none.
Only ``find_visible_dependence`` errs the other way. Guards are not followed, so an answer is valid
wherever the trace holds.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from pyro_hams.compiler.analysis.element_graph import FIXED, build_element_graph
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.op_facts import is_piecewise_constant, may_only_test_support

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# This many edges for one matrix product take some hundredths of a second.
_MAX_EDGES = 2**20
# A search passes over the edges only once, so it can afford more.
_MAX_SEARCH_EDGES = 2**24
_JUMPS_PER_ROUNDING = 1000  # A rounding operation counts as this many jumps.
# A sparse pattern takes a few passes over the edges. These bound the work after which a pattern
# counts as dense. They allow some hundredths of a second, and enough passes for a hundred dense
# columns.
_BASE_WORK, _MAX_PASSES = 2**22, 64
# A vertex with several users and more sources than this is a hub. Copying its sources to each user
# costs more than waiting until they have been reduced to inputs.
_HUB_SOURCES = 16


def find_jacobian_pattern(trace: Trace) -> "csr_array | None":
    """Return the sparsity pattern of the Jacobian, with outputs and inputs flattened and joined.

    None means dense: over half of the entries may be non-zero, or there are too many to be worth
    listing.
    """
    edges, inputs, outputs, _ = build_element_graph(trace, _MAX_EDGES, ignores=_has_no_derivative)
    pattern = _compute_closure(edges, outputs, np.concatenate(inputs))
    return None if pattern is None or 2 * pattern.nnz > np.prod(pattern.shape) else pattern


def find_dependence_pattern(trace: Trace, selected: np.ndarray) -> "csr_array | None":
    """Return which outputs may change, smoothly or not, with each ``selected`` input entry.

    None means that there are too many such pairs to be worth listing.
    """
    edges, inputs, outputs, _ = build_element_graph(trace, _MAX_EDGES)
    return _compute_closure(edges, outputs, np.concatenate(inputs)[selected])


def find_visible_dependence(
    trace: Trace, example: Sequence[torch.Tensor], count: int
) -> "csr_array | None":
    """Return the dependence pattern for the first ``count`` inputs, with no edge that is assumed.

    It does not look through callbacks, calls and sorts, whose entries cannot be followed one by
    one. An index that varies reaches only the entry that it selects at ``example``.
    """
    nodes = toposort(trace.outputs)
    indexers = (n for n in nodes if (n.op, len(n.args)) in (("gather", 2), ("update", 3)))
    varying = list({n.args[-1].node: None for n in indexers if not n.args[-1].is_constant})
    offsets = trace._replace(outputs=tuple(View(n, (n.size,)) for n in varying), holds=None)
    found = TorchInterpreter(offsets)(*(tensor[None] for tensor in example))
    seen = {node: rows[0].cpu().numpy() for node, rows in zip(varying, found, strict=True)}
    restricted = trace._replace(inputs=trace.inputs[:count])
    edges, inputs, outputs, _ = build_element_graph(
        restricted, _MAX_EDGES, _is_opaque, seen_offsets=seen
    )
    return _compute_closure(edges, outputs, np.concatenate(inputs))


def find_used_entries(trace: Trace, differentiably: bool = False) -> list[np.ndarray]:
    """Return, for each input, which of its entries affect any output.

    With ``differentiably``, an effect counts only if it has a derivative.
    """
    ignores = _has_no_derivative if differentiably else lambda node, arg: False
    edges, inputs, outputs, _ = build_element_graph(trace, _MAX_SEARCH_EDGES, ignores)
    is_used = _find_reachable(edges, outputs)
    return [is_used[vertices] for vertices in inputs]


def find_fixed_outputs(trace: Trace, where_finite: bool = False) -> np.ndarray:
    """Return whether each entry of the outputs, flattened and joined, is the same at every input.

    With ``where_finite``, a support constraint does not count as a dependence.
    """
    ignores = may_only_test_support if where_finite else lambda node, arg: False
    return build_element_graph(trace, _MAX_SEARCH_EDGES, ignores).outputs <= FIXED


def count_jumps(trace: Trace) -> list[np.ndarray]:
    """Return, for each input, how many jumps each of its entries can cause in the outputs.

    A comparison counts as one jump, and a rounding operation as many. A comparison that only
    imposes a support constraint counts as none.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spsolve_triangular

    edges, inputs, outputs, jumps = build_element_graph(
        trace, _MAX_SEARCH_EDGES, may_only_test_support, _is_jump
    )
    own_jumps = np.zeros(edges.shape[0])
    for node, vertices in jumps.items():
        own_jumps[vertices] = 1 if node.dtype == torch.bool else _JUMPS_PER_ROUNDING
    own_jumps[~_find_reachable(edges, outputs)] = 0
    # A vertex inherits the jumps of all its users, which gives a triangular system. A vertex that
    # jumps itself inherits none, since all that follows can change only when it does.
    users = edges.multiply(own_jumps == 0).T.tocsr()
    users.eliminate_zeros()
    # SciPy 1.13 needs the diagonal to be stored, and SciPy 1.14 takes only 32-bit indices.
    system = eye_array(len(own_jumps), format="csr") - users
    system.indices, system.indptr = system.indices.astype(np.int32), system.indptr.astype(np.int32)
    counts = spsolve_triangular(system, own_jumps, lower=False, unit_diagonal=True)
    return [counts[vertices] for vertices in inputs]


def _has_no_derivative(node: Node, arg: View | None = None) -> bool:
    return is_piecewise_constant(node)


def _is_opaque(node: Node, arg: View) -> bool:
    """Return whether the node is a result of a routine whose entries cannot be followed."""
    return node.op == "part" and node.args[0].node.op in ("callback", "call", "loop", "sort")


def _is_jump(node: Node) -> bool:
    """Return whether the node is a piecewise constant function of a floating-point argument."""
    args = node.args[0].node.args if node.op == "part" else node.args
    return _has_no_derivative(node) and any(arg.dtype.is_floating_point for arg in args)


def _compute_closure(
    edges: "csr_array", outputs: np.ndarray, inputs: np.ndarray
) -> "csr_array | None":
    """Return which inputs each output reaches, or None if that takes too much work.

    This is a transitive closure by repeated squaring. Each round replaces every vertex by its
    sources, and drops the vertices that no output then needs. That halves every path, so the graph
    of a Python loop of ``T`` steps takes about ``log T`` rounds.
    """
    from scipy.sparse import csr_array, vstack

    is_input = np.zeros(edges.shape[0], bool)
    is_input[inputs] = True
    budget = _BASE_WORK + _MAX_PASSES * (edges.nnz + len(inputs))
    while True:
        is_kept = _find_reachable(edges, outputs) | is_input
        numbers = is_kept.cumsum(dtype=np.int32) - 1
        edges, is_input, outputs = edges[is_kept], is_input[is_kept], numbers[outputs]
        count = len(is_input)
        edges = csr_array((edges.data, numbers[edges.indices], edges.indptr), (count, count))
        users = np.bincount(edges.indices, minlength=count)
        is_hub = (users > 1) & (np.diff(edges.indptr) > _HUB_SOURCES)
        stays = is_input | (is_hub & (edges @ ~is_input))
        rows = np.arange(count + 1, dtype=np.int32)
        identity = csr_array((np.ones(count, bool), rows[:-1], rows))
        replacements = vstack([edges, identity])[rows[:-1] + count * stays]
        if not users[~is_input].any():
            return replacements[outputs][:, is_input]
        budget -= int(users @ np.diff(replacements.indptr))
        if budget < 0:
            return None
        edges = edges @ replacements


def _find_reachable(edges: "csr_array", starts: np.ndarray) -> np.ndarray:
    """Return whether each vertex is one of ``starts``, or a direct or indirect source of one."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    # The search begins at an extra vertex, whose sources are the starts.
    root = edges.shape[0]
    sources = np.concatenate([edges.indices, starts], dtype=np.int32)
    bounds = np.concatenate([edges.indptr, [len(sources)]], dtype=np.int32)
    rooted = csr_array((np.zeros(len(sources)), sources, bounds), shape=(root + 1, root + 1))
    found = np.zeros(root + 1, bool)
    found[breadth_first_order(rooted, root, return_predecessors=False)] = True
    return found[:root]
