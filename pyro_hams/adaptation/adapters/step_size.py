"""Tune the step size after each round, by one of the rules in ``adaptation/step_size.py``."""

from math import inf

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.adapters.base import Adapter
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.step_size import Feedback, TunerState
from pyro_hams.adaptation.window import Window, acceptance_probability
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.stepper import ChainState, Stepper
from pyro_hams.mcmc.tuning import Tuning, make_hyperparameter_tuning
from pyro_hams.thresholds import FITTING_WINDOW

# Below this, a step of a unit-sized position would underflow in float32.
_SMALLEST_STEP_SIZE = torch.finfo(torch.float32).tiny / torch.finfo(torch.float32).eps


class StepSizeAdapter(Adapter):
    """Calls the tuner, which may be the user's, and keeps its result within the scheme's range."""

    def update(
        self, context: Context, state: AdaptationState, window: Window
    ) -> tuple[AdaptationState, Window]:
        settings, tuning = context.settings, state.tuning
        if not settings.adapt_step_size:
            return state, window
        size, memory = _call_tuner(
            settings, window, tuning, window.acceptances, window.tuner_memory
        )
        tuning, window = tuning._replace(step_size=size), window._replace(tuner_memory=memory)
        if sweep := tuning.sweep:
            own = make_hyperparameter_tuning(settings.scheme, sweep)
            size, memory = _call_tuner(
                settings,
                window,
                own,
                window.hyperparameter_acceptances,
                window.hyperparameter_memory,
            )
            tuning = tuning._replace(sweep=sweep._replace(step_size=size))
            window = window._replace(hyperparameter_memory=memory)
        return state._replace(tuning=tuning), window

    def finalize(
        self,
        context: Context,
        state: AdaptationState,
        summary: WindowSummary,
        generator: np.random.Generator,
    ) -> tuple[AdaptationState, WindowSummary]:
        settings, tuning = context.settings, state.tuning
        if not settings.adapt_step_size:
            return state, summary
        # The largest step size depends on the friction, which may have just changed.
        step_size = min(tuning.step_size, settings.scheme.step_size_cap(tuning.friction))
        return state._replace(tuning=tuning._replace(step_size=step_size)), summary


def _call_tuner(
    settings: Settings,
    window: Window,
    tuning: Tuning,
    acceptances: tuple[Tensor, ...],
    memory: tuple[float, ...],
) -> TunerState:
    """Return one block's next step size, and what the tuner wants to remember about it."""
    feedback = Feedback(
        acceptance=float(acceptances[-1].mean()),
        target=window.target_accept_prob,
        steps=window.steps // window.rounds,
        max_step_size=settings.scheme.step_size_cap(tuning.friction),
    )
    tuned = settings.tuner(TunerState(tuning.step_size, memory), feedback)
    if not (isinstance(tuned, TunerState) and 0 < tuned.step_size < inf):
        raise ValueError(f"tuner must return a TunerState with a positive step size: {tuned!r}")
    step_size = max(min(float(tuned.step_size), feedback.max_step_size), _SMALLEST_STEP_SIZE)
    return TunerState(step_size, tuple(map(float, tuned.memory)))


def find_step_size_without_warmup(
    stepper: Stepper, settings: Settings, tuning: Tuning, chain_state: ChainState
) -> Tuning:
    """Halve the step size until every chain meets the target acceptance rate in a trial run.

    This serves a run with no warm-up, as the initial step-size search of NUTS does. The trial runs
    are discarded, so the chains stay where they are.
    """
    while tuning.step_size > _SMALLEST_STEP_SIZE:
        _, record = stepper.run(
            settings.scheme, tuning, chain_state, 1, FITTING_WINDOW.fewest_steps
        )
        acceptance = acceptance_probability(record.energy_error).mean(0)
        if acceptance.min() > settings.target_accept_prob:
            break
        tuning = tuning._replace(step_size=tuning.step_size / 2)
    return tuning
