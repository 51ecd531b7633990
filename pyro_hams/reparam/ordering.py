"""Order the coordinates of a sparse symmetric matrix, so that its Cholesky factor stays sparse.

Both orderings are by minimum degree with multiple elimination, from Liu (1985), "Modification of
the minimum-degree algorithm by multiple elimination". Native code takes SuperLU's, which aims at
the least fill-in. Torch has an overhead for each level of the elimination tree, so it gets one that
accepts more fill-in for fewer levels. Coordinates with many neighbours are left to the end, where
they form a dense *corner*.
"""

from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pyro_hams.compiler import SPARSE_TERM_WORK
from pyro_hams.compiler.ir.supernodes import estimate_panel_work


class Ordering(NamedTuple):
    """The coordinates to eliminate one by one, in order, and those of the dense corner."""

    sparse: np.ndarray
    corner: np.ndarray


def order_for_least_fill(pattern: Any, is_dense: np.ndarray) -> Ordering:
    """Order a symmetric ``pattern``. ``is_dense`` marks coordinates that must be in the corner."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    is_dense = is_dense | _is_cheaper_dense(np.diff(pattern.indptr).astype(float), len(is_dense))
    sparse = np.flatnonzero(~is_dense)
    if len(sparse):
        # SciPy offers the ordering only as part of a factorization. An incomplete one that drops
        # every entry off the diagonal costs next to nothing.
        links = pattern[sparse][:, sparse].astype(bool)
        matrix = (links + len(sparse) * eye_array(len(sparse))).tocsc()
        matrix.indices, matrix.indptr = (a.astype(np.intc) for a in (matrix.indices, matrix.indptr))
        options = {"SymmetricMode": True, "DiagPivotThresh": 0, "Equil": False}
        found = spilu(matrix, np.inf, 1, "basic", "MMD_AT_PLUS_A", options=options)
        sparse = sparse[np.argsort(found.perm_c)]
    return Ordering(sparse, np.flatnonzero(is_dense))


def order_for_few_levels(pattern: Any, is_dense: np.ndarray, max_work: float) -> Ordering | None:
    """Order a symmetric ``pattern``, or return None if its factor would take over ``max_work``.

    Each round eliminates coordinates of at most the average degree, no two of them neighbours. A
    series then takes about the logarithm of its length in rounds, as in cyclic reduction.
    """
    size = len(is_dense)
    is_dense = is_dense | _is_cheaper_dense(np.diff(pattern.indptr).astype(float), size)
    lists = np.split(pattern.indices, pattern.indptr[1:-1])
    remaining = {v: {*lists[v].tolist()} - {v} for v in np.flatnonzero(~is_dense).tolist()}
    sparse, work = list[int](), 0.0
    while chosen := _choose_round(remaining, size - len(sparse)):
        work += sum(estimate_panel_work(1, len(remaining[v])).factor for v in chosen)
        if work > max_work:
            return None
        sparse += chosen
        for v in chosen:
            neighbours = remaining.pop(v)
            for other in neighbours & remaining.keys():
                remaining[other] |= neighbours
                remaining[other] -= {v, other}
    return Ordering(np.array(sparse, int), np.setdiff1d(np.arange(size), sparse))


def _choose_round(remaining: dict[int, set[int]], count: int) -> list[int]:
    """Return the coordinates to eliminate next, when ``count`` are left with the corner's."""
    degrees = sorted((len(neighbours), v) for v, neighbours in remaining.items())
    max_degree = ceil(sum(degree for degree, _ in degrees) / max(len(degrees), 1))
    chosen, touched = list[int](), set[int]()
    for degree, v in degrees:
        if degree > max_degree or _is_cheaper_dense(degree, count):
            break
        if v not in touched:
            chosen.append(v)
            touched |= remaining[v]
    return chosen


def _is_cheaper_dense(degree: Any, count: int) -> Any:
    """Return whether a coordinate that neighbours ``degree`` of ``count`` belongs in the corner.

    Eliminating it takes a sparse term for each pair of its neighbours, or else a dense
    multiplication for each pair of all the coordinates.
    """
    return SPARSE_TERM_WORK * degree**2 > count**2
