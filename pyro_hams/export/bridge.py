"""Estimate a normalizing constant by bridge sampling (Meng and Wong 1996, "Simulating ratios of
normalizing constants via a simple identity").

A Gaussian is fitted to the first half of each chain. The other half, and as many draws of the
Gaussian, then enter the optimal bridge. Its error is that of Frühwirth-Schnatter (2004), with the
chains' autocorrelation counted.
"""

from math import log, pi
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds, tolerances
from pyro_hams.adaptation.mass_matrix.fisher import fisher_factor, fisher_scale
from pyro_hams.adaptation.mass_matrix.hessian import fit_triangular
from pyro_hams.adaptation.modes import normal_like
from pyro_hams.autocorrelation import estimate_autocorrelation_time
from pyro_hams.target.target import Target

# The iteration converges in a few turns unless the two densities hardly overlap.
_MOST_ITERATIONS, _TOLERANCE = 1000, 1e-10
# A Gaussian whose log ratios vary by no more than this gives an error of a few hundredths, so a
# dense one would not repay its cost.
_GOOD_SPREAD = 1.5


class BridgeEstimate(NamedTuple):
    """The logarithm of the constant, and the lesser effective count of the two samples' weights."""

    estimate: float
    standard_error: float
    overlap: float


class _Gaussian(NamedTuple):
    """A Gaussian with independent coordinates of this ``scale``, but for those of one ``block``."""

    mean: Tensor
    scale: Tensor  # It is one within the block.
    block: Tensor
    lower: Tensor  # This is the Cholesky factor of the block's precision.

    def colour(self, noise: Tensor) -> Tensor:
        offsets = noise * self.scale
        own = noise[:, self.block]
        offsets[:, self.block] = torch.linalg.solve_triangular(
            self.lower, own, upper=False, left=False
        )
        return offsets

    def log_prob(self, points: Tensor) -> Tensor:
        whitened = (points - self.mean) / self.scale
        whitened[:, self.block] = whitened[:, self.block] @ self.lower
        log_det = self.lower.diagonal().log().sum() - self.scale.log().sum()
        return log_det - (whitened.square().sum(-1) + len(self.mean) * log(2 * pi)) / 2

    def recentre(self, mean_gradient: Tensor) -> "_Gaussian":
        """Take a Newton step. The gradient's true mean is zero, so this removes only noise."""
        step = mean_gradient * self.scale.square()
        step[self.block] = torch.cholesky_solve(mean_gradient[self.block, None], self.lower)[:, 0]
        return self._replace(mean=self.mean - step)


def estimate_log_constant(
    target: Target, draws: Tensor, generator: np.random.Generator
) -> BridgeEstimate:
    """Estimate the log integral of exp(-energy), from its ``(draws, chains, dim)`` draws."""
    first, second = draws[: len(draws) // 2].flatten(0, 1), draws[len(draws) // 2 :]
    gaussian = _fit_gaussian(target, first)
    noise = normal_like(second.flatten(0, 1).double(), generator)
    at_draws, at_proposals = (
        _compute_log_ratios(target, gaussian, points)
        for points in (second.flatten(0, 1), gaussian.mean + gaussian.colour(noise))
    )
    return _solve_bridge(at_draws.view(second.shape[:2]).cpu(), at_proposals.cpu())


def _compute_log_ratios(target: Target, gaussian: _Gaussian, points: Tensor) -> Tensor:
    """Return log(f / g), where f is the target's density, or zero wherever that is not finite."""
    ratios = -target.energy(points.to(target.layout.dtype)) - gaussian.log_prob(points.double())
    return ratios.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _fit_gaussian(target: Target, points: Tensor) -> _Gaussian:
    """Fit to the draws and their gradients, which is exact on a Gaussian from few of them.

    In many dimensions only the hyperparameters get a dense block. If that fits poorly, as where no
    reparameterization has made the others independent, all of them get one from the Hessian.
    """
    energies, gradients = target(points)
    is_usable = energies.isfinite() & gradients.isfinite().all(-1)
    points, energies, gradients = (
        each[is_usable].double() for each in (points, energies, gradients)
    )
    mean, mean_gradient = points.mean(0), gradients.mean(0)
    draws, gradients, everything = (
        points - mean,
        gradients - mean_gradient,
        torch.arange(len(mean), device=mean.device),
    )
    scale, most = (
        fisher_scale(draws, gradients, draws.std(0)),
        thresholds.MAX_EIGENDECOMPOSITION_DIM,
    )
    block = everything if len(mean) <= most else everything[~target.is_field]
    block, lower = block if len(block) <= most else block[:0], scale.new_zeros(0, 0)
    if len(block):
        root = fisher_factor(
            draws[:, block], gradients[:, block], scale[block].diag(), len(draws) / 2
        )
        upper = torch.linalg.qr(root.inverse(), mode="r").R
        lower = upper.T * upper.diagonal().sign()
    plain = _Gaussian(mean, scale.index_fill(0, block, 1), block, lower)
    candidates = [plain, plain.recentre(mean_gradient)]

    def measure_spread(gaussian: _Gaussian) -> float:
        return float((energies + gaussian.log_prob(points)).std().nan_to_num(torch.inf))

    if (
        most < len(mean) <= thresholds.MAX_FULL_HESSIAN_DIM
        and min(map(measure_spread, candidates)) > _GOOD_SPREAD
    ):
        spaced = points[:: -(-len(points) // thresholds.MIN_DENSE_HESSIAN_POINTS)]
        lower = fit_triangular(target, *(t.to(target.layout.dtype) for t in (spaced, scale))).lower
        dense = _Gaussian(mean, torch.ones_like(scale), everything, lower.double())
        candidates.append(dense.recentre(mean_gradient))
    return min(candidates, key=measure_spread)


def _solve_bridge(at_draws: Tensor, at_proposals: Tensor) -> BridgeEstimate:
    """Iterate to the optimal bridge, from log(f / g) at ``(draws, chains)`` and at draws of g."""
    estimate = float(at_draws.median())
    effective = _count_effective_draws((at_draws - estimate).sigmoid())
    log_odds = log(effective / len(at_proposals))
    for _ in range(_MOST_ITERATIONS):
        # These are the probabilities that each point came from the other sample.
        from_draws = (estimate - log_odds - at_draws).sigmoid()
        from_proposals = (at_proposals + log_odds - estimate).sigmoid()
        change = float(from_proposals.mean().log() - from_draws.mean().log()) - log_odds
        if not abs(change) < torch.inf:
            return BridgeEstimate(estimate, torch.inf, 0.0)
        estimate += change
        if abs(change) < _TOLERANCE:
            break
    counts = _count_effective_draws(from_draws), len(from_proposals)
    spreads = [float(each.var() / each.mean() ** 2) for each in (from_draws, from_proposals)]
    variance = sum(spread / count for spread, count in zip(spreads, counts, strict=True))
    overlap = min(count / (1 + spread) for spread, count in zip(spreads, counts, strict=True))
    return BridgeEstimate(estimate, variance**0.5, overlap)


def _count_effective_draws(series: Tensor) -> float:
    """Return the effective size of ``(draws, chains)``, but no more than their number."""
    # On a Gaussian posterior the series holds only rounding error, whose correlations mean nothing.
    if series.std() < tolerances.NEGLIGIBLE_LOG_DENSITY * series.abs().mean():
        return series.numel()
    time = estimate_autocorrelation_time(series[..., None], pooled=True)
    return series.numel() / float(time.nan_to_num(1.0).clamp(1, series.numel()))
