"""Order a sparse matrix for factoring, and list the arithmetic of its factor L D Lᵀ.

Each round eliminates coordinates of low degree, no two of them neighbours. That is minimum degree
with few rounds, about the logarithm of a series' length, and a round's terms can run at once.
"""

from typing import Any, NamedTuple

import numpy as np

from pyro_hams.compiler.tables import Phase, phase
from pyro_hams.conditional.series import expanded

_SMALLEST_DENSE = 40  # Below this, tables are as quick as LAPACK, and need not load it.
_DENSE_SHARE = 0.4  # A coordinate with this share of the rest for neighbours is cheaper as dense.
_LENIENCE = 1.3  # Degrees up to this times the least, plus one, fill in hardly more.


class Elimination(NamedTuple):
    """Coordinates go by their ``place``. Those beyond the last round form a dense corner."""

    place: np.ndarray
    ends: list[int]  # Of each round, after a zero
    rows: np.ndarray  # The factor's entries below the diagonal, by column and then by row
    columns: np.ndarray
    terms: int

    @property
    def sparse(self) -> int:
        return self.ends[-1]

    @property
    def dense(self) -> int:
        return len(self.place) - self.sparse

    def entry(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """For i >= j. The diagonal comes first, then the other entries, and then the corner."""
        size, sparse = len(self.place), self.sparse
        below = sparse + np.searchsorted(self.columns * size + self.rows, j * size + i)
        corner = sparse + len(self.rows) + (i - sparse) * self.dense + j - sparse
        return np.where(j >= sparse, corner, np.where(i == j, j, below))

    def factoring(self, lower: int, matrix: int, sides: np.ndarray) -> list[Phase]:
        """Fill the slots from ``lower`` with L, leave D on the diagonal of ``matrix``, and solve.

        ``sides`` holds the first slot of each right-hand side.
        """
        first = np.searchsorted(self.columns, self.columns)
        own, within = expanded(np.arange(len(first)) - first + 1)
        other = first[own] + within
        targets = matrix + self.entry(self.rows[own], self.rows[other])
        phases, sides = [], sides[:, None]
        for entries in self._rounds():
            i, j, chosen = self.rows[entries], self.columns[entries], np.r_[entries]
            pairs = slice(*np.searchsorted(own, [entries.start, entries.stop]))
            phases += [
                phase(lower + chosen, 1.0, matrix + self.sparse + chosen, matrix + j, divides=True),
                phase(
                    targets[pairs], -1.0, lower + own[pairs], matrix + self.sparse + other[pairs]
                ),
                phase(sides + i, -1.0, lower + chosen, sides + j),
            ]
        return phases

    def substitution(self, lower: int, vector: int) -> list[Phase]:
        """Multiply the slots from ``vector`` by L⁻ᵀ."""
        return [
            phase(vector + self.columns[each], -1.0, lower + np.r_[each], vector + self.rows[each])
            for each in reversed(self._rounds())
        ]

    def _rounds(self) -> list[slice]:
        bounds = np.searchsorted(self.columns, self.ends).tolist()
        return [slice(a, b) for a, b in zip(bounds, bounds[1:], strict=False) if b > a]


def eliminate(pattern: Any, is_dense: np.ndarray, most_terms: float) -> Elimination | None:
    """For a symmetric sparse matrix with a full diagonal. None if it takes too many terms."""
    size = len(is_dense)
    graph, left = pattern.astype(bool).tocsr(), np.arange(size)
    tiebreak = np.random.default_rng(0).permutation(size)
    order, ends, rows, columns, terms = [], [0], [left[:0]], [left[:0]], 0
    while not is_dense[left].all():
        degree = np.where(is_dense[left], size, np.diff(graph.indptr) - 1).astype(np.int64)
        least = degree.min()
        if len(left) >= _SMALLEST_DENSE and least > _DENSE_SHARE * len(left):
            break
        rank = degree * size + tiebreak[left]
        is_open, chosen = (degree <= _LENIENCE * least + 1) & ~is_dense[left], degree < 0
        while is_open.any():
            ranks = np.where(is_open, rank, size * (size + 1))[graph.indices]
            chosen |= is_open & (rank == np.minimum.reduceat(ranks, graph.indptr[:-1]))
            is_open &= ~np.logical_or.reduceat(chosen[graph.indices], graph.indptr[:-1])
        terms += int((degree[chosen] * (degree[chosen] + 7) // 2).sum())
        if terms > most_terms:
            return None
        neighbours = graph[chosen][:, ~chosen]
        order.append(left[chosen])
        left = left[~chosen]
        rows.append(left[neighbours.indices])
        columns.append(np.repeat(order[-1], np.diff(neighbours.indptr)))
        ends.append(size - len(left))
        graph = (graph[~chosen][:, ~chosen] + neighbours.T @ neighbours).tocsr()
    place = np.argsort(np.concatenate([*order, left]))
    keys = np.sort(place[np.concatenate(columns)] * size + place[np.concatenate(rows)])
    return Elimination(place, ends, keys % size, keys // size, terms)
