"""Fit the gains of a ``Switched`` map, for coordinates whose width follows a discrete entry.

A slope is as wide as its prior while its switch is off, and narrow while it is on. One scale for
both would hold every step to the narrow width. Widths come from the curvature with the switch set
each way, so they are right for a side that the chains have seldom or never been on.
They are measured at a few points, which is safe: any positive gains leave the posterior as it is.
"""

from math import log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix.hessian_products import probe_length
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws
from pyro_hams.mcmc.discrete.step import Mixed
from pyro_hams.model.layout import Layout

_MOST_ELEMENTS = 2**22  # Of a batch of positions, with a row for each coordinate
_GRADIENTS_PER_STEP = 4  # What a step with its discrete updates costs at the least
_PROBES = 6  # Random directions, which give the length of each row of the Hessian
_CANDIDATES = 3  # For each partner. The switch of a correlated coordinate changes that row too.
_POINTS = 3  # At which each width is measured
_LEAST_CHANGE = 1.5  # Of a width. A step bears less than this at little cost.


class Gains(NamedTuple):
    partners: Tensor  # The entry that each continuous coordinate follows
    gains: Tensor  # Its width where that is not zero, over its width where it is


def fit_gains(
    target: Mixed, window_draws: WindowDraws, scale: Tensor, generator: np.random.Generator
) -> Gains | None:
    """None if no width follows an entry, or finding out would take more than the window did."""
    layout = target.gibbs_blocks.layout
    is_on = layout.discrete_part(window_draws.points) != 0
    switches = ((target.gibbs_blocks.periods == 2) | ~is_on.all(0)).nonzero()[:, 0]
    cost = 2 * _PROBES * len(switches) + 4 * _CANDIDATES * _POINTS * len(scale)
    runs_in_python = (
        cost > _GRADIENTS_PER_STEP * window_draws.cost or layout.dim**2 > _MOST_ELEMENTS
    )
    if runs_in_python or not len(switches):
        return None
    candidates = switches[
        _likely_partners(target, window_draws.points[-1], switches, scale, generator)
    ]
    logs = torch.stack(
        [_log_gains(target, window_draws.points, each, scale) for each in candidates]
    )
    best = logs.abs().argmax(0, keepdim=True)
    partners, logs = candidates.gather(0, best)[0], logs.gather(0, best)[0]
    is_clear = logs.abs() > log(_LEAST_CHANGE)
    return Gains(partners, (logs * is_clear).exp()) if is_clear.any() else None


def without_gains(
    window_draws: WindowDraws, layout: Layout, partners: Tensor, gains: Tensor
) -> WindowDraws:
    """The draws as the map behind the gains meets them: each about the mean of its own side."""
    is_on, draws = layout.discrete_part(window_draws.points)[:, partners] != 0, window_draws.draws
    on, off = ((draws * side).sum(0) / side.sum(0) for side in (is_on, ~is_on))
    draws = torch.where(gains == 1, draws, draws - torch.where(is_on, on, off))
    factors = torch.where(is_on, gains, 1)
    return window_draws._replace(draws=draws / factors, gradients=window_draws.gradients * factors)


def _likely_partners(
    target: Mixed, point: Tensor, switches: Tensor, scale: Tensor, generator: np.random.Generator
) -> Tensor:
    """For each coordinate, the switches that change its row of the Hessian most."""
    is_off = target.gibbs_blocks.layout.discrete_part(point)[switches] == 0
    flipped = _set(target, point.expand(len(switches), -1), switches, is_off.to(point))
    points = torch.cat([flipped, point[None]])
    signs = torch.from_numpy(generator.choice([-1.0, 1.0], (_PROBES, len(scale)))).to(scale)
    products = (_slopes_change(target, points, each * scale) for each in signs)
    changes = torch.stack([(each[:-1] - each[-1]).square() for each in products]).sum(0)
    return changes.nan_to_num(0.0, 0.0, 0.0).topk(min(_CANDIDATES, len(switches)), 0).indices


def _log_gains(target: Mixed, points: Tensor, partners: Tensor, scale: Tensor) -> Tensor:
    """Zero where a curvature is not positive."""
    is_on = target.gibbs_blocks.layout.discrete_part(points)[:, partners].T != 0
    # A value that was drawn with the switch off may be absurd with it on, but not the reverse.
    late_and_on = is_on * len(points) + torch.arange(len(points), device=points.device)
    ratios = []
    for rows in late_and_on.topk(min(_POINTS, len(points))).indices.T:
        sides = (_set(target, points[rows], partners, side) for side in scale.new_tensor([0, 1]))
        off, on = (_slopes_change(target, each, scale.diag()).diagonal() for each in sides)
        ratios.append(off.log() - on.log())
    return torch.stack(ratios).nan_to_num(0.0, 0.0, 0.0).median(0).values / 2


def _set(target: Mixed, points: Tensor, entries: Tensor, sides: Tensor) -> Tensor:
    """With one entry of each point at zero or not. One that is not zero already keeps its value."""
    layout = target.gibbs_blocks.layout
    values = layout.discrete_part(points)
    old = values.gather(1, entries[:, None])
    new = sides.reshape(-1, 1) * torch.where(old == 0, 1, old)
    return layout.with_discrete(points, values.scatter(1, entries[:, None], new))


def _slopes_change(target: Mixed, points: Tensor, directions: Tensor) -> Tensor:
    """Of the continuous gradient, over a short way from each point along its own direction."""
    layout = target.gibbs_blocks.layout
    ahead = layout.continuous_part(points) + probe_length(points.dtype) * directions
    return layout.continuous_part(
        target(layout.with_continuous(points, ahead))[1] - target(points)[1]
    )
