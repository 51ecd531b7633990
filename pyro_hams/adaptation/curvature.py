"""Diagnose curvature that varies from place to place, and choose the remedies for it.

One mass matrix and one step size suit a Gaussian everywhere. On a funnel or a curved ridge, a step
that suits the bulk is rejected in the neck. This module holds the whole policy for such targets.
No remedy changes the stationary distribution, and ``mcmc/dynamics/step.py`` implements them.

========================================  =========================================================
Sign                                      Remedy
========================================  =========================================================
Steps are short or often rejected, or     Step-size levels, which shorten the step where the
the gradient is heavy-tailed              gradient is large
Many steps are needed to cross the bulk   Trajectories with one accept step, as in HMC
A heavy-tailed gradient, and a step that  Levels that vary more widely, so that a chain draws a
cannot react to it                        short step by chance
Acceptance is low in a tail               A higher target for the acceptance rate, and wider levels
                                          if the gradient does not show that tail
Proposals hit a boundary or a jump        Neither trajectories nor a higher target, since no step
                                          size avoids those rejections
========================================  =========================================================

Each step or trajectory draws its level from a normal distribution, rounds it, and uses ``step_size
* 2**(-level / 2)``. The mean level is the base-2 logarithm of the squared whitened gradient over
``grad_norm_threshold``, and at least ``min_mean_level``.
"""

from math import ceil, inf, isfinite, log, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds, tolerances
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.dynamics.step import LEVELS_PER_HALVING
from pyro_hams.mcmc.tuning import Tuning


class Rejections(NamedTuple):
    """How often a window's proposals were accepted, and where the others were rejected."""

    acceptance: float
    # The step size that suits the bulk is often rejected in a tail of a slow coordinate.
    are_in_tail: bool
    # Many rejections come from a boundary or a discontinuity, which no shorter step would avoid.
    are_at_boundary: bool
    # The steps of a sweep on the hyperparameters are often rejected in one of their tails.
    is_force_poor: bool = False

    @property
    def need_shorter_steps(self) -> bool:
        """Whether they gather in a tail, where a shorter step would avoid them."""
        return self.are_in_tail and not self.are_at_boundary


def count_boundary_hits(energy_error: Tensor) -> int:
    """Count the energy errors that appear abruptly, which mark a boundary or a discontinuity.

    An error that comes from high curvature builds up over the steps before it. So an error counts
    if it is not finite and follows a moderate one, or makes rejection likely and follows two that
    are negligible.
    """
    first, second, error = energy_error[:-2].abs(), energy_error[1:-1].abs(), energy_error[2:]
    leaves_support = ~error.isfinite() & (second < 1)
    jumps = (error > log(2)) & (torch.maximum(first, second) < tolerances.NEGLIGIBLE_ENERGY.float64)
    return int((leaves_support | jumps).sum())


def has_low_tail_acceptance(acceptance: Tensor, series: Tensor) -> bool:
    """Return whether acceptance is far below its mean in either tail of any of these series."""
    order = series.flatten(0, 1).argsort(0)
    count = ceil(thresholds.TAIL_FRACTION * len(order))
    in_tails = acceptance.flatten()[torch.cat([order[:count], order[-count:]], 1)].mean(0)
    return bool((in_tails < thresholds.LOW_TAIL_ACCEPTANCE * acceptance.mean()).any())


def has_heavy_tails(squared_norms: Tensor, dim: int) -> bool:
    """Return whether the squared gradient norms vary far more than they would on a Gaussian.

    On a well-whitened Gaussian they are chi-squared, with a variance of 2 / dim times the squared
    mean.
    """
    relative_variance = squared_norms.var() / squared_norms.mean() ** 2
    return bool(relative_variance > thresholds.EXCESS_VARIANCE + 4 / dim)


def apply_remedies(
    tuning: Tuning,
    scheme: Scheme,
    rejections: Rejections,
    squared_norms: Tensor,
    dim: int,
    steps_to_cross: int,
) -> Tuning:
    """Return ``tuning`` with the trajectory length and the step-size levels that the signs ask for.

    ``squared_norms`` are those of the window's gradients, whitened by ``tuning``'s mass matrix.
    ``steps_to_cross`` is the length that a trajectory would have.
    """
    is_long = steps_to_cross >= thresholds.SHORTEST_TRAJECTORY
    # A scheme that takes no gradient at the current position leaves a stiff tail only by chancing
    # on a short step, and a whole trajectory is one such chance. So it keeps single steps if those
    # are within one level of the longest that it allows.
    lacks_gradient = scheme.form.gradients_at != "ends"
    long_step = scheme.step_size_cap(tuning.friction) * 2 ** (-1 / LEVELS_PER_HALVING)
    keeps_steps = rejections.are_at_boundary or (lacks_gradient and tuning.step_size > long_step)
    length = steps_to_cross if is_long and not keeps_steps else 1
    is_heavy_tailed = has_heavy_tails(squared_norms, dim)
    # Such a scheme cannot react to high curvature ahead, nor can a trajectory, which picks its
    # level at its start. Nor can any step if the stiff tail is that of one coordinate among many,
    # so that it does not show in the gradient's norm.
    cannot_react = length > 1 or lacks_gradient
    is_wide = cannot_react if is_heavy_tailed else rejections.need_shorter_steps
    spread = thresholds.WIDE_LEVEL_SPREAD if is_wide else 1.0
    tuning = tuning._replace(length=length, level_spread=spread)
    is_easy = min(rejections.acceptance, tuning.step_size) >= thresholds.NEAR_GAUSSIAN
    if is_easy and not is_heavy_tailed:
        return tuning._replace(grad_norm_threshold=inf, min_mean_level=None)
    return enable_step_size_levels(tuning, scheme, float(squared_norms.median()), dim)


def choose_last_target(target_accept_prob: float, best: float, rejections: Rejections) -> float:
    """Return the acceptance rate that the last window aims at, which the kept draws then have.

    If acceptance is already low in a tail, then further out no step would be accepted, and the
    draws would miss that mass. A higher target gives a shorter step, as ``adapt_delta`` does in
    Stan. It lies halfway to the ``best`` rate that rounding error in the energy allows.
    """
    if rejections.need_shorter_steps:
        return (best + target_accept_prob) / 2
    return target_accept_prob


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
        grad_norm_threshold=threshold if has_gradient else inf,
        min_mean_level=thresholds.MIN_MEAN_LEVEL,
    )
