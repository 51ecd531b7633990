"""Summarize the steps behind each draw, and decide which draws count as divergences.

A step is *impossible* if its energy error is not finite, as where the density is zero or NaN.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.step import MAX_ENERGY_ERROR, NO_GRADIENT

# Divergent steps are counted over a window about as long as a trajectory of NUTS.
_WINDOW_STEPS = 32


def summarize_steps(energy_error: Tensor, accepted: Tensor) -> dict[str, Tensor]:
    """Reduce ``(draws, steps, chains)`` energy errors and decisions to ``(draws, chains)``."""
    finite = energy_error.isfinite()
    return {
        "max_energy_error": torch.where(finite, energy_error, -torch.inf).amax(1),
        "n_accepted": accepted.sum(1),
        "n_impossible": (~finite).sum(1),
        "n_without_gradient": (energy_error == NO_GRADIENT).sum(1),
        "n_divergent": (~finite | (energy_error > MAX_ENERGY_ERROR)).sum(1),
    }


def count_non_boundary_failures(energy_error: Tensor) -> Tensor:
    """Count each draw's impossible steps that did not hit a boundary, for steps in trajectories.

    A step hit a boundary only if the energy error before it was moderate. A trajectory whose error
    is not finite stays so to its end, and one whose error grew step by step has only overflowed.
    """
    is_lost = ~energy_error.isfinite()
    return is_lost.sum(1) - (is_lost[:, 1:] & (energy_error[:, :-1].abs() < MAX_ENERGY_ERROR)).sum(
        1
    )


def flag_divergences(stats: Mapping[str, np.ndarray], steps_per_draw: int) -> dict[str, np.ndarray]:
    """Return one chain's statistics with ``diverging`` added.

    Step sizes vary, so a single divergent step is only a rejection, and a smaller step follows. A
    draw is flagged if it has a divergent step and most of the steps around it diverged too. Draws
    from a version 1 checkpoint keep the flags that they were stored with.
    """
    if not len(stats.get("n_divergent", ())):
        return dict(stats)
    counts = stats["n_divergent"]
    draws = min(-(-_WINDOW_STEPS // steps_per_draw), len(counts))
    in_window = np.convolve(counts, np.ones(draws, dtype=np.int64), "same")
    diverging = (counts > 0) & (2 * in_window > draws * steps_per_draw)
    return {**stats, "diverging": diverging | stats.get("diverging", False)}
