"""Move the chains from their initial points into the posterior's bulk.

A chain that takes one gradient a step may never get there from a random point, so warm-up optimizes
first:

1. Any sampled discrete entries are updated alone, until they suit the data.
2. Any reparameterization gets its first fit.
3. Every start is optimized, and the optima are sorted into modes (see ``modes.py``).
4. Each chain begins at an overdispersed draw from a Gaussian approximation to its own mode.

A chain is moved to another mode only if its own has negligible mass. Chains that disagree are
otherwise left apart, so that R-hat can show it.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.budget import Budget, count_gradients_per_start
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.mass_matrix.selection import Structure
from pyro_hams.adaptation.modes import (
    Mode,
    find_typical_offset,
    normal_like,
    optimize,
    separate_modes,
)
from pyro_hams.adaptation.settings import Settings
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, Preconditioner
from pyro_hams.mcmc.stepper import ChainState, Stepper, make_chains
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.initial_points import DISCRETE_STARTS
from pyro_hams.model.potential import is_finite
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.target.target import Target


class InitialChains(NamedTuple):
    """Positions in the posterior's bulk, and the modes that are not negligible, largest first."""

    position: Tensor
    modes: list[Mode]


def fit_first_reparam(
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
        old, reparam = reparam, coordinates.reparam(pairs)
        starts = coordinates.convert(optimum.position, old, reparam)
    if reparam is None:
        reparam = coordinates.reparam([starts[:1]] * 2)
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
    energy[0] -= _bound_energy_rise(starts.shape[1])
    return shrunk[energy.argmin(0), torch.arange(len(starts), device=starts.device)]


def burn_in_discrete(
    stepper: Stepper, settings: Settings, starts: Tensor, generator: np.random.Generator
) -> Tensor:
    """Update the discrete entries alone, so that optimization starts where they fit the data."""
    gibbs_blocks = stepper.target.gibbs_blocks
    tuning = Tuning(
        thresholds.FIRST_STEP_SIZE,
        "spectral",
        Diagonal(gibbs_blocks.layout.continuous_part(starts[0])),
    )
    chain_state = init_chain_state(stepper.target, starts, tuning.preconditioner, generator)
    # There are as many sweeps as the first window has steps, or as it has rounds if the model runs
    # in Python. They cost no more than an optimization, and the windows do the rest.
    first = thresholds.FITTING_WINDOW
    sweeps = first.fewest_steps if stepper.target.traced else first.rounds
    steps = min(
        sweeps * gibbs_blocks.num_groups // gibbs_blocks.groups_per_step,
        count_gradients_per_start(),
    )
    # The noise is indexed by the step count, so negative counts use noise that no later step will.
    chain_state = chain_state._replace(steps=-steps)
    chain_state = stepper.run(
        settings.scheme,
        tuning,
        chain_state,
        1,
        steps,
        jump_tuning_rate=thresholds.FIRST_PROPOSAL_ADAPTATION_RATE,
        holds_continuous=True,
    )[0]
    is_usable = is_finite(chain_state.chains.potential, chain_state.chains.gradient)
    return torch.where(is_usable[:, None], chain_state.chains.position, starts)


def initialize_chains_given_discrete(
    target: Target,
    starts: Tensor,
    num_chains: int,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
) -> InitialChains:
    """Initialize the chains in up to four groups, each with its own discrete values held fixed.

    A group takes the discrete values of its first start, so the groups stay apart, as R-hat
    requires. The extra starts join the first group, and the modes returned are that group's.
    """
    layout, num_groups = target.layout, min(num_chains, DISCRETE_STARTS)
    position, results = starts[:num_chains].clone(), []
    for group in range(num_groups):
        conditional, members = (
            target.condition_on_discrete(starts[group]),
            position[group::num_groups],
        )
        group_starts = layout.continuous_part(
            torch.cat([members, starts[num_chains:][: None if not group else 0]])
        )
        # A start that has zero density at the group's discrete values is replaced by the group's
        # first.
        group_starts = torch.where(
            is_finite(*conditional(group_starts))[:, None], group_starts, group_starts[0]
        )
        results.append(
            initialize_chains(conditional, group_starts, len(members), structure, budget, generator)
        )
        members[:] = conditional.embed(results[-1].position)
    return InitialChains(position, results[0].modes)


def initialize_chains(
    target: Target,
    starts: Tensor,
    num_chains: int,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
) -> InitialChains:
    """Optimize from every start, and place each chain at a random point near its mode.

    Starts beyond the first ``num_chains`` serve only to find other modes. A chain stays near where
    its optimization ended, unless that place is known to hold almost no mass. It then goes to the
    best mode.
    """
    optimum = optimize(target, starts, structure, budget, generator)
    modes, position = separate_modes(target, optimum, structure, budget, generator)
    best, dim = modes[0], position.shape[1]
    major_modes = [
        mode
        for mode in modes
        if mode.log_mass >= best.log_mass - thresholds.NEGLIGIBLE_LOG_MASS - sqrt(dim)
    ]
    noise, best_energy = normal_like(position, generator), target.energy(best.optimum.best[None])
    offsets = best.optimum.preconditioner.forward(noise)
    is_negligible = ~(target.energy(position) < best_energy + _bound_energy_rise(dim))
    for mode in modes[len(major_modes) :]:
        is_negligible |= mode.members
    position[is_negligible] = best.optimum.best
    for mode in major_modes:
        position[mode.members] = mode.optimum.best
        offsets[mode.members] = mode.optimum.preconditioner.forward(noise[mode.members])
    chains = (each[:num_chains] for each in (position, offsets, noise.square().sum(-1) / 2))
    return InitialChains(_disperse(target, *chains), major_modes)


def init_chain_state(
    target: Target,
    position: Tensor,
    preconditioner: Preconditioner,
    generator: np.random.Generator,
) -> ChainState:
    """Return chains at these positions, with fresh momenta and uniforms, at step zero."""
    uniform = torch.from_numpy(generator.uniform(-1, 1, len(position)))
    momentum = normal_like(target.layout.continuous_part(position), generator)
    return ChainState(make_chains(target, preconditioner, position, momentum, uniform), 0)


def _disperse(target: Potential, centres: Tensor, offsets: Tensor, rises: Tensor) -> Tensor:
    """Move each chain from its centre by the first multiple of its offset that is usable.

    ``rises`` holds the increase in energy that each offset would cause on a Gaussian. A point is
    refused if it lies outside the bulk and its energy is well above that prediction, because a tail
    that is much steeper than a Gaussian's would trap the chain.
    """
    centre_energy, bulk = target.energy(centres), thresholds.BULK_ENERGY * centres.shape[1]
    position, is_placed = centres, torch.zeros_like(centre_energy, dtype=torch.bool)
    for attempt, shrink in enumerate(thresholds.SHRINK_FACTORS):
        # The side alternates, since a boundary or a steep tail often lies on only one.
        spread = (-1) ** attempt * shrink * thresholds.OVERDISPERSION
        ceiling = centre_energy + (spread**2 * rises + 1).clamp(min=bulk)
        trial = centres + spread * offsets
        energy, gradient = target(trial)
        fits = is_finite(energy, gradient) & (energy < ceiling) & ~is_placed
        position, is_placed = torch.where(fits[:, None], trial, position), is_placed | fits
        if is_placed.all():
            break
    return position


def _bound_energy_rise(dim: int) -> float:
    """Return a rise in energy that even an overdispersed draw of a Gaussian hardly ever reaches."""
    return thresholds.BULK_ENERGY * dim + 15
