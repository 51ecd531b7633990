"""Warm-up as a schedule of windows, advanced one round at a time from an explicit state."""

from math import erfc, sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.engine.loop import Record
from pyro_hams.engine.stepper import Stepper, Walk
from pyro_hams.engine.tuning import Tuning
from pyro_hams.model.target import Target
from pyro_hams.preconditioners import choice
from pyro_hams.preconditioners.choice import Structure
from pyro_hams.preconditioners.maps import Diagonal, Preconditioner
from pyro_hams.settings import MOST_STEPS_PER_DRAW, Settings
from pyro_hams.warmup import window as windows
from pyro_hams.warmup.mixing import step_size_cap, with_ladder, with_mixing_aids
from pyro_hams.warmup.modes import normal_like
from pyro_hams.warmup.start import Arrival, arrive
from pyro_hams.warmup.window import Rules, Summary, Window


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
_STEPS_PER_WARMUP_DRAW = 300
_ACCEPTANCE_SAMPLES = 1000
_ROUGH_FACTOR = 3


class Warmup(NamedTuple):
    """Everything that the rest of warm-up depends on, apart from the chains and their tuning."""

    stage: int
    window: Window
    structure: Structure | None  # None when the preconditioner is not adapted
    undecided: bool  # The first window will choose the structure.
    scale: Tensor
    target_accept_prob: float
    steps_used: int
    progress: float  # At the opening of the window
    slowest: Tensor | None = None  # The slowest coordinates of the last window


class Outcome(NamedTuple):
    """What warm-up leaves to sampling, besides the tuning."""

    steps_per_draw: int
    slowest: Tensor
    scale: Tensor


def begin(
    stepper: Stepper,
    settings: Settings,
    starts: Tensor,
    num_chains: int,
    generator: np.random.Generator,
) -> tuple[Warmup, Tuning, Walk, Tensor]:
    """Find the posterior's bulk. Return the state of warm-up, and the modes that were seen."""
    target, wanted = stepper.target, settings.adapted_preconditioner
    arrival = arrive(stepper, settings.scheme, starts, num_chains, wanted, generator)
    structure, preconditioner = _first_preconditioner(target, settings, arrival, generator)
    walk = windows.with_preconditioner(arrival.walk, preconditioner)
    dim = starts.shape[1]

    force = float(walk.chains.force.square().sum(-1).median())
    step_size = arrival.tuning.step_size
    if preconditioner is not arrival.tuning.preconditioner:
        step_size = min(0.5, 0.5 * sqrt(dim / max(force, 1e-300)))
    tuning = settings.first_tuning(preconditioner, step_size)
    if settings.friction == "auto":
        tuning = with_ladder(tuning, settings.scheme, force, dim)

    # Rounding noise in the energy rejects some proposals at any step size.
    noise = energy_noise(target, walk.chains.position[0], arrival.scale, generator)
    state = Warmup(
        stage=0,
        window=_open(STAGES[0], 0.0, walk),
        structure=structure,
        undecided=wanted == "auto" and structure == Structure("diagonal"),
        scale=arrival.scale,
        target_accept_prob=settings.target_accept_prob * max(erfc(noise / 2), 0.1),
        steps_used=0,
        progress=0.05,
    )
    return state, tuning, walk, arrival.modes


def progress_of(state: Warmup) -> float:
    share = min(STAGES[state.stage].share, 0.98) * state.window.share_done
    return state.progress + (1 - state.progress) * share


def advance(
    stepper: Stepper,
    settings: Settings,
    warmup_draws: int,
    state: Warmup,
    tuning: Tuning,
    walk: Walk,
    generator: np.random.Generator,
) -> tuple[Warmup | Outcome, Tuning, Walk, Record]:
    """Run one round, and close the window if that was its last."""
    tuner = settings.tuner if settings.adapt_step_size else None
    cap = step_size_cap(settings.scheme, tuning)
    rules = Rules(settings.scheme, tuner, state.target_accept_prob, cap, settings.metropolis)
    window, tuning, walk, record = windows.run_round(stepper, rules, state.window, tuning, walk)
    state = state._replace(window=window)
    if window.share_done < 1:
        return state, tuning, walk, record

    stage, summary = (
        STAGES[state.stage],
        windows.summarise(stepper, rules, window, tuning, state.slowest),
    )
    state = state._replace(
        scale=windows.conditional_scale(summary.evidence, state.scale),
        steps_used=state.steps_used + window.steps,
        progress=progress_of(state),
        slowest=summary.slowest,
    )
    walk = windows.without_stranded_chains(walk, window)
    if stage.refits:
        state, tuning = _refit(stepper.target, state, tuning, summary)
        walk = windows.with_preconditioner(walk, tuning.preconditioner)
        if settings.friction == "auto":
            tuning = with_mixing_aids(tuning, settings.scheme, summary, generator)
            if settings.adapt_step_size:
                cap = step_size_cap(settings.scheme, tuning)
                tuning = tuning._replace(step_size=min(tuning.step_size, cap))
    return _next_window(settings, warmup_draws, state, summary, walk), tuning, walk, record


def energy_noise(
    target: Target, position: Tensor, scale: Tensor, generator: np.random.Generator
) -> float:
    """The standard deviation of rounding errors in the energy, from its second differences."""
    if all(latent.dtype == torch.float64 for latent in target.layout.latents):
        return 0.0
    direction = scale * normal_like(scale, generator) / sqrt(len(scale))
    line = position + position.new_tensor(np.linspace(0, 0.3, 24))[:, None] * direction
    rough = target.energy(line).diff(n=3)
    rough = rough[rough.isfinite()]
    return float(rough.square().mean() / 20) ** 0.5 if len(rough) else 0.0


def _first_preconditioner(
    target: Target, settings: Settings, arrival: Arrival, generator: np.random.Generator
) -> tuple[Structure | None, Preconditioner]:
    position, wanted = arrival.walk.chains.position, settings.adapted_preconditioner
    if wanted is None:
        return None, settings.fixed_preconditioner(position)
    piloted = choice.cheap_structure(position.shape[1], arrival.pattern)
    if wanted in ("auto", piloted.kind):
        return piloted, arrival.tuning.preconditioner
    structure = Structure(wanted, arrival.pattern)
    if wanted == "diagonal":
        return structure, Diagonal(arrival.scale)
    if wanted == "banded" and arrival.pattern and arrival.pattern.width > 600:
        raise ValueError(
            'preconditioner="banded" needs a Hessian that is banded apart from a few rows, and '
            'this model\'s is not. Use "auto" or "low_rank".'
        )
    return structure, choice.fit_at(structure, target, position[:2], arrival.scale, None, generator)


def _refit(
    target: Target, state: Warmup, tuning: Tuning, summary: Summary
) -> tuple[Warmup, Tuning]:
    structure = state.structure
    if structure is None:
        return state, tuning
    if state.undecided:
        structure = choice.most_efficient(target, summary.evidence, state.scale, target.work)
    fitted = choice.fit_window(
        structure, target, summary.evidence, state.scale, tuning.preconditioner
    )
    state = state._replace(structure=structure, undecided=False)
    return state, tuning._replace(preconditioner=fitted)


def _next_window(
    settings: Settings, warmup_draws: int, state: Warmup, summary: Summary, walk: Walk
) -> Warmup | Outcome:
    chains, done = len(walk.chains.position), state.window.steps
    # With a fixed step size that is always rejected, no wait would help.
    time = summary.time if settings.adapt_step_size or summary.acceptance > 1e-3 else 1.0
    if settings.steps_per_draw == "auto":
        owed, budget = 0, _STEPS_PER_WARMUP_DRAW * max(warmup_draws, 200)
    else:
        owed = warmup_draws * settings.steps_per_draw - state.steps_used
        budget = max(warmup_draws * settings.steps_per_draw, 2000)
    left, stage = budget - state.steps_used, STAGES[state.stage]

    off_target = settings.adapt_step_size and summary.acceptance < state.target_accept_prob / 2
    fell_short = (
        summary.drifting or off_target or done < 0.6 * _needed(stage, time, chains, summary.rough)
    )
    index = state.stage if fell_short and left * stage.share > done else state.stage + 1
    if index == len(STAGES):
        wanted = settings.steps_per_draw
        thin = _steps_per_draw(time) if wanted == "auto" else wanted
        return Outcome(thin, summary.slowest, state.scale)

    stage = STAGES[index]
    steps = max(
        _needed(stage, time, chains, summary.rough), 2 * done if index == state.stage else 0
    )
    steps = max(min(steps, 8 * done, left * stage.share), owed * stage.share)
    return state._replace(stage=index, window=_open(stage, steps, walk, summary.slowest))


def _needed(stage: Stage, time: float, chains: int, rough: bool) -> float:
    in_all = stage.draws_in_all * (_ROUGH_FACTOR if rough and stage is not STAGES[0] else 1)
    return time * max(stage.draws_per_chain, in_all / chains)


def _steps_per_draw(time: float) -> int:
    """Half the autocorrelation time, or more where that is long: such estimates run low."""
    share = 0.5 if time < 40 else 0.7
    return min(max(int(share * time + 0.45), 1), MOST_STEPS_PER_DRAW)


def _open(stage: Stage, steps: float, walk: Walk, suspects: Tensor | None = None) -> Window:
    position = walk.chains.position
    fewest = max(stage.fewest_steps, 0 if stage.refits else _ACCEPTANCE_SAMPLES / len(position))
    length = int(max(steps, fewest))
    # Slow rules, such as the paper's, need many rounds, and a long window can afford them.
    rounds = max(stage.rounds, min(length // 50, 40))
    return windows.open_window(length, position, rounds, suspects)
