"""Choose coordinates for a latent field in which the precision matrix of a series is sparse.

In a series that is built from innovations, such as a ``cumsum``, each value depends on all the
earlier innovations, so the likelihood makes their precision matrix dense. In terms of the values
the matrix is banded. This module finds the long chains of sums among the vertices of ``affine.py``,
and lets each value replace an innovation that no other value brings in. If a series is summed
again, as the slope of a trend is, the values of the sum replace those of the series in turn.

A ``Recurrence`` is the one description of such a change of coordinates. Running it gives the values
from the innovations, and solving it gives the innovations from the values.
"""

from typing import NamedTuple

import numpy as np

from pyro_hams import thresholds
from pyro_hams.compiler.ir.supernodes import list_ranges
from pyro_hams.reparam.affine import (
    Edges,
    Rows,
    TooLarge,
    concatenate_records,
    select_entries,
)
from pyro_hams.reparam.monomials import Monomials, number_keys, number_pairs
from pyro_hams.reparam.pivots import Pivots, Polynomials, group_pivots


class Recurrence(NamedTuple):
    """For each of the ``values``, ``value = pivot * innovation + rest``.

    Both ``values`` and ``innovations`` are vertices.
    """

    values: np.ndarray
    innovations: np.ndarray
    pivots: Pivots
    monomials: np.ndarray  # Each pivot is its constant factor times this floored weight.
    rest: Edges  # Their totals are places in ``values``.
    depths: np.ndarray  # A value's rest holds only values of a lower depth.

    @property
    def edges(self) -> Edges:
        """The edges from each value to its innovation and to the terms of its rest."""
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
    """The coordinates in which a latent field's precision matrix is factored.

    ``edges`` lead from every vertex down to the ``coordinates`` and the constant.
    """

    edges: Edges
    coordinates: np.ndarray  # These are vertices, in increasing order.
    # For each coordinate, this gives the field's coordinate that it is, or that it replaced.
    origins: np.ndarray
    recurrences: tuple[Recurrence, ...]  # In order, they lead from the field to the coordinates.


def expand_vertices(vertices: np.ndarray, edges: Edges, monomials: Monomials) -> Edges:
    """Write each of the ``vertices`` as a sum of leaves, which are the vertices without edges.

    In the result, ``total`` is an index into ``vertices``. Raise ``TooLarge`` if there are too many
    terms.
    """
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
        if size + number.sum() > thresholds.MAX_QUADRATIC_FORM_ENTRIES:
            raise TooLarge
        old, within = list_ranges(number)
        new = order[starts[front.part[old]] + within]
        monomial = monomials.product(front.monomial[old], edges.monomial[new])
        factor = front.factor[old] * edges.factor[new]
        front = Edges(front.total[old], edges.part[new], factor, monomial)
        # Unless they are merged, paths that split and rejoin double the number of terms at each
        # step.
        if len(old) > merged_at:
            front = _merge_duplicates(front)
            merged_at = max(merged_at, 2 * len(front.total))


def _merge_duplicates(edges: Edges) -> Edges:
    """Add up the edges that differ only in their factor, and drop those that cancel."""
    parts, monomials, features = number_pairs(edges.part, edges.monomial)
    totals, features, places = number_pairs(edges.total, features)
    merged = Edges(totals, parts[features], np.bincount(places, edges.factor), monomials[features])
    return select_entries(merged, merged.factor != 0)


def choose_basis(
    edges: Edges, depths: np.ndarray, rows: Rows, size: int, monomials: Monomials
) -> Basis:
    """Choose the basis for a field of ``size`` coordinates, whose quadratic form has these rows."""
    # A vertex with a single use is only a partial sum, and cannot be a value of a series.
    is_value = np.bincount(np.r_[edges.part, np.unique(rows.left)], minlength=len(depths)) > 1
    # A short chain of sums is a linear predictor. The start of a series is as shallow as that, but
    # is part of the series.
    is_in_series = depths > thresholds.MAX_EFFECTS_PER_GROUP
    for _ in range(thresholds.MAX_EFFECTS_PER_GROUP):
        is_in_series[edges.part[is_in_series[edges.total]]] = True
    values = (is_value & is_in_series & (depths > 0)).nonzero()[0]
    basis = Basis(edges, np.arange(1, size + 1), np.arange(size), ())
    for _ in range(thresholds.MAX_SERIES_ORDER):
        if not (recurrence := _find_recurrence(basis, values, depths, rows, monomials)):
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
    """Return the recurrence of those ``values`` that have an innovation, or None if none has."""
    while len(values):
        # Each value's edges move to an alias. The values themselves are then leaves, so the
        # expansion of one value stops where it meets another.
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
    """Return the innovation of each value, or -1 if it has none.

    A value gets a coordinate that occurs in no other value that still lacks an innovation.
    Repeating this for several rounds unwinds a small triangular factor.
    """
    value, part, _ = number_pairs(parts.total, parts.part)
    innovations, is_coordinate = np.full(count, -1), np.isin(part, coordinates)
    while True:
        waiting = ((innovations[value] < 0) & is_coordinate).nonzero()[0]
        alone = waiting[np.bincount(part[waiting])[part[waiting]] == 1]
        # Each round may widen the innovations' rows by one value, so it must serve enough values to
        # finish before those rows are wide. If only one is served at a time, the dependence is a
        # dense triangle, as in an ARMA model, and the values would be no sparser.
        if len(alone) * thresholds.MAX_SPARSE_ROW_WIDTH < count:
            return innovations
        innovations[value[alone]] = part[alone]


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
    place, within = list_ranges(ends - starts)
    return place, order[starts[place] + within]
