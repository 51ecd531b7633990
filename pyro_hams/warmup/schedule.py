"""Warm-up as a schedule of windows, advanced one round at a time from an explicit state."""

from functools import partial
from math import erfc
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.conditional.maps import Whitening
from pyro_hams.engine.loop import Record
from pyro_hams.engine.stepper import Walk
from pyro_hams.warmup import window as windows
from pyro_hams.warmup.budget import steps_per_draw
from pyro_hams.warmup.coordinates import Setup
from pyro_hams.warmup.geometry import Fit, first_fit, refit
from pyro_hams.warmup.mixing import step_size_cap, with_mixing_aids
from pyro_hams.warmup.modes import energy_noise
from pyro_hams.warmup.start import arrive, arrive_briefly
from pyro_hams.warmup.trials import Context, Course, Search, reconsider, starting_coordinates
from pyro_hams.warmup.window import FEWEST_ROWS, Rules, Summary, Window


class Stage(NamedTuple):
    """A window lasts until it holds enough independent draws, and repeats if it fell short."""

    draws_per_chain: float
    draws_in_all: float
    fewest_steps: int
    rounds: int
    refits: bool
    share: float  # Of the steps, and of the progress bar, that remain


STAGES = (
    Stage(draws_per_chain=8, draws_in_all=24, fewest_steps=48, rounds=6, refits=True, share=0.15),
    Stage(draws_per_chain=16, draws_in_all=120, fewest_steps=96, rounds=8, refits=True, share=0.35),
    Stage(draws_per_chain=24, draws_in_all=200, fewest_steps=160, rounds=20, refits=False, share=1),
)
_FINAL = len(STAGES) - 1
_ACCEPTANCE_SAMPLES = 1000  # These give the acceptance rate to about 0.02.
_ROUGH_FACTOR = 3  # Heavy-tailed forces mean rare slow spells, which only longer windows meet.
_NEARLY_ENOUGH = 0.6  # Times are noisy, so a window with this share of its draws is not repeated.
_LARGEST_GROWTH = 8  # From one window to the next, since a short one can only guess at the time
_LEAST_ACCEPTANCE = 1e-3
_STEPS_PER_ROUND, _MOST_ROUNDS = 50, 40  # Slow rules, such as the paper's, need many rounds.


class Warmup(NamedTuple):
    """Everything that the rest of warm-up depends on, apart from the chains and their tuning."""

    stage: int
    window: Window
    fit: Fit
    target_accept_prob: float
    steps_used: int
    progress: float  # At the opening of the window
    search: Search


class Outcome(NamedTuple):
    """What warm-up leaves to sampling, besides the tuning."""

    steps_per_draw: int
    slowest: Tensor
    scale: Tensor
    cut_short: bool


def begin(
    context: Context,
    carried: Whitening | None,
    starts: Tensor,
    num_chains: int,
    generator: np.random.Generator,
) -> tuple[Warmup, Setup]:
    """Find the posterior's bulk. Starts beyond the first ``num_chains`` look for other modes."""
    steppers, settings, budget = context
    starts = starts[: max(num_chains, budget.scouts)]
    if budget.searches:
        whitening, starts, found, search = starting_coordinates(context, carried, starts, generator)
        stepper = steppers.of(whitening, starts)
        arrival = arrive(stepper, settings.scheme, found, starts[:num_chains], generator)
    else:
        whitening, starts, search = carried, steppers.converted(starts, None, carried), Search()
        stepper = steppers.of(whitening, starts)
        arrival = arrive_briefly(stepper.target, starts, budget.steps, generator)
    fit, tuning, walk = first_fit(stepper.target, settings, arrival, generator)

    # Rounding noise in the energy rejects some proposals at any step size.
    noise = energy_noise(stepper.target, walk.chains.position[0], fit.scale, generator)
    state = Warmup(
        stage=0,
        window=_open(STAGES[0], 0.0, budget.steps, walk),
        fit=fit._replace(is_open=fit.is_open and budget.searches),
        target_accept_prob=settings.target_accept_prob * max(erfc(noise / 2), 0.1),
        steps_used=0,
        progress=0.05,
        search=search,
    )
    return state, Setup(whitening, walk, tuning, arrival.modes)


def progress_of(state: Warmup) -> float:
    share = min(STAGES[state.stage].share, 0.98) * state.window.share_done
    return state.progress + (1 - state.progress) * share


def advance(
    context: Context, state: Warmup, setup: Setup, generator: np.random.Generator
) -> tuple[Warmup | Outcome, Setup, Record]:
    """Run one round, and close the window if that was its last."""
    settings, (whitening, walk, tuning, _) = context.settings, setup
    stepper = context.steppers.of(whitening, walk.chains.position)
    tuner = settings.tuner if settings.adapt_step_size else None
    cap = step_size_cap(settings.scheme, tuning)
    rules = Rules(settings.scheme, tuner, state.target_accept_prob, cap, settings.metropolis)
    window, tuning, walk, record = windows.run_round(stepper, rules, state.window, tuning, walk)
    state = state._replace(window=window)
    if window.share_done < 1:
        return state, setup._replace(walk=walk, tuning=tuning), record

    summary = windows.summarise(stepper, rules, window, tuning, state.fit.slowest)
    scale = windows.conditional_scale(summary.evidence, state.fit.scale)
    fit = state.fit._replace(scale=scale, slowest=summary.slowest)
    fit = fit._replace(times=(*fit.times[-1:], summary.time))
    walk = windows.without_stranded_chains(walk, window)
    if STAGES[state.stage].refits:
        fit, tuning = refit(stepper.target, fit, tuning, summary)
        walk = windows.with_preconditioner(walk, tuning.preconditioner)
        if settings.friction == "auto":
            tuning = with_mixing_aids(tuning, settings.scheme, summary, generator)
            if settings.adapt_step_size:
                cap = step_size_cap(settings.scheme, tuning)
                tuning = tuning._replace(step_size=min(tuning.step_size, cap))
    used = state.steps_used + window.steps
    state = state._replace(fit=fit, steps_used=used, progress=progress_of(state))
    setup = setup._replace(walk=walk, tuning=tuning)
    return *_after_window(context, state, setup, summary, generator), record


def _after_window(
    context: Context, state: Warmup, setup: Setup, summary: Summary, generator: np.random.Generator
) -> tuple[Warmup | Outcome, Setup]:
    settings, stage, done = context.settings, STAGES[state.stage], state.window.steps
    effort = max(context.budget.thoroughness, _ROUGH_FACTOR if summary.rough else 1)
    needed = partial(_needed, chains=len(setup.walk.chains.position), effort=effort)
    # With a fixed step size that is always rejected, no wait would help.
    can_move = settings.adapt_step_size or summary.acceptance > _LEAST_ACCEPTANCE
    time = summary.time if can_move else 1.0
    # A new preconditioner needs a last window for its step size, if the user allows one at all.
    wanted = context.budget.steps_for(settings, time) - state.steps_used
    wanted = max(wanted, STAGES[_FINAL].fewest_steps) if stage.refits else wanted
    left = min(wanted, context.budget.steps - state.steps_used)

    off_target = settings.adapt_step_size and summary.acceptance < state.target_accept_prob / 2
    too_short = done < _NEARLY_ENOUGH * needed(stage, time)
    fell_short = summary.drifting or off_target or too_short
    index = state.stage if fell_short and left * stage.share > done else state.stage + 1
    if stage.refits and left <= STAGES[_FINAL].fewest_steps < context.budget.steps:
        index = _FINAL
    longest = _LARGEST_GROWTH * done
    steps = needed(STAGES[min(index, _FINAL)], time)
    steps = max(steps, 2 * done) if index == state.stage else steps
    if context.budget.searches and (left > 2 * done or state.search.rival):
        # Even the last window may reopen the question, if it meets a tail that no other did.
        current, is_tuned = Course(setup, state.fit, min(index, _FINAL)), index >= _FINAL
        search, change = reconsider(
            context, state.search, current, summary, done, is_tuned, generator
        )
        state = state._replace(search=search)
        if change is not None:
            setup, state = change.setup, state._replace(fit=change.fit)
            index, longest, left = change.stage, left, max(left, FEWEST_ROWS)
            steps = needed(STAGES[index], change.fit.times[-1]) if change.fit.times else 0
    if index > _FINAL or left < FEWEST_ROWS:
        is_unsettled = summary.drifting or done < needed(STAGES[0], time)
        return _outcome(context, state, setup, summary, time, is_unsettled), setup

    stage = STAGES[index]
    steps = min(steps, longest)
    if settings.steps_per_draw != "auto":  # Warm-up draws are then as long as the kept ones.
        owed = context.budget.warmup_draws * settings.steps_per_draw - state.steps_used
        steps = max(steps, owed * stage.share)
    window = _open(stage, steps, left, setup.walk, state.fit.slowest)
    return state._replace(stage=index, window=window), setup


def _outcome(
    context: Context, state: Warmup, setup: Setup, summary: Summary, time: float, unsettled: bool
) -> Outcome:
    settings, budget, position = context.settings, context.budget, setup.walk.chains.position
    cut_short = unsettled and budget.steps_for(settings, time) == budget.steps
    if (thin := settings.steps_per_draw) == "auto":
        target = context.steppers.of(setup.whitening, position).target
        thin = min(steps_per_draw(time, target, len(position)), budget.steps_per_draw)
    return Outcome(thin, summary.slowest, state.fit.scale, cut_short)


def _needed(stage: Stage, time: float, chains: int, effort: float) -> float:
    in_all = stage.draws_in_all * (1 if stage is STAGES[0] else effort)
    return time * max(stage.draws_per_chain, in_all / chains)


def _open(
    stage: Stage, steps: float, left: int, walk: Walk, suspects: Tensor | None = None
) -> Window:
    position = walk.chains.position
    fewest = max(stage.fewest_steps, 0 if stage.refits else _ACCEPTANCE_SAMPLES / len(position))
    length = max(int(min(max(steps, fewest), left * stage.share)), FEWEST_ROWS)
    rounds = max(stage.rounds, min(length // _STEPS_PER_ROUND, _MOST_ROUNDS))
    return windows.open_window(length, position, rounds, suspects)
