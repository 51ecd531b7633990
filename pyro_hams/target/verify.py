"""Whether two evaluations of an energy differ by more than rounding.

An error in the energy biases the draws by its absolute size, however large the energy is. So a gap
is forgiven only term by term, each by its own rounding.
"""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from pyro_hams.model.layout import Layout

# For float64 and for float32: a gap that no posterior shows, and the usual relative rounding.
_NEGLIGIBLE, _RELATIVE = (1e-3, 0.02), (1e-11, 5e-7)
_ROUNDINGS = 3  # Two ways to round the same sum differ by no more than a few of its errors.
# Where large numbers cancel a term is a staircase, so these reach to thousands of float32's steps.
_NUDGES = (-1.35) ** np.arange(32) * torch.finfo(torch.float32).eps / 1.35
_ROUNDS = 5  # Most gaps are explained by the first few nudges, each of which runs the model.


def is_negligible(gap: Tensor, layout: Layout) -> Tensor:
    return gap.abs() <= _NEGLIGIBLE[not layout.is_float64]


def is_rounding(
    gap: Tensor,
    term_gaps: Tensor,
    terms: Tensor,
    terms_at: Callable[[Tensor], Tensor],
    position: Tensor,
    layout: Layout,
) -> bool:
    """Judge the gap in the energy at one position, and those in its ``terms``."""
    usual = _RELATIVE[not layout.is_float64] * terms.abs()
    for noise in chain([0 * usual], _noise_near(position, terms, terms_at, layout)):
        allowed = usual + _ROUNDINGS * noise
        excess = torch.cat([term_gaps.abs() - allowed, (gap.abs() - allowed.sum())[None]])
        if is_negligible(excess.clamp(min=0), layout).all():
            return True
    return False


def _noise_near(
    position: Tensor, terms: Tensor, terms_at: Callable[[Tensor], Tensor], layout: Layout
) -> Iterator[Tensor]:
    """Each term's largest departure from a parabola, over ever more points very close by."""
    nudges, changes = np.zeros(1), np.zeros((1, len(terms)))
    reach = (1 + position.abs()) * ~layout.is_discrete
    for first in range(_ROUNDS):
        more = _NUDGES[first::_ROUNDS]
        points = position + position.new_tensor(more)[:, None] * reach
        found = (terms_at(points) - terms).cpu().double().numpy()
        finite = np.isfinite(found).all(-1)
        nudges, changes = np.r_[nudges, more[finite]], np.r_[changes, found[finite]]
        powers = np.vander(nudges / np.abs(_NUDGES).max(), 3)
        residuals = changes - powers @ np.linalg.lstsq(powers, changes, rcond=None)[0]
        yield terms.new_tensor(np.abs(residuals).max(0))
