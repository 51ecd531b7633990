"""Estimate how many more steps a chain needs if blocks of the precision matrix are dropped.

A chain needs steps in proportion to the square root of the condition number that the transform
leaves. So does the method of conjugate gradients, with the blocks that are kept as its
preconditioner, and its iterations are cheap to count. It also spends only one or two on each
outlying direction, as a low-rank mass matrix would. That correction holds only at one value of the
hyperparameters, so it is not counted on where the full factor is affordable.

The matrices are those at the origin of the unconstrained coordinates, where every scale is one. No
starting point is used, since runs with other seeds must choose the same transform.
"""

from functools import partial
from math import log
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds, tolerances
from pyro_hams.reparam.factor_plan import FactorPlan
from pyro_hams.reparam.quadratic_form import evaluate_columns
from pyro_hams.reparam.series_transform import SeriesTransform


def estimate_block_loss(origin: Tensor, plan: FactorPlan, counts_outliers: bool = False) -> float:
    """Return the factor by which a plan that drops blocks multiplies the steps of a draw."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import LinearOperator, cg, splu

    left, right, kept = _evaluate_matrices(origin, plan)
    # The tolerance should mean the same in every coordinate, so the diagonal is scaled to one.
    with np.errstate(all="ignore"):
        scale = diags_array(np.nan_to_num(abs(kept.diagonal()) ** -0.5, nan=0, posinf=0))
    tolerance, size = tolerances.CONJUGATE_GRADIENTS, kept.shape[0]
    # The ridge keeps a direction in which the density is flat from making either matrix singular.
    ridge = diags_array(np.full(size, tolerance))
    kept, left, right = scale @ kept @ scale + ridge, left @ scale, right @ scale
    blocks = splu(kept.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    precision = LinearOperator(kept.shape, lambda x: left.T @ (right @ x) + tolerance * x)
    solve = partial(
        cg,
        precision,
        rtol=tolerance,
        maxiter=thresholds.MAX_STEPS_SAVED_BY_REPARAM,
        M=LinearOperator(kept.shape, blocks.solve),
    )
    iterates: list[Any] = []
    with np.errstate(all="ignore"):
        x = solve(np.random.default_rng(0).standard_normal(size), callback=iterates.append)[0]
        # The full factor takes one iteration. Each unit of the root takes log(2 / tolerance) / 2
        # more.
        root = 1 + (len(iterates) - 1) * 2 / log(2 / tolerance)
        if not counts_outliers:
            return root
        # After a step of inverse iteration, x lies along the direction whose width the blocks
        # underestimate most. Its Rayleigh quotient says by how much.
        x = solve(kept @ x)[0]
        narrowness = abs((x @ (kept @ x)) / (x @ (precision @ x))) ** 0.5
    return max(root, np.nan_to_num(narrowness, nan=np.inf))


def _evaluate_matrices(origin: Tensor, plan: FactorPlan) -> tuple[Any, Any, Any]:
    """Return two matrices whose product ``left.T @ right`` is the precision, and its kept part."""
    form, size = plan.form, len(plan.form.field)
    nudge = torch.zeros_like(origin)
    nudge[form.field] = origin.new_tensor(np.random.default_rng(0).normal(0, 1 / size, size))
    pairs = torch.stack([origin + nudge, origin - nudge])[:, None]
    factors, series, points = form.compute_factors(pairs), SeriesTransform(form), pairs[:, 0]
    wanted = form.powers, plan.powers, form.rows.weight
    values = series.evaluate_monomials(points, series.fit(factors, points), *wanted)[0]
    values = np.nan_to_num(values, posinf=0, neginf=0)

    def to_columns(matrix: Any, columns: np.ndarray, powers: np.ndarray) -> Any:
        return evaluate_columns(form, matrix, columns, values[powers])

    vertices, weights = (
        to_columns(form.vertices, form.columns, form.powers),
        values[form.rows.weight],
    )
    left = vertices[form.rows.left].multiply((factors * weights)[:, None]).tocsr()
    # The plan's own features hold the weights of the prior's rows, and not those of the data's.
    factors = factors * np.where(form.is_prior, 1, weights)
    pieces = to_columns(plan.left, plan.columns, plan.powers).multiply(factors[plan.row, None])
    kept = pieces.T @ to_columns(plan.right, form.columns, form.powers)
    return left, vertices[form.rows.right], kept
