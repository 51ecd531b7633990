"""Keep the weights that a series' reparameterization divides by away from zero.

A series has the form ``value = pivot * innovation + rest``. The pivot is a function of the
hyperparameters, and may vanish or underflow. The transform uses a floored pivot in its place, in
both directions and in the Jacobian, so it is a bijection everywhere. The model keeps the true one.

The floor lies where rounding would begin to spoil the factor of the precision matrix. That is far
below any weight that the data could tell from zero, so the transform stays a good one there. This
module groups the pivots that can share a floor, and ``series_transform.py`` fits the floors.
"""

from typing import NamedTuple

import numpy as np

from pyro_hams.compiler.ir.rewriting import new_input
from pyro_hams.compiler.ir.values import Value


class Polynomials(NamedTuple):
    """Sums of monomials. Each term adds ``factor * monomial`` to the polynomial ``number``."""

    number: np.ndarray
    factor: np.ndarray
    monomial: np.ndarray


class Pivots(NamedTuple):
    """Each pivot is its ``factor`` times the weight of its ``group``.

    Pivots that differ by little more than a constant form a group, so that a series with one step
    size has one weight to floor and to divide by.
    """

    group: np.ndarray
    factor: np.ndarray
    weights: Polynomials  # These are the groups' weights as the model has them, with no floor.
    floored: Value  # This input of the graph stands for the floored weights.
    # For each pivot, this is the precision of its innovation, given all the series' values.
    precisions: Polynomials
    precision_rows: np.ndarray  # Each term is yet to be multiplied by the factor of this row.


def group_pivots(
    pivots: Polynomials, precisions: Polynomials, precision_rows: np.ndarray, position: Value
) -> Pivots:
    """Group the pivots that can share one floored weight.

    ``pivots`` must be sorted by ``number``, and have at least one term for each pivot.
    """
    _, first, lengths = np.unique(pivots.number, return_index=True, return_counts=True)
    # A floor suits only pivots of like size, so those of a group have the same binary exponent.
    exponent = np.frexp(pivots.factor[first])[1]
    precision_monomial = np.full(len(first), -1)
    np.maximum.at(precision_monomial, precisions.number, precisions.monomial)
    # A pivot that is a sum of several monomials gets a group to itself.
    alone = np.where(lengths > 1, np.arange(len(first)), -1)
    keys = np.stack([pivots.monomial[first], exponent, precision_monomial, alone], -1)
    _, representatives, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    group, factor = group.ravel(), np.ldexp(pivots.factor[first], -exponent)
    kept = np.isin(pivots.number, representatives)
    index = pivots.number[kept]
    weights = Polynomials(group[index], pivots.factor[kept] / factor[index], pivots.monomial[kept])
    floored = new_input(position.node.graph, len(representatives), position.dtype)
    return Pivots(group, factor, weights, floored, precisions, precision_rows)
