"""Build the transform x = m(θ) + L(θ)⁻ᵀ z of one latent field, and its inverse, as graphs.

m and L Lᵀ are the mean and the precision of the field's quadratic form, given the hyperparameters
θ. They are computed from a position in which the field is *blanked*, or set to zero. So they cannot
depend on the field, and the transform is a bijection with a triangular Jacobian however well the
form was fitted.

L is a product of a sparse triangle, a Cholesky factor for the dense corner, and one factor (I + v
vᵀ)^(1/2) for each rank-one update. ``factor_plan.py`` chooses that structure. A vector is
*whitened* here once it has been multiplied by the inverse of the factors that come before it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.rewriting import constant, evaluate_rows, gather
from pyro_hams.compiler.ir.sparse_program import (
    ONE,
    Phase,
    SparseProgram,
    concatenate,
    factor_common_products,
    make_phase,
    scatter,
)
from pyro_hams.compiler.ir.values import Value
from pyro_hams.reparam.factor_plan import FactorPlan, sum_over_rows
from pyro_hams.reparam.monomials import MonomialProgram
from pyro_hams.reparam.series_transform import SeriesTransform, SeriesWeights


class _Factor(NamedTuple):
    """The numerical factor at one value of θ. Vectors are in the order of elimination."""

    slots: Value  # These hold the monomials, and then the entries of the unit triangle.
    roots: Value  # These are the square roots of D, in the sparse part's L D Lᵀ.
    corner: Value | None  # This is the Cholesky factor of the dense corner.
    updates: list[tuple[Value, Value]]  # Each pair is a whitened wide row v, and √(1 + v·v).
    mean: Value  # This is the whitened mean, Lᵀ m.


class FieldTransform:
    """The transform of one latent field, fitted at ``pairs`` of positions.

    ``is_mapped`` marks the coordinates to blank: the field, and any that are mapped after it.
    """

    def __init__(self, plan: FactorPlan, is_mapped: np.ndarray, pairs: Tensor) -> None:
        form, order = plan.form, plan.elimination
        self._plan, self._is_mapped, self._order = plan, is_mapped, order
        self._place = np.r_[order.place, len(order.place)]  # The constant comes last.
        used = form.powers, plan.powers, form.rows.weight[plan.wide]
        self._monomials: MonomialProgram = form.monomials.build_program(*used)
        size, count = len(order.place), len(plan.wide)
        # The slots hold, in order, the monomials, the triangle, the matrix, the right-hand sides
        # and the wide rows. These attributes give the first slot of each part.
        entries = order.sparse + len(order.rows) + order.dense**2
        sizes = self._monomials.size, len(order.rows), entries
        self._lower, self._matrix, self._sides = np.cumsum(sizes).tolist()
        self._wide = self._sides + size
        self._width = size if plan.has_updates else order.dense
        self._factors = form.compute_factors(pairs)
        self._series = SeriesTransform(form, self._factors, pairs.flatten(0, 1))
        sides = self._sides + size * np.arange(1 + count * plan.has_updates)
        phases, end = factor_common_products(
            self._build_assembly(pairs), self._wide + count * self._width
        )
        phases += [
            self._build_wide_rows(),
            order.build_factorization(self._lower, self._matrix, sides),
        ]
        self._factor_program = SparseProgram(end, self._monomials.phases + phases)

    def forward(self, position: Value, rounding: float) -> tuple[Value, Value, Value]:
        """Return the position with its field mapped from z to x, log |dx/dz|, and the resolution.

        The resolution is the field's smallest conditional standard deviation, in units of the
        rounding error of that coordinate. ``rounding`` is the epsilon of the model's dtype.
        """
        form, order, blanked = self._plan.form, self._order, self._blank(position)
        weights = self._series.floor_weights(blanked)
        factor = self._factorize(blanked, weights)
        size, slots, graph = len(order.place), self._monomials.slots, position.node.graph
        vector = gather(position, form.field[np.argsort(order.place)]) + factor.mean
        for row, root in reversed(factor.updates):
            vector = _apply_rank_one(vector, row, -1 / (root * (1 + root)))
        pieces = [factor.slots, vector.slice(0, 0, order.sparse) / factor.roots]
        widths = factor.roots
        if factor.corner:
            rest = vector.slice(0, order.sparse, None).unsqueeze(-1)
            pieces.append(library_ops.solve_triangular(factor.corner.mT, rest, upper=True))
            widths = concatenate([widths, factor.corner.diagonal()])

        first, own = factor.slots.size, form.vertices[:size].tocoo()
        column = self._place[form.columns[own.col]]
        source = np.where(column < size, first + column, ONE)
        to_model = make_phase(first + size + own.row, own.data, slots[form.powers[own.col]], source)
        phases = [order.build_substitution(self._lower, first), to_model]
        solved = SparseProgram(first + 2 * size, phases)(concatenate(pieces))
        field = solved.slice(0, first + size, None)

        log_det = self._series.compute_log_det(weights, field) - widths.apply("log").reduce("sum")
        log_det = sum((-root.apply("log") for _, root in factor.updates), log_det)
        # The model's coordinates are rounded to its dtype, but the values of a series never are. A
        # coordinate that feeds a series is exempt too: it is narrow only given those values, and
        # they move with its rounding error.
        coordinates = form.basis.coordinates[np.argsort(order.place)]
        is_own = coordinates <= size
        for recurrence in form.basis.recurrences:
            is_own &= ~np.isin(coordinates, recurrence.rest.part)
        steps = np.where(is_own, rounding, torch.finfo(position.dtype).eps)
        errors = solved.slice(0, first, first + size) * constant(graph, steps, position.dtype)
        max_error = abs(errors * widths).reduce("amax")
        if innovations := self._series.standardize_innovations(weights, field):
            max_error = max_error.maximum(rounding * abs(innovations).reduce("amax"))
        return scatter(position, form.field, field), log_det, 1 / max_error

    def inverse(self, position: Value) -> Value:
        """Return the position with its field mapped from x to z."""
        form, order, blanked = self._plan.form, self._order, self._blank(position)
        weights = self._series.floor_weights(blanked)
        factor = self._factorize(blanked, weights)
        size, first = len(order.place), factor.slots.size
        values = self._series.run_recurrences(blanked, weights, gather(position, form.field))
        values = gather(values, np.argsort(order.place))
        entries = self._lower + np.arange(len(order.rows))
        product = make_phase(first + size + order.columns, 1.0, entries, first + order.rows)
        below = SparseProgram(first + size + order.sparse, [product])(
            concatenate([factor.slots, values])
        )
        vector = values.slice(0, 0, order.sparse) + below.slice(0, first + size, None)
        vector = vector * factor.roots
        if factor.corner:
            rest = values.slice(0, order.sparse, None).unsqueeze(-1)
            vector = concatenate([vector, library_ops.matmul(factor.corner.mT, rest)])
        for row, root in factor.updates:
            vector = _apply_rank_one(vector, row, 1 / (1 + root))
        return scatter(position, form.field[np.argsort(order.place)], vector - factor.mean)

    def _build_assembly(self, pairs: Tensor) -> Phase:
        """Return the phase that assembles the precision matrix and the right-hand side.

        The sum over the rows of data is taken here, once. A step then only multiplies the resulting
        coefficients by monomials.
        """
        plan, form, size = self._plan, self._plan.form, len(self._order.place)
        factors, right = self._factors, plan.right
        # Each block sees the other blocks, and the weights of the data, fixed at their means.
        if plan.dropped:
            from scipy.sparse import csr_array

            means, weights = self._average_features(pairs.flatten(0, 1))
            factors = factors * np.where(form.is_prior, 1, weights)
            rest = (form.vertices @ means)[form.rows.right[plan.row]] - right @ means
            at = np.arange(len(rest)), np.full(len(rest), form.vertices.indices[-1])
            right = right + csr_array((rest, at), right.shape)
        left = plan.left.multiply(factors[plan.row, None])
        product_matrix = sum_over_rows(left, right).tocoo()
        i, j = (
            self._place[plan.columns[product_matrix.row]],
            self._place[form.columns[product_matrix.col]],
        )
        kept = (i >= j) | (j == size)
        i, j, slots = i[kept], j[kept], self._monomials.slots
        entry = self._matrix + self._order.locate_entry(i, np.minimum(i, j))
        # The diagonal grows by more than the rounding errors, to keep the matrix positive definite.
        inflation = thresholds.ACCUMULATED_ROUNDING_ERRORS * torch.finfo(pairs.dtype).eps
        signs = np.where(j == size, -1, 1 + (i == j) * inflation)
        lefts, rights = (
            slots[plan.powers[product_matrix.row[kept]]],
            slots[form.powers[product_matrix.col[kept]]],
        )
        targets = np.where(j == size, self._sides + i, entry)
        return make_phase(targets, signs * product_matrix.data[kept], lefts, rights)

    def _average_features(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of each feature, and that of each row's weight."""
        form = self._plan.form
        program = form.monomials.build_program(form.powers, form.rows.weight)

        def compute_monomials(position: Value) -> Value:
            atoms = program.read_atoms(position, self._series.floor_weights(position).floored)
            return SparseProgram(program.size, program.phases)(atoms)

        powers = evaluate_rows(compute_monomials, points)[:, program.slots]
        values = np.roll(evaluate_rows(form.values.at, points), -1, 1)
        features = powers[:, form.powers] * values[:, form.columns]
        return features.mean(0), powers.mean(0)[form.rows.weight]

    def _build_wide_rows(self) -> Phase:
        """Return the phase that writes each wide row out as a dense vector."""
        form, size = self._plan.form, len(self._order.place)
        rows = form.vertices[form.rows.left[self._plan.wide]].tocoo()
        column = self._place[form.columns[rows.col]]
        kept = column < size
        targets = self._wide + (rows.row + 1) * self._width + column - size
        powers = self._monomials.slots[form.powers[rows.col[kept]]]
        return make_phase(targets[kept], rows.data[kept], powers, ONE)

    def _blank(self, position: Value) -> Value:
        return constant(position.node.graph, self._is_mapped, torch.bool).where(0, position)

    def _factorize(self, blanked: Value, series_weights: SeriesWeights) -> _Factor:
        """Assemble and factor the precision matrix at the hyperparameters in ``blanked``."""
        plan, order, graph = self._plan, self._order, blanked.node.graph
        slots = self._factor_program(self._monomials.read_atoms(blanked, series_weights.floored))

        def block(first: int, *shape: int) -> Value:
            return slots.slice(0, first, first + int(np.prod(shape))).reshape(shape)

        count, size, dense = len(plan.wide), len(order.place), order.dense
        weights = gather(slots, self._monomials.slots[plan.form.rows.weight[plan.wide]])
        weights = abs(weights * constant(graph, self._factors[plan.wide], blanked.dtype))
        roots = abs(block(self._matrix, order.sparse)).apply("sqrt")
        sides = block(self._sides, 1 + count * plan.has_updates, size)
        whitened, corner = sides.slice(1, 0, order.sparse) / roots, None
        if dense:
            matrix = block(self._sides - dense**2, dense, dense)
            if not plan.has_updates:
                rows = block(self._wide, count, dense)
                matrix = matrix + library_ops.matmul(rows.mT, rows * weights.unsqueeze(-1))
            corner, failed = library_ops.cholesky(matrix)
            # If the Cholesky factorization fails, a diagonal takes its place. Any triangle gives a
            # bijection, whereas a NaN would cut that region off the posterior.
            is_diagonal = matrix.positions(0).eq(matrix.positions(1))
            spare = is_diagonal.where(abs(matrix.diagonal()).apply("sqrt"), 0)
            corner = failed.eq(0).where(corner, spare)
            rest = library_ops.solve_triangular(
                corner, sides.slice(1, order.sparse, None).mT, False
            )
            whitened = concatenate([whitened.mT, rest]).reshape((size, sides.shape[0])).mT
        mean, *others = (whitened.select(0, k) for k in range(sides.shape[0]))
        others = [row * weights.select(0, k).apply("sqrt") for k, row in enumerate(others)]
        updates = []
        while others:  # Multiply by (I + v vᵀ)^(-1/2), for each row v in turn.
            row, *others = others
            root = (1 + (row * row).reduce("sum")).apply("sqrt")
            mean, *others = (
                _apply_rank_one(v, row, -1 / (root * (1 + root))) for v in (mean, *others)
            )
            updates.append((row, root))
        return _Factor(slots.slice(0, 0, self._matrix), roots, corner, updates, mean)


def _apply_rank_one(vector: Value, row: Value, coefficient: Value) -> Value:
    """Return ``(I + coefficient * row rowᵀ) @ vector``."""
    return vector + row * (coefficient * (row * vector).reduce("sum"))
