"""Assemble a latent field's precision matrix and right-hand side, given the hyperparameters.

Each of their entries is a sum of terms: a fitted coefficient times a product of two monomials in
the hyperparameters. The sums over the rows of data are inside the coefficients, so they are taken
once for each fit, and not at each step. Which terms exist depends on the model's graph alone, so a
refit changes only their coefficients.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.rewriting import constant, evaluate_rows, gather, scatter_add
from pyro_hams.compiler.ir.values import Value
from pyro_hams.reparam.factor_plan import FactorPlan, sum_over_rows
from pyro_hams.reparam.monomials import number_pairs


class Assembly:
    """The terms of one plan's matrix. ``slots`` gives each monomial's place in their vector.

    The parameters are the coefficients of the matrix's terms, those of the right-hand side's, and
    the factors of the wide rows.
    """

    def __init__(self, plan: FactorPlan, slots: np.ndarray) -> None:
        form, (place, pattern) = plan.form, plan.elimination
        self._plan, self._slots, size = plan, slots, len(place)
        right = abs(plan.right)
        if plan.dropped:
            right = right + self._make_constants(np.ones(len(plan.row)))
        lefts, rights = sum_over_rows(abs(plan.left), right).tocoo().coords
        place = np.r_[place, size]  # The constant comes last.
        i, j = place[plan.columns[lefts]], place[form.columns[rights]]
        targets, in_matrix = pattern.size + i, i >= j
        targets[in_matrix] = pattern.locate(i[in_matrix], j[in_matrix])
        # A term must wait for the one before it if both add to one place, as they would in sorted
        # order, here or in the adjoint. In a shuffled order the processor can overlap them.
        shuffle = np.random.default_rng(0).permutation
        kept = np.r_[shuffle(np.flatnonzero(in_matrix)), shuffle(np.flatnonzero(j == size))]
        self._features, self._targets = (lefts[kept], rights[kept]), targets[kept]
        self._in_matrix, self._on_diagonal = int(in_matrix.sum()), (i == j)[kept]
        *self._factors, self._products = number_pairs(
            slots[plan.powers[lefts[kept]]], slots[form.powers[rights[kept]]]
        )
        self.num_parameters = len(kept) + len(plan.wide)

    def fit(
        self, factors: np.ndarray, points: Tensor, evaluate_monomials: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Return the parameters, given the ``factors`` of the form's rows and typical points.

        ``evaluate_monomials`` returns the monomials that it is asked for, at those points.
        """
        plan, form, right = self._plan, self._plan.form, self._plan.right
        of_wide_rows = factors[plan.wide]
        # Each block sees the other blocks, and the weights of the data, fixed at their means.
        if plan.dropped:
            means, weights = self._average_features(points, evaluate_monomials)
            factors = factors * np.where(form.is_prior, 1, weights)
            rest = (form.vertices @ means)[form.rows.right[plan.row]] - right @ means
            right = right + self._make_constants(rest)
        sums = sum_over_rows(plan.left.multiply(factors[plan.row, None]), right)
        sums.sort_indices()
        coefficients = np.ravel(sums[self._features]) if len(self._targets) else np.zeros(0)
        # The diagonal grows by more than the rounding errors, to keep the matrix positive definite.
        inflation = thresholds.ACCUMULATED_ROUNDING_ERRORS * torch.finfo(points.dtype).eps
        signs = 1 + self._on_diagonal * inflation
        signs[self._in_matrix :] = -1
        return np.r_[signs * coefficients, of_wide_rows]

    def assemble(self, monomials: Value, parameters: Value) -> tuple[Value, list[Value]]:
        """Return the matrix, and the right-hand side followed by any rank-one updates' rows."""
        plan, pattern, count = self._plan, self._plan.elimination.pattern, len(self._targets)
        products = gather(monomials, self._factors[0]) * gather(monomials, self._factors[1])

        def add_terms(start: int, stop: int, offset: int, size: int) -> Value:
            terms = parameters.slice(0, start, stop) * gather(products, self._products[start:stop])
            return scatter_add(terms.full(0, (size,)), self._targets[start:stop] - offset, terms)

        matrix = add_terms(0, self._in_matrix, 0, pattern.size)
        side = add_terms(self._in_matrix, count, pattern.size, pattern.dim)
        if not len(plan.wide):
            return matrix, [side]
        columns, rows = self._write_wide_rows(monomials)
        weights = gather(monomials, self._slots[plan.form.rows.weight[plan.wide]])
        weights = abs(weights * parameters.slice(0, count, None)).unsqueeze(-1)
        if plan.has_updates:
            rows = rows * weights.apply("sqrt")
            return matrix, [side, *(rows.select(0, k) for k in range(len(plan.wide)))]
        i, j = np.tril_indices(len(columns))
        squares = library_ops.matmul(rows.mT, rows * weights).reshape((len(columns) ** 2,))
        entries = gather(squares, i * len(columns) + j)
        return scatter_add(matrix, pattern.locate(columns[i], columns[j]), entries), [side]

    def _write_wide_rows(self, monomials: Value) -> tuple[np.ndarray, Value]:
        """Return some places in the order of elimination, and the wide rows' entries there."""
        plan, form, place = self._plan, self._plan.form, self._plan.elimination.place
        rows = form.vertices[form.rows.left[plan.wide]].tocoo()
        kept = form.columns[rows.col] < len(place)
        row, feature, factor = rows.row[kept], rows.col[kept], rows.data[kept]
        own = place[form.columns[feature]]
        columns = np.arange(len(place)) if plan.has_updates else np.unique(own)
        terms = gather(monomials, self._slots[form.powers[feature]])
        terms = terms * constant(terms.node.graph, factor, terms.dtype)
        targets = row.astype(np.int64) * len(columns) + np.searchsorted(columns, own)
        dense = scatter_add(terms.full(0, (len(plan.wide) * len(columns),)), targets, terms)
        return columns, dense.reshape((len(plan.wide), len(columns)))

    def _make_constants(self, constants: np.ndarray) -> Any:
        """Return a matrix that adds one of these constants to each row of the plan's ``right``."""
        from scipy.sparse import csr_array

        feature = np.full(len(constants), self._plan.form.vertices.indices[-1])
        return csr_array((constants, (np.arange(len(constants)), feature)), self._plan.right.shape)

    def _average_features(
        self, points: Tensor, evaluate_monomials: Callable[..., np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of each feature, and that of each row's weight."""
        form = self._plan.form
        powers = evaluate_monomials(form.powers, form.rows.weight)
        values = np.roll(evaluate_rows(form.values.at, points), -1, 1)
        features = powers[:, form.powers] * values[:, form.columns]
        return features.mean(0), powers.mean(0)[form.rows.weight]
