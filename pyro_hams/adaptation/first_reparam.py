"""Choose the coordinates in which warm-up begins, and fit them before there are any draws."""

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.budget import Budget
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.decisions import Decision, log_decision
from pyro_hams.adaptation.mass_matrix.selection import Structure
from pyro_hams.adaptation.modes import (
    bound_energy_rise,
    find_typical_offset,
    normal_like,
    optimize,
)
from pyro_hams.adaptation.state import Context
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.model.potential import is_finite
from pyro_hams.reparam.target import Reparameterization


def choose_first_coordinates(
    context: Context,
    carried: Reparameterization | None,
    starts: Tensor,
    generator: np.random.Generator,
) -> tuple[Reparameterization | None, Tensor, tuple[Decision, ...]]:
    """Return the first reparameterization or None, the starts in its coordinates, and the log.

    Starts at which the reparameterized target is not finite are replaced by one at which it is. If
    there is no such start, the model's own coordinates are used.
    """
    coordinates, settings, budget = context
    reparam, new_starts, reason = carried, starts, "the kernel's arguments fix the coordinates"
    if carried is not None:
        new_starts = coordinates.convert(starts, None, carried)
    elif settings.may_reparameterize and coordinates.has_fitted_terms and not budget.can_search:
        reason = "warmup_steps and max_tree_depth leave no room to fit the field's terms"
    elif settings.may_reparameterize and coordinates.transforms:
        reparam, new_starts = _fit_first_reparam(coordinates, starts, budget, generator)
    elif settings.may_reparameterize:
        reason = coordinates.stages_and_reason[1]
    if reparam is not None:
        is_usable = is_finite(*coordinates.target(reparam)(new_starts))
        if is_usable.any():
            new_starts[~is_usable] = new_starts[is_usable][0]
            decisions = (
                log_decision(0, "reparameterization", *each.summary)
                for each in coordinates.transforms
            )
            return reparam, new_starts, tuple(decisions)
        reason = "the map is not finite at any start"
    return None, starts, (log_decision(0, "reparameterization", "none", reason),)


def _fit_first_reparam(
    coordinates: Coordinates, starts: Tensor, budget: Budget, generator: np.random.Generator
) -> tuple[Reparameterization, Tensor]:
    """Return a first reparameterization, made without draws, and the starts in its coordinates.

    Terms of the density that are not quadratic in the latent field must be approximated where the
    field will lie. So the field is first optimized with the hyperparameters held, and the
    reparameterization is fitted about that optimum. Then all continuous coordinates are optimized
    in the new coordinates, and it is fitted again. An exact reparameterization needs neither pass.
    """
    reparam: Reparameterization | None = None
    is_field, brief = coordinates.is_field, budget._replace(rounds=min(budget.rounds, 2))
    layout = coordinates.base.layout
    always_held = layout.is_discrete if layout.has_discrete else None
    for held in (~is_field, always_held) if coordinates.has_fitted_terms else ():
        target = coordinates.target(reparam)
        starts = _shrink_field(target, starts, is_field)
        optimum = optimize(target, starts, Structure("diagonal"), brief, generator, held)
        signs = (
            normal_like(optimum.best.expand(thresholds.MONTE_CARLO_SAMPLES, -1), generator).sign()
            * is_field
        )
        centres = optimum.best.expand_as(signs)
        offsets = find_typical_offset(target, centres, optimum.scale, signs)
        pairs = (coordinates.convert(centres + o, reparam, None) for o in (offsets, -offsets))
        old, reparam = reparam, coordinates.make_reparam(pairs)
        starts = coordinates.convert(optimum.position, old, reparam)
    if reparam is None:
        reparam = coordinates.make_reparam([starts[:1]] * 2)
        starts = coordinates.convert(starts, None, reparam)
    return reparam, _shrink_field(coordinates.target(reparam), starts, is_field)


def _shrink_field(target: Potential, starts: Tensor, is_field: Tensor) -> Tensor:
    """Shrink the latent field of each start toward zero, if that lowers the energy a great deal.

    Where the energy is exponential in the field, as under a log link, the optimizer advances by
    only about one unit an iteration, and would not arrive from far out.
    """
    shrunk = torch.stack(
        [torch.where(is_field, factor * starts, starts) for factor in thresholds.SHRINK_FACTORS]
    )
    energy = target.energy(shrunk.flatten(0, 1)).view(len(shrunk), -1)
    energy = energy.nan_to_num(torch.inf, torch.inf, torch.inf)
    # This favours the unshrunk start, which is kept unless it lies far outside the bulk.
    energy[0] -= bound_energy_rise(starts.shape[1])
    return shrunk[energy.argmin(0), torch.arange(len(starts), device=starts.device)]
