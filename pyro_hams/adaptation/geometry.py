"""Choose the preconditioner's structure, and the positions that a whitening is fitted between."""

import torch
from torch import Tensor

from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.mass_matrix.selection import (
    ALWAYS_DENSE,
    WIDEST_BAND,
    Structure,
    cheap_structure,
)
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern
from pyro_hams.reparam.scale_transform import fit_scale_transform
from pyro_hams.reparam.target import Reparameterization

PAIRS = 16
"""Of positions, between which the field's terms are fitted. More would change a map little."""
_MOST_WARPED = 32  # More globals than this are local scales, whose draws are too noisy to warp by.


def structure_for(coordinates: Coordinates, wanted: str, is_whitened: bool) -> Structure:
    """The structure that the user named, or for "auto" one that is sure to be worth its cost."""
    layout = coordinates.base.layout
    dim, pattern = layout.continuous.dim, None
    is_whitened = is_whitened and bool(coordinates.stages)  # Other maps keep the Hessian's pattern.
    if wanted == "banded" and is_whitened:  # The field's own band is in the map already.
        is_global = ~layout.continuous_part(coordinates.is_field).cpu()
        pattern = Pattern(is_global.int().argsort(stable=True), 0, int(is_global.sum()))
    elif wanted == "banded" or (wanted == "auto" and dim > ALWAYS_DENSE and not is_whitened):
        pattern = coordinates.pattern
    if wanted == "banded" and pattern and pattern.width > WIDEST_BAND:
        raise ValueError(
            'preconditioner="banded" needs a Hessian that is banded apart from a few rows, and '
            'this model\'s is not. Use "auto" or "low_rank".'
        )
    return cheap_structure(dim, pattern) if wanted == "auto" else Structure(wanted, pattern)


def refitted_whitening(
    coordinates: Coordinates, old: Reparameterization, positions: Tensor
) -> Reparameterization:
    """From a window's ``(rows, chains, dim)`` positions, whose first half may have drifted."""
    late, is_field = positions[len(positions) // 2 :], coordinates.is_field
    # The image of a long tail may lie far up a wall on the other side, where no draw ever was.
    images = (2 * late.mean(0) - late).clamp(positions.amin((0, 1)), positions.amax((0, 1)))
    mirrored = torch.where(is_field, images, late)
    chosen = torch.linspace(0, late[..., 0].numel() - 1, PAIRS, device=late.device).long()
    pairs = (coordinates.converted(p.flatten(0, 1)[chosen], old, None) for p in (late, mirrored))
    others, warp = (~is_field & ~coordinates.base.layout.is_discrete).nonzero()[:, 0], None
    if 0 < len(others) <= _MOST_WARPED:
        warp = fit_scale_transform(others, positions.flatten(0, 1), old.scale_transform)
    return coordinates.reparam(pairs, warp)
