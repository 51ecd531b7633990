"""Fits from draws and their gradients, which minimise the Fisher divergence to N(0, I).

They are exact for a Gaussian from any points that span the space, settled or not. Inputs
are centred, with one draw a row.
"""

import torch
from torch import Tensor

from pyro_hams.mcmc.metrics.linalg import on_host, symmetric_power

_LARGEST_CHANGE = 1e3


def fisher_scale(draws: Tensor, gradients: Tensor, previous: Tensor) -> Tensor:
    """The best diagonal. A coordinate that did not move keeps its scale."""
    ratio = ((draws / previous).square().sum(0) / (gradients * previous).square().sum(0)) ** 0.25
    usable = ratio.isfinite() & (ratio > 0)
    fitted = torch.where(usable, ratio.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE), 1) * previous
    return torch.where(gradients.any(0), fitted, _on_a_flat_floor(draws, previous))


def fisher_factor(draws: Tensor, gradients: Tensor, previous: Tensor, effective: float) -> Tensor:
    """The best dense factor, shrunk toward ``previous`` as far as the draws are noisy.

    ``effective`` is the number of independent draws that these are worth.
    """
    has_gradient = gradients.any(0)
    if has_gradient.any() and not has_gradient.all():
        # A coordinate that felt no force would swamp the fit, so it is kept apart.
        own = torch.linalg.qr(on_host(previous[has_gradient]).T).R.T.to(previous)
        result, index = _on_a_flat_floor(draws, previous.norm(dim=1)).diag(), has_gradient.nonzero()
        result[index, index.T] = fisher_factor(
            draws[:, has_gradient], gradients[:, has_gradient], own, effective
        )
        return result
    factor = on_host(previous)
    positions = torch.linalg.solve(factor, on_host(draws).T).T
    forces = on_host(gradients) @ factor
    if not (positions.square().sum() * forces.square().sum()).isfinite():
        return previous
    trust = max(len(factor) / effective * _nonlinear_share(positions, forces), 1e-10)
    prior = trust * torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    spread = positions.T @ positions / len(draws) + prior
    curvature = forces.T @ forces / len(draws) + prior

    # The geometric mean of spread and the inverse of curvature.
    root = symmetric_power(curvature, 0.5, trust)
    inverse = symmetric_power(curvature, -0.5, trust)
    covariance = inverse @ symmetric_power(root @ spread @ root, 0.5) @ inverse
    return (factor @ symmetric_power(covariance, 0.5, _LARGEST_CHANGE**-2)).to(previous)


def _on_a_flat_floor(draws: Tensor, previous: Tensor) -> Tensor:
    """A coordinate that felt no force is at least as wide as it has wandered."""
    return torch.maximum(previous, draws.square().mean(0).sqrt())


def _nonlinear_share(positions: Tensor, forces: Tensor) -> float:
    """How much of the force is not linear in the position: zero for a Gaussian."""
    distinct, dim = len(positions[:, 0].unique()), positions.shape[1]
    if distinct <= 2 * dim + 8:
        return 1.0
    basis = torch.linalg.qr(positions).Q
    unexplained = (forces - basis @ (basis.T @ forces)).square().sum(0) / forces.square().sum(0)
    return float(unexplained.nan_to_num(1.0).mean()) * distinct / (distinct - dim)
