"""Tune the dynamics: the friction, and the remedies of ``adaptation/curvature.py``.

This runs only with ``friction="auto"``. Each slow coordinate is treated as a harmonic oscillator,
whose frequency is one over its whitened width: its standard deviation over the one that the mass
matrix assumes. That frequency sets three things:

- The friction damps the oscillator critically, which is best for the squares of the coordinates.
- The uniform of the accept step drifts at the same pace, instead of being redrawn (Neal 2020,
  "Non-reversibly updating a uniform [0,1] value for Metropolis accept/reject decisions").
  Rejections reverse the momentum, and this gathers them into clusters with long runs between.
- A trajectory lasts a quarter of a period, after which the oscillator has forgotten its position.
"""

from math import pi, sqrt

import numpy as np
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.adapters.base import Adapter
from pyro_hams.adaptation.curvature import Rejections, apply_remedies, enable_step_size_levels
from pyro_hams.adaptation.mass_matrix.indicator_scales import divide_out_scale_ratios
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws, compute_marginal_scale
from pyro_hams.adaptation.modes import Optimum
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window import Window
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.metrics.linear_maps import IndicatorScaledMetric, Preconditioner
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.layout import Layout


class DynamicsAdapter(Adapter):
    """Sets the friction, the trajectory length and the step-size levels."""

    def init(self, context: Context, state: AdaptationState, optimum: Optimum) -> AdaptationState:
        if context.settings.friction != "auto":
            return state
        # Nothing is known yet of how the curvature varies, so the levels start switched on.
        squared_norm = float(state.chain_state.chains.whitened_grad.square().sum(-1).median())
        scheme, dim = context.settings.scheme, len(state.scale)
        return state._replace(
            tuning=enable_step_size_levels(state.tuning, scheme, squared_norm, dim)
        )

    def update(
        self, context: Context, state: AdaptationState, window: Window
    ) -> tuple[AdaptationState, Window]:
        tuning, opening = state.tuning, window.opening[1]
        # The length was set for the window's first step size. If that proved far too long for a new
        # mass matrix, the trajectories need more steps to last as long as was planned.
        ratio = min(opening.step_size / tuning.step_size, thresholds.LARGEST_LENGTH_GROWTH)
        if (
            window.fraction_done < 1
            or tuning.length == 1
            or ratio < thresholds.NEGLIGIBLE_WIDTH_RATIO
        ):
            return state, window
        length = min(round(ratio * tuning.length), _find_longest_trajectory(context, tuning))
        return state._replace(tuning=tuning._replace(length=length)), window

    def finalize(
        self,
        context: Context,
        state: AdaptationState,
        summary: WindowSummary,
        generator: np.random.Generator,
    ) -> tuple[AdaptationState, WindowSummary]:
        coordinates, settings, _ = context
        if settings.friction != "auto":
            return state, summary
        longest = _find_longest_trajectory(context, state.tuning)
        layout, tuning, window_draws = coordinates.base.layout, state.tuning, summary.window_draws
        # The widths must be those that the inner mass matrix sees.
        if isinstance(metric := tuning.preconditioner, IndicatorScaledMetric):
            window_draws = divide_out_scale_ratios(
                window_draws, layout, metric.indicators, metric.scale_ratios
            )
        slowest = _reindex_continuous(layout, summary.mixing.slowest)
        tuning = _tune_dynamics(
            tuning, settings.scheme, window_draws, summary.rejections, slowest, longest, generator
        )
        return state._replace(tuning=tuning), summary


def _find_longest_trajectory(context: Context, tuning: Tuning) -> int:
    """Return the greatest mean length that a trajectory may have."""
    _, settings, budget = context
    thin = budget.steps_per_draw if settings.steps_per_draw == "auto" else settings.steps_per_draw
    # A trajectory's length is random, up to twice the mean, so this bound keeps each within one
    # draw. Without an accept step there are no trajectories, nor are there in a sweep.
    return thin // 2 if settings.metropolis and not tuning.sweep else 1


def _tune_dynamics(
    tuning: Tuning,
    scheme: Scheme,
    window_draws: WindowDraws,
    rejections: Rejections,
    slowest: Tensor,
    longest: int,
    generator: np.random.Generator,
) -> Tuning:
    """Return ``tuning`` with its friction, length and levels set from a window's draws.

    ``tuning`` already holds the new preconditioner. ``longest`` bounds the trajectory length.
    """
    marginal_sd = window_draws.draws.square().mean(0).sqrt()
    assumed_sd = compute_marginal_scale(tuning.preconditioner, marginal_sd, generator)
    widths = (marginal_sd / assumed_sd).nan_to_num(1.0)
    # Chains that never moved show a width of zero, so it is floored.
    slow_width = max(float(widths[slowest[:4]].max()), 1e-3)
    # Twice the frequency is critical damping. Far from a Gaussian, where steps are short and often
    # rejected, the rejections damp the motion too, and the friction is lowered to match. At the
    # usual acceptance rate of 0.7 it is halved, so that momentum can carry a chain into the tails.
    damping = 2 * min(max(rejections.acceptance, tuning.step_size), 1) ** 2 / slow_width
    tuning = tuning._replace(
        friction=scheme.choose_friction(damping, tuning.step_size),
        uniform_drift=min(damping * tuning.step_size / 2, thresholds.LARGEST_UNIFORM_DRIFT),
    )
    # A length that suited the slowest coordinates alone would waste steps for all the others, so it
    # is set at the geometric mean of their width and the median one.
    quarter_period = pi / 2 * sqrt(float(widths.median()) * slow_width)
    longest = min(longest, thresholds.LARGEST_LENGTH_GROWTH * tuning.length)
    length = min(round(quarter_period / tuning.step_size), longest)
    squared_norms = _compute_squared_grad_norms(window_draws, tuning.preconditioner)
    return apply_remedies(tuning, scheme, rejections, squared_norms, len(widths), length)


def _compute_squared_grad_norms(
    window_draws: WindowDraws, preconditioner: Preconditioner
) -> Tensor:
    """Return the squared norm of the whitened gradient, at enough of the draws to be cheap.

    Rows of different chains are interleaved, so the stride is odd, lest it pick the same few of an
    even number of chains.
    """
    rows, dim = window_draws.gradients.shape
    stride = max(1, rows // max(32, 2**15 // max(dim, 1))) | 1
    return preconditioner.transpose(window_draws.gradients[::stride]).square().sum(-1)


def _reindex_continuous(layout: Layout, coordinates: Tensor) -> Tensor:
    """Convert indices of coordinates to indices among the continuous coordinates alone.

    Discrete coordinates are dropped. If none is left, the result is the single index 0.
    """
    is_continuous = ~layout.is_discrete
    places = (is_continuous.cumsum(0) - 1)[coordinates[is_continuous[coordinates]]]
    return places if len(places) else coordinates.new_zeros(1)
