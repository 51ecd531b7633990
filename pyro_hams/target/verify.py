"""Decide whether two evaluations of an energy differ by more than rounding error.

An error in the energy biases the draws according to its absolute size, however large the energy is.
A relative tolerance on the total would let a large term hide an error in a small one. So each term
is allowed only its own rounding error. Where the usual relative error does not explain a gap, the
actual rounding noise is measured, by evaluating the terms at points very close by.
"""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.model.layout import Layout

# These relative perturbations alternate in sign. Where large numbers cancel, a term is piecewise
# constant over a wide range, so they reach thousands of times float32's epsilon.
_PERTURBATIONS = (-1.35) ** np.arange(32) * torch.finfo(torch.float32).eps / 1.35
# The perturbations are tried in this many rounds, since each runs the model and the first few
# explain most gaps.
_ROUNDS = 5


def is_negligible(gap: Tensor, layout: Layout) -> Tensor:
    """Return whether each gap in the energy is too small to bias the posterior noticeably."""
    return gap.abs() <= tolerances.NEGLIGIBLE_ENERGY.select(layout.is_float64)


def is_rounding(
    gap: Tensor,
    term_gaps: Tensor,
    terms: Tensor,
    terms_at: Callable[[Tensor], Tensor],
    position: Tensor,
    layout: Layout,
) -> bool:
    """Return whether rounding explains the gaps between two evaluations at one position.

    ``gap`` is the difference of the energies, and ``term_gaps`` holds those of the terms. ``terms``
    holds the reference values, and ``terms_at`` computes them at other positions.
    """
    usual = tolerances.ENERGY_TERM_ROUNDING.select(layout.is_float64) * terms.abs()
    for noise in chain([0 * usual], _estimate_noise(position, terms, terms_at, layout)):
        allowed = usual + tolerances.NOISE_MULTIPLE * noise
        excess = torch.cat([term_gaps.abs() - allowed, (gap.abs() - allowed.sum())[None]])
        if is_negligible(excess.clamp(min=0), layout).all():
            return True
    return False


def _estimate_noise(
    position: Tensor, terms: Tensor, terms_at: Callable[[Tensor], Tensor], layout: Layout
) -> Iterator[Tensor]:
    """Yield estimates of each term's rounding noise, from ever more points very close by.

    An estimate is the largest error among the points, which lie on a line through the position.
    """
    offsets, changes = np.zeros(1), np.zeros((1, len(terms)))
    direction = (1 + position.abs()) * ~layout.is_discrete
    for first in range(_ROUNDS):
        more = _PERTURBATIONS[first::_ROUNDS]
        points = position + position.new_tensor(more)[:, None] * direction
        found = (terms_at(points) - terms).cpu().double().numpy()
        finite = np.isfinite(found).all(-1)
        offsets, changes = np.r_[offsets, more[finite]], np.r_[changes, found[finite]]
        residuals = tolerances.estimate_rounding_noise(
            offsets / np.abs(_PERTURBATIONS).max(), changes
        )
        yield terms.new_tensor(np.abs(residuals).max(0))
