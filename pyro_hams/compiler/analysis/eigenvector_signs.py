"""Decide whether a trace depends on the signs of eigenvectors, which LAPACK is free to choose.

Builds of LAPACK choose differently, so if a trace does depend on the signs, only torch's own
routine reproduces the function's values. The answer is read from the graph, so it holds at every
input. It may report a dependence that is not there, but it misses none.

The method is an abstract interpretation. Each entry gets a *parity*: the set of eigenvectors whose
change of sign would negate it. Each eigenvector has a random key, and a set is stored as the
exclusive or of its keys. A product combines the parities of its factors, and a sum has a parity
only if all of its terms agree. The signs do not matter if every result has the empty set, which is
called *even*.
"""

from contextlib import suppress

import numpy as np

from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.rewriting import as_value, locate_entries

_EVEN = 0  # No change of sign affects the entry.
_ZERO = -1  # The entry is known to be zero, and so agrees with any parity.
_ODD_FUNCTIONS = ("neg", "copy", "claim", "sin", "tan", "tanh", "sinh", "asinh", "atan", "erf")
_EVEN_FUNCTIONS = ("abs", "cos", "cosh")


class _NoParity(Exception):
    """A change of sign may do more to an entry than negate it."""


def depends_on_signs(trace: Trace) -> bool:
    """Return whether negating an eigenvector could change any of the trace's results."""
    nodes = toposort(trace.results)
    vectors = {node.parts[0] for node in nodes if node.op == "eigh"}
    if vectors.isdisjoint(nodes):
        return False
    parities: dict[Node, np.ndarray] = {}  # Nodes whose entries are all even are left out.
    last_user = {arg.node: node for node in nodes for arg in node.args}
    last_user |= {view.node: view.node for view in trace.results}
    try:
        for node in nodes:
            if node.op == "constant" or any(arg.node in parities for arg in node.args):
                found = _derive_parities(node, parities)
                if found.any():
                    parities[node.parts[0] if node.parts else node] = found.ravel()
            if node in vectors:
                parities[node] = _draw_keys(node)
            for spent in (arg.node for arg in node.args if last_user[arg.node] is node):
                parities.pop(spent, None)
        _require_even(*(_read_parities(view, parities) for view in trace.results))
    except _NoParity:
        return True
    return False


def _draw_keys(vectors: Node) -> np.ndarray:
    """Give each eigenvector a random key, which all of its entries take as their parity.

    With 62 bits, the chance that two different sets of eigenvectors share a parity is negligible.
    """
    batch, count, length = vectors.args[0].node.args[0].shape
    return np.random.default_rng(vectors.index).integers(1, 2**62, batch * count).repeat(length)


def _read_parities(view: View, parities: dict[Node, np.ndarray]) -> np.ndarray:
    if view.node not in parities:
        return np.broadcast_to(_EVEN, view.shape)
    return parities[view.node][locate_entries(view)]


def _derive_parities(node: Node, parities: dict[Node, np.ndarray]) -> np.ndarray:
    """Return the parities of the node's entries, or of a library routine's first result."""
    args = [_read_parities(arg, parities) for arg in node.args]
    match node.op:
        case "constant":
            entries = as_value(View(node, (node.size,))).tensor()
            return np.where((entries == 0).cpu().numpy(), _ZERO, _EVEN)
        case "sum":
            return _merge_along(args[0], *(d for d, step in enumerate(node.detail) if not step))
        case "product":
            return _multiply_matrices(*args)
        case "solve_triangular" | "lu_solve":  # Each solution is linear in its right-hand side.
            _require_even(*args[:-1])
            return np.broadcast_to(_merge_along(args[-1], 2).clip(_EVEN), args[-1].shape)
        case "gather" if node.args[1].is_constant:
            source = _read_parities(View(node.args[0].node, (node.args[0].node.size,)), parities)
            return source[locate_entries(node.args[0]) + _read_constant(node.args[1])]
        case "update" if all(offsets.is_constant for offsets in node.args[2:]):
            return _update(node, *args[:2])
        case "gather":  # An index that varies may reach any entry of the source.
            _require_even(parities.get(node.args[0].node, np.array(_EVEN)))
    return _apply_pointwise(node, args)


def _apply_pointwise(node: Node, args: list[np.ndarray]) -> np.ndarray:
    """Return the parities of a pointwise result.

    An operation that has no rule here needs even arguments, and then has even results.
    """
    if node.op in _ODD_FUNCTIONS and node.dtype.is_floating_point:
        return args[0]
    match node.op:
        case "mul":
            return _multiply(*args)
        case "div":
            return _multiply(args[0], args[1].clip(_EVEN))
        case "where" if node.args[0].is_constant:
            return np.where(_read_constant(node.args[0]), *args[1:])
        case "where":
            _require_even(args[0])
            return _merge(*args[1:])
        case "add" | "sub":
            return _merge(*args)
        case "eq" | "ne":  # Both sides must change sign together.
            _merge(*args)
        case op if op not in _EVEN_FUNCTIONS:
            _require_even(*args)
    return np.array(_EVEN)


def _update(node: Node, base: np.ndarray, source: np.ndarray) -> np.ndarray:
    strides, offset, adds = node.detail
    indices = locate_entries(View(node, source.shape, strides, offset))
    indices = indices + sum(map(_read_constant, node.args[2:]))
    result = base.copy()
    if not adds:
        result[indices] = _ZERO
    before = result[indices]
    np.maximum.at(result, indices, source)
    _merge(result[indices], before, source)  # Entries that meet in one place must agree.
    return result


def _multiply_matrices(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the parities of a matrix product, with a row for each of the ``vectors``.

    Both arguments have the summed dimension last.
    """
    # Mostly both factors have the same parities along the summed dimension, and those cancel.
    for shared in (np.array(_EVEN), matrices[:, :1].clip(_EVEN)):
        with suppress(_NoParity):
            rows, columns = (_merge_along(_multiply(x, shared), 2) for x in (vectors, matrices))
            return _multiply(rows, columns.swapaxes(1, 2))
    # Otherwise zeros must keep the terms apart, as those of a diagonal matrix do.
    result = np.full((len(vectors), vectors.shape[1], matrices.shape[1]), _ZERO)
    for left, right in zip(np.moveaxis(vectors, 2, 0), np.moveaxis(matrices, 2, 0), strict=True):
        rows, columns = (np.flatnonzero((x != _ZERO).any(0)) for x in (left, right))
        block = slice(None), rows[:, None], columns
        terms = _multiply(left[:, rows, None], right[:, None, columns])
        result[block] = _merge(result[block], terms)
    return result


def _multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == _ZERO) | (b == _ZERO), _ZERO, a ^ b)


def _merge(*terms: np.ndarray) -> np.ndarray:
    return _merge_along(np.stack(terms), 0)[0]


def _merge_along(terms: np.ndarray, *dims: int) -> np.ndarray:
    """Return the parity that the terms have in common along ``dims``, which keep size one.

    ``_NoParity`` is raised if two terms disagree and neither is known to be zero.
    """
    shared = terms.max(dims, keepdims=True)
    if ((terms != shared) & (terms != _ZERO)).any():
        raise _NoParity
    return shared


def _require_even(*args: np.ndarray) -> None:
    if any((arg > _EVEN).any() for arg in args):
        raise _NoParity


def _read_constant(constant: View) -> np.ndarray:
    return as_value(constant).tensor().cpu().numpy()
