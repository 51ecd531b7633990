"""Choose what helps far from a Gaussian: trajectories, friction, and a ladder of step sizes."""

from math import inf, isfinite, pi, sqrt

import numpy as np

from pyro_hams.adaptation.mass_matrix.selection import marginal_scale
from pyro_hams.adaptation.window_stats import WindowSummary, is_rough, squared_forces
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.tuning import NO_JITTER, Tuning

# In units of the slowest frequency. Critical damping suits a near-Gaussian target, whose squares
# mix slowest; elsewhere momentum must carry the chain out into the tails.
_CRITICAL_DAMPING, _LIGHT_DAMPING = 2.0, 1.3
_LARGEST_DRIFT = 0.4  # Of the uniform. A faster one is as good as redrawn.
_NEAR_GAUSSIAN_STEP = 0.8  # A target that allows no longer step is far from a Gaussian.
_LIKE_A_GAUSSIAN = 0.9  # With a step size and an acceptance rate both this high, no ladder helps.
_ROUGH_CAP = 0.92
_QUARTER_TURN = pi / 2  # In this time an oscillation forgets both its position and its square.
# Below this length a persistent momentum does as well, and near-Gaussian targets resonate.
_SHORTEST_TRAJECTORY = 6
_HOPELESS = 50  # Trajectories per independent draw. Longer ones would not cure that.
_LENGTH_GROWTH = 8  # From one window to the next, since a new fit may allow a far longer step
_TOP_LEVEL, _ROUGH_TOP_LEVEL = -0.7, -0.3  # One step in nine, or in five, is then a smaller one.
_FLYING_TOP_LEVEL = -1.2  # One trajectory in twenty
# A trajectory, or a scheme that does not know its force, cannot see a stiff place coming, and
# escapes one only by a chance small step. With this spread, about one step in 15 is under 0.4 of
# the full size, against one in 400.
_BLIND_SPREAD = 2.0


def tune_dynamics(
    tuning: Tuning,
    scheme: Scheme,
    summary: WindowSummary,
    longest: int,
    generator: np.random.Generator,
) -> Tuning:
    window_draws, dim = summary.window_draws, summary.window_draws.draws.shape[1]
    forces = squared_forces(window_draws, tuning.preconditioner)
    spread = window_draws.draws.square().mean(0).sqrt()
    widths = spread / marginal_scale(tuning.preconditioner, spread, generator)
    # The slowest direction oscillates at a rate of one over its whitened width.
    rough = is_rough(forces, dim)
    ratio = _LIGHT_DAMPING if rough or tuning.step_size < _NEAR_GAUSSIAN_STEP else _CRITICAL_DAMPING
    width = max(float(widths[summary.slowest[:4]].nan_to_num(1.0).max()), 1e-3)
    damping = ratio / width
    # A length for the slowest coordinate alone would waste the others' time, and all the more so
    # if it is not identified.
    typical = float(widths.nan_to_num(1.0).median())
    wanted = (
        typical if summary.autocorrelation_time > _HOPELESS * tuning.length > _HOPELESS else width
    )
    length = _QUARTER_TURN * sqrt(typical * wanted) / tuning.step_size
    length = min(round(length), _LENGTH_GROWTH * tuning.length, longest)
    # Long steps are seldom rejected in a row, and a trajectory meets an edge at any step size.
    if tuning.step_size >= _NEAR_GAUSSIAN_STEP or summary.hits_boundary:
        length = 1
    tuning = tuning._replace(
        friction=scheme.friction_for(damping, tuning.step_size),
        uniform_drift=min(damping * tuning.step_size / 2, _LARGEST_DRIFT),
        length=length if length >= _SHORTEST_TRAJECTORY else 1,
    )
    is_blind = tuning.length > 1 or scheme.form.gradients_at != "ends"
    tuning = tuning._replace(level_spread=_BLIND_SPREAD if rough and is_blind else 1.0)
    if tuning.length > 1:  # Its own length varies, so a trajectory seldom needs a smaller step.
        return enable_step_size_levels(tuning, scheme, float(forces.median()), dim)._replace(
            min_mean_level=_FLYING_TOP_LEVEL
        )
    is_gentle = forces.max() < dim + 8 * sqrt(dim) + 20  # Beyond a chi-squared's reach
    if is_gentle and min(summary.acceptance, tuning.step_size) >= _LIKE_A_GAUSSIAN:
        return tuning._replace(grad_norm_threshold=inf, min_mean_level=NO_JITTER)
    tuning = enable_step_size_levels(tuning, scheme, float(forces.median()), dim)
    return tuning._replace(min_mean_level=_ROUGH_TOP_LEVEL) if rough else tuning


def step_size_cap(scheme: Scheme, tuning: Tuning) -> float:
    """Near 1 a step is unstable wherever curvature doubles, which on rough targets is a trap."""
    cap = scheme.step_size_cap(tuning.friction)
    return min(cap, _ROUGH_CAP) if tuning.min_mean_level == _ROUGH_TOP_LEVEL and cap < 1 else cap


def enable_step_size_levels(
    tuning: Tuning, scheme: Scheme, typical_force: float, dim: int
) -> Tuning:
    """Step more finely where the squared force is well above its typical value."""
    typical = max(typical_force, dim) if isfinite(typical_force) else dim
    steep = typical * (2.2 + 4 / sqrt(dim))  # Doubled curvature, plus three deviations of chance
    knows_force = scheme.form.gradients_at == "ends"
    return tuning._replace(
        grad_norm_threshold=steep if knows_force else inf, min_mean_level=_TOP_LEVEL
    )
