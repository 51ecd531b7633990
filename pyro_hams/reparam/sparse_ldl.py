"""Order a sparse symmetric matrix for factoring, and list the arithmetic of its factor L D Lᵀ.

The ordering is by minimum degree with multiple elimination, as in Liu (1985), "Modification of the
minimum-degree algorithm by multiple elimination". Each round eliminates coordinates of the least
degree, no two of them neighbours, so that the terms of a round can run at once. Coordinates with
many neighbours are left to the end, where they form a dense *corner* for LAPACK.
"""

from heapq import heappop, heappush
from itertools import chain
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pyro_hams import thresholds
from pyro_hams.compiler import SPARSE_TERM_WORK
from pyro_hams.compiler.ir.sparse_program import Phase, make_phase, merge_phases
from pyro_hams.reparam.series import repeat_indices


class Elimination(NamedTuple):
    """A symbolic factorization: an order of elimination, and the nonzeros of L in that order.

    ``place`` gives each coordinate's index in the order, and the other fields use those indices.
    The first ``sparse`` coordinates are eliminated in rounds, and the last ``dense`` form the
    corner.
    """

    place: np.ndarray
    rounds: np.ndarray  # This gives the round in which each sparse coordinate is eliminated.
    # These locate the entries of L below the diagonal, sorted by column and then by row.
    rows: np.ndarray
    columns: np.ndarray
    num_terms: int

    @property
    def sparse(self) -> int:
        return len(self.rounds)

    @property
    def dense(self) -> int:
        return len(self.place) - self.sparse

    def locate_entry(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return where the matrix's entry (i, j) is stored, for i >= j.

        The sparse part's diagonal comes first, then its other entries, and then the corner.
        """
        size, sparse = len(self.place), self.sparse
        below = sparse + np.searchsorted(self.columns * size + self.rows, j * size + i)
        corner = sparse + len(self.rows) + (i - sparse) * self.dense + j - sparse
        return np.where(j >= sparse, corner, np.where(i == j, j, below))

    def build_factorization(self, lower: int, matrix: int, sides: np.ndarray) -> Phase:
        """Return a phase that factors the matrix and does the forward substitutions.

        Each argument gives a first slot: ``lower`` that of L, ``matrix`` that of the matrix, and
        ``sides`` that of each right-hand side. The phase leaves D on the matrix's diagonal, and the
        Schur complement in its corner.
        """
        i, j, entries = self.rows, self.columns, np.arange(len(self.rows))
        first, below, turns = np.searchsorted(j, j), matrix + self.sparse, 2 * self.rounds[j]
        # Each pair of entries in a column of L updates one entry of the matrix.
        own, within = repeat_indices(entries - first + 1)
        other, sides = first[own] + within, sides[:, None]
        targets = matrix + self.locate_entry(i[own], i[other])
        return merge_phases(
            make_phase(
                lower + entries, 1.0, below + entries, matrix + j, divides=True, levels=turns
            ),
            make_phase(targets, -1.0, lower + own, below + other, levels=turns[own] + 1),
            make_phase(sides + i, -1.0, lower + entries, sides + j, levels=turns + 1),
        )

    def build_substitution(self, lower: int, vector: int) -> Phase:
        """Return a phase that multiplies the slots from ``vector`` on by L⁻ᵀ."""
        entries, turns = lower + np.arange(len(self.rows)), -self.rounds[self.columns]
        return make_phase(vector + self.columns, -1.0, entries, vector + self.rows, levels=turns)


def eliminate(
    pattern: Any, is_dense: np.ndarray, max_terms: float, is_native: bool
) -> Elimination | None:
    """Order a symmetric sparsity ``pattern``, or return None if it needs over ``max_terms``.

    ``is_dense`` marks coordinates that must go into the dense corner.
    """
    size, pattern = len(is_dense), pattern.tocsr()
    is_full = _is_cheaper_dense(np.diff(pattern.indptr).astype(float), size)
    is_dense = is_dense | (is_full & (is_full.sum() >= thresholds.MIN_DENSE_CORNER_SIZE))
    lists = np.split(pattern.indices, pattern.indptr[1:-1])
    remaining = {v: {*lists[v].tolist()} - {v} for v in (~is_dense).nonzero()[0].tolist()}
    # A sorted list is a valid heap.
    queue = sorted((len(neighbours), v) for v, neighbours in remaining.items())
    columns, rounds, num_terms = dict[int, set[int]](), list[int](), 0
    while remaining:
        touched, min_degree, count = set[int](), None, size - len(columns)
        # The torch back end has an overhead for each round, so there a round tries every coordinate
        # of at most the average degree. A series then takes about the logarithm of its length in
        # rounds, for two or three times the terms.
        max_degree = 0 if is_native else ceil(sum(map(len, remaining.values())) / len(remaining))
        number = rounds[-1] + 1 if rounds else 0
        while queue and (min_degree is None or queue[0][0] <= max(min_degree, max_degree)):
            degree, v = heappop(queue)
            if v in touched or v not in remaining or degree != len(remaining[v]):
                # The heap keeps stale entries, and a neighbour of this round's choices must wait.
                continue
            if count >= thresholds.MIN_DENSE_CORNER_SIZE and _is_cheaper_dense(degree, count):
                continue
            min_degree = degree if min_degree is None else min_degree
            if (num_terms := num_terms + degree * (degree + 7) // 2) > max_terms:
                return None
            columns[v] = neighbours = remaining.pop(v)
            rounds.append(number)
            touched |= neighbours
            for other in neighbours & remaining.keys():
                remaining[other] |= neighbours
                remaining[other] -= {v, other}
        if min_degree is None:
            break
        for v in touched & remaining.keys():
            heappush(queue, (len(remaining[v]), v))
    place = np.argsort([*columns, *(v for v in range(size) if v not in columns)])
    rows = place[np.fromiter(chain(*columns.values()), int)]
    keys = np.sort(repeat_indices(np.fromiter(map(len, columns.values()), int))[0] * size + rows)
    return Elimination(place, np.array(rounds, int), keys % size, keys // size, num_terms)


def _is_cheaper_dense(degree: Any, count: int) -> Any:
    """Return whether a coordinate that neighbours ``degree`` of ``count`` belongs in the corner.

    Eliminating it takes a sparse term for each pair of its neighbours, or else a dense
    multiplication for each pair of all the coordinates.
    """
    return SPARSE_TERM_WORK * degree**2 > count**2
