"""Tests that use the gradients at the draws to find parts of the posterior that were missed.

Integration by parts gives Stein's identity, E[f(x) g] = E[f'(x)], for a coordinate x, the energy's
gradient g along it, and any smooth f. Draws that violate it have left part of the mass out, which
R-hat cannot show if every chain misses the same part.

Inputs are ``(draws, chains, coordinates)`` in float64. Each test returns a flag for each
coordinate.
"""

import torch
from torch import Tensor

from pyro_hams.autocorrelation import estimate_autocorrelation_time

# This is the length of the gradient's shorter tail, in interquartile ranges, that marks a funnel. A
# Gaussian has 1.4, a latent Gaussian process 2.5, and funnels 10 or more.
_FUNNEL_RATIO = 6.0
_MAX_Z_SCORE = 5.0  # The threshold is high because every run makes dozens of tests.
# The z-score of a skewed series overshoots by about this over its effective sample size.
_SMALL_SAMPLE = 300
# Only the first few coordinates are tested for a ridge. They are the slowest, as a ridge's would
# be.
_RIDGE_COORDINATES = 4
_MAX_RIDGE_Z_SCORE = 4.0  # This test is one-sided, and made on curved ridges only.
# A ridge is curved if the control variates for its curvature cut the residual variance by this
# factor. A well-sampled latent Gaussian process reaches 13 by chance, and ridges whose ends get
# missed have 300 or more.
_MIN_CURVED_RATIO = 50.0
_DRAWS_PER_CONTROL = 10  # With fewer, the regression would fit the noise.
_MAX_DRAWS = 2**14


def is_in_funnel(positions: Tensor, gradients: Tensor) -> Tensor:
    """Detect a funnel, in which the scale and so the gradient vary by orders of magnitude."""
    every = max(1, gradients[..., 0].numel() // _MAX_DRAWS) | 1
    places, sizes = positions.flatten(0, 1)[::every], gradients.flatten(0, 1)[::every]
    levels = sizes.new_tensor([0.005, 0.25, 0.5, 0.75, 0.995])
    low, lower, _, upper, high = sizes.quantile(levels, dim=0)
    # A neck gives large gradients of both signs. A long tail on one side is only skewness.
    ratio = torch.minimum(high - upper, lower - low) / (upper - lower)
    narrow = (ratio > _FUNNEL_RATIO) & (upper > lower)
    if not narrow.any():
        return narrow
    # A flat density with steep sides has large gradients of both signs too, but only at the two
    # ends of the coordinate's range.
    left, right = places.quantile(sizes.new_tensor([0.05, 0.95]), dim=0)
    return narrow & (((sizes > high) & (places < right)) | ((sizes < low) & (places > left))).any(0)


def fails_stein_test(positions: Tensor, gradients: Tensor, slack: float) -> Tensor:
    """Test the identity for f = 1 and f = x, allowing ``slack`` for boundaries of the support."""
    x, g = _standardize(positions, gradients)
    mean, error, effective = _estimate_mean(torch.cat([g, x * g - 1], -1))
    limit = (_MAX_Z_SCORE + _SMALL_SAMPLE / effective) * error + slack
    return (mean.abs() > limit).view(2, -1).any(0)


def misses_curved_tail(positions: Tensor, gradients: Tensor, slack: float) -> Tensor:
    """Test the identity for f = x³, which detects draws that stop short of a ridge's ends.

    The gradient across a narrow ridge swamps the gradient along it. That part of g is a polynomial
    in x times the other coordinates' gradients. Such products have mean zero, so they serve as
    control variates, and a regression takes them out.
    """
    chains = max(1, _MAX_DRAWS // len(positions))
    x, g = _standardize(positions[:, :chains], gradients[:, :chains])
    missed = torch.zeros_like(x[0, 0], dtype=torch.bool)
    num_others = min(len(missed) - 1, x[..., 0].numel() // (4 * _DRAWS_PER_CONTROL))
    for own in range(min(len(missed), _RIDGE_COORDINATES) if num_others else 0):
        u, others = x[..., own, None], g[..., [j for j in range(num_others + 1) if j != own]]
        series = u**3 * g[..., own, None] - 3 * u**2
        controls = torch.cat([u**k * others for k in (2, 3, 4, 5)], -1)
        straight = controls[..., : 2 * others.shape[-1]]  # A straight ridge needs only these.
        if _compute_residual_variance(
            series, straight
        ) > _MIN_CURVED_RATIO * _compute_residual_variance(series, controls):
            mean, error, _ = _estimate_mean(
                series - controls @ _fit_least_squares(series, controls)
            )
            missed[own] = bool(mean < -_MAX_RIDGE_Z_SCORE * error - slack * u.abs().max() ** 2)
    return missed


def _standardize(positions: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    centred = positions - positions.mean((0, 1))
    spread = centred.square().mean((0, 1)).sqrt().clamp(min=1e-300)
    return centred / spread, gradients * spread


def _estimate_mean(series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each series' mean, its Monte Carlo standard error and its effective sample size."""
    effective = series[..., 0].numel() / estimate_autocorrelation_time(series, pooled=True).clamp(
        min=1
    )
    return series.mean((0, 1)), (series.var((0, 1)) / effective).sqrt(), effective


def _compute_residual_variance(series: Tensor, controls: Tensor) -> Tensor:
    """Return the cross-validated variance that a regression on ``controls`` leaves.

    Each half of the run uses the weights fitted to the other. Its own weights would fit a few
    outlying draws exactly, which would look like a ridge.
    """
    halves = list(zip(series.tensor_split(2), controls.tensor_split(2), strict=True))
    weights = [_fit_least_squares(*half) for half in reversed(halves)]
    left = [own - parts @ w for (own, parts), w in zip(halves, weights, strict=True)]
    return torch.cat(left).var()


def _fit_least_squares(series: Tensor, controls: Tensor) -> Tensor:
    centred = controls.flatten(0, 1) - controls.mean((0, 1))
    gram = centred.T @ centred
    gram += (1e-10 * gram.diagonal() + 1e-300).diag()  # Some controls may repeat others.
    return torch.linalg.solve_ex(gram, centred.T @ series.flatten(0, 1)).result
