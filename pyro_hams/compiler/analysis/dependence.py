"""Which entries of a trace's inputs its outputs depend on, whatever their values.

The answers err only towards dependence, and hold wherever the trace does: guards are not followed.
``find_visible_dependence`` alone errs the other way.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from pyro_hams.compiler.analysis.element_graph import FIXED, wiring_of
from pyro_hams.compiler.analysis.whole_numbers import is_stepwise
from pyro_hams.compiler.backends.torch.interpreter import Interpreted
from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.values import REDUCTIONS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_LINKS = 2**20  # For one product of matrices: some hundredths of a second
_MOST_LINKS_OF_A_SEARCH = 2**24  # Which passes over them only once
_MANY = 1000  # The jumps that rounding counts for
_WALL = 1e6  # A constant of this size in an arm of ``where`` stands for infinity.
# A sparse pattern takes a few passes over the links. These bound the work before it counts as
# dense: some hundredths of a second, and enough passes for a hundred dense columns.
_LEAST_WORK, _MOST_PASSES = 2**22, 64
_HUB = 16  # Sources. Copying more than these to each of several users costs more than waiting.


def jacobian_pattern(trace: Trace) -> "csr_array | None":
    """Where the outputs' derivatives in the inputs may be non-zero, each flattened and joined.

    None means dense: over half of the entries, or too many to be worth listing.
    """
    links, inputs, outputs, _ = wiring_of(trace, _MOST_LINKS, ignores=_has_no_derivative)
    pattern = _closure(links, outputs, np.concatenate(inputs))
    return None if pattern is None or 2 * pattern.nnz > np.prod(pattern.shape) else pattern


def dependence_pattern(trace: Trace, chosen: np.ndarray) -> "csr_array | None":
    """Which outputs may change in any way with each of the ``chosen`` entries of the inputs.

    None means that there are too many such pairs to be worth listing.
    """
    links, inputs, outputs, _ = wiring_of(trace, _MOST_LINKS)
    return _closure(links, outputs, np.concatenate(inputs)[chosen])


def find_visible_dependence(
    trace: Trace, example: Sequence[torch.Tensor], count: int
) -> "csr_array | None":
    """As ``dependence_pattern``, for the first ``count`` inputs, but with no link that is assumed.

    It does not look through operations whose entries cannot be followed one by one. An index that
    varies reaches what it does at ``example``.
    """
    nodes = toposort(trace.outputs)
    indexers = (n for n in nodes if (n.op, len(n.args)) in (("gather", 2), ("update", 3)))
    varying = list({n.args[-1].node: None for n in indexers if not n.args[-1].is_constant})
    offsets = trace._replace(outputs=tuple(View(n, (n.size,)) for n in varying), holds=None)
    found = Interpreted(offsets)(*(tensor[None] for tensor in example))
    seen = {node: rows[0].cpu().numpy() for node, rows in zip(varying, found, strict=True)}
    chosen = trace._replace(inputs=trace.inputs[:count])
    links, inputs, outputs, _ = wiring_of(chosen, _MOST_LINKS, _is_opaque, seen_offsets=seen)
    return _closure(links, outputs, np.concatenate(inputs))


def used_entries(trace: Trace, smoothly: bool = False) -> list[np.ndarray]:
    """For each input, whether an entry acts on any output; or does so with a derivative."""
    ignores = _has_no_derivative if smoothly else lambda node, arg: False
    links, inputs, outputs, _ = wiring_of(trace, _MOST_LINKS_OF_A_SEARCH, ignores)
    is_used = _reached(links, outputs)
    return [is_used[vertices] for vertices in inputs]


def find_fixed_outputs(trace: Trace, where_finite: bool = False) -> np.ndarray:
    """Whether each entry of the outputs, flattened and joined, is the same at every input.

    With ``where_finite``, the conditions for an output to be finite do not count.
    """
    ignores = _is_wall if where_finite else lambda node, arg: False
    return wiring_of(trace, _MOST_LINKS_OF_A_SEARCH, ignores).outputs <= FIXED


def steps_taken(trace: Trace) -> list[np.ndarray]:
    """For each input, the jumps that an entry can cause in the outputs, one for each comparison.

    Rounding makes many. Comparisons that only bound a region, as walls, make none.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spsolve_triangular

    links, inputs, outputs, jumps = wiring_of(trace, _MOST_LINKS_OF_A_SEARCH, _is_wall, _jumps)
    own = np.zeros(links.shape[0])
    for node, vertices in jumps.items():
        own[vertices] = 1 if node.dtype == torch.bool else _MANY
    own[~_reached(links, outputs)] = 0
    # A vertex has the jumps of all its users. A jump hides those that come after it.
    users = links.multiply(own == 0).T.tocsr()
    users.eliminate_zeros()
    # SciPy 1.13 needs the diagonal to be stored, and SciPy 1.14 takes only 32-bit indices.
    system = eye_array(len(own), format="csr") - users
    system.indices, system.indptr = system.indices.astype(np.int32), system.indptr.astype(np.int32)
    counts = spsolve_triangular(system, own, lower=False, unit_diagonal=True)
    return [counts[vertices] for vertices in inputs]


def _has_no_derivative(node: Node, arg: View | None = None) -> bool:
    return is_stepwise(node)


def _is_opaque(node: Node, arg: View) -> bool:
    return node.op == "part" and node.args[0].node.op in ("callback", "call", "sort")


def _jumps(node: Node) -> bool:
    args = node.args[0].node.args if node.op == "part" else node.args
    return _has_no_derivative(node) and any(arg.dtype.is_floating_point for arg in args)


def _is_wall(node: Node, arg: View) -> bool:
    """Whether ``arg`` is a condition for a result to be finite, or one of several to check."""
    if node.op == "where" and arg is node.args[0] and node.dtype.is_floating_point:
        arms = [arm.node.detail for arm in node.args[1:] if arm.is_constant]
        return any((torch.as_tensor(arm).abs() >= _WALL).any() for arm in arms)
    return node.op in REDUCTIONS and node.dtype == torch.bool


def _closure(links: "csr_array", outputs: np.ndarray, inputs: np.ndarray) -> "csr_array | None":
    """Which inputs each output leads to.

    Each round puts a vertex's sources in its place, and drops the vertices that no output then
    needs. That halves every path, so a Python loop of ``T`` steps takes about ``log T`` rounds.
    """
    from scipy.sparse import csr_array, vstack

    is_input = np.zeros(links.shape[0], bool)
    is_input[inputs] = True
    allowed = _LEAST_WORK + _MOST_PASSES * (links.nnz + len(inputs))
    while True:
        is_kept = _reached(links, outputs) | is_input
        numbers = is_kept.cumsum(dtype=np.int32) - 1
        links, is_input, outputs = links[is_kept], is_input[is_kept], numbers[outputs]
        count = len(is_input)
        links = csr_array((links.data, numbers[links.indices], links.indptr), (count, count))
        users = np.bincount(links.indices, minlength=count)
        is_hub = (users > 1) & (np.diff(links.indptr) > _HUB)
        stays = is_input | (is_hub & (links @ ~is_input))
        rows = np.arange(count + 1, dtype=np.int32)
        identity = csr_array((np.ones(count, bool), rows[:-1], rows))
        replacements = vstack([links, identity])[rows[:-1] + count * stays]
        if not users[~is_input].any():
            return replacements[outputs][:, is_input]
        allowed -= int(users @ np.diff(replacements.indptr))
        if allowed < 0:
            return None
        links = links @ replacements


def _reached(links: "csr_array", starts: np.ndarray) -> np.ndarray:
    """Whether each vertex is one of ``starts``, or a source of one at any remove."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    root = links.shape[0]  # One more vertex, whose sources are the starts
    sources = np.concatenate([links.indices, starts], dtype=np.int32)
    bounds = np.append(links.indptr, len(sources)).astype(np.int32)
    rooted = csr_array((np.zeros(len(sources)), sources, bounds), shape=(root + 1, root + 1))
    found = np.zeros(root + 1, bool)
    found[breadth_first_order(rooted, root, return_predecessors=False)] = True
    return found[:root]
