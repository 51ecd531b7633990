"""The schedule of warm-up: an initial search, windows that double in length, and a last window.

The scheme resembles Stan's windowed adaptation, but its length is not fixed in advance:

1. ``begin`` moves the chains into the bulk (``initialize.py``), and calls each adapter's ``init``.
2. *Fitting* windows follow. Each is split into rounds, and the adapters' ``update`` follows each
   round. When a window ends, it is summarized (``window_stats.py``), and the adapters' ``finalize``
   refits the sampler to its draws.
3. Once a window holds enough independent draws for its estimate to be reliable, or once the budget
   runs low, a *last* window tunes the step size for the final fit and sets the thinning. It may
   try blocked sweeps (``sweeps.py``). It is repeated if they are abandoned, or if it is the first
   to show that the target acceptance rate must be raised.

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
from pyro_hams.adaptation.adapters import ADAPTERS
from pyro_hams.adaptation.budget import choose_thinning
from pyro_hams.adaptation.curvature import choose_last_target
from pyro_hams.adaptation.initialize import initialize
from pyro_hams.adaptation.mixing import MixingEstimate
from pyro_hams.adaptation.modes import energy_noise
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.sweeps import JointSteps, estimate_step_work, judge_sweeps, try_sweeps
from pyro_hams.adaptation.window import Window, open_window, run_round
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.thresholds import FEWEST_ROWS, FITTING_WINDOW, LAST_WINDOW, WindowSpec


class ScheduleState(NamedTuple):
    """The place in the schedule: window ``number``, counted from zero, of about ``length`` steps.

    A checkpoint leaves out the ``window`` in progress, and a resumed run repeats it.
    """

    number: int
    length: int
    is_last: bool
    # Each chain took this many steps before this window, counting each step of a sweep.
    steps_used: int
    # The progress bar stood at this fraction before this window.
    fraction_done: float
    target_accept_prob: float
    # These were the slowest coordinates in the previous window.
    slowest: Tensor | None
    # This was the previous window's autocorrelation time in steps, if that was reliable.
    reliable_time: float | None = None
    # The target is above the user's, because steps were often rejected in a tail.
    is_target_raised: bool = False
    # If this window tries sweeps, these are the joint steps that they must beat.
    joint: JointSteps | None = None
    # The previous window gave this autocorrelation time, reliable or not.
    expected_time: float = 0.0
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
    """Move the chains into the bulk, give each adapter's part its first value, and plan a window.

    The arguments are those of ``initialize``.
    """
    state, optimum = initialize(context, carried, starts, num_chains, generator)
    acceptance = context.settings.target_accept_prob
    if optimum is not None:
        for adapter in ADAPTERS:
            state = adapter.init(context, state, optimum)
        acceptance *= _estimate_best_acceptance(context, state, generator)
    length = _clip_length(FITTING_WINDOW, 0, context.budget.steps, num_chains)
    return ScheduleState(0, length, False, 0, 0.05, acceptance, None), state


def _estimate_best_acceptance(
    context: Context, state: AdaptationState, generator: np.random.Generator
) -> float:
    """Return the acceptance rate that rounding error in the energy leaves at any step size.

    The target is lowered by this factor, or else the tuner would shrink the step size without end.
    """
    target, position = context.coordinates.target(state.reparam), state.chain_state.chains.position
    first = target.layout.continuous_part(position[0])
    noise = energy_noise(target.condition_on_discrete(position[0]), first, state.scale, generator)
    return max(erfc(noise / 2), 0.1)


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
) -> tuple[ScheduleState | WarmupResult, AdaptationState, list[tuple[Tuning, StepRecord]]]:
    """Run one round or more, until the window ends or each chain has taken ``enough_steps``.

    The results are those of ``advance``, but with every round's tuning and steps.
    ``make_generator`` seeds a round from the count of steps before it, so that the chains are the
    same however the rounds are divided among calls.
    """
    rounds, end = [], state.chain_state.steps + enough_steps
    while True:
        tuning, generator = state.tuning, make_generator(state.chain_state.steps)
        result, state, record = advance(context, progress, state, generator)
        rounds.append((tuning, record))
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
    state = state._replace(chain_state=chain_state)
    for adapter in ADAPTERS:
        state, window = adapter.update(context, state, window)
    progress = progress._replace(window=window)
    if window.fraction_done < 1:
        return progress, state, record
    return *_close_window(context, progress, state, window, generator), record


def _close_window(
    context: Context,
    progress: ScheduleState,
    state: AdaptationState,
    window: Window,
    generator: np.random.Generator,
) -> tuple[ScheduleState | WarmupResult, AdaptationState]:
    """Summarize a finished window, let the adapters refit to it, and plan what follows."""
    chains, tuning = len(state.chain_state.chains.position), state.tuning
    summary = window_stats.summarize_window(
        context.coordinates.target(state.reparam),
        context.settings.scheme,
        window,
        progress.number,
        tuning,
        _count_needed_draws(FITTING_WINDOW, context.budget.thoroughness, chains),
        progress.reliable_time,
        bool(state.relabelled_sites),
    )
    figures = (
        f"{summary.mixing.autocorrelation_time:.1f} steps per independent draw, "
        f"step size {tuning.step_size:.2g}, "
        f"length {tuning.length}, acceptance {window.acceptance:.2f}"
        + (", far less in a tail" if summary.rejections.are_in_tail else "")
    )
    if sweep := tuning.sweep:
        rate = torch.cat(window.hyperparameter_acceptances[window.rounds // 2 :]).mean()
        figures += f"; hyperparameters' step size {sweep.step_size:.2g}, acceptance {rate:.2f}"
    subject = "last window" if progress.is_last else "window"
    state = state.record_decision(subject, f"{window.steps} steps", figures)._replace(
        scale=window_stats.estimate_conditional_scale(summary.window_draws, state.scale)
    )
    # A refit changes the best step size, so it is made only if a window can follow to tune it.
    progress = progress._replace(
        steps_used=progress.steps_used + window.steps * tuning.proposals_per_step
    )
    if not progress.is_last and context.budget.steps - progress.steps_used >= FEWEST_ROWS:
        for adapter in ADAPTERS:
            state, summary = adapter.finalize(context, state, summary, generator)
    return _plan_next_window(context, progress, state, summary, window.steps)


def _plan_next_window(
    context: Context,
    progress: ScheduleState,
    state: AdaptationState,
    summary: WindowSummary,
    done: int,
) -> tuple[ScheduleState | WarmupResult, AdaptationState]:
    """Plan the window that follows one of ``done`` steps, or end warm-up and set the thinning."""
    settings, mixing, chains = (
        context.settings,
        summary.mixing,
        len(state.chain_state.chains.position),
    )
    # If the step size is fixed and every proposal is rejected, longer windows would not help.
    if not settings.adapt_step_size and summary.rejections.acceptance * done * chains < 1:
        mixing = mixing._replace(autocorrelation_time=1.0, is_reliable=True)
    time, is_repeated = mixing.autocorrelation_time, False
    # A window cannot show a time that is longer than itself, as when the budget cuts it short.
    if done < progress.expected_time:
        time = max(time, progress.expected_time)
    if progress.joint:
        state = judge_sweeps(context, state, summary, progress.joint)
        if is_repeated := state.tuning.sweep is None:
            time = progress.joint.time
    acceptance, left = (
        progress.target_accept_prob,
        _count_steps_left(context, progress, state, time),
    )
    best = acceptance / settings.target_accept_prob  # ``begin`` lowered the target by this factor.
    raised = choose_last_target(acceptance, best, summary.rejections)
    needs_raising = raised != acceptance and not progress.is_target_raised
    # A repeat that is too short to measure the mixing would set the thinning far too low.
    is_repeated = (is_repeated or needs_raising) and left >= time * FITTING_WINDOW.draws_per_chain
    if (progress.is_last and not is_repeated) or left < FEWEST_ROWS:
        return _end_warmup(context, state, mixing._replace(autocorrelation_time=time), done)

    # The first window never counts as settled, since it ran before any fit to draws.
    is_settled = progress.number > 0 and mixing.is_reliable
    # The last window also comes next if the budget has no room for a fitting window as long as this
    # one.
    has_no_room = left * FITTING_WINDOW.max_fraction < done or left <= LAST_WINDOW.fewest_steps
    is_last, joint = progress.is_last or is_settled or has_no_room, None
    # Where joint steps are costly enough for sweeps to pay, the longer windows of a thorough
    # warm-up would cost more than they gain.
    may_end = (
        is_settled or has_no_room or done >= time * _count_needed_draws(FITTING_WINDOW, 1, chains)
    )
    may_try = may_end and not progress.is_last and progress.number > 0
    if may_try and (trial := try_sweeps(context, state, summary, progress.steps_used)):
        is_last, joint, (state, time) = True, JointSteps(state.tuning, time), trial
        left = _count_steps_left(context, progress, state, time)
    if is_last and needs_raising:
        acceptance, reason = raised, "steps are often rejected in a tail"
        state = state.record_decision("target_accept_prob", f"{raised:.3g}", reason)
    return ScheduleState(
        number=progress.number + 1,
        length=_choose_length(context, progress, state, is_last, time if is_last else done, left),
        is_last=is_last,
        steps_used=progress.steps_used,
        fraction_done=estimate_fraction_done(progress),
        target_accept_prob=acceptance,
        slowest=mixing.slowest,
        reliable_time=time if is_settled and not joint else None,
        is_target_raised=progress.is_target_raised or (is_last and needs_raising),
        joint=joint,
        expected_time=time,
    ), state


def _measure_costs(
    context: Context, state: AdaptationState, time: float
) -> tuple[float, int, float]:
    """Return the arguments of ``choose_thinning``, counting each step of a sweep as a step."""
    target, tuning = context.coordinates.target(state.reparam), state.tuning
    work = len(state.chain_state.chains.position) * estimate_step_work(target, tuning)
    # Discrete entries are updated at every step, however long a trajectory is, so their presence
    # makes the length count as one.
    length = 1 if target.layout.has_discrete else tuning.length
    return time * tuning.proposals_per_step, length, work / tuning.proposals_per_step


def _count_steps_left(
    context: Context, progress: ScheduleState, state: AdaptationState, time: float
) -> int:
    """Return the steps, or the sweeps, that the remaining windows may take."""
    budget, used, each = context.budget, progress.steps_used, state.tuning.proposals_per_step
    limit = budget.compute_step_limit(context.settings, *_measure_costs(context, state, time))
    # A new mass matrix needs a last window to tune its step size. So steps are left for one, unless
    # the hard limit from the user's arguments forbids it.
    in_trajectories = _count_steps_to_fill_rounds(LAST_WINDOW, state.tuning)
    reserve = max(LAST_WINDOW.fewest_steps * each, in_trajectories)
    return min(max(limit - used, reserve), budget.steps - used) // each


def _end_warmup(
    context: Context, state: AdaptationState, mixing: MixingEstimate, done: int
) -> tuple[WarmupResult, AdaptationState]:
    """Set the thinning, after a final window of ``done`` steps."""
    coordinates, settings, budget = context
    time, each = mixing.autocorrelation_time, state.tuning.proposals_per_step
    costs = _measure_costs(context, state, time)
    if (thin := settings.steps_per_draw) == "auto":
        traced = coordinates.base.traced
        is_unrolled = bool(traced and traced.size.nodes > thresholds.UNROLLED_LOOP_NODES)
        thin = max(
            min(round(choose_thinning(*costs, is_unrolled) / each), budget.steps_per_draw // each),
            1,
        )
        reason = f"{time:.1f} steps per independent draw"
        state = state.record_decision("steps_per_draw", str(thin), reason)
    is_unsettled = done < time * FITTING_WINDOW.draws_per_chain / 2
    cut_short = is_unsettled and budget.compute_step_limit(settings, *costs) == budget.steps
    return WarmupResult(thin, mixing.slowest, cut_short), state


def _choose_length(
    context: Context,
    progress: ScheduleState,
    state: AdaptationState,
    is_last: bool,
    unit: float,
    left: int,
) -> int:
    """Return the next window's steps.

    ``unit`` is the autocorrelation time for a last window, and else the previous window's length.
    """
    _, settings, budget = context
    spec, chains = (
        LAST_WINDOW if is_last else FITTING_WINDOW,
        len(state.chain_state.chains.position),
    )
    steps = max(
        unit * (_count_needed_draws(LAST_WINDOW, budget.thoroughness, chains) if is_last else 2),
        _count_steps_to_fill_rounds(spec, state.tuning),
    )
    # With fixed thinning, warm-up lasts as long as ``warmup_steps`` kept draws would, or longer.
    if is_last and settings.steps_per_draw != "auto":
        taken = progress.steps_used // state.tuning.proposals_per_step
        steps = max(steps, budget.warmup_draws * settings.steps_per_draw - taken)
    return _clip_length(spec, steps, left, chains)


def _count_steps_to_fill_rounds(spec: WindowSpec, tuning: Tuning) -> int:
    """Return the steps that give each round of this kind of window enough trajectories."""
    return spec.rounds * thresholds.TRAJECTORIES_PER_ROUND * tuning.length


def _count_needed_draws(spec: WindowSpec, thoroughness: float, chains: int) -> float:
    """Return the independent draws that each chain must make in this kind of window."""
    return max(spec.draws_per_chain, spec.draws_in_all * thoroughness / chains)


def _clip_length(spec: WindowSpec, steps: float, left: int, chains: int) -> int:
    """Return ``steps``, clipped to this kind of window's minimum and its part of the steps left."""
    # The minimum lets a few chains measure their acceptance rate. So many measure it in one step.
    fewest = spec.fewest_steps // (2 if chains >= LAST_WINDOW.draws_in_all else 1)
    return max(int(min(max(steps, fewest), left * spec.max_fraction)), FEWEST_ROWS)
