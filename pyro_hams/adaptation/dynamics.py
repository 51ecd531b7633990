"""Tune the dynamics after a window: friction, trajectory length and step-size levels.

This runs only with ``friction="auto"``. Near a Gaussian, HAMS mixes well by single long steps that
carry their momentum on. Further from one, the steps must be short, and four settings help:

- The friction is set from the frequency of the slowest coordinates, each of which is treated as a
  harmonic oscillator whose frequency is one over its whitened width.
- The uniform of the accept step drifts slowly instead of being redrawn (Neal 2020, "Non-reversibly
  updating a uniform [0,1] value for Metropolis accept/reject decisions"). Rejections reverse the
  momentum, and this gathers them into clusters with long runs between.
- Where many steps are needed to cross the posterior, they are joined into trajectories with one
  accept step, as in HMC.
- Step-size levels shorten the step where the gradient is unusually large, as in a funnel's neck.
  Each step or trajectory draws a level from a normal distribution, rounds it, and uses ``step_size
  * 2**(-level / 2)``. The mean level is the base-2 logarithm of the squared whitened gradient over
  ``grad_norm_threshold``, and at least ``min_mean_level``.

None of these changes the stationary distribution. ``mcmc/dynamics/step.py`` implements them.
"""

from math import inf, isfinite, pi, sqrt

import numpy as np

from pyro_hams.adaptation.mass_matrix.selection import compute_marginal_scale
from pyro_hams.adaptation.window_stats import (
    WindowSummary,
    compute_squared_grad_norms,
    has_heavy_tails,
)
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.tuning import NO_JITTER, Tuning

# If the step size and the acceptance rate are both this high, step-size levels do not help.
_LIKE_A_GAUSSIAN = 0.9
_SHORTEST_TRAJECTORY = 6
_LENGTH_GROWTH = 8
_MIN_LEVEL = -0.7
_WIDE_LEVEL_SPREAD = 2.0


def tune_dynamics(
    tuning: Tuning,
    scheme: Scheme,
    summary: WindowSummary,
    longest: int,
    generator: np.random.Generator,
) -> Tuning:
    """Return ``tuning`` with its friction, length and levels set from a window's summary.

    ``tuning`` already holds the new preconditioner. ``longest`` bounds the trajectory length.
    """
    window_draws, dim = summary.window_draws, summary.window_draws.draws.shape[1]
    squared_norms = compute_squared_grad_norms(window_draws, tuning.preconditioner)
    marginal_sd = window_draws.draws.square().mean(0).sqrt()
    # A whitened width is a coordinate's standard deviation over the one that the preconditioner
    # assumes.
    widths = marginal_sd / compute_marginal_scale(tuning.preconditioner, marginal_sd, generator)
    is_heavy_tailed = has_heavy_tails(squared_norms, dim)
    # The slowest coordinates oscillate at a frequency of about one over their whitened width.
    width = max(float(widths[summary.slowest[:4]].nan_to_num(1.0).max()), 1e-3)
    damping = 2 / width
    typical = float(widths.nan_to_num(1.0).median())
    length = pi / 2 * sqrt(typical * width) / tuning.step_size
    length = min(round(length), _LENGTH_GROWTH * tuning.length, longest)
    if length < _SHORTEST_TRAJECTORY or summary.hits_boundary:
        length = 1
    cannot_react = length > 1 or scheme.form.gradients_at != "ends"
    tuning = tuning._replace(
        friction=scheme.choose_friction(damping, tuning.step_size),
        uniform_drift=min(damping * tuning.step_size / 2, 1.0),
        length=length,
        level_spread=_WIDE_LEVEL_SPREAD if is_heavy_tailed and cannot_react else 1.0,
    )
    if not is_heavy_tailed and min(summary.acceptance, tuning.step_size) >= _LIKE_A_GAUSSIAN:
        return tuning._replace(grad_norm_threshold=inf, min_mean_level=NO_JITTER)
    return enable_step_size_levels(tuning, scheme, float(squared_norms.median()), dim)


def enable_step_size_levels(
    tuning: Tuning, scheme: Scheme, typical_squared_norm: float, dim: int
) -> Tuning:
    """Make steps shorter wherever the squared whitened gradient is well above its typical value.

    A scheme that takes no gradient at the current position gets only the random choice of level.
    """
    typical = max(typical_squared_norm, dim) if isfinite(typical_squared_norm) else dim
    # The threshold allows for a doubling of the curvature, plus about three standard deviations of
    # a chi-squared variable.
    threshold = typical * (2.2 + 4 / sqrt(dim))
    has_gradient = scheme.form.gradients_at == "ends"
    return tuning._replace(
        grad_norm_threshold=threshold if has_gradient else inf, min_mean_level=_MIN_LEVEL
    )
