"""Recognize modes that are relabellings of one another, as those of a mixture's components are.

Two modes count as relabellings if their densities have the same height and width, and if they
nearly coincide once the absolute values within each site are sorted. That covers exchanges of
labels and changes of sign. Such modes have equal weights, and all say the same about the data, so
the chains need only one of them. Mirror images with only a shallow dip between them do not count,
since a chain would cross it anyway.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.barriers import has_dip_between
from pyro_hams.adaptation.lbfgs import minimize
from pyro_hams.adaptation.mass_matrix.selection import Structure, fit_to_hessian
from pyro_hams.adaptation.modes import Mode
from pyro_hams.target.target import Target

# An optimizer does not find a mode exactly. So two coincide if sorting shrinks their distance to
# this fraction, and their log heights and log widths may differ by this much.
_TOLERANCE = 0.1


class _Peak(NamedTuple):
    position: Tensor
    values: Tensor  # These are the constrained values at the highest point of a mode.
    energy: float
    log_width: float


def drop_labels(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Sort the absolute values within each site, whose ``sizes`` divide the last dimension."""
    return torch.cat([site.abs().sort().values for site in values.split([*sizes], -1)], -1)


def differ_by_labels(first: Tensor, second: Tensor, sizes: Sequence[int]) -> Tensor:
    """Return whether rows of constrained values nearly coincide once their labels are dropped."""
    after = (drop_labels(first, sizes) - drop_labels(second, sizes)).norm(dim=-1)
    return after <= _TOLERANCE * (first - second).norm(dim=-1)


def group_relabellings(target: Target, modes: Sequence[Mode]) -> list[list[Mode]]:
    """Return the groups of modes that are relabellings of one another, in the modes' order."""
    if len(modes) == 1:
        return [[*modes]]
    peaks = [_find_peak(target, mode) for mode in modes]
    groups: dict[int, list[Mode]] = {}
    for index, peak in enumerate(peaks):
        first = next((k for k in groups if _are_relabellings(target, peaks[k], peak)), index)
        groups.setdefault(first, []).append(modes[index])
    return [*groups.values()]


def _find_peak(target: Target, mode: Mode) -> _Peak:
    """Optimize without smoothing, whose offsets would differ from one labelling to another."""
    best, scale, linear = mode.optimum.best, mode.optimum.scale, mode.optimum.preconditioner
    peak, energy, _ = minimize(target, linear, best[None], thresholds.OPTIMIZER_ITERATIONS)
    log_width = 0.0
    if len(scale) <= thresholds.MAX_EIGENDECOMPOSITION_DIM:
        fitted = fit_to_hessian(Structure("dense"), target, peak.expand(2, -1), scale, linear)
        log_width = float(fitted.log_det())
    return _Peak(peak[0], target.values(peak)[0], float(energy), log_width)


def _are_relabellings(target: Target, first: _Peak, second: _Peak) -> bool:
    gap = max(abs(first.energy - second.energy), abs(first.log_width - second.log_width))
    if gap > _TOLERANCE or not differ_by_labels(
        first.values, second.values, target.model.layout.sizes
    ):
        return False
    depth = thresholds.NEGLIGIBLE_LOG_MASS
    return bool(has_dip_between(target, first.position, second.position[None], depth))
