"""Fits from draws and their gradients, which minimise the Fisher divergence to N(0, I).

They are exact for a Gaussian from any points that span the space, settled or not. Inputs
are centred, with one draw a row.
"""

import torch
from torch import Tensor

from pyro_hams.preconditioners.linalg import on_host, symmetric_power

_LARGEST_CHANGE = 1e3


def fisher_scale(draws: Tensor, gradients: Tensor, previous: Tensor) -> Tensor:
    """The best diagonal. A coordinate that did not move, or felt no force, keeps its scale."""
    ratio = ((draws / previous).square().sum(0) / (gradients * previous).square().sum(0)) ** 0.25
    usable = ratio.isfinite() & (ratio > 0)
    return torch.where(usable, ratio.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE), 1) * previous


def fisher_factor(draws: Tensor, gradients: Tensor, previous: Tensor, trust: float) -> Tensor:
    """The best dense factor, shrunk to ``previous`` with weight ``trust`` against the draws' 1."""
    factor = on_host(previous)
    positions = torch.linalg.solve(factor, on_host(draws).T).T
    forces = on_host(gradients) @ factor
    prior = trust * torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    spread = positions.T @ positions / len(draws) + prior
    curvature = forces.T @ forces / len(draws) + prior
    if not (spread.isfinite().all() and curvature.isfinite().all()):
        return previous

    # The geometric mean of spread and the inverse of curvature.
    root = symmetric_power(curvature, 0.5, trust)
    inverse = symmetric_power(curvature, -0.5, trust)
    covariance = inverse @ symmetric_power(root @ spread @ root, 0.5) @ inverse
    return (factor @ symmetric_power(covariance, 0.5, _LARGEST_CHANGE**-2)).to(previous)
