"""The schedule of warm-up: an initial search, windows that double in length, and a last window.

The scheme resembles Stan's windowed adaptation, but its length is not fixed in advance:

1. ``begin`` moves the chains into the bulk (``initialize.py``), and calls each adapter's ``init``.
2. *Fitting* windows follow. Each is split into rounds, and the adapters' ``update`` follows each
   round. When a window ends, it is summarized (``window_stats.py``), and the adapters' ``finalize``
   refits the sampler to its draws.
3. Once a window holds enough independent draws for its estimate to be reliable, or once the budget
   runs low, a *last* window tunes the step size for the final fit and sets the thinning. It is
   repeated once if it is the first to show that the target acceptance rate must be raised.

The caller runs a few rounds at a time through ``run_rounds``, so that it can report progress and
write checkpoints. The schedule never undoes a refit or restarts a chain.
"""

from collections.abc import Callable
from math import erfc
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation import window_stats
from pyro_hams.adaptation.adapters import ADAPTERS
from pyro_hams.adaptation.budget import choose_thinning
from pyro_hams.adaptation.curvature import choose_last_target
from pyro_hams.adaptation.initialize import initialize
from pyro_hams.adaptation.mass_matrix import selection
from pyro_hams.adaptation.modes import energy_noise
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window import Window, open_window, run_round
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.reparam.target import Reparameterization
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
    # The target is above the user's, because steps were often rejected in a tail.
    is_target_raised: bool = False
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
    length = _clip_length(FITTING_WINDOW, 0, context.budget.steps)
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
        _count_needed_draws(FITTING_WINDOW, context, chains),
        progress.reliable_time,
    )
    figures = (
        f"{summary.mixing.autocorrelation_time:.1f} steps per independent draw, "
        f"step size {tuning.step_size:.2g}, "
        f"length {tuning.length}, acceptance {window.acceptance:.2f}"
        + (", far less in a tail" if summary.rejections.are_in_tail else "")
    )
    subject = "last window" if progress.is_last else "window"
    state = state.record_decision(subject, f"{window.steps} steps", figures)._replace(
        scale=window_stats.estimate_conditional_scale(summary.window_draws, state.scale)
    )
    # A refit changes the best step size, so it is made only if a window can follow to tune it.
    left = context.budget.steps - progress.steps_used - window.steps
    if not progress.is_last and left >= FEWEST_ROWS:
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

    acceptance = progress.target_accept_prob
    raised = choose_last_target(acceptance, summary.rejections)
    needs_raising = raised != acceptance and not progress.is_target_raised
    if (progress.is_last and not needs_raising) or left < FEWEST_ROWS:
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
    has_no_room = left * FITTING_WINDOW.max_fraction < done or left <= LAST_WINDOW.fewest_steps
    is_last = progress.is_last or is_settled or has_no_room
    spec = LAST_WINDOW if is_last else FITTING_WINDOW
    steps = max(
        time * _count_needed_draws(LAST_WINDOW, context, chains) if is_last else 2 * done,
        spec.rounds * thresholds.TRAJECTORIES_PER_ROUND * state.tuning.length,
    )
    # With fixed thinning, warm-up lasts as long as ``warmup_steps`` kept draws would, or longer.
    if is_last and settings.steps_per_draw != "auto":
        steps = max(steps, budget.warmup_draws * settings.steps_per_draw - used)
    length = _clip_length(spec, steps, left)
    if is_last and needs_raising:
        acceptance, reason = raised, "steps are often rejected in a tail"
        state = state.record_decision("target_accept_prob", f"{raised:.3g}", reason)
    return ScheduleState(
        number=progress.number + 1,
        length=length,
        is_last=is_last,
        steps_used=used,
        fraction_done=estimate_fraction_done(progress),
        target_accept_prob=acceptance,
        slowest=mixing.slowest,
        reliable_time=time if is_settled else None,
        is_target_raised=is_last and needs_raising,
    ), state


def _count_needed_draws(spec: WindowSpec, context: Context, chains: int) -> float:
    """Return the independent draws that each chain must make in this kind of window."""
    return max(spec.draws_per_chain, spec.draws_in_all * context.budget.thoroughness / chains)


def _clip_length(spec: WindowSpec, steps: float, left: int) -> int:
    """Return ``steps``, clipped to this kind of window's minimum and its part of the steps left."""
    return max(int(min(max(steps, spec.fewest_steps), left * spec.max_fraction)), FEWEST_ROWS)
