"""Estimate how fast the chains mix, from one window of warm-up.

The estimate is the largest integrated autocorrelation time of any coordinate, or of its distance
from the mean, since a chain can cross the mean often while that distance changes slowly. Each time
is measured by Geyer's method. The schedule sizes its windows by the estimate, and thins the draws
by it.

Directions in which the density is flat are left out. A chain wanders freely along them, which looks
like slow mixing that no warm-up could cure.
"""

from math import inf, log, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.window import Window
from pyro_hams.autocorrelation import estimate_autocorrelation_times, find_slowest_series
from pyro_hams.mcmc.metrics.linalg import to_host
from pyro_hams.mcmc.metrics.linear_maps import Dense, Preconditioner, strip_indicator_scaling


class MixingEstimate(NamedTuple):
    """How many steps an independent draw takes, and whether the window was long enough to tell."""

    autocorrelation_time: float
    is_reliable: bool
    # These are the indices of the slowest coordinates, the slowest first.
    slowest: Tensor


def estimate_mixing(
    window: Window,
    draws: Tensor,
    can_converge: Tensor,
    is_piecewise: Tensor | None,
    needed_draws: float,
    reliable_time: float | None,
) -> MixingEstimate:
    """Estimate the autocorrelation time, in steps, from a finished window.

    ``draws`` are its rows. Only coordinates in the mask ``can_converge``
    count. The estimate is reliable if each chain made ``needed_draws`` independent draws.
    ``reliable_time`` is the previous window's estimate, if that was reliable.
    """
    can_converge = can_converge if can_converge.any() else ~can_converge
    coordinates, spacing = can_converge.nonzero()[:, 0], window.thin
    draws = draws if can_converge.all() else draws[..., coordinates]
    times, slowest = _rank_coordinates(draws, coordinates)
    untracked = slowest[:0]
    if window.tracked is not None and (is_counted := can_converge[window.tracked]).any():
        # The rows are too far apart to give times, and serve only to pick coordinates to track.
        series, spacing = torch.cat(window.series)[..., is_counted], spacing // window.oversampling
        untracked = slowest
        times, slowest = _rank_coordinates(series, window.tracked[is_counted])
    draws_in_all = draws.shape[1] * window.steps // spacing
    times = spacing * times / _estimate_selection_bias(times, draws_in_all)
    if is_piecewise is not None:
        # Gradients cannot guide such a coordinate, and a warning has told the user to marginalize
        # it. The other sites should not pay for it.
        capped = times.clamp(max=2 * thresholds.GRADIENTS_PER_NUTS_DRAW)
        times = torch.where(is_piecewise[slowest].cpu(), capped, times)
    # A chain that hardly moved can show a short time by accident, but an independent draw takes at
    # least the mean wait for an acceptance.
    time = max(float(times.max()), 1 / max(window.acceptance, 1 / window.steps))
    time = min(time, thresholds.LARGEST_TIME_GROWTH * (reliable_time or inf))
    # The next window tracks these, beside its evenly spaced coordinates, so the list is kept short.
    kept = thresholds.EXAMINED_COORDINATES // 4
    slowest = torch.cat([slowest[:kept], untracked[:kept]])
    return MixingEstimate(time, window.steps >= needed_draws * time, slowest)


def _estimate_selection_bias(times: Tensor, draws: int) -> float:
    """Return the factor by which the largest of these noisy times, in rows, is too high.

    The largest of n estimates exceeds their common value by about sqrt(2 log n) standard errors.
    Here n counts the series that are at least half as slow as the slowest. The relative error
    is taken to be no more than that of a reliable window, lest a short one seem to mix fast.
    """
    effective = max(draws / max(float(times[0]), 1), thresholds.FITTING_WINDOW.draws_in_all)
    relative_error = sqrt(3 / effective)
    rivals = int((2 * times >= times[0]).sum())
    return 1 + relative_error * sqrt(2 * log(max(rivals, 1)))


def _rank_coordinates(draws: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """Return the longest autocorrelation times, in rows, and their coordinates, the slowest first.

    ``draws`` has a column for each of the ``coordinates``. A coordinate may be listed twice, once
    for its value and once for its distance from the mean.
    """
    series, chosen = [], []
    for values in (draws, (draws - draws.mean(0)).abs_()):
        columns = find_slowest_series(values, thresholds.EXAMINED_COORDINATES // 2)
        series.append(values[..., columns])
        chosen.append(coordinates[columns])
    examined = to_host(torch.cat(series, -1))
    # A short window hides slow mixing unless disagreement between the chains counts too. But chains
    # in separate modes never agree, so that may at most double the estimate.
    within, pooled = estimate_autocorrelation_times(examined, pooled=(False, True))
    times, order = torch.minimum(pooled, 2 * within).sort(descending=True)
    return times, torch.cat(chosen)[order.to(coordinates.device)]


def remove_flat_directions(
    positions: Tensor, gradients: Tensor, preconditioner: Preconditioner
) -> Tensor:
    """Project out any directions along which the density is constant.

    A chain wanders freely along such a direction, so it would look like slow mixing that no warm-up
    could cure. The directions are the null space of the whitened gradients' second moments. They
    are looked for only under a ``Dense`` preconditioner, where the dimension is small enough.
    """
    dim = positions.shape[-1]
    preconditioner = strip_indicator_scaling(preconditioner)
    if not isinstance(preconditioner, Dense) or dim == 1:
        return positions
    factor = to_host(preconditioner.matrix)
    whitened_grads = to_host(gradients.flatten(0, 1)) @ factor
    if len(whitened_grads[:, 0].unique()) < 2 * dim or not whitened_grads.square().sum().isfinite():
        return positions
    values, vectors = torch.linalg.eigh(whitened_grads.T @ whitened_grads / len(whitened_grads))
    flat = vectors[:, values < 10 * torch.finfo(positions.dtype).eps ** 0.7]
    if not 0 < flat.shape[1] < dim:
        return positions
    projection = (factor @ flat @ flat.T @ factor.inverse()).to(positions)
    return positions - positions @ projection.T
