"""The schedule of warm-up: an initial search, windows that double in length, and a last window.

The scheme resembles Stan's windowed adaptation, but its length is not fixed in advance:

1. ``begin`` chooses the coordinates, moves the chains into the bulk, and takes a first mass matrix
   from the Hessian there.
2. *Fitting* windows follow. Each is split into rounds, and the step size is updated after each
   round. When a window ends, its autocorrelation time is estimated (``window_stats.py``) and the
   sampler is refitted to its draws (``refit.py``).
3. Once a window holds enough independent draws for its estimate to be reliable, or once the budget
   runs low, a *last* window tunes the step size for the final fit and sets the thinning.

The caller runs a few rounds at a time through ``run_rounds``, so that it can report progress and
write checkpoints. The schedule never undoes a refit or restarts a chain.
"""

from collections.abc import Callable
from math import erfc
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation import window_stats
from pyro_hams.adaptation.budget import choose_thinning
from pyro_hams.adaptation.curvature import choose_last_target, enable_step_size_levels
from pyro_hams.adaptation.decisions import Decision, log_decision
from pyro_hams.adaptation.geometry import choose_structure
from pyro_hams.adaptation.initialize import (
    burn_in_discrete,
    fit_first_reparam,
    init_chain_state,
    initialize_chains,
    initialize_chains_given_discrete,
)
from pyro_hams.adaptation.mass_matrix import selection
from pyro_hams.adaptation.mass_matrix.selection import Structure
from pyro_hams.adaptation.modes import energy_noise
from pyro_hams.adaptation.refit import refit_to_window
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.step_size import (
    SMALLEST_STEP_SIZE,
    Feedback,
    TunerState,
    update_step_size,
)
from pyro_hams.adaptation.window import Window, acceptance_probability, open_window, run_round
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, describe
from pyro_hams.mcmc.stepper import ChainState, Stepper
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.potential import is_finite
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.target.target import Target
from pyro_hams.thresholds import FEWEST_ROWS, FITTING_WINDOW, LAST_WINDOW, WindowSpec


class ScheduleState(NamedTuple):
    """The place in the schedule: window ``number``, counted from zero, of about ``length`` steps.

    A checkpoint leaves out the ``window`` in progress, and a resumed run repeats it.
    """

    number: int
    length: int
    is_last: bool
    # Each chain took this many steps before this window.
    steps_used: int
    # The progress bar stood at this fraction before this window.
    fraction_done: float
    target_accept_prob: float
    # These were the slowest coordinates in the previous window.
    slowest: Tensor | None
    # This was the previous window's autocorrelation time in steps, if that was reliable.
    reliable_time: float | None = None
    window: Window | None = None


class WarmupResult(NamedTuple):
    """What warm-up hands to sampling, besides the ``AdaptationState``.

    ``slowest`` lists the coordinates that mixed slowest. ``cut_short`` is true if the limit from
    ``warmup_steps`` and ``max_tree_depth`` ended warm-up before the chains had converged.
    """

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
    """Choose the coordinates, move the chains into the bulk, and plan the first window.

    ``carried`` is a reparameterization from an earlier run that must be used as it is. ``starts``
    are in the model's own coordinates.
    """
    coordinates, settings, budget = context
    starts, wanted = starts[: max(num_chains, budget.min_starts)], settings.adapted_preconditioner
    layout, dim = coordinates.base.layout, coordinates.base.layout.continuous.dim
    if layout.has_discrete:
        starts = burn_in_discrete(coordinates.stepper(None), settings, starts, generator)
    if not dim:
        return _begin_discrete(context, starts[:num_chains], generator)
    reparam, starts, decisions = _choose_first_coordinates(context, carried, starts, generator)
    target = coordinates.target(reparam)
    structure = choose_structure(coordinates, wanted or "auto", reparam is not None)
    # The optimizer uses a diagonal preconditioner if the budget has no room for whole Hessians, or
    # if the target is reparameterized.
    search_structure = structure if budget.can_search and reparam is None else Structure("diagonal")
    position, modes = (
        initialize_chains_given_discrete if layout.has_discrete else initialize_chains
    )(target, starts, num_chains, search_structure, budget, generator)

    optimum = modes[0].optimum
    if wanted is None:
        preconditioner = settings.get_fixed_preconditioner(layout.continuous_part(position))
    else:
        preconditioner = (
            optimum.preconditioner
            if search_structure is structure
            else selection.make_from_scale(structure, optimum.scale)
        )
    chain_state = init_chain_state(target, position, preconditioner, generator)
    squared_norm = float(chain_state.chains.whitened_grad.square().sum(-1).median())
    tuning = settings.make_initial_tuning(preconditioner, thresholds.FIRST_STEP_SIZE)
    if settings.friction == "auto":
        tuning = enable_step_size_levels(tuning, settings.scheme, squared_norm, dim)
    centres = layout.replace_continuous(
        position[0], torch.stack([mode.optimum.best for mode in modes])
    )
    state = _log_discrete_sites(
        AdaptationState(reparam, chain_state, tuning, centres, optimum.scale, decisions), target
    )
    outcome = "which reached a top" if optimum.has_converged.any() else "which reached no top"
    state = state.record_decision("modes", str(len(modes)), f"from {len(starts)} climbs, {outcome}")
    state = state.record_decision(
        "preconditioner",
        describe(preconditioner) if wanted else "fixed",
        _explain_structure(settings, structure, dim),
    )

    # Rounding error in the energy rejects some proposals at any step size. Alone, it would give an
    # acceptance rate of erfc(noise / 2). The target is lowered by that factor, or else the tuner
    # would shrink the step size without end.
    first = layout.continuous_part(position[0])
    noise = energy_noise(target.condition_on_discrete(position[0]), first, optimum.scale, generator)
    acceptance = settings.target_accept_prob * max(erfc(noise / 2), 0.1)
    length = _clip_length(FITTING_WINDOW, 0, budget.steps)
    return ScheduleState(0, length, False, 0, 0.05, acceptance, None), state


def _begin_discrete(
    context: Context, position: Tensor, generator: np.random.Generator
) -> tuple[ScheduleState, AdaptationState]:
    """Begin for an all-discrete model, whose windows tune only proposal scales and thinning."""
    target, nothing = context.coordinates.base, position[:, :0]
    tuning = context.settings.make_initial_tuning(Diagonal(nothing[0]), thresholds.FIRST_STEP_SIZE)
    chain_state = init_chain_state(target, position, tuning.preconditioner, generator)
    state = _log_discrete_sites(
        AdaptationState(None, chain_state, tuning, position[:0], nothing[0], ()), target
    )
    length = _clip_length(FITTING_WINDOW, 0, context.budget.steps)
    acceptance = context.settings.target_accept_prob
    return ScheduleState(0, length, False, 0, 0.05, acceptance, None), state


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


def find_step_size_without_warmup(
    stepper: Stepper, settings: Settings, tuning: Tuning, chain_state: ChainState
) -> Tuning:
    """Halve the step size until every chain meets the target acceptance rate in a trial run.

    This serves a run with no warm-up, as the initial step-size search of NUTS does. The trial runs
    are discarded, so the chains stay where they are.
    """
    while tuning.step_size > SMALLEST_STEP_SIZE:
        _, record = stepper.run(
            settings.scheme, tuning, chain_state, 1, FITTING_WINDOW.fewest_steps
        )
        acceptance = acceptance_probability(record.energy_error).mean(0)
        if acceptance.min() > settings.target_accept_prob:
            break
        tuning = tuning._replace(step_size=tuning.step_size / 2)
    return tuning


def estimate_fraction_done(progress: ScheduleState) -> float:
    """Return the fraction of warm-up to show as done on the progress bar.

    The number of windows is not known in advance. So a fitting window covers 15% of what remains of
    the bar, and the last window nearly all of it.
    """
    fraction = (0.98 if progress.is_last else 0.15) * (
        progress.window.fraction_done if progress.window else 0
    )
    return progress.fraction_done + (1 - progress.fraction_done) * fraction


def run_rounds(
    context: Context,
    progress: ScheduleState,
    state: AdaptationState,
    enough_steps: int,
    make_generator: Callable[[int], np.random.Generator],
) -> tuple[ScheduleState | WarmupResult, AdaptationState, list[tuple[float, StepRecord]]]:
    """Run one round or more, until the window ends or each chain has taken ``enough_steps``.

    The results are those of ``advance``, but with every round's step size and steps.
    ``make_generator`` seeds a round from the count of steps before it, so that the chains are the
    same however the rounds are divided among calls.
    """
    rounds, end = [], state.chain_state.steps + enough_steps
    while True:
        step_size, generator = state.tuning.step_size, make_generator(state.chain_state.steps)
        result, state, record = advance(context, progress, state, generator)
        rounds.append((step_size, record))
        has_enough = state.chain_state.steps >= end
        if isinstance(result, WarmupResult) or result.window is None or has_enough:
            return result, state, rounds
        progress = result


def advance(
    context: Context,
    progress: ScheduleState,
    state: AdaptationState,
    generator: np.random.Generator,
) -> tuple[ScheduleState | WarmupResult, AdaptationState, StepRecord]:
    """Run one round. If that ends the window, refit the sampler and plan the next window.

    The first result is a ``WarmupResult`` once warm-up is over. The last holds the round's steps.
    """
    settings, stepper = context.settings, context.coordinates.stepper(state.reparam)
    spec = LAST_WINDOW if progress.is_last else FITTING_WINDOW
    window = progress.window or open_window(
        progress.length,
        spec.rounds,
        (state.chain_state, state.tuning),
        progress.target_accept_prob,
        progress.slowest,
    )
    window, chain_state, record = run_round(
        stepper, settings, window, state.tuning, state.chain_state
    )
    tuning = state.tuning
    if settings.adapt_step_size:
        cap = settings.scheme.step_size_cap(tuning.friction)
        step_size, memory = update_step_size(
            settings.tuner,
            TunerState(tuning.step_size, window.tuner_memory),
            Feedback(
                float(window.acceptances[-1].mean()),
                window.target_accept_prob,
                window.steps // window.rounds,
                cap,
            ),
        )
        tuning, window = tuning._replace(step_size=step_size), window._replace(tuner_memory=memory)
    progress = progress._replace(window=window)
    state = state._replace(chain_state=chain_state, tuning=tuning)
    if window.fraction_done < 1:
        return progress, state, record

    needed_draws = _count_needed_draws(FITTING_WINDOW, context, len(chain_state.chains.position))
    summary = window_stats.summarize_window(
        stepper.target, settings.scheme, window, tuning, needed_draws, progress.reliable_time
    )
    figures = (
        f"{summary.mixing.autocorrelation_time:.1f} steps per independent draw, "
        f"step size {tuning.step_size:.2g}, "
        f"length {tuning.length}, acceptance {window.acceptance:.2f}"
        + (", far less in a tail" if summary.rejections.are_in_tail else "")
    )
    state = state.record_decision(
        "last window" if progress.is_last else "window", f"{window.steps} steps", figures
    )
    state = state._replace(
        scale=window_stats.estimate_conditional_scale(summary.window_draws, state.scale)
    )
    # A refit changes the best step size, so it is made only if a window can follow to tune it.
    if (
        not progress.is_last
        and context.budget.steps - progress.steps_used - window.steps >= FEWEST_ROWS
    ):
        state = refit_to_window(context, state, summary, progress.number, generator)
    return *_plan_next_window(context, progress, state, summary, window.steps), record


def _choose_first_coordinates(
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
        reparam, new_starts = fit_first_reparam(coordinates, starts, budget, generator)
    elif settings.may_reparameterize:
        reason = coordinates.stages_and_reason[1]
    if reparam is not None:
        is_usable = is_finite(*coordinates.target(reparam)(new_starts))
        if is_usable.any():
            new_starts[~is_usable] = new_starts[is_usable][0]
            decisions = (
                log_decision(0, "whitening", *each.summary) for each in coordinates.transforms
            )
            return reparam, new_starts, tuple(decisions)
        reason = "the map is not finite at any start"
    return None, starts, (log_decision(0, "whitening", "none", reason),)


def _plan_next_window(
    context: Context,
    progress: ScheduleState,
    state: AdaptationState,
    summary: WindowSummary,
    done: int,
) -> tuple[ScheduleState | WarmupResult, AdaptationState]:
    """Plan the window that follows one of ``done`` steps, or end warm-up and set the thinning."""
    coordinates, settings, budget = context
    chains, used = len(state.chain_state.chains.position), progress.steps_used + done
    mixing = summary.mixing
    # If the step size is fixed and every proposal is rejected, longer windows would not help.
    if not settings.adapt_step_size and summary.rejections.acceptance * done * chains < 1:
        mixing = mixing._replace(autocorrelation_time=1.0, is_reliable=True)
    time = mixing.autocorrelation_time
    target = coordinates.target(state.reparam)
    work = chains * selection.step_work(target.work + target.discrete_work, target.layout.dim)
    # Discrete entries are updated at every step, however long a trajectory is, so their presence
    # makes the length count as one.
    costs = time, 1 if target.layout.has_discrete else state.tuning.length, work
    # A new mass matrix needs a last window to tune its step size. So steps are left for one, unless
    # the hard limit from the user's arguments forbids it.
    left = max(budget.compute_step_limit(settings, *costs) - used, LAST_WINDOW.fewest_steps)
    left = min(left, budget.steps - used)

    if progress.is_last or left < FEWEST_ROWS:
        is_unsettled = done < time * FITTING_WINDOW.draws_per_chain / 2
        if (thin := settings.steps_per_draw) == "auto":
            thin = min(choose_thinning(*costs), budget.steps_per_draw)
            state = state.record_decision(
                "steps_per_draw", str(thin), f"{time:.1f} steps per independent draw"
            )
        cut_short = is_unsettled and budget.compute_step_limit(settings, *costs) == budget.steps
        return WarmupResult(thin, mixing.slowest, cut_short), state

    # The first window never counts as settled, since it ran before any fit to draws.
    is_settled = progress.number > 0 and mixing.is_reliable
    # The last window also comes next if the budget has no room for a fitting window as long as this
    # one.
    is_last = (
        is_settled or left * FITTING_WINDOW.max_fraction < done or left <= LAST_WINDOW.fewest_steps
    )
    spec = LAST_WINDOW if is_last else FITTING_WINDOW
    steps = max(
        time * _count_needed_draws(LAST_WINDOW, context, chains) if is_last else 2 * done,
        spec.rounds * thresholds.TRAJECTORIES_PER_ROUND * state.tuning.length,
    )
    # With fixed thinning, warm-up lasts as long as ``warmup_steps`` kept draws would, or longer.
    if is_last and settings.steps_per_draw != "auto":
        steps = max(steps, budget.warmup_draws * settings.steps_per_draw - used)
    length = _clip_length(spec, steps, left)
    acceptance = progress.target_accept_prob
    return ScheduleState(
        number=progress.number + 1,
        length=length,
        is_last=is_last,
        steps_used=used,
        fraction_done=estimate_fraction_done(progress),
        target_accept_prob=choose_last_target(acceptance, summary.rejections)
        if is_last
        else acceptance,
        slowest=mixing.slowest,
        reliable_time=time if is_settled else None,
    ), state


def _count_needed_draws(spec: WindowSpec, context: Context, chains: int) -> float:
    """Return the independent draws that each chain must make in this kind of window."""
    return max(spec.draws_per_chain, spec.draws_in_all * context.budget.thoroughness / chains)


def _clip_length(spec: WindowSpec, steps: float, left: int) -> int:
    """Return ``steps``, clipped to this kind of window's minimum and its part of the steps left."""
    return max(int(min(max(steps, spec.fewest_steps), left * spec.max_fraction)), FEWEST_ROWS)


def _explain_structure(settings: Settings, structure: Structure, dim: int) -> str:
    """Return the reason that the log gives for the first preconditioner."""
    if settings.preconditioner != "auto":
        return "as the kernel's arguments ask"
    width = f", and a Hessian {structure.pattern.width} wide" if structure.pattern else ""
    return f"{dim} coordinates{width}"
