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

# The damping is one of these multiples of the slowest frequency. Critical damping suits a
# near-Gaussian target, where the squares of the coordinates mix slowest. Other targets get less, so
# that momentum can carry a chain out into the tails.
_CRITICAL_DAMPING, _LIGHT_DAMPING = 2.0, 1.3
# If the accept step's uniform drifted faster than this, it might as well be redrawn.
_LARGEST_DRIFT = 0.4
# A target whose tuned step size is below this counts as far from a Gaussian.
_NEAR_GAUSSIAN_STEP = 0.8
# If the step size and the acceptance rate are both this high, step-size levels do not help.
_LIKE_A_GAUSSIAN = 0.9
# The step size stays below this if the gradient is heavy-tailed. See ``get_step_size_cap``.
_HEAVY_TAILED_STEP_CAP = 0.92
# After a quarter of its period, an oscillator of unit frequency has forgotten both its position and
# the square of its position.
_QUARTER_PERIOD = pi / 2
# Shorter trajectories are not used. Single steps with persistent momentum do as well, and short
# trajectories resonate on near-Gaussian targets.
_SHORTEST_TRAJECTORY = 6
# If an independent draw takes over this many trajectories, longer ones would not cure it.
_MOST_TRAJECTORIES = 50
# The length grows by at most this factor from one window to the next. It is computed from the old
# step size, and a new mass matrix may allow a far longer step.
_LENGTH_GROWTH = 8
# These are values of ``min_mean_level``. Even where the gradient is small, one step in nine is then
# shortened, or one in five if the gradient is heavy-tailed.
_MIN_LEVEL, _HEAVY_TAILED_MIN_LEVEL = -0.7, -0.3
# With this value, one trajectory in twenty takes shortened steps.
_TRAJECTORY_MIN_LEVEL = -1.2
# A trajectory picks its level once, at its start, and some schemes never take a gradient at the
# current position. Neither can react to high curvature ahead, so they escape such a region only by
# drawing a small step by chance. With this standard deviation of the level, about one step in 15 is
# under 0.4 of the full size, against one in 400 with the usual value of one.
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
    ratio = (
        _LIGHT_DAMPING
        if is_heavy_tailed or tuning.step_size < _NEAR_GAUSSIAN_STEP
        else _CRITICAL_DAMPING
    )
    # The slowest coordinates oscillate at a frequency of about one over their whitened width.
    width = max(float(widths[summary.slowest[:4]].nan_to_num(1.0).max()), 1e-3)
    damping = ratio / width
    # A trajectory lasts a quarter of a period, at the geometric mean of the median width and the
    # slowest coordinates' width. A length that suited the slowest alone would waste steps for all
    # the others. If trajectories already fail to move the slowest, it is probably not identified,
    # and only the median counts.
    typical = float(widths.nan_to_num(1.0).median())
    wanted = (
        typical
        if summary.autocorrelation_time > _MOST_TRAJECTORIES * tuning.length > _MOST_TRAJECTORIES
        else width
    )
    length = _QUARTER_PERIOD * sqrt(typical * wanted) / tuning.step_size
    length = min(round(length), _LENGTH_GROWTH * tuning.length, longest)
    # Single steps are better in two cases. Where steps are long, rejections seldom come in a row.
    # And a trajectory that crosses a boundary is rejected whole, at any step size.
    if tuning.step_size >= _NEAR_GAUSSIAN_STEP or summary.hits_boundary:
        length = 1
    tuning = tuning._replace(
        friction=scheme.choose_friction(damping, tuning.step_size),
        uniform_drift=min(damping * tuning.step_size / 2, _LARGEST_DRIFT),
        length=length if length >= _SHORTEST_TRAJECTORY else 1,
    )
    cannot_react = tuning.length > 1 or scheme.form.gradients_at != "ends"
    tuning = tuning._replace(
        level_spread=_WIDE_LEVEL_SPREAD if is_heavy_tailed and cannot_react else 1.0
    )
    # Trajectories vary in length already, so they seldom need a smaller step as well.
    if tuning.length > 1:
        return enable_step_size_levels(tuning, scheme, float(squared_norms.median()), dim)._replace(
            min_mean_level=_TRAJECTORY_MIN_LEVEL
        )
    # On a Gaussian the squared norm is chi-squared, and would hardly ever exceed this bound.
    is_light_tailed = squared_norms.max() < dim + 8 * sqrt(dim) + 20
    if is_light_tailed and min(summary.acceptance, tuning.step_size) >= _LIKE_A_GAUSSIAN:
        return tuning._replace(grad_norm_threshold=inf, min_mean_level=NO_JITTER)
    tuning = enable_step_size_levels(tuning, scheme, float(squared_norms.median()), dim)
    return tuning._replace(min_mean_level=_HEAVY_TAILED_MIN_LEVEL) if is_heavy_tailed else tuning


def get_step_size_cap(scheme: Scheme, tuning: Tuning) -> float:
    """Return the largest step size that the tuner may choose.

    A step size near 1 is unstable wherever the curvature doubles. A heavy-tailed gradient shows
    that such regions exist, and a chain would get stuck in them, so the cap is then lower. That
    case is recognized by the value that ``tune_dynamics`` gave to ``min_mean_level``.
    """
    cap = scheme.step_size_cap(tuning.friction)
    return (
        min(cap, _HEAVY_TAILED_STEP_CAP)
        if tuning.min_mean_level == _HEAVY_TAILED_MIN_LEVEL and cap < 1
        else cap
    )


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
