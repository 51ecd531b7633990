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
from pyro_hams.compiler import SPARSE_TERM_WORK
from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.rewriting import constant, evaluate_rows, gather, scatter_add
from pyro_hams.compiler.ir.values import Value
from pyro_hams.reparam.factor_plan import FactorPlan, sum_over_rows
from pyro_hams.reparam.monomials import number_pairs


class _Sums:
    """A vector whose entries are sums of terms, each a coefficient times one of some products.

    A product that enters many entries gets a dense row of coefficients. The terms of the other
    products are scattered one by one. The parameters are those rows, and then those coefficients.
    """

    def __init__(self, size: int, targets: np.ndarray, products: np.ndarray) -> None:
        products, targets, merged = number_pairs(products, targets)
        # An entry of a dense row is read from memory and multiplied, which counts as two units.
        self._dense = np.flatnonzero(np.bincount(products) * SPARSE_TERM_WORK > 2 * size)
        # A term must wait for the one before it if both add to one place, as they would in sorted
        # order, here or in the adjoint. In a shuffled order the processor can overlap them.
        scattered = np.flatnonzero(~np.isin(products, self._dense))
        scattered = np.random.default_rng(0).permutation(scattered)
        places = np.searchsorted(self._dense, products) * size + targets
        places[scattered] = len(self._dense) * size + np.arange(len(scattered))
        self._size, self._places = size, places[merged]
        self._targets, self._products = targets[scattered], products[scattered]
        self.num_parameters = len(self._dense) * size + len(scattered)

    def arrange(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the parameters, given the coefficient of each term."""
        return np.bincount(self._places, coefficients, self.num_parameters)

    def evaluate(self, products: Value, parameters: Value) -> Value:
        count, total = len(self._dense) * self._size, products.full(0, (self._size,))
        if count:
            rows = parameters.slice(0, 0, count).reshape((len(self._dense), self._size))
            total = (rows * gather(products, self._dense).unsqueeze(-1)).reduce("sum", [0])
        terms = parameters.slice(0, count, self.num_parameters) * gather(products, self._products)
        return scatter_add(total, self._targets, terms)


class Assembly:
    """The terms of one plan's matrix. ``slots`` gives each monomial's place in their vector.

    The parameters are those of the matrix, those of the right-hand side, and the factors of the
    wide rows.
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
        in_matrix, in_side = np.flatnonzero(i >= j), np.flatnonzero(j == size)
        kept = np.r_[in_matrix, in_side]
        self._features, self._on_diagonal = (lefts[kept], rights[kept]), (i == j)[in_matrix]
        *self._factors, products = number_pairs(
            slots[plan.powers[lefts[kept]]], slots[form.powers[rights[kept]]]
        )
        targets = pattern.locate(i[in_matrix], j[in_matrix])
        self._matrix = _Sums(pattern.size, targets, products[: len(in_matrix)])
        self._side = _Sums(size, i[in_side], products[len(in_matrix) :])
        self._num_coefficients = self._matrix.num_parameters + self._side.num_parameters
        self.num_parameters = self._num_coefficients + len(plan.wide)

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
        coefficients = np.ravel(sums[self._features]) if len(self._features[0]) else np.zeros(0)
        of_matrix, of_side = np.split(coefficients, [len(self._on_diagonal)])
        # The diagonal grows by more than the rounding errors, to keep the matrix positive definite.
        inflation = thresholds.ACCUMULATED_ROUNDING_ERRORS * torch.finfo(points.dtype).eps
        of_matrix = of_matrix * (1 + self._on_diagonal * inflation)
        return np.r_[self._matrix.arrange(of_matrix), self._side.arrange(-of_side), of_wide_rows]

    def assemble(self, monomials: Value, parameters: Value) -> tuple[Value, list[Value]]:
        """Return the matrix, and the right-hand side followed by any rank-one updates' rows."""
        plan, pattern, count = self._plan, self._plan.elimination.pattern, self._num_coefficients
        products = gather(monomials, self._factors[0]) * gather(monomials, self._factors[1])
        matrix = self._matrix.evaluate(products, parameters)
        side = self._side.evaluate(products, parameters.slice(0, self._matrix.num_parameters, None))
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
