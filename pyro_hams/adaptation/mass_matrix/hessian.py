"""Estimate the mass matrix from the energy's Hessian, averaged over a few points.

This extends Song and Tan's rule of preconditioning by the Hessian to any model. It needs no draws,
so it also serves the optimizer, and it works where the dimension exceeds the number of draws. Only
Hessian-vector products are used. Away from a mode the Hessian may be indefinite or singular, so
each fit has its own way to make it positive definite.

Throughout, ``scale`` is a guess at each coordinate's conditional standard deviation. It sets the
length of the *probes*, the vectors by which the Hessian is multiplied.
"""

from bisect import bisect_left
from collections.abc import Callable
from math import ceil, log2
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.mass_matrix.hessian_products import hessian_products, probe_length
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern
from pyro_hams.mcmc.metrics.banded import factor_banded
from pyro_hams.mcmc.metrics.linalg import curvature_floor, inverse_root, place_like, to_host
from pyro_hams.mcmc.metrics.linear_maps import Banded, Dense, Diagonal, Triangular
from pyro_hams.target.target import Target

T = TypeVar("T")


def fit_diagonal(
    potential: Target, points: Tensor, scale: Tensor, generator: np.random.Generator
) -> Diagonal:
    """Return a diagonal preconditioner from the norms of the scaled Hessian's rows.

    The norms are estimated from products with random signs. Unlike the diagonal entries, they are
    never negative.
    """
    shape, limit = (thresholds.MONTE_CARLO_SAMPLES, len(scale)), thresholds.MAX_SCALE_CHANGE
    signs = torch.from_numpy(generator.choice([-1.0, 1.0], shape)).to(scale)
    gradient, guess = potential(points[:1])[1][0].abs(), scale
    rounding = torch.finfo(scale.dtype).eps / probe_length(scale.dtype) * gradient
    for _ in range(thresholds.MAX_RESCALINGS):
        products = hessian_products(potential, points, signs * scale)
        change = (products * scale).square().mean(0).sqrt() / scale
        # Far from the mode the gradient is large, and a short probe changes it by less than its
        # rounding error. Such a probe is lengthened and tried again.
        if not (is_linear := change < rounding).any():
            break
        scale = torch.where(is_linear, limit * scale, scale)
    # If no curvature shows even then, the energy is locally linear. The posterior is then at least
    # as wide as the distance over which the energy changes by one nat.
    linear_scale = (1 / gradient).clamp(guess, limit * guess)
    fitted = torch.where(is_linear, linear_scale, scale * _scale_to_unit_curvature(change * scale))
    # Where the density is flat, nothing shows the width. The scale is then at least one, since a
    # chain with short steps might never reach the boundaries.
    return Diagonal(torch.where((change == 0) & (gradient == 0), guess.clamp(min=1), fitted))


def guess_scale(point: Tensor) -> Tensor:
    """Return a guess at the scales that errs on the small side."""
    return thresholds.INITIAL_SCALE_FRACTION * (1 + point.abs())


def estimate_local_scale(
    potential: Target, point: Tensor, generator: np.random.Generator
) -> Tensor:
    """Estimate the conditional scales at a point, refitting while the limit on growth binds."""
    scale, limit = guess_scale(point), thresholds.MAX_SCALE_CHANGE
    for _ in range(thresholds.MAX_RESCALINGS):
        before, scale = scale, fit_diagonal(potential, point[None], scale, generator).scale
        if (thresholds.NEGLIGIBLE_WIDTH_RATIO * scale < limit * before).all():
            break
    return scale


def fit_dense(potential: Target, points: Tensor, previous: Dense) -> Dense:
    """Return a dense preconditioner from the eigendecomposition of the Hessian.

    The probes are the columns of ``previous``, so each fit can resolve directions that the last one
    could not.
    """
    axes = previous.matrix.T
    hessian = to_host(hessian_products(potential, points, axes)) @ to_host(axes).T
    unit = _scale_to_unit_curvature(hessian.diagonal())
    balanced = _set_unit_diagonal(hessian * unit * unit[:, None])
    root = inverse_root(balanced, thresholds.MAX_SCALE_CHANGE**-2)
    factor = to_host(previous.matrix) * unit @ root
    return place_like(Dense(limit_condition_number(factor, points.dtype)), points)


def limit_condition_number(factor: Tensor, dtype: torch.dtype) -> Tensor:
    """Narrow any direction so wide that a step along it would lose the others to rounding."""
    inverse = torch.linalg.inv(factor)
    conditional = 1 / inverse.norm(dim=0)
    balanced, least = inverse * conditional, curvature_floor(dtype) ** 0.5
    # The singular vectors take most of the time, and are seldom needed.
    if torch.linalg.svdvals(balanced)[-1] >= least:
        return factor
    _, values, vectors = torch.linalg.svd(balanced)
    return conditional[:, None] * vectors.T / values.clamp(min=least)


def fit_triangular(potential: Target, points: Tensor, scale: Tensor) -> Triangular:
    """Return a dense preconditioner from a Cholesky factor, which is cheaper than eigenvectors."""
    hessian = to_host(hessian_products(potential, points, scale.diag()) * scale)
    unit = _scale_to_unit_curvature(hessian.diagonal())
    hessian = _set_unit_diagonal((hessian + hessian.T).mul_(unit / 2).mul_(unit[:, None]))

    def factorize(damping: float) -> Tensor | None:
        hessian.diagonal().fill_(1 + damping)
        lower, failed = torch.linalg.cholesky_ex(hessian)
        return None if failed else lower

    largest_row_sum = float(torch.linalg.matrix_norm(hessian, torch.inf))
    lower = _factorize_with_damping(factorize, curvature_floor(points.dtype), largest_row_sum)
    lower = lower / (to_host(scale) * unit)[:, None]
    return place_like(Triangular(lower.contiguous()), points)


def fit_banded(potential: Target, points: Tensor, scale: Tensor, pattern: Pattern) -> Banded:
    """Return a preconditioner for a Hessian that is banded apart from a few dense rows.

    Banded coordinates that are over twice the bandwidth apart have no neighbour in common, so one
    probe recovers all their columns (the colouring of Curtis, Powell and Reid). Each dense row
    takes a probe of its own. The number of probes therefore does not grow with the dimension.
    """
    order, bandwidth, num_dense = pattern
    num_banded = len(order) - num_dense
    colours = min(2 * bandwidth + 1, num_banded)
    place = torch.arange(len(order), device="cpu")
    probe = torch.where(place < num_banded, place % colours, place - num_banded + colours)
    directions = scale.new_zeros(colours + num_dense, len(order))
    directions[probe, order] = scale[order]
    products = to_host(hessian_products(potential, points, directions) * scale)[:, order]

    unit = _scale_to_unit_curvature(products[probe, place])
    bands = products.new_zeros(bandwidth + 1, num_banded)
    for offset in range(1, bandwidth + 1):
        i, j = place[: num_banded - offset], place[offset:num_banded]
        bands[offset, i] = (products[probe[j], i] + products[probe[i], j]) / 2 * unit[i] * unit[j]
    dense_rows = products[colours:] * unit * unit[num_banded:, None]
    cross, corner = dense_rows[:, :num_banded], _set_unit_diagonal(dense_rows[:, num_banded:])
    new_scale = to_host(scale) * unit[order.argsort()]
    floor = curvature_floor(points.dtype)
    bands = bands.nan_to_num(0.0, 0.0, 0.0)

    def factorize(damping: float) -> Banded | None:
        bands[0] = 1 + damping
        try:
            return factor_banded(bands, cross, corner, new_scale, order, floor)
        except np.linalg.LinAlgError:
            return None

    largest_row_sum = 1 + 2 * bandwidth * float(bands.abs().numpy().max(initial=0))
    return place_like(_factorize_with_damping(factorize, floor, largest_row_sum), points)


def _factorize_with_damping(
    factorize: Callable[[float], T | None], floor: float, largest_row_sum: float
) -> T:
    """Factor a matrix, after adding enough to its diagonal to make it positive definite.

    ``factorize`` takes that damping, and returns None if it is too little. If ``floor`` is too
    little, the least damping is found by bisection, to within a factor of two. By Gershgorin's
    theorem it is below ``largest_row_sum``, a bound on the sum of a row's absolute values.
    """
    if (factor := factorize(floor)) is None:
        powers = range(ceil(log2(largest_row_sum) - log2(floor)))
        least = bisect_left(powers, True, key=lambda k: factorize(floor * 2.0**k) is not None)
        # The least damping may leave the matrix nearly singular. Twice as much makes the lowest
        # eigenvalue at least as positive as it was negative.
        factor = factorize(floor * 2.0 ** (least + 1))
    assert factor is not None
    return factor


def _scale_to_unit_curvature(curvature: Tensor) -> Tensor:
    """Return the scale that gives unit curvature, or 1 if the curvature is zero or not finite."""
    size = curvature.abs().clamp(min=thresholds.MAX_SCALE_CHANGE**-2)
    return torch.where((curvature != 0) & curvature.isfinite(), size.rsqrt(), 1)


def _set_unit_diagonal(matrix: Tensor) -> Tensor:
    """Return a copy with a unit diagonal, and zeros for entries that are not finite."""
    return matrix.nan_to_num(0.0, 0.0, 0.0).fill_diagonal_(1)
