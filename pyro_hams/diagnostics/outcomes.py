"""What became of the steps behind each draw, and which draws count as divergences."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.step import NO_GRADIENT

MAX_ENERGY_ERROR = 1000.0  # The energy error at which NUTS, too, gives a step up
_WINDOW_STEPS = 32  # In steps: about one of NUTS's paths


def outcome_statistics(energy_error: Tensor, accepted: Tensor) -> dict[str, Tensor]:
    """From ``(draws, steps, chains)`` energy errors and decisions to ``(draws, chains)``."""
    finite = energy_error.isfinite()
    return {
        "max_energy_error": torch.where(finite, energy_error, -torch.inf).amax(1),
        "n_accepted": accepted.sum(1),
        "n_impossible": (~finite).sum(1),
        "n_without_gradient": (energy_error == NO_GRADIENT).sum(1),
        "n_divergent": (~finite | (energy_error > MAX_ENERGY_ERROR)).sum(1),
    }


def steps_lost_otherwise(energy_error: Tensor) -> Tensor:
    """How many of each draw's impossible steps met no edge, for steps within trajectories.

    A trajectory that is lost stays so to its end, and one whose error built up has only overflowed.
    """
    is_lost = ~energy_error.isfinite()
    return is_lost.sum(1) - (is_lost[:, 1:] & (energy_error[:, :-1].abs() < MAX_ENERGY_ERROR)).sum(1)


def with_divergences(stats: Mapping[str, np.ndarray], steps_per_draw: int) -> dict[str, np.ndarray]:
    """Add ``diverging`` to one chain's statistics.

    Steps come in many sizes, so one that diverges is only a rejection, and a smaller one follows.
    Trouble is a place where most of them diverge. Draws from a version 1 checkpoint keep the
    flags that they were stored with.
    """
    if not len(stats.get("n_divergent", ())):
        return dict(stats)
    counts = stats["n_divergent"]
    draws = min(-(-_WINDOW_STEPS // steps_per_draw), len(counts))
    in_window = np.convolve(counts, np.ones(draws, dtype=np.int64), "same")
    diverging = (counts > 0) & (2 * in_window > draws * steps_per_draw)
    return {**stats, "diverging": diverging | stats.get("diverging", False)}
