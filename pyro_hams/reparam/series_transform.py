"""The graphs that relate a latent field's innovations to the values of its series.

The floors of the pivots (see ``pivots.py``) are fitted here, to the spread of those values.
"""

from collections.abc import Mapping
from itertools import chain, islice, pairwise
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler.ir.graph import Node
from pyro_hams.compiler.ir.rewriting import constant, evaluate_rows, gather, scatter_add
from pyro_hams.compiler.ir.sparse_program import ONE, SparseProgram, concatenate, make_phase
from pyro_hams.compiler.ir.values import Value
from pyro_hams.reparam.affine import concatenate_records
from pyro_hams.reparam.monomials import Monomials, number_pairs
from pyro_hams.reparam.pivots import Pivots
from pyro_hams.reparam.quadratic_form import QuadraticForm
from pyro_hams.reparam.series import Recurrence


class SeriesWeights(NamedTuple):
    """The weights of all series at one value of the hyperparameters."""

    floored: dict[Node, Value]  # Each key is the graph input that stands for those weights.
    # For each recurrence, this has the mean precision of the innovations in each group.
    precisions: list[Value]


class _Floors(NamedTuple):
    """The square of each group's floor is ``per_precision * precision + fixed``."""

    per_precision: np.ndarray
    fixed: np.ndarray


class SeriesTransform:
    """The part of a latent field's transform that lies between innovations and series values.

    For a field without a series, it is the identity. For each recurrence in turn, the parameters
    are the coefficients of its precisions, and then the two parts of its ``_Floors``.
    """

    def __init__(self, form: QuadraticForm) -> None:
        self._form, self._recurrences = form, form.basis.recurrences
        self._programs = [_WeightProgram(r.pivots, form.monomials) for r in self._recurrences]
        sizes = [(p.num_coefficients, *[p.pivots.floored.size] * 2) for p in self._programs]
        self._bounds = np.cumsum([0, *chain(*sizes)]).tolist()
        self.num_parameters = self._bounds[-1]

    def fit(self, row_factors: np.ndarray, points: Tensor) -> np.ndarray:
        """Return the parameters, given the quadratic form's factors and typical positions."""
        if not self._recurrences:
            return np.zeros(0)
        coefficients = [program.fit(row_factors) for program in self._programs]

        def join(floors: list[_Floors]) -> np.ndarray:
            pairs = zip(coefficients, floors, strict=True)
            return np.concatenate([part for own, both in pairs for part in (own, *both)])

        # The first floors are zero, so that the model's own weights can be measured.
        zeros = [_Floors(*np.zeros((2, r.pivots.floored.size))) for r in self._recurrences]
        return join(self._fit_floors(points, join(zeros)))

    def floor_weights(self, position: Value, parameters: Value) -> SeriesWeights:
        """Compute the floored weights at a position whose latent field has been set to zero."""
        found = SeriesWeights({}, [])
        parts = (parameters.slice(0, *span) for span in pairwise(self._bounds))
        for program in self._programs:
            coefficients, slope, fixed = islice(parts, 3)
            weights, precisions = program.evaluate(position, found.floored, coefficients)
            if len(program.varying) > 1:
                slope = slope + _find_relative_floor(weights, precisions, program.varying)
            floor = (precisions * slope + fixed + torch.finfo(position.dtype).tiny).apply("sqrt")
            size = abs(weights).maximum(floor)
            found.floored[program.pivots.floored.node] = (weights < 0).where(-size, size)
            found.precisions.append(precisions)
        return found

    def evaluate_monomials(
        self, points: Tensor, parameters: np.ndarray, *wanted: np.ndarray
    ) -> np.ndarray:
        """Return a row of all the monomials at each point. Only the ``wanted`` ones are valid."""
        program = self._form.monomials.build_program(*wanted)

        def compute(position: Value) -> Value:
            numbers = constant(position.node.graph, parameters, position.dtype)
            atoms = program.read_atoms(position, self.floor_weights(position, numbers).floored)
            return SparseProgram(program.size, program.phases)(atoms)

        return evaluate_rows(compute, points)[:, program.slots]

    def compute_log_det(self, weights: SeriesWeights, like: Value) -> Value:
        """Return the log determinant of the map from the values to the innovations."""
        total = like.full(0)
        for pivots in (recurrence.pivots for recurrence in self._recurrences):
            counts = constant(like.node.graph, np.bincount(pivots.group), like.dtype)
            logs = abs(weights.floored[pivots.floored.node]).apply("log")
            total = total - (logs * counts).reduce("sum") - float(np.log(abs(pivots.factor)).sum())
        return total

    def find_innovation_scales(self, weights: SeriesWeights) -> Value:
        """Return one over the standard deviation of each innovation of the first series."""
        return gather(weights.precisions[0].apply("sqrt"), self._recurrences[0].pivots.group)

    def run_recurrences(self, blanked: Value, weights: SeriesWeights, field: Value) -> Value:
        """Return the coordinates of the basis, given the model's own."""
        if not self._recurrences:
            return field
        edges = concatenate_records([recurrence.edges for recurrence in self._recurrences])
        program = self._form.monomials.build_program(edges.monomial)
        inputs = SparseProgram(program.size, program.phases)(
            program.read_atoms(blanked, weights.floored)
        )
        values = np.concatenate([recurrence.values for recurrence in self._recurrences])
        # Any other vertex is an empty sum, and reads the last slot, which stays zero.
        size = program.size + field.size + len(values)
        slots = np.full(1 + max(edges.total.max(), edges.part.max()), size)
        slots[0] = ONE
        slots[np.r_[1 : field.size + 1, values]] = np.arange(program.size, size)
        phases = []
        for recurrence in self._recurrences:
            total, part, factor, monomial = recurrence.edges
            turns = recurrence.depths[np.searchsorted(recurrence.values, total)]
            phases.append(
                make_phase(slots[total], factor, program.slots[monomial], slots[part], levels=turns)
            )
        results = SparseProgram(size + 1, phases)(concatenate([inputs, field]))
        return gather(results, slots[self._form.basis.coordinates])

    def _is_link(self, recurrence: Recurrence) -> np.ndarray:
        """Return which innovations are the values of an earlier series."""
        return recurrence.innovations > len(self._form.field)

    def _fit_floors(self, points: Tensor, unfloored: np.ndarray) -> list[_Floors]:
        """Fit the floors, working back from the last series, whose values are the ones factored."""
        coordinates, floors = self._form.basis.coordinates, []
        is_value = coordinates > len(self._form.field)
        values = evaluate_rows(self._form.values.at, points)[:, 1:][:, is_value]
        steps = np.zeros(1 + max(recurrence.values.max() for recurrence in self._recurrences))
        steps[coordinates[is_value]] = find_smallest_steps(values)
        # A pivot that links two series has no prior to give it a scale, so its floor is a fraction
        # of the largest such pivot. The factor loses a step of √ε times the others. This floor lies
        # halfway to that in logarithm, since the step that it multiplies may be small as well.
        link_floor = np.sqrt(np.sqrt(np.finfo(values.dtype).eps))
        for recurrence in reversed(self._recurrences):
            pivots, is_link = recurrence.pivots, self._is_link(recurrence)
            largest = self._find_largest(pivots, is_link, points, unfloored)
            steps[recurrence.innovations] = steps[recurrence.values] / largest
            # An innovation with the precision P moves its value by about pivot / sqrt(P).
            wanted = steps[recurrence.values], is_link * link_floor * largest
            floors.append(_Floors(*(_average(pivots, (w / pivots.factor) ** 2) for w in wanted)))
        return floors[::-1]

    def _find_largest(
        self, pivots: Pivots, among: np.ndarray, points: Tensor, parameters: np.ndarray
    ) -> float:
        """Return the size of the largest of these pivots at any point, or one if all are zero."""
        if not among.any():
            return 1.0

        def compute_weights(at: Value) -> Value:
            numbers = constant(at.node.graph, parameters, at.dtype)
            return self.floor_weights(at, numbers).floored[pivots.floored.node]

        weights = evaluate_rows(compute_weights, points)
        sizes = abs(weights[:, pivots.group] * pivots.factor)[:, among]
        # A pivot that vanished has the floor √tiny, and lies far below this bound.
        sizes = sizes[np.isfinite(sizes) & (sizes > np.finfo(sizes.dtype).tiny ** 0.25)]
        return float(sizes.max()) if len(sizes) else 1.0


class _WeightProgram:
    """A sparse program for each group's unfloored weight and its innovations' mean precision."""

    def __init__(self, pivots: Pivots, monomials: Monomials) -> None:
        self.pivots, weights = pivots, pivots.weights
        pivot, _, monomial = pivots.precisions
        # A group's precision has one term for each distinct monomial among its pivots.
        self._groups, self._powers, self._terms = number_pairs(pivots.group[pivot], monomial)
        self.num_coefficients = len(self._groups)
        # These are the groups whose steps follow the hyperparameters.
        self.varying = np.union1d(
            weights.number[weights.monomial != 0], self._groups[self._powers != 0]
        )
        self._program = program = monomials.build_program(weights.monomial, self._powers)
        sums = make_phase(
            program.size + weights.number, weights.factor, program.slots[weights.monomial], ONE
        )
        size = program.size + pivots.floored.size
        self._sparse_program = SparseProgram(size, [*program.phases, sums])

    def fit(self, row_factors: np.ndarray) -> np.ndarray:
        """Return the coefficients of the precisions, given the quadratic form's factors."""
        factors = self.pivots.precisions.factor * row_factors[self.pivots.precision_rows]
        return np.bincount(self._terms, factors) / np.bincount(self.pivots.group)[self._groups]

    def evaluate(
        self, position: Value, floored: Mapping[Node, Value], coefficients: Value
    ) -> tuple[Value, Value]:
        """Return the weights and precisions, given the ``floored`` weights of earlier series."""
        slots = self._sparse_program(self._program.read_atoms(position, floored))
        weights = slots.slice(0, self._program.size, None)
        terms = coefficients * gather(slots, self._program.slots[self._powers])
        return weights, abs(scatter_add(weights.full(0, weights.shape), self._groups, terms))


def _find_relative_floor(weights: Value, precisions: Value, groups: np.ndarray) -> Value:
    """Return the square of the smallest step that leaves the largest one of these groups intact.

    The fitted floors know only the sizes that steps had at some points. This one holds at any.
    """
    weights, precisions = gather(weights, groups), gather(precisions, groups)
    squares = weights * weights / (precisions > 0).where(precisions, inf)
    inflation = thresholds.ACCUMULATED_ROUNDING_ERRORS * torch.finfo(weights.dtype).eps
    return squares.reduce("amax") * (inflation / thresholds.NEGLIGIBLE_SPREAD_FRACTION)


def find_smallest_steps(values: np.ndarray) -> np.ndarray:
    """Return how small each step of a series may be, from its values at some typical points.

    A step s puts 1/s² on the precision's diagonal. The transform inflates that diagonal to keep it
    positive definite, which acts like a weak observation that each value is zero. All those
    observations together must neither narrow the series nor pull it far.
    """
    values, epsilon = np.nan_to_num(values, posinf=0, neginf=0), np.finfo(values.dtype).eps
    size = abs(values).mean(0)
    # Before warm-up the points are all the same. Any floor then serves to keep the map finite.
    spread = np.maximum(values.std(0), np.sqrt(epsilon) * size)
    squares = spread * (spread / thresholds.NEGLIGIBLE_SPREAD_FRACTION + size)
    # A value that was zero at every point may move at others, and then as the rest do.
    squares[squares == 0] = np.median(squares[squares > 0]) if squares.any() else 1
    return np.sqrt(thresholds.ACCUMULATED_ROUNDING_ERRORS * epsilon * len(squares) * squares)


def _average(pivots: Pivots, numbers: np.ndarray) -> np.ndarray:
    """Return the mean of ``numbers``, which has one for each pivot, within each group."""
    return np.bincount(pivots.group, numbers) / np.bincount(pivots.group)
