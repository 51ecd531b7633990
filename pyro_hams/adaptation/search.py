"""Keep starting optimizations for as long as they keep finding modes.

A few starts suffice for a posterior with one mode. If the first ones end in different modes, there
may be dozens, as when a period is fitted, and the best may have a small basin. So further starts
are drawn, in batches that double in size, until a whole batch finds nothing new near the top.

While the search goes on, a mode is known by its height alone. That is cheap, and it makes all the
relabellings of a mixture count as one, where to find thousands of them would teach nothing. A
search that runs out of budget gets a warning of its own, since R-hat cannot show what it missed.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.budget import Budget
from pyro_hams.adaptation.lbfgs import minimize
from pyro_hams.adaptation.mass_matrix.selection import Structure
from pyro_hams.adaptation.modes import (
    Mode,
    Optimum,
    get_gradient_tolerance,
    optimize,
    separate_modes,
)
from pyro_hams.adaptation.relabelling import differ_by_labels
from pyro_hams.mcmc.metrics.linear_maps import Diagonal
from pyro_hams.model.potential import is_finite
from pyro_hams.target.target import Target


class SearchResult(NamedTuple):
    """The modes, largest mass first, and the optima of which their ``members`` are masks.

    The first rows of ``position`` are the optima of the starts that were given.
    """

    modes: list[Mode]
    position: Tensor
    num_starts: int
    is_finished: bool

    @property
    def major_modes(self) -> list[Mode]:
        """The modes whose mass is not negligible."""
        margin = _compute_margin(self.position.shape[1])
        return [mode for mode in self.modes if mode.log_mass >= self.modes[0].log_mass - margin]


def search_for_modes(
    target: Target,
    starts: Tensor,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
) -> SearchResult:
    """Optimize from the ``starts``, and from more if they end in different modes."""
    first = optimize(target, starts, structure, budget, generator)
    modes, position = separate_modes(target, first, structure, budget, generator)
    if not (budget.further_starts and (len(modes) > 1 or _have_other_heights(first))):
        return SearchResult(modes, position, len(starts), is_finished=True)
    (found, heights), dim = _find_peaks(target, first.scale, position, budget), starts.shape[1]
    if len(modes) == 1 and (
        not len(heights) or heights.max() - heights.min() < thresholds.LARGEST_DIP
    ):
        return SearchResult(modes, position, len(starts), is_finished=True)
    # A large batch takes little longer than a small one, and a basin must be hit to be known.
    left, is_finished = budget.further_starts, False
    batch = max(min(left // budget.min_starts, 4 * budget.min_starts**2), 4 * budget.min_starts)
    while left and not is_finished:
        count = min(batch, left, thresholds.BATCH_ELEMENTS // dim + 1)
        # The logistic distribution is uniform over an interval, once that is mapped to the line.
        points = torch.from_numpy(generator.logistic(size=(count, dim))).to(starts)
        peaks, energies = _find_peaks(target, first.scale, points, budget)
        is_finished = not _has_new_height(energies, heights, dim)
        heights, found = torch.cat([heights, energies]), torch.cat([found, peaks])
        batch, left = 2 * batch, left - count
    if len(found):
        distinct = _select_distinct(target, found, heights, first.scale, budget.min_starts)
        every = optimize(target, torch.cat([position, distinct]), structure, budget, generator)
        modes, position = separate_modes(target, every, structure, budget, generator)
    return SearchResult(modes, position, len(starts) + budget.further_starts - left, is_finished)


def _compute_margin(dim: int) -> float:
    """Return the log mass by which a mode must trail the best to be negligible."""
    return thresholds.NEGLIGIBLE_LOG_MASS + sqrt(dim)


def _have_other_heights(optimum: Optimum) -> bool:
    """Return whether converged starts ended at different energies, which one mode cannot explain.

    The test for a dip misses such a mode if it is no more than a bump on a plateau.
    """
    energies = optimum.energy[optimum.has_converged]
    allowed = thresholds.LARGEST_DIP + get_gradient_tolerance(optimum.position.shape[1])
    return len(energies) > 1 and bool(energies.max() - energies.min() > allowed)


def _find_peaks(
    target: Target, scale: Tensor, points: Tensor, budget: Budget
) -> tuple[Tensor, Tensor]:
    """Optimize from each point, and return the peaks at which that converged, and their energies.

    There is no smoothing, which would erase a narrow mode and shift the heights of the others.
    """
    energy, gradient = target(points)
    points, energy = (each[is_finite(energy, gradient)] for each in (points, energy))
    peaks, heights = [points[:0]], [energy[:0]]
    for _ in range(budget.rounds):
        if not len(points):
            break
        points, lower, _ = minimize(target, Diagonal(scale), points, budget.iterations)
        is_done = energy - lower < get_gradient_tolerance(len(scale)) ** 2
        peaks.append(points[is_done])
        heights.append(lower[is_done])
        points, energy = points[~is_done], lower[~is_done]
    return torch.cat(peaks), torch.cat(heights)


def _has_new_height(energies: Tensor, known: Tensor, dim: int) -> bool:
    """Return whether a peak near the top has a height that is not ``known``.

    Heights count as equal if they differ by no more than an optimization that has converged may
    err.
    """
    if not (len(energies) and len(known)):
        return len(energies) > 0
    high = energies[energies < torch.cat([energies, known]).min() + _compute_margin(dim)]
    return bool(((high[:, None] - known).abs().amin(1) > get_gradient_tolerance(dim)).any())


def _select_distinct(
    target: Target, peaks: Tensor, energies: Tensor, scale: Tensor, most: int
) -> Tensor:
    """Return up to ``most`` of the highest peaks that differ by more than their labels.

    The first is followed by one of its relabellings, if any, so that the run can report them.
    """
    order, dim, chosen = energies.argsort(), len(scale), list[Tensor]()
    peaks, energies = peaks[order], energies[order]
    values, is_left = target.values(peaks), energies < energies[0] + 2 * _compute_margin(dim)
    while is_left.any() and len(chosen) < most:
        best = int(is_left.int().argmax())
        is_level = is_left & (energies < energies[best] + get_gradient_tolerance(dim))
        is_apart = ((peaks - peaks[best]) / scale).square().sum(-1) > dim
        is_twin = (
            is_level & is_apart & differ_by_labels(values[best], values, target.model.layout.sizes)
        )
        chosen += [peaks[best], *peaks[is_twin][: not chosen]]
        is_left &= ~is_twin & (is_apart | ~is_level)
    return torch.stack(chosen)
