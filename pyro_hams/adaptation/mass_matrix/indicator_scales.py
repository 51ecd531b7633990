"""Fit an ``IndicatorScaledMetric``, for coordinates whose width depends on a discrete indicator.

In a spike-and-slab regression, a coefficient is as wide as its prior while its indicator is off
(zero), and narrow while it is on. One scale for both cases would limit every step to the narrow
width. So each continuous coordinate is matched with the indicator that changes its curvature most,
and gets a *scale ratio*: its width with the indicator on, over its width with it off.

The widths come from the curvature with the indicator set each way, so they are right even for a
value that the chains have seldom or never visited. They are measured at only one point. That is
safe, since any positive ratios leave the posterior invariant.
"""

from math import log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.mass_matrix.hessian_products import multiply_hessian
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws, can_probe_full_hessian
from pyro_hams.model.layout import Layout
from pyro_hams.target.target import Target


class IndicatorScales(NamedTuple):
    """For each continuous coordinate, the index of its discrete indicator and its scale ratio."""

    indicators: Tensor
    scale_ratios: Tensor


def fit_indicator_scales(
    target: Target, window_draws: WindowDraws, scale: Tensor, generator: np.random.Generator
) -> IndicatorScales | None:
    """Find each coordinate's indicator and scale ratio.

    Return None if no width depends on an indicator, or if finding out would cost more than the
    window did.
    """
    layout = target.gibbs_blocks.layout
    is_on = layout.discrete_part(window_draws.points) != 0
    # An entry can be an indicator if it is binary, or if it was zero at some draw.
    entries = ((target.gibbs_blocks.periods == 2) | ~is_on.all(0)).nonzero()[:, 0]
    # A probe takes two gradients at each flipped point, and a ratio takes two on each side.
    cost = 2 * thresholds.MONTE_CARLO_SAMPLES * len(entries)
    cost += 4 * thresholds.INDICATOR_CANDIDATES * len(scale)
    if not len(entries) or cost > window_draws.cost or not can_probe_full_hessian(layout.dim):
        return None
    candidates = entries[
        _find_candidates(target, window_draws.points[-1], entries, scale, generator)
    ]
    log_ratios = torch.stack(
        [_measure_log_ratios(target, window_draws.points, each, scale) for each in candidates]
    )
    best = log_ratios.abs().argmax(0, keepdim=True)
    indicators, log_ratios = candidates.gather(0, best)[0], log_ratios.gather(0, best)[0]
    is_clear = log_ratios.abs() > log(thresholds.NEGLIGIBLE_WIDTH_RATIO)
    return IndicatorScales(indicators, (log_ratios * is_clear).exp()) if is_clear.any() else None


def divide_out_scale_ratios(
    window_draws: WindowDraws, layout: Layout, indicators: Tensor, scale_ratios: Tensor
) -> WindowDraws:
    """Divide the scale ratios out of the draws and gradients, for fitting the inner mass matrix.

    A scaled coordinate's mean may also depend on its indicator, so its draws are centred separately
    for the two values.
    """
    is_on, draws = layout.discrete_part(window_draws.points)[:, indicators] != 0, window_draws.draws
    on, off = ((draws * side).sum(0) / side.sum(0) for side in (is_on, ~is_on))
    draws = torch.where(scale_ratios == 1, draws, draws - torch.where(is_on, on, off))
    factors = torch.where(is_on, scale_ratios, 1)
    return window_draws._replace(draws=draws / factors, gradients=window_draws.gradients * factors)


def _find_candidates(
    target: Target,
    point: Tensor,
    entries: Tensor,
    scale: Tensor,
    generator: np.random.Generator,
) -> Tensor:
    """Return, for each coordinate, which ``entries`` most affect its row of the Hessian."""
    is_off = target.gibbs_blocks.layout.discrete_part(point)[entries] == 0
    flipped = _set_indicators(target, point.expand(len(entries), -1), entries, is_off.to(point))
    points = torch.cat([flipped, point[None]])
    signs = generator.choice([-1.0, 1.0], (thresholds.MONTE_CARLO_SAMPLES, len(scale)))
    changes = scale.new_zeros(len(entries), len(scale))
    for probe in torch.from_numpy(signs).to(scale) * scale:
        products = multiply_hessian(target, points, probe)
        changes += (products[:-1] - products[-1]).square()
    count = min(thresholds.INDICATOR_CANDIDATES, len(entries))
    return changes.nan_to_num(0.0, 0.0, 0.0).topk(count, 0).indices


def _measure_log_ratios(
    target: Target, points: Tensor, indicators: Tensor, scale: Tensor
) -> Tensor:
    """Return each coordinate's log scale ratio for its candidate indicator.

    It is zero where either curvature is not positive.
    """
    is_on = target.gibbs_blocks.layout.discrete_part(points)[:, indicators].T != 0
    # The latest draw with the indicator on is preferred. A value that was drawn with it off may
    # be absurd with it on, but not the reverse.
    late_and_on = is_on * len(points) + torch.arange(len(points), device=points.device)
    chosen = points[late_and_on.argmax(1)]
    sides = (_set_indicators(target, chosen, indicators, side) for side in scale.new_tensor([0, 1]))
    off, on = (multiply_hessian(target, each, scale.diag()).diagonal() for each in sides)
    return (off.log() - on.log()).nan_to_num(0.0, 0.0, 0.0) / 2


def _set_indicators(target: Target, points: Tensor, entries: Tensor, sides: Tensor) -> Tensor:
    """Turn one discrete entry of each point off (side 0) or on (side 1).

    An entry that is turned on becomes 1, unless it was nonzero already and so keeps its value.
    """
    layout = target.gibbs_blocks.layout
    values = layout.discrete_part(points)
    old = values.gather(1, entries[:, None])
    new = sides.reshape(-1, 1) * torch.where(old == 0, 1, old)
    return layout.replace_discrete(points, values.scatter(1, entries[:, None], new))
