"""Choose the mass matrix's structure, and refit the reparameterization to a window."""

import torch
from torch import Tensor

from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.mass_matrix.selection import (
    Structure,
    choose_cheap_structure,
)
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern
from pyro_hams.reparam.tail_transforms import fit_scale_transform
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.thresholds import MAX_ALWAYS_DENSE_DIM, MAX_BANDED_WIDTH, MONTE_CARLO_SAMPLES


def choose_structure(coordinates: Coordinates, wanted: str, is_reparameterized: bool) -> Structure:
    """Return the structure that the user named, or for "auto" one that is surely worth its cost."""
    layout = coordinates.base.layout
    dim, pattern = layout.continuous.dim, None
    # Only the stages change the Hessian's sparsity pattern. The other transforms keep it.
    is_reparameterized = is_reparameterized and bool(coordinates.stages)
    # The reparameterization has already removed the couplings within the latent field. What remains
    # is a diagonal, plus a dense row for each hyperparameter.
    if wanted == "banded" and is_reparameterized:
        is_hyperparameter = ~layout.continuous_part(coordinates.is_field).cpu()
        pattern = Pattern(
            is_hyperparameter.int().argsort(stable=True), 0, int(is_hyperparameter.sum())
        )
    elif wanted == "banded" or (
        wanted == "auto" and dim > MAX_ALWAYS_DENSE_DIM and not is_reparameterized
    ):
        pattern = coordinates.pattern
    if wanted == "banded" and pattern and pattern.width > MAX_BANDED_WIDTH:
        raise ValueError(
            'preconditioner="banded" needs a Hessian that is banded apart from a few rows, and '
            'this model\'s is not. Use "auto" or "low_rank".'
        )
    return choose_cheap_structure(dim, pattern) if wanted == "auto" else Structure(wanted, pattern)


def refit_reparam(
    coordinates: Coordinates, old: Reparameterization, positions: Tensor
) -> Reparameterization:
    """Fit a new reparameterization to a window's ``(rows, chains, dim)`` positions.

    The positions are in the coordinates of ``old``. Each pair is a draw and a copy of it whose
    latent field is reflected about the chain's mean, so that the two lie either side of the bulk.
    Only the second half of the window supplies pairs, since the first may still have been drifting.
    """
    late, is_field = positions[len(positions) // 2 :], coordinates.is_field
    # Reflected draws are clamped to the observed range, because a draw in a skewed tail can reflect
    # to a point of negligible density.
    reflected = (2 * late.mean(0) - late).clamp(positions.amin((0, 1)), positions.amax((0, 1)))
    mirrored = torch.where(is_field, reflected, late)
    indices = torch.linspace(
        0, late[..., 0].numel() - 1, MONTE_CARLO_SAMPLES, device=late.device
    ).long()
    pairs = (coordinates.convert(p.flatten(0, 1)[indices], old, None) for p in (late, mirrored))
    hyperparameters, scale_transform = (
        (~is_field & ~coordinates.base.layout.is_discrete).nonzero()[:, 0],
        None,
    )
    if len(hyperparameters):
        scale_transform = fit_scale_transform(
            hyperparameters, positions.flatten(0, 1), old.scale_transform
        )
    return coordinates.reparam(pairs, scale_transform)
