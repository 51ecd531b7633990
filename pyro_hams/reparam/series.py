"""Write vertices out in the field's coordinates, and choose those coordinates for a series.

A series that is built from innovations depends on all the earlier ones, but is banded in its own
values. Each value then takes the place of an innovation that nothing else brought in. A sum of
such a series takes the place of the series in turn.

A ``Recurrence`` is the one description of such a change of coordinates. Running it gives the values
from the innovations, and solving it gives the innovations from the values.
"""

from typing import NamedTuple

import numpy as np

from pyro_hams.reparam.affine import (
    MAX_ENTRIES,
    Edges,
    Rows,
    TooLarge,
    concatenate_records,
    select_entries,
)
from pyro_hams.reparam.monomials import Monomials, number_keys, number_pairs
from pyro_hams.reparam.pivots import Pivots, Polynomials, group_pivots

_MAX_PREDICTOR_DEPTH = 12  # A longer chain of sums, each with other uses, is a recursion.
_MAX_ORDER = 4  # Of a series: how often its innovations were summed
_MAX_COUPLED = 16  # Innovations that a triangular factor mixes, at one step of a series


class Recurrence(NamedTuple):
    """For each of the ``values``, ``value = pivot * innovation + rest``."""

    values: np.ndarray
    innovations: np.ndarray
    pivots: Pivots
    monomials: np.ndarray  # Each pivot is its constant factor times this floored weight.
    rest: Edges  # Their totals are places in ``values``.
    depths: np.ndarray  # A value's rest holds only values of a lower depth.

    @property
    def edges(self) -> Edges:
        """From each value to its parts."""
        own = Edges(self.values, self.innovations, self.pivots.factor, self.monomials)
        return concatenate_records([own, self.rest._replace(total=self.values[self.rest.total])])

    def solve(self, monomials: Monomials) -> Edges:
        """Return the edges of ``innovation = (value - rest) / pivot``, the value's first."""
        places = np.arange(len(self.values))
        own = Edges(places, self.values, np.ones(len(places)), 0 * places)
        place, part, factor, monomial = concatenate_records(
            [own, self.rest._replace(factor=-self.rest.factor)]
        )
        monomial = monomials.product(monomial, self.monomials[place], divides=True)
        return Edges(self.innovations[place], part, factor / self.pivots.factor[place], monomial)


class Basis(NamedTuple):
    """``edges`` lead from every vertex down to the ``coordinates`` and the constant."""

    edges: Edges
    coordinates: np.ndarray  # Vertices, in order
    origins: np.ndarray  # For each, the field's coordinate that it is or whose place it took
    recurrences: tuple[Recurrence, ...]  # In order, they lead from the field to the coordinates.


def expand_vertices(vertices: np.ndarray, edges: Edges, monomials: Monomials) -> Edges:
    """Each of the ``vertices``, by its place in that list, as a sum of those with no edges."""
    order = np.argsort(edges.total, kind="stable")
    last = max(vertices.max(initial=0), edges.part.max(initial=0))
    counts = np.bincount(edges.total, minlength=last + 1)
    starts = counts.cumsum() - counts
    front = Edges(np.arange(len(vertices)), vertices, np.ones(len(vertices)), 0 * vertices)
    done, size, merged_at = [], 0, 2 * len(edges.total)
    while True:
        number = counts[front.part]
        done.append(select_entries(front, number == 0))
        size += len(done[-1].total)
        if not number.any():
            return _merge_duplicates(concatenate_records(done))
        if size + number.sum() > MAX_ENTRIES:
            raise TooLarge
        old, within = repeat_indices(number)
        new = order[starts[front.part[old]] + within]
        monomial = monomials.product(front.monomial[old], edges.monomial[new])
        factor = front.factor[old] * edges.factor[new]
        front = Edges(front.total[old], edges.part[new], factor, monomial)
        if len(old) > merged_at:  # Paths that part and meet again would double at each step.
            front = _merge_duplicates(front)
            merged_at = max(merged_at, 2 * len(front.total))


def repeat_indices(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count, and which of those times it is."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (counts.cumsum() - counts)[index]


def _merge_duplicates(edges: Edges) -> Edges:
    parts, monomials, features = number_pairs(edges.part, edges.monomial)
    totals, features, places = number_pairs(edges.total, features)
    merged = Edges(totals, parts[features], np.bincount(places, edges.factor), monomials[features])
    return select_entries(merged, merged.factor != 0)


def choose_basis(
    edges: Edges, depths: np.ndarray, rows: Rows, size: int, monomials: Monomials
) -> Basis:
    """For a field of ``size`` coordinates, whose quadratic form has these ``rows``."""
    is_value = np.bincount(np.r_[edges.part, np.unique(rows.left)], minlength=len(depths)) > 1
    is_in_series = depths > _MAX_PREDICTOR_DEPTH
    for _ in range(_MAX_PREDICTOR_DEPTH):  # The start of a series is shallow, but part of it.
        is_in_series[edges.part[is_in_series[edges.total]]] = True
    values = (is_value & is_in_series & (depths > 0)).nonzero()[0]
    basis = Basis(edges, np.arange(1, size + 1), np.arange(size), ())
    for _ in range(_MAX_ORDER):
        if (recurrence := _find_recurrence(basis, values, depths, rows, monomials)) is None:
            break
        basis = _substitute(basis, recurrence, monomials)
        values = np.setdiff1d(values, recurrence.values)
    return basis


def _substitute(basis: Basis, recurrence: Recurrence, monomials: Monomials) -> Basis:
    """Let each value take its innovation's place among the coordinates."""
    coordinates = basis.coordinates.copy()
    coordinates[np.searchsorted(coordinates, recurrence.innovations)] = recurrence.values
    kept = select_entries(basis.edges, ~np.isin(basis.edges.total, recurrence.values))
    return Basis(
        concatenate_records([kept, recurrence.solve(monomials)]),
        np.sort(coordinates),
        basis.origins[np.argsort(coordinates)],
        (*basis.recurrences, recurrence),
    )


def _find_recurrence(
    basis: Basis, values: np.ndarray, depths: np.ndarray, rows: Rows, monomials: Monomials
) -> Recurrence | None:
    """For those of the ``values`` that bring in a coordinate of their own."""
    while len(values):
        # Each value is read through a twin, so that the writing stops at every other.
        alias = np.arange(len(depths))
        alias[values] += len(depths)
        edges = basis.edges._replace(total=alias[basis.edges.total])
        parts = expand_vertices(alias[values], edges, monomials)
        innovations = _choose_innovations(parts, len(values), basis.coordinates)
        if (innovations >= 0).all():
            break
        values = values[innovations >= 0]
    if not len(values):
        return None
    is_pivot = parts.part == innovations[parts.total]
    terms = Polynomials(parts.total, parts.factor, parts.monomial)
    # Only the model's own coordinates have a prior. Other innovations are values of a series.
    with_prior = np.where(innovations <= len(basis.coordinates), innovations, -1)
    rows = select_entries(rows, slice(None if (with_prior > 0).any() else 0))
    precisions = _read_precisions(with_prior, edges, rows, monomials)
    pivots = group_pivots(select_entries(terms, is_pivot), *precisions, monomials.source)
    floored = monomials.add_atoms(pivots.floored.node, pivots.group)
    return Recurrence(
        values, innovations, pivots, floored, select_entries(parts, ~is_pivot), depths[values]
    )


def _choose_innovations(parts: Edges, count: int, coordinates: np.ndarray) -> np.ndarray:
    """For each value, a coordinate that no other value has that is still waiting for one; or -1."""
    value, part, _ = number_pairs(parts.total, parts.part)
    innovations, is_coordinate = np.full(count, -1), np.isin(part, coordinates)
    for _ in range(_MAX_COUPLED):
        waiting = ((innovations[value] < 0) & is_coordinate).nonzero()[0]
        alone = waiting[np.bincount(part[waiting])[part[waiting]] == 1]
        # Each round must serve a fair share: one row at a time is a dense triangle, as in ARMA.
        if len(alone) * 2 * _MAX_COUPLED < count:
            break
        innovations[value[alone]] = part[alone]
    return innovations


def _read_precisions(
    innovations: np.ndarray, edges: Edges, rows: Rows, monomials: Monomials
) -> tuple[Polynomials, np.ndarray]:
    """Return the quadratic form's diagonal at the innovations, and the row of each term."""
    count, order = len(innovations), np.argsort(innovations)
    vertices, places = number_keys(np.r_[rows.left, rows.right])
    found = expand_vertices(vertices, edges, monomials)
    found = select_entries(found, np.isin(found.part, innovations))
    found = found._replace(part=order[np.searchsorted(innovations[order], found.part)])
    left_vertex, right_vertex = places.reshape(2, -1)
    row, left = _match(left_vertex, found.total)
    pair, right = _match(
        right_vertex[row] * count + found.part[left], found.total * count + found.part
    )
    row, left, right = row[pair], select_entries(found, left[pair]), select_entries(found, right)
    monomial = monomials.product(monomials.product(left.monomial, right.monomial), rows.weight[row])
    return Polynomials(left.part, left.factor * right.factor, monomial), row


def _match(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair of places at which the two arrays hold the same key."""
    order = np.argsort(second, kind="stable")
    starts, ends = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    place, within = repeat_indices(ends - starts)
    return place, order[starts[place] + within]
