"""Build the transform x = m(θ) + L(θ)⁻ᵀ z of one latent field, and its inverse, as graphs.

m and L Lᵀ are the mean and the precision of the field's quadratic form, given the hyperparameters
θ. They are computed from a position in which the field is *blanked*, or set to zero. So they cannot
depend on the field, and the transform is a bijection with a triangular Jacobian however well the
form was fitted. ``factorize`` does all the work that depends on θ alone, and ``apply`` the rest.

L is a product of a sparse Cholesky factor, and one factor (I + v vᵀ)^(1/2) for each rank-one
update. ``factor_plan.py`` chooses that structure. A vector is *whitened* here once it has been
multiplied by the inverse of the factors that come before it. ``heavy_tails.py`` first stretches
some entries of z.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler.ir import sparse_cholesky
from pyro_hams.compiler.ir.rewriting import constant, gather, scatter_add
from pyro_hams.compiler.ir.sparse_program import SparseProgram, concatenate, scatter
from pyro_hams.compiler.ir.values import Value
from pyro_hams.reparam.assembly import Assembly
from pyro_hams.reparam.heavy_tails import HeavyTails
from pyro_hams.reparam.series_transform import SeriesTransform, SeriesWeights
from pyro_hams.reparam.stages import Stage
from pyro_hams.reparam.tail_transforms import ScaleTransform


class FieldFactor(NamedTuple):
    """The transform's numbers at one value of θ. Vectors are in the order of elimination."""

    lower: Value
    updates: list[tuple[Value, Value]]  # Each pair is a whitened wide row v, and √(1 + v·v).
    mean: Value  # This is the whitened mean, Lᵀ m.
    log_det: Value
    # A coordinate times this is its rounding error, in conditional standard deviations.
    error_scales: Value
    # For a field with a series, these are the weights that turn its values into the model's
    # coordinates, and the reciprocal standard deviations of the first series' innovations.
    series: tuple[Value, ...]


class FieldTransform:
    """The ``FactoredTransform`` of one latent field.

    Its parameters are those of the series, of the heavy tails and of the assembly. ``rounding`` is
    the epsilon of the model's dtype.
    """

    def __init__(self, stage: Stage, rounding: float) -> None:
        plan, is_mapped = stage.plan, stage.is_mapped
        form, (place, self._pattern) = plan.form, plan.elimination
        self._form, self._is_mapped, self._rounding = form, is_mapped, rounding
        self.is_field = np.isin(np.arange(len(is_mapped)), form.field)
        self.work, self.factor_work, self.apply_work = plan.work, plan.factor_work, plan.apply_work
        self._order = np.argsort(place)
        self._place = np.r_[place, len(place)]  # The constant comes last.
        used = form.powers, plan.powers, form.rows.weight[plan.wide]
        self._monomials = form.monomials.build_program(*used)
        self._monomial_program = SparseProgram(self._monomials.size, self._monomials.phases)
        self._assembly = Assembly(plan, self._monomials.slots)
        self._series = SeriesTransform(form)
        self._to_model = form.vertices[: len(place)].tocoo()
        self._tails = HeavyTails(form, stage.heavy_tailed)
        self._first_coefficient = self._series.num_parameters + self._tails.num_parameters
        self.num_parameters = self._first_coefficient + self._assembly.num_parameters

    @property
    def num_levels(self) -> int:
        return int(self._pattern.levels.max())

    def fit(self, pairs: Tensor, scale_transform: ScaleTransform | None) -> np.ndarray:
        factors, points = self._form.compute_factors(pairs), pairs.flatten(0, 1)
        of_series = self._series.fit(factors, points)
        evaluate = partial(self._series.evaluate_monomials, points, of_series)
        of_tails = self._tails.fit(factors, evaluate)
        return np.r_[of_series, of_tails, self._assembly.fit(factors, points, evaluate)]

    def forward(self, position: Value, parameters: Value) -> tuple[Value, Value, Value]:
        return self.apply(self.factorize(position, parameters), position, parameters)

    def factorize(self, position: Value, parameters: Value) -> FieldFactor:
        """Assemble and factor the precision matrix at the hyperparameters in ``position``."""
        pattern, graph, blanked = self._pattern, position.node.graph, self._blank(position)
        weights = self._floor_weights(blanked, parameters)
        monomials = self._monomial_program(self._monomials.read_atoms(blanked, weights.floored))
        matrix, sides = self._assembly.assemble(
            monomials, parameters.slice(0, self._first_coefficient, None)
        )
        lower = sparse_cholesky.factorize(pattern, matrix)
        mean, *others = (sparse_cholesky.solve(pattern, lower, side) for side in sides)
        widths, updates = gather(lower, pattern.diagonal), []
        log_det = self._series.compute_log_det(weights, mean) - widths.apply("log").reduce("sum")
        while others:  # Multiply by (I + v vᵀ)^(-1/2), for each row v in turn.
            row, *others = others
            root = (1 + (row * row).reduce("sum")).apply("sqrt")
            mean, *others = (
                _apply_rank_one(v, row, -1 / (root * (1 + root))) for v in (mean, *others)
            )
            updates.append((row, root))
            log_det = log_det - root.apply("log")
        series: tuple[Value, ...] = ()
        if self._form.basis.recurrences:
            own, slots = self._to_model, self._monomials.slots[self._form.powers]
            to_model = gather(monomials, slots[own.col]) * constant(graph, own.data, mean.dtype)
            series = to_model, self._series.find_innovation_scales(weights)
        errors = constant(graph, self._list_rounding_errors(mean.dtype), mean.dtype)
        return FieldFactor(lower, updates, mean, log_det, widths * errors, series)

    def apply(
        self, factor: FieldFactor, position: Value, parameters: Value
    ) -> tuple[Value, Value, Value]:
        """Return the position with its field mapped from z to x, log |dx/dz|, and the resolution.

        The resolution is the field's smallest conditional standard deviation, in units of the
        rounding error of that coordinate.
        """
        form, own = self._form, self._to_model
        whitened, log_det = self._tails.forward(position, self._get_rates(parameters))
        log_det = log_det + factor.log_det
        vector = gather(whitened, form.field[self._order]) + factor.mean
        for row, root in reversed(factor.updates):
            vector = _apply_rank_one(vector, row, -1 / (root * (1 + root)))
        values = sparse_cholesky.solve(self._pattern, factor.lower, vector, transposed=True)
        max_error = abs(values * factor.error_scales).reduce("amax")
        if not factor.series:
            return scatter(position, form.field[self._order], values), log_det, 1 / max_error
        (weights, scales), padded = factor.series, concatenate([values, values.full(1, (1,))])
        terms = weights * gather(padded, self._place[form.columns[own.col]])
        field = scatter_add(values.full(0, values.shape), own.row, terms)
        innovations = gather(field, form.basis.recurrences[0].innovations - 1) * scales
        max_error = max_error.maximum(self._rounding * abs(innovations).reduce("amax"))
        return scatter(position, form.field, field), log_det, 1 / max_error

    def inverse(self, position: Value, parameters: Value) -> Value:
        """Return the position with its field mapped from x to z."""
        field, blanked = self._form.field, self._blank(position)
        factor = self.factorize(position, parameters)
        weights = self._floor_weights(blanked, parameters)
        values = self._series.run_recurrences(blanked, weights, gather(position, field))
        vector = gather(values, self._order)
        vector = sparse_cholesky.multiply_transposed(self._pattern, factor.lower, vector)
        for row, root in factor.updates:
            vector = _apply_rank_one(vector, row, 1 / (1 + root))
        whitened = scatter(position, field[self._order], vector - factor.mean)
        return self._tails.inverse(whitened, self._get_rates(parameters))

    def _get_rates(self, parameters: Value) -> Value:
        return parameters.slice(0, self._series.num_parameters, self._first_coefficient)

    def _blank(self, position: Value) -> Value:
        return constant(position.node.graph, self._is_mapped, torch.bool).where(0, position)

    def _floor_weights(self, blanked: Value, parameters: Value) -> SeriesWeights:
        own = parameters.slice(0, 0, self._series.num_parameters)
        return self._series.floor_weights(blanked, own)

    def _list_rounding_errors(self, dtype: torch.dtype) -> np.ndarray:
        """Return each coordinate's relative rounding error. The arithmetic is in ``dtype``.

        The model's coordinates are rounded to its dtype, but the values of a series never are. A
        coordinate that feeds a series is exempt too: it is narrow only given those values, and they
        move with its rounding error.
        """
        coordinates = self._form.basis.coordinates[self._order]
        is_own = coordinates <= len(coordinates)
        for recurrence in self._form.basis.recurrences:
            is_own &= ~np.isin(coordinates, recurrence.rest.part)
        return np.where(is_own, self._rounding, torch.finfo(dtype).eps)


def _apply_rank_one(vector: Value, row: Value, coefficient: Value) -> Value:
    """Return ``(I + coefficient * row rowᵀ) @ vector``."""
    return vector + row * (coefficient * (row * vector).reduce("sum"))
