"""Estimate the mass matrix from draws and their gradients, as nutpie does.

The fit minimizes the Fisher divergence between the whitened posterior and N(0, I). The resulting
inverse mass matrix is the geometric mean of the draws' covariance and the inverse of the gradients'
covariance. For a Gaussian the dense fit is exact from any points that span the space, whether or
not the chains have converged. Inputs are centred, with one draw in each row.
"""

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.mcmc.metrics.linalg import (
    curvature_floor,
    symmetric_power,
    symmetric_powers,
    to_host,
)


def fisher_scale(draws: Tensor, gradients: Tensor, previous: Tensor) -> Tensor:
    """Return the best diagonal preconditioner: the fourth root of var(draw) / var(gradient).

    A coordinate that did not move keeps its ``previous`` scale.
    """
    ratio = ((draws / previous).square().sum(0) / (gradients * previous).square().sum(0)) ** 0.25
    usable = ratio.isfinite() & (ratio > 0)
    limit = thresholds.MAX_SCALE_CHANGE
    fitted = torch.where(usable, ratio.clamp(1 / limit, limit), 1) * previous
    return torch.where(gradients.any(0), fitted, _estimate_flat_scale(draws, previous))


def fisher_factor(draws: Tensor, gradients: Tensor, previous: Tensor, effective: float) -> Tensor:
    """Return the best dense preconditioner, shrunk toward ``previous`` as far as the fit is noisy.

    ``effective`` is the effective sample size of the draws. The fit is made in the whitened
    coordinates of ``previous``, where shrinking toward it means adding a multiple of the identity.
    """
    has_gradient = gradients.any(0)
    if has_gradient.any() and not has_gradient.all():
        # A coordinate whose gradient is always zero would get an infinite variance and swamp the
        # fit. It gets a diagonal entry, and the others are fitted without it.
        sub_factor = torch.linalg.qr(to_host(previous[has_gradient]).T).R.T.to(previous)
        result, index = (
            _estimate_flat_scale(draws, previous.norm(dim=1)).diag(),
            has_gradient.nonzero(),
        )
        result[index, index.T] = fisher_factor(
            draws[:, has_gradient], gradients[:, has_gradient], sub_factor, effective
        )
        return result
    factor = to_host(previous)
    positions = torch.linalg.solve(factor, to_host(draws).T).T
    whitened_grads = to_host(gradients) @ factor
    if not (positions.square().sum() * whitened_grads.square().sum()).isfinite():
        return previous
    # The fit is noisy only to the extent that the target is not Gaussian, so the shrinkage is
    # proportional to the nonlinear part of the gradient.
    nonlinearity = _estimate_nonlinearity(positions, whitened_grads)
    shrinkage = max(len(factor) / effective * nonlinearity, curvature_floor(factor.dtype))
    prior = shrinkage * torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    spread = positions.T @ positions / len(draws) + prior
    curvature = whitened_grads.T @ whitened_grads / len(draws) + prior

    # The covariance is the matrix geometric mean of ``spread`` and the inverse of ``curvature``.
    root, inverse = symmetric_powers(curvature, [0.5, -0.5], shrinkage)
    covariance = inverse @ symmetric_power(root @ spread @ root, 0.5) @ inverse
    return (factor @ symmetric_power(covariance, 0.5, thresholds.MAX_SCALE_CHANGE**-2)).to(previous)


def _estimate_flat_scale(draws: Tensor, previous: Tensor) -> Tensor:
    """Return scales for coordinates with zero gradient, which are as wide as they have wandered.

    The scale never falls below the ``previous`` one.
    """
    return torch.maximum(previous, draws.square().mean(0).sqrt())


def _estimate_nonlinearity(positions: Tensor, gradients: Tensor) -> float:
    """Return the fraction of the gradients' variance that is not linear in the position.

    It is zero for a Gaussian. If the regression would leave fewer degrees of freedom than it uses,
    the fraction is taken to be one.
    """
    distinct, dim = len(positions[:, 0].unique()), positions.shape[1]
    if distinct <= 2 * dim:
        return 1.0
    basis = torch.linalg.qr(positions).Q
    unexplained = (gradients - basis @ (basis.T @ gradients)).square().sum(
        0
    ) / gradients.square().sum(0)
    return float(unexplained.nan_to_num(1.0).mean()) * distinct / (distinct - dim)
