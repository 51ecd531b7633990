"""Write vertices out in the field's coordinates, and choose those coordinates for a series.

A series that is built from innovations depends on all the earlier ones, but is banded in its own
values. Each value then takes the place of an innovation that nothing else brought in. A sum of
such a series takes the place of the series in turn.
"""

from typing import NamedTuple

import numpy as np

from pyro_hams.conditional.affine import MOST_ENTRIES, Edges, TooLarge, chosen, concatenated
from pyro_hams.conditional.monomials import Monomials, numbered_pairs

_DEEPEST_PREDICTOR = 12  # A longer chain of sums, each with other uses, is a recursion.
_HIGHEST_ORDER = 4  # Of a series: how often its innovations were summed
_MOST_COUPLED = 16  # Innovations that a triangular factor mixes, at one step of a series


class Basis(NamedTuple):
    """``edges`` lead from every vertex down to the ``coordinates`` and the constant."""

    edges: Edges
    coordinates: np.ndarray  # Vertices, in order
    origins: np.ndarray  # For each, the field's coordinate that it is or whose place it took
    stretches: np.ndarray  # Monomials, whose product is the change's determinant but for a number
    log_constant: float  # That number's logarithm


def written_out(vertices: np.ndarray, edges: Edges, monomials: Monomials) -> Edges:
    """Each of the ``vertices``, by its place in that list, as a sum of those with no edges."""
    order = np.argsort(edges.total, kind="stable")
    counts = np.bincount(edges.total, minlength=vertices.max(initial=0) + 1)
    counts = np.r_[counts, np.zeros(max(edges.part.max(initial=0) + 1 - len(counts), 0), int)]
    starts = counts.cumsum() - counts
    front = Edges(np.arange(len(vertices)), vertices, np.ones(len(vertices)), 0 * vertices)
    done, size, merged_at = [], 0, 2 * len(edges.total)
    while True:
        number = counts[front.part]
        done.append(chosen(front, number == 0))
        size += len(done[-1].total)
        if not number.any():
            return _merged(concatenated(done))
        if size + number.sum() > MOST_ENTRIES:
            raise TooLarge
        old, within = expanded(number)
        new = order[starts[front.part[old]] + within]
        monomial = monomials.product(front.monomial[old], edges.monomial[new])
        front = Edges(
            front.total[old], edges.part[new], front.factor[old] * edges.factor[new], monomial
        )
        if len(old) > merged_at:  # Paths that part and meet again would double at each step.
            front = _merged(front)
            merged_at = max(merged_at, 2 * len(front.total))


def expanded(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count, and which of those times it is."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (counts.cumsum() - counts)[index]


def _merged(edges: Edges) -> Edges:
    parts, monomials, features = numbered_pairs(edges.part, edges.monomial)
    totals, features, places = numbered_pairs(edges.total, features)
    merged = Edges(totals, parts[features], np.bincount(places, edges.factor), monomials[features])
    return chosen(merged, merged.factor != 0)


def basis_for(
    edges: Edges, depths: np.ndarray, used: np.ndarray, size: int, monomials: Monomials
) -> Basis:
    """For a field of ``size`` coordinates, whose terms have the vertices ``used``."""
    is_value = np.bincount(np.r_[edges.part, np.unique(used)], minlength=len(depths)) > 1
    is_in_series = depths > _DEEPEST_PREDICTOR
    for _ in range(_DEEPEST_PREDICTOR):  # The start of a series is shallow, but part of it.
        is_in_series[edges.part[is_in_series[edges.total]]] = True
    values = (is_value & is_in_series & (depths > 0)).nonzero()[0]
    basis = Basis(edges, np.arange(1, size + 1), np.arange(size), np.zeros(0, int), 0.0)
    for _ in range(_HIGHEST_ORDER):
        before, basis = basis, _exchanged(basis, values, len(depths), monomials)
        if basis is before:
            break
        values = np.setdiff1d(values, basis.coordinates)
    return basis


def _exchanged(basis: Basis, values: np.ndarray, count: int, monomials: Monomials) -> Basis:
    """With those of the ``values`` as coordinates that can be. There are ``count`` vertices."""
    edges = basis.edges
    while len(values):
        # Each value is read through a twin, so that the writing stops at every other.
        twin = np.arange(count)
        twin[values] += count
        rows = written_out(twin[values], edges._replace(total=twin[edges.total]), monomials)
        pivots = _pivots(rows, len(values), np.isin(rows.part, basis.coordinates))
        if (pivots >= 0).all():
            break
        values = values[pivots >= 0]
    if not len(values):
        return basis

    # value = pivot * innovation + rest, so innovation = (value - rest) / pivot.
    is_pivot = np.isin(np.arange(len(rows.total)), pivots)
    signed = rows._replace(
        part=np.where(is_pivot, values[rows.total], rows.part),
        factor=np.where(is_pivot, 1, -rows.factor),
        monomial=np.where(is_pivot, 0, rows.monomial),
    )
    pivot = chosen(rows, pivots[rows.total])
    monomial = monomials.product(signed.monomial, pivot.monomial, divides=True)
    solved = Edges(pivot.part, signed.part, signed.factor / pivot.factor, monomial)
    coordinates = basis.coordinates.copy()
    coordinates[np.searchsorted(coordinates, rows.part[pivots])] = values
    return Basis(
        concatenated([chosen(edges, ~np.isin(edges.total, values)), solved]),
        np.sort(coordinates),
        basis.origins[np.argsort(coordinates)],
        np.r_[basis.stretches, monomial[is_pivot]],
        basis.log_constant + float(np.log(abs(solved.factor[is_pivot])).sum()),
    )


def _pivots(rows: Edges, count: int, is_coordinate: np.ndarray) -> np.ndarray:
    """For each row, an entry whose coordinate no row has that is still waiting for one; or -1."""
    pivots = np.full(count, -1)
    for _ in range(_MOST_COUPLED):
        waiting = ((pivots[rows.total] < 0) & is_coordinate).nonzero()[0]
        alone = waiting[np.bincount(rows.part[waiting])[rows.part[waiting]] == 1]
        # Each round must serve a fair share: one row at a time is a dense triangle, as in ARMA.
        if len(alone) * 2 * _MOST_COUPLED < count:
            break
        pivots[rows.total[alone]] = alone
    return pivots
