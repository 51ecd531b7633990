"""Move the chains from their initial points into the posterior's bulk.

A chain that takes one gradient a step may never get there from a random point, so warm-up optimizes
first:

1. Any sampled discrete entries are updated alone, until they suit the data.
2. Any reparameterization gets its first fit (see ``first_reparam.py``).
3. Every start is optimized, and the optima are sorted into modes (see ``modes.py``). If there are
   several, more starts are tried (see ``search.py``).
4. Each chain begins at a draw from a Gaussian approximation to its own mode. Of modes that are
   relabellings of one another, only one is used (see ``relabelling.py``).
5. If several modes remain, the chains are set to jump between them (see ``target/mode_jumps.py``).

Where jumps are ruled out, a chain is moved only if its own mode has negligible mass. Chains that
disagree are then left apart, so that R-hat can show it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.budget import Budget, count_gradients_per_start
from pyro_hams.adaptation.decisions import Decision, log_decision
from pyro_hams.adaptation.first_reparam import choose_first_coordinates
from pyro_hams.adaptation.mass_matrix.selection import Structure, fit_to_hessian
from pyro_hams.adaptation.modes import (
    Mode,
    Optimum,
    bound_energy_rise,
    find_typical_offset,
    normal_like,
)
from pyro_hams.adaptation.relabelling import group_relabellings
from pyro_hams.adaptation.search import SearchResult, search_for_modes
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, Preconditioner
from pyro_hams.mcmc.stepper import ChainState, Stepper, make_chains
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.initial_points import DISCRETE_STARTS
from pyro_hams.model.potential import is_finite
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.target.mode_jumps import ModeMixture
from pyro_hams.target.target import Target


class InitialChains(NamedTuple):
    """Positions in the posterior's bulk, and the search that led to them."""

    position: Tensor
    search: SearchResult
    # Each group holds modes that are relabellings of one another, and chains use only its first.
    groups: list[list[Mode]]


def initialize(
    context: Context,
    carried: Reparameterization | None,
    starts: Tensor,
    num_chains: int,
    generator: np.random.Generator,
) -> tuple[AdaptationState, Optimum | None]:
    """Return chains in the bulk, not yet tuned, and the optimum of the best mode.

    ``carried`` is a reparameterization from an earlier run that must be used as it is. ``starts``
    are in the model's own coordinates. An all-discrete model has no optimum.
    """
    coordinates, settings, budget = context
    starts, layout = starts[: max(num_chains, budget.min_starts)], coordinates.base.layout
    if layout.has_discrete:
        starts = _burn_in_discrete(coordinates.stepper(None), settings, starts, generator)
    if not layout.continuous.dim:
        return _make_state(context, None, starts[:num_chains], (), generator), None
    reparam, starts, decisions = choose_first_coordinates(context, carried, starts, generator)
    is_reparameterized, wanted = reparam is not None, settings.adapted_preconditioner or "auto"
    structure = coordinates.choose_structure(wanted, is_reparameterized)
    if not budget.can_search_with_hessian(is_reparameterized):
        structure = Structure("diagonal")
    place = _initialize_chains_given_discrete if layout.has_discrete else _initialize_chains
    target = coordinates.target(reparam)
    position, search, groups = place(target, starts, num_chains, structure, budget, generator)
    optimum, modes = groups[0][0].optimum, _stack_centres(search.major_modes)
    modes = layout.replace_continuous(position[0], modes)
    relabelled_sites = _find_relabelled_sites(target.condition_on_discrete(position[0]), groups)
    outcome = "at least one converged" if optimum.has_converged.any() else "none converged"
    reason = f"of {search.num_starts} optimizations, {outcome}"
    decisions = (*decisions, log_decision(0, "modes", str(len(modes)), reason))
    if len(groups) > 1 and _may_jump(context, reparam):
        mixture = _fit_mixture(target, groups, generator)
        reparam = (reparam or coordinates.make_reparam([starts[:1]] * 2))._replace(modes=mixture)
        position = _start_near(coordinates.target(reparam), optimum, num_chains, generator)
        modes, reason = optimum.best[None], "their masses are comparable"
        decisions = (*decisions, log_decision(0, "jumps", f"between {len(groups)} modes", reason))
    return _make_state(context, reparam, position, decisions, generator)._replace(
        modes=modes,
        scale=optimum.scale,
        is_search_finished=search.is_finished,
        relabelled_sites=relabelled_sites,
        are_relabellings=len(groups) == 1 and bool(relabelled_sites),
    ), optimum


def _stack_centres(modes: Sequence[Mode]) -> Tensor:
    return torch.stack([mode.optimum.best for mode in modes])


def _find_relabelled_sites(target: Target, groups: list[list[Mode]]) -> tuple[str, ...]:
    """Return the sites that differ between relabellings by more than their conditional widths."""
    differs = torch.zeros_like(groups[0][0].optimum.scale, dtype=torch.bool)
    for group in (group for group in groups if len(group) > 1):
        differs |= _stack_centres(group).std(0) > group[0].optimum.scale
    return tuple(target.layout.find_sites_at(differs))


def _may_jump(context: Context, reparam: Reparameterization | None) -> bool:
    """Return whether warm-up may set the chains to jump, for which it needs dense matrices.

    The modes of a model with sampled discrete sites hold only at some of their values.
    """
    coordinates, settings, _ = context
    layout = coordinates.base.layout
    is_free = settings.may_reparameterize and coordinates.may_transform
    # Jumps are part of a reparameterization, which brings in all the transforms that the model has.
    is_free = is_free and (reparam is not None or not coordinates.transforms)
    return (
        is_free and not layout.has_discrete and layout.dim <= thresholds.MAX_EIGENDECOMPOSITION_DIM
    )


def _fit_mixture(
    target: Target, groups: list[list[Mode]], generator: np.random.Generator
) -> ModeMixture:
    """Fit a Gaussian to the first mode of each group, from the Hessian on either side of it."""
    roots, modes = [], [group[0] for group in groups]
    for optimum in (mode.optimum for mode in modes):
        best, scale = optimum.best[None], optimum.scale
        signs = normal_like(scale, generator).sign()
        offset = find_typical_offset(target, best, scale, signs)
        points = torch.cat([best + offset, best - offset])
        fitted = fit_to_hessian(Structure("dense"), target, points, scale, optimum.preconditioner)
        # A QR factorization gives the covariance's Cholesky factor without squaring its condition.
        upper = torch.linalg.qr(fitted.forward(torch.ones_like(scale).diag()), mode="r").R
        roots.append(upper.T * upper.diagonal().sign())
    centres = _stack_centres(modes)
    log_masses = centres.new_tensor([mode.log_mass - modes[0].log_mass for mode in modes])
    return ModeMixture(centres, torch.stack(roots), log_masses)


def _start_near(
    target: Target, optimum: Optimum, count: int, generator: np.random.Generator
) -> Tensor:
    """Return ``count`` draws from the Gaussian approximation at an optimum."""
    centres = optimum.best.expand(count, -1)
    noise = normal_like(centres, generator)
    return _disperse(
        target, centres, optimum.preconditioner.forward(noise), noise.square().sum(-1) / 2
    )


def _make_state(
    context: Context,
    reparam: Reparameterization | None,
    position: Tensor,
    decisions: tuple[Decision, ...],
    generator: np.random.Generator,
) -> AdaptationState:
    """Return chains at these positions, with the user's tuning or else the default one."""
    target, settings = context.coordinates.target(reparam), context.settings
    continuous = target.layout.continuous_part(position)
    preconditioner = settings.get_fixed_preconditioner(continuous)
    state = AdaptationState(
        reparam=reparam,
        chain_state=init_chain_state(target, position, preconditioner, generator),
        tuning=settings.make_initial_tuning(preconditioner, thresholds.FIRST_STEP_SIZE, target),
        modes=position[:0],
        scale=torch.ones_like(continuous[0]),
        decisions=decisions,
    )
    return _log_discrete_sites(state, target)


def _log_discrete_sites(state: AdaptationState, target: Target) -> AdaptationState:
    """Log which discrete sites are sampled, if any, and how they are split into Gibbs blocks."""
    if not target.layout.has_discrete:
        return state
    gibbs_blocks, sites = target.gibbs_blocks, sorted(target.layout.conventions.sampled)
    return state.record_decision(
        "discrete sites",
        f"{', '.join(sites)} sampled",
        f"{len(gibbs_blocks.groups)} entries in {gibbs_blocks.num_groups} groups, "
        f"{gibbs_blocks.groups_per_step} a step",
    )


def _burn_in_discrete(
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


def _initialize_chains_given_discrete(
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
    # The modes change with the discrete values, so a longer search at these would be wasted.
    budget = budget._replace(further_starts=0)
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
            _initialize_chains(
                conditional, group_starts, len(members), structure, budget, generator
            )
        )
        members[:] = conditional.embed(results[-1].position)
    return results[0]._replace(position=position)


def _initialize_chains(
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
    search = search_for_modes(target, starts, structure, budget, generator)
    modes, major_modes, position = search.modes, search.major_modes, search.position.clone()
    best, dim = modes[0], position.shape[1]
    noise, best_energy = normal_like(position, generator), target.energy(best.optimum.best[None])
    offsets = best.optimum.preconditioner.forward(noise)
    is_negligible = ~(target.energy(position) < best_energy + bound_energy_rise(dim))
    for mode in modes[len(major_modes) :]:
        is_negligible |= mode.members
    # The labelling that is used is that of the earliest start, which may be the user's own.
    groups = [
        sorted(group, key=lambda mode: int(mode.members.int().argmax()))
        for group in group_relabellings(target, major_modes)
    ]
    for group in groups:
        optimum, members = group[0].optimum, torch.stack([mode.members for mode in group]).any(0)
        members |= is_negligible & (group is groups[0])
        position[members] = optimum.best
        offsets[members] = optimum.preconditioner.forward(noise[members])
    chains = (each[:num_chains] for each in (position, offsets, noise.square().sum(-1) / 2))
    return InitialChains(_disperse(target, *chains), search, groups)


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
        spread = (-1) ** attempt * shrink
        ceiling = centre_energy + (spread**2 * rises + 1).clamp(min=bulk)
        trial = centres + spread * offsets
        energy, gradient = target(trial)
        fits = is_finite(energy, gradient) & (energy < ceiling) & ~is_placed
        position, is_placed = torch.where(fits[:, None], trial, position), is_placed | fits
        if is_placed.all():
            break
    return position
