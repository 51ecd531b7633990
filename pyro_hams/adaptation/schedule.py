"""The one owner of warm-up: a start, then windows, advanced a round at a time.

Windows double in length, and each ends in one refit. Once one holds enough independent draws, a
last window tunes the step size for that fit. Nothing is tried and undone, and nothing restarts.
"""

from math import erfc, sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation import window_stats as windows
from pyro_hams.adaptation.budget import steps_per_draw
from pyro_hams.adaptation.coordinates import AnyTarget, conditioned
from pyro_hams.adaptation.decisions import Decision, log_decision
from pyro_hams.adaptation.dynamics import enable_step_size_levels, step_size_cap
from pyro_hams.adaptation.geometry import structure_for
from pyro_hams.adaptation.initialize import (
    first_whitening,
    init_chain_state,
    initialize_chains,
    initialize_chains_given_discrete,
    with_fitting_discrete,
)
from pyro_hams.adaptation.mass_matrix import selection as choice
from pyro_hams.adaptation.mass_matrix.selection import Structure
from pyro_hams.adaptation.modes import energy_noise
from pyro_hams.adaptation.preparation import is_finite
from pyro_hams.adaptation.refit import refitted
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window_stats import FEWEST_ROWS, Window, WindowConfig, WindowSummary
from pyro_hams.mcmc.loops.python import Record
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, describe
from pyro_hams.mcmc.stepper import ChainState, Stepper
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.reparam.target import Reparameterization


class WindowSpec(NamedTuple):
    """What a window must hold, in independent draws, and the least that it lasts."""

    draws_per_chain: float
    draws_in_all: float
    fewest_steps: int
    rounds: int  # Each ends in one update of the step size.
    share: float  # The most that it takes of the steps that remain


FITTING = WindowSpec(draws_per_chain=10, draws_in_all=72, fewest_steps=48, rounds=8, share=0.4)
LAST = WindowSpec(draws_per_chain=24, draws_in_all=200, fewest_steps=160, rounds=20, share=1)

_FIRST_STEP_SIZE, _MOST_HALVINGS = 0.5, 40
_ACCEPTANCE_SAMPLES = 1000  # These give the acceptance rate to about 0.02.
_ROUGH_FACTOR = 3  # Heavy-tailed forces mean rare slow spells, which only longer windows meet.
_LARGEST_SURPRISE = 1.5  # Of the last window's time, over that of a settled one before it
_LEAST_ACCEPTANCE = 1e-3
_FEW_COORDINATES = 32  # Among these a stiff tail shows in the force, and the ladder answers it.
_STEPS_PER_ROUND, _MOST_ROUNDS = 50, 40  # Slow rules, such as the paper's, need many rounds.
_ROUND = 4  # Trajectories. Fewer would say little about the acceptance rate.


class ScheduleState(NamedTuple):
    """The place in the schedule. A checkpoint leaves out the ``window``, and runs it again."""

    number: int
    length: int
    is_last: bool
    steps_used: int  # Before this window
    share_done: float  # Likewise, of the progress bar
    target_accept_prob: float
    slowest: Tensor | None  # The slowest coordinates of the window before
    settled_time: float | None = None  # Its steps per independent draw, if it held enough draws
    window: Window | None = None


class WarmupResult(NamedTuple):
    """What warm-up leaves to sampling, besides the setup."""

    steps_per_draw: int
    slowest: Tensor
    cut_short: bool


def begin(
    context: Context,
    carried: Reparameterization | None,
    starts: Tensor,
    num_chains: int,
    generator: np.random.Generator,
) -> tuple[ScheduleState, AdaptationState]:
    """Choose the coordinates, and find the posterior's bulk in them."""
    coordinates, settings, budget = context
    starts, wanted = starts[: max(num_chains, budget.scouts)], settings.adapted_preconditioner
    layout, dim = coordinates.base.layout, coordinates.base.layout.continuous.dim
    if layout.has_discrete:
        starts = with_fitting_discrete(coordinates.stepper(None), settings, starts, generator)
    if not dim:
        return _begin_discrete(context, starts[:num_chains], generator)
    reparam, starts, decisions = _first_coordinates(context, carried, starts, generator)
    target = coordinates.target(reparam)
    structure = structure_for(coordinates, wanted or "auto", reparam is not None)
    climbing = structure if budget.searches and reparam is None else Structure("diagonal")
    position, modes = (
        initialize_chains_given_discrete if layout.has_discrete else initialize_chains
    )(target, starts, num_chains, climbing, budget, generator)

    top = modes[0].optimum
    if wanted is None:
        preconditioner = settings.fixed_preconditioner(layout.continuous_part(position))
    else:
        preconditioner = (
            top.preconditioner if climbing is structure else choice.of_scale(structure, top.scale)
        )
    chain_state = init_chain_state(target, position, preconditioner, generator)
    whitened_grad = float(chain_state.chains.whitened_grad.square().sum(-1).median())
    tuning = settings.first_tuning(
        preconditioner, _FIRST_STEP_SIZE * min(1, sqrt(dim / max(whitened_grad, 1e-300)))
    )
    if settings.friction == "auto":
        tuning = enable_step_size_levels(tuning, settings.scheme, whitened_grad, dim)
    centres = layout.with_continuous(
        position[0], torch.stack([mode.optimum.best for mode in modes])
    )
    setup = _noting_discrete(
        AdaptationState(reparam, chain_state, tuning, centres, top.scale, decisions), target
    )
    arrived = "which reached a top" if top.has_arrived.any() else "which reached no top"
    setup = setup.noting("modes", str(len(modes)), f"from {len(starts)} climbs, {arrived}")
    setup = setup.noting(
        "preconditioner",
        describe(preconditioner) if wanted else "fixed",
        _why(settings, structure, dim),
    )

    # Rounding noise in the energy rejects some proposals at any step size.
    first = layout.continuous_part(position[0])
    noise = energy_noise(conditioned(target, position[0]), first, top.scale, generator)
    acceptance = settings.target_accept_prob * max(erfc(noise / 2), 0.1)
    length = _length(FITTING, 0, budget.steps, num_chains)
    return ScheduleState(0, length, False, 0, 0.05, acceptance, None), setup


def _begin_discrete(
    context: Context, position: Tensor, generator: np.random.Generator
) -> tuple[ScheduleState, AdaptationState]:
    """With no continuous coordinate, the windows tune only the jumps and the length of a draw."""
    target, nothing = context.coordinates.base, position[:, :0]
    tuning = context.settings.first_tuning(Diagonal(nothing[0]), _FIRST_STEP_SIZE)
    chain_state = init_chain_state(target, position, tuning.preconditioner, generator)
    setup = _noting_discrete(
        AdaptationState(None, chain_state, tuning, position[:0], nothing[0], ()), target
    )
    length = _length(FITTING, 0, context.budget.steps, len(position))
    return ScheduleState(
        0, length, False, 0, 0.05, context.settings.target_accept_prob, None
    ), setup


def _noting_discrete(setup: AdaptationState, target: AnyTarget) -> AdaptationState:
    if not target.layout.has_discrete:
        return setup
    gibbs_blocks, sites = target.gibbs_blocks, sorted(target.layout.conventions.sampled)
    return setup.noting(
        "discrete sites",
        f"{', '.join(sites)} sampled",
        f"{len(gibbs_blocks.groups)} entries in {gibbs_blocks.num_groups} groups, {gibbs_blocks.groups_per_step} a step",
    )


def without_warmup(
    stepper: Stepper, settings: Settings, tuning: Tuning, chain_state: ChainState
) -> Tuning:
    """As NUTS does, halve the step size until the chains would move. They stay where they are."""
    for _ in range(_MOST_HALVINGS):
        energy_error = stepper.run(settings.scheme, tuning, chain_state, 1, FITTING.fewest_steps)[
            1
        ].energy_error
        if windows.acceptance_probability(energy_error).mean(0).min() > settings.target_accept_prob:
            break
        tuning = tuning._replace(step_size=tuning.step_size / 2)
    return tuning


def share_done(progress: ScheduleState) -> float:
    share = (0.98 if progress.is_last else 0.15) * (
        progress.window.share_done if progress.window else 0
    )
    return progress.share_done + (1 - progress.share_done) * share


def advance(
    context: Context,
    progress: ScheduleState,
    setup: AdaptationState,
    generator: np.random.Generator,
) -> tuple[ScheduleState | WarmupResult, AdaptationState, Record]:
    """Run one round, and close the window if that was its last."""
    settings, stepper = context.settings, context.coordinates.stepper(setup.reparam)
    tuner = settings.tuner if settings.adapt_step_size else None
    cap = step_size_cap(settings.scheme, setup.tuning)
    rules = WindowConfig(
        settings.scheme, tuner, progress.target_accept_prob, cap, settings.metropolis
    )
    phase = LAST if progress.is_last else FITTING
    rounds = max(phase.rounds, min(progress.length // _STEPS_PER_ROUND, _MOST_ROUNDS))
    rounds = min(rounds, max(progress.length // (_ROUND * setup.tuning.length), 1))
    window = progress.window or windows.open_window(
        progress.length, setup.chain_state, setup.tuning, rounds, progress.slowest
    )
    window, tuning, chain_state, record = windows.run_round(
        stepper, rules, window, setup.tuning, setup.chain_state
    )
    progress, setup = (
        progress._replace(window=window),
        setup._replace(chain_state=chain_state, tuning=tuning),
    )
    if window.share_done < 1:
        return progress, setup, record

    summary = windows.summarise(stepper.target, rules, window, tuning, progress.slowest)
    figures = (
        f"{summary.autocorrelation_time:.1f} steps per independent draw, step size {tuning.step_size:.2g}, "
        f"length {tuning.length}, acceptance {summary.acceptance:.2f}"
        + (", far less in a tail" if summary.low_tail_acceptance else "")
        + (", still drifting" if summary.drifting else "")
    )
    setup = setup.noting(
        "last window" if progress.is_last else "window", f"{window.steps} steps", figures
    )
    setup = setup._replace(scale=windows.conditional_scale(summary.window_draws, setup.scale))
    # A new fit needs a window after it, for its step size.
    if (
        not progress.is_last
        and context.budget.steps - progress.steps_used - window.steps >= FEWEST_ROWS
    ):
        setup = refitted(context, setup, summary, progress.number, generator)
    return *_after_window(context, progress, setup, summary, window.steps), record


def _first_coordinates(
    context: Context,
    carried: Reparameterization | None,
    starts: Tensor,
    generator: np.random.Generator,
) -> tuple[Reparameterization | None, Tensor, tuple[Decision, ...]]:
    coordinates, settings, budget = context
    reparam, whitened, reason = carried, starts, "the kernel's arguments fix the coordinates"
    if carried is not None:
        whitened = coordinates.converted(starts, None, carried)
    elif settings.may_whiten and coordinates.has_fitted_terms and not budget.searches:
        reason = "warmup_steps and max_tree_depth leave no room to fit the field's terms"
    elif settings.may_whiten and coordinates.maps:
        reparam, whitened = first_whitening(coordinates, starts, budget, generator)
    elif settings.may_whiten:
        reason = coordinates.found[1]
    if reparam is not None:
        is_usable = is_finite(*coordinates.target(reparam)(whitened))
        if is_usable.any():
            whitened[~is_usable] = whitened[is_usable][0]
            found = (log_decision(0, "whitening", *each.summary) for each in coordinates.maps)
            return reparam, whitened, tuple(found)
        reason = "the map is not finite at any start"
    return None, starts, (log_decision(0, "whitening", "none", reason),)


def _after_window(
    context: Context,
    progress: ScheduleState,
    setup: AdaptationState,
    summary: WindowSummary,
    done: int,
) -> tuple[ScheduleState | WarmupResult, AdaptationState]:
    coordinates, settings, budget = context
    chains, used = len(setup.chain_state.chains.position), progress.steps_used + done
    # With a fixed step size that is always rejected, no wait would help.
    can_move = settings.adapt_step_size or summary.acceptance > _LEAST_ACCEPTANCE
    time = summary.autocorrelation_time if can_move else 1.0
    off_target = settings.adapt_step_size and summary.acceptance < progress.target_accept_prob / 2
    if off_target and not progress.is_last:  # A chain that hardly moved shows no autocorrelation.
        time = max(time, 1 / max(summary.acceptance, _LEAST_ACCEPTANCE))
    if progress.settled_time:  # One rare, slow excursion need not lengthen every draw.
        time = min(time, _LARGEST_SURPRISE * progress.settled_time)
    effort = max(budget.thoroughness, _ROUGH_FACTOR if summary.heavy_tailed_gradient else 1)
    needed, needed_last = (
        time * max(p.draws_per_chain, p.draws_in_all * effort / chains) for p in (FITTING, LAST)
    )
    # A new preconditioner needs a last window for its step size, if the user allows one at all.
    target = coordinates.target(setup.reparam)
    work = chains * choice.step_work(target.work + target.discrete_work, target.layout.dim)
    # Discrete entries mix by the step, however long a trajectory is.
    costs = time, 1 if target.layout.has_discrete else setup.tuning.length, work
    left = max(budget.steps_for(settings, *costs) - used, LAST.fewest_steps)
    left = min(left, budget.steps - used)

    if progress.is_last or left < FEWEST_ROWS:
        is_unsettled = summary.drifting or done < time * FITTING.draws_per_chain / 2
        if (thin := settings.steps_per_draw) == "auto":
            thin = min(steps_per_draw(*costs), budget.steps_per_draw)
            setup = setup.noting(
                "steps_per_draw", str(thin), f"{time:.1f} steps per independent draw"
            )
        cut_short = is_unsettled and budget.steps_for(settings, *costs) == budget.steps
        return WarmupResult(thin, summary.slowest, cut_short), setup

    is_settled = progress.number and done >= needed and not (summary.drifting or off_target)
    is_last = is_settled or left * FITTING.share < done or left <= LAST.fewest_steps
    phase = LAST if is_last else FITTING
    steps = max(needed_last if is_last else 2 * done, phase.rounds * _ROUND * setup.tuning.length)
    if is_last and settings.steps_per_draw != "auto":  # Warm-up draws are as long as kept ones.
        steps = max(steps, budget.warmup_draws * settings.steps_per_draw - used)
    length = _length(phase, steps, left, chains)
    place = progress.number + 1, length, is_last, used, share_done(progress)
    found = summary.slowest, time if is_settled else None
    acceptance = progress.target_accept_prob
    is_large = target.layout.continuous.dim > _FEW_COORDINATES
    # Further out in a stiff tail no step would be accepted, and its mass would go unseen.
    if is_last and is_large and summary.low_tail_acceptance and not summary.hits_boundary:
        acceptance = (1 + acceptance) / 2
    return ScheduleState(*place, acceptance, *found), setup


def _length(phase: WindowSpec, steps: float, left: int, chains: int) -> int:
    fewest = max(phase.fewest_steps, _ACCEPTANCE_SAMPLES / chains if phase is LAST else 0)
    return max(int(min(max(steps, fewest), left * phase.share)), FEWEST_ROWS)


def _why(settings: Settings, structure: Structure, dim: int) -> str:
    if settings.preconditioner != "auto":
        return "as the kernel's arguments ask"
    width = f", and a Hessian {structure.pattern.width} wide" if structure.pattern else ""
    return f"{dim} coordinates{width}"
