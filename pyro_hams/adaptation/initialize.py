"""Bring the chains to where the posterior's mass is, in the coordinates that they will move in.

A chain of one-gradient steps may not arrive from a random point, so each start climbs first.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.budget import Budget
from pyro_hams.adaptation.coordinates import AnyTarget, Conditioned, Coordinates, Smooth
from pyro_hams.adaptation.geometry import PAIRS
from pyro_hams.adaptation.mass_matrix.selection import Structure
from pyro_hams.adaptation.modes import Mode, normal_like, optimize, separate_modes, typical_offset
from pyro_hams.adaptation.preparation import DISCRETE_STARTS, is_finite
from pyro_hams.adaptation.settings import Settings
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, Preconditioner
from pyro_hams.mcmc.stepper import ChainState, Steppable, Stepper, chains_at
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.reparam.target import Reparameterization

_NEGLIGIBLE_MODE = 4.0  # In log evidence below the best, beyond the bound's own error
_SHARES = (1.0, 0.3, 0.1, 1e-3, 1e-6)
# Spreads about a mode, in its standard deviations. The first is overdispersed, for R-hat's sake.
_SPREADS = (1.4, 1.0, 0.5, -0.2, 0.05, -1e-3)
_BULK = 1.5  # In nats for each coordinate: three times a Gaussian's mean rise above its mode
# Over the discrete entries. At this rate a jump can grow ten thousand times in as many sweeps.
_FIRST_SWEEPS, _FIRST_JUMP_RATE = 50, 0.7
_MOST_FIRST_STEPS = 500  # The windows do the rest.


class InitialChains(NamedTuple):
    """Chains in the posterior's bulk, and the modes that have weight, the weightiest first."""

    position: Tensor
    modes: list[Mode]


def first_whitening(
    coordinates: Coordinates, starts: Tensor, budget: Budget, generator: np.random.Generator
) -> tuple[Reparameterization, Tensor]:
    """A whitening that no draw has informed yet, and the starts in its coordinates.

    Terms that are not quadratic must be fitted where the field will be. So the field climbs with
    the globals held, then everything climbs behind the map from there, and the map is fitted again.
    """
    reparam: Reparameterization | None = None
    is_field, brief = coordinates.is_field, budget._replace(rounds=min(budget.rounds, 2))
    layout = coordinates.base.layout
    always_held = layout.is_discrete if layout.has_discrete else None
    for held in (~is_field, always_held) if coordinates.has_fitted_terms else ():
        target = coordinates.target(reparam)
        starts = _drawn_in(target, starts, is_field)
        found = optimize(target, starts, Structure("diagonal"), brief, generator, held)
        signs = normal_like(found.best.expand(PAIRS, -1), generator).sign() * is_field
        centres = found.best.expand_as(signs)
        offsets = typical_offset(target, centres, found.scale, signs)
        pairs = (coordinates.converted(centres + o, reparam, None) for o in (offsets, -offsets))
        old, reparam = reparam, coordinates.reparam(pairs)
        starts = coordinates.converted(found.position, old, reparam)
    if reparam is None:
        reparam = coordinates.reparam([starts[:1]] * 2)
        starts = coordinates.converted(starts, None, reparam)
    return reparam, _drawn_in(coordinates.target(reparam), starts, is_field)


def _drawn_in(target: Potential, starts: Tensor, is_field: Tensor) -> Tensor:
    """Shrink a field that lies far out. Under an exponential, a climb gains only a nat a step."""
    shrunk = torch.stack([torch.where(is_field, share * starts, starts) for share in _SHARES])
    energy = target.energy(shrunk.flatten(0, 1)).view(len(shrunk), -1)
    energy = energy.nan_to_num(torch.inf, torch.inf, torch.inf)
    energy[0] -= _beyond_the_bulk(starts.shape[1])
    return shrunk[energy.argmin(0), torch.arange(len(starts), device=starts.device)]


def with_fitting_discrete(
    stepper: Stepper, settings: Settings, starts: Tensor, generator: np.random.Generator
) -> Tensor:
    """Update the discrete entries alone, so that the climbs begin at values that suit the data."""
    gibbs_blocks = stepper.target.gibbs_blocks
    tuning = Tuning(0.5, "spectral", Diagonal(gibbs_blocks.layout.continuous_part(starts[0])))
    chain_state = init_chain_state(stepper.target, starts, tuning.preconditioner, generator)
    sweeps = _FIRST_SWEEPS if stepper.target.traced else _FIRST_SWEEPS // 5
    steps = min(sweeps * gibbs_blocks.num_groups // gibbs_blocks.groups_per_step, _MOST_FIRST_STEPS)
    chain_state = chain_state._replace(steps=-steps)  # Noise that no later step will use
    chain_state = stepper.run(
        settings.scheme,
        tuning,
        chain_state,
        1,
        steps,
        jump_rate=_FIRST_JUMP_RATE,
        holds_continuous=True,
    )[0]
    is_usable = is_finite(chain_state.chains.potential, chain_state.chains.gradient)
    return torch.where(is_usable[:, None], chain_state.chains.position, starts)


def initialize_chains_given_discrete(
    target: AnyTarget,
    starts: Tensor,
    num_chains: int,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
) -> InitialChains:
    """Chains arrive in up to four parties, each at the discrete values of its first start.

    So they stay apart for R-hat. The modes are those of the first party, which the scouts join.
    """
    layout, parties = target.layout, min(num_chains, DISCRETE_STARTS)
    position, found = starts[:num_chains].clone(), []
    for party in range(parties):
        given, members = Conditioned(target, starts[party]), position[party::parties]
        own = layout.continuous_part(
            torch.cat([members, starts[num_chains:][: None if not party else 0]])
        )
        own = torch.where(is_finite(*given(own))[:, None], own, own[0])
        found.append(initialize_chains(given, own, len(members), structure, budget, generator))
        members[:] = given.whole(found[-1].position)
    return InitialChains(position, found[0].modes)


def initialize_chains(
    target: Smooth,
    starts: Tensor,
    num_chains: int,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
) -> InitialChains:
    """Starts beyond the first ``num_chains`` only look for other modes.

    A chain stays where it climbed to, unless that place is known to hold next to no mass.
    """
    found = optimize(target, starts, structure, budget, generator)
    modes, position = separate_modes(target, found, structure, budget, generator)
    best, dim = modes[0], position.shape[1]
    weighty = [mode for mode in modes if mode.bound >= best.bound - _NEGLIGIBLE_MODE - sqrt(dim)]
    noise, floor = normal_like(position, generator), target.energy(best.optimum.best[None])
    offsets = best.optimum.preconditioner.forward(noise)
    is_lost = ~(target.energy(position) < floor + _beyond_the_bulk(dim))
    for mode in modes[len(weighty) :]:
        is_lost |= mode.members
    position[is_lost] = best.optimum.best
    for mode in weighty:
        position[mode.members] = mode.optimum.best
        offsets[mode.members] = mode.optimum.preconditioner.forward(noise[mode.members])
    chains = (each[:num_chains] for each in (position, offsets, noise.square().sum(-1) / 2))
    return InitialChains(_spread_out(target, *chains), weighty)


def init_chain_state(
    target: Steppable,
    position: Tensor,
    preconditioner: Preconditioner,
    generator: np.random.Generator,
) -> ChainState:
    uniform = torch.from_numpy(generator.uniform(-1, 1, len(position)))
    momentum = normal_like(target.layout.continuous_part(position), generator)
    return ChainState(chains_at(target, preconditioner, position, momentum, uniform), 0)


def _spread_out(target: Potential, centres: Tensor, offsets: Tensor, rises: Tensor) -> Tensor:
    """The ``rises`` in energy are a Gaussian's. A tail that is much steeper would trap a chain."""
    floor, bulk = target.energy(centres), _BULK * centres.shape[1]
    position, placed = centres, torch.zeros_like(floor, dtype=torch.bool)
    for spread in _SPREADS:
        ceiling = floor + (spread**2 * rises + 1).clamp(min=bulk)
        trial = centres + spread * offsets
        energy, gradient = target(trial)
        fits = is_finite(energy, gradient) & (energy < ceiling) & ~placed
        position, placed = torch.where(fits[:, None], trial, position), placed | fits
        if placed.all():
            break
    return position


def _beyond_the_bulk(dim: int) -> float:
    """A rise in energy that even an overdispersed draw of a Gaussian hardly ever makes."""
    return _BULK * dim + 15
