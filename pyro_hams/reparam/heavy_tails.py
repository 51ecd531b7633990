"""Shorten the tails of effects that have a Student-t or a Cauchy prior.

A linear map leaves such an effect's tails polynomial, and a chain takes hundreds of steps to return
from them. So its whitened coordinate is z = sinh(a u) / a, whose tails in u are exponential. The
rate a depends on how much of the effect's precision comes from its prior. Where the data supply
most of it the tails are Gaussian already, and a is near zero, which makes the transform the
identity.
"""

from collections.abc import Callable

import numpy as np

from pyro_hams import thresholds
from pyro_hams.compiler.ir.rewriting import gather
from pyro_hams.compiler.ir.sparse_program import scatter
from pyro_hams.compiler.ir.values import Value
from pyro_hams.reparam.quadratic_form import QuadraticForm, evaluate_columns


class HeavyTails:
    """The transform of some ``columns`` of a quadratic form. Its parameters are their rates."""

    def __init__(self, form: QuadraticForm, columns: np.ndarray) -> None:
        self._form, self._columns, self._places = form, columns, form.field[columns]
        self.num_parameters = len(columns)

    def fit(self, factors: np.ndarray, evaluate_monomials: Callable[..., np.ndarray]) -> np.ndarray:
        """Return the rates. The arguments are those of ``Assembly.fit``."""
        if not self.num_parameters:
            return np.zeros(0)
        form, rows = self._form, self._form.rows
        values = np.median(evaluate_monomials(form.powers, rows.weight), 0)
        vertices = evaluate_columns(form, form.vertices, form.columns, values[form.powers])
        own = vertices[:, self._columns]
        squares, weights = own[rows.left].multiply(own[rows.right]), factors * values[rows.weight]
        is_prior = rows.operation_size <= len(form.field)
        with np.errstate(all="ignore"):
            fractions = np.nan_to_num(((weights * is_prior) @ squares) / (weights @ squares))
        # The tails are 1 / sqrt(1 - fraction) times as wide as the bulk, so they stand out only
        # once the fraction is well above a half.
        rates = fractions.clip(0, 1) ** 2 / thresholds.SINH_TRANSFORM_KNEE
        return np.maximum(rates, np.finfo(np.float32).eps)  # The transform divides by its rate.

    def forward(self, position: Value, rates: Value) -> tuple[Value, Value]:
        """Return the position with these entries mapped from u to z, and log |dz/du|."""
        if not self.num_parameters:
            return position, position.full(0)
        u = gather(position, self._places)
        # This form of the hyperbolic functions stays accurate for small arguments.
        is_negative = u < 0
        grown = (rates * is_negative.where(-u, u)).apply("expm1")
        sinh = (grown + grown / (grown + 1)) / 2
        log_cosh = (grown * grown / (2 * (grown + 1))).apply("log1p")
        z = is_negative.where(-sinh, sinh) / rates
        return scatter(position, self._places, z), log_cosh.reduce("sum")

    def inverse(self, position: Value, rates: Value) -> Value:
        if not self.num_parameters:
            return position
        u = (rates * gather(position, self._places)).apply("asinh") / rates
        return scatter(position, self._places, u)
