"""Rules that tune the step size. Any callable with the signature of ``Tuner`` can serve.

A window is split into rounds, and the tuner is called after each with the round's mean acceptance
probability. It plays the part that dual averaging plays in Stan.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import exp, pi, sin, sqrt
from typing import NamedTuple


class TunerState(NamedTuple):
    """What a tuner receives and returns.

    Attributes:
        step_size: The step size to use next.
        memory: Any numbers that the tuner wants back. It is emptied at each window.
    """

    step_size: float
    memory: tuple[float, ...] = ()


class Feedback(NamedTuple):
    """The outcome of one round of warm-up steps.

    Attributes:
        acceptance: The mean acceptance probability.
        target: The value wanted for it.
        steps: Each chain took this many steps in the round.
        max_step_size: A larger step size from the tuner is reduced to this.
    """

    acceptance: float
    target: float
    steps: int
    max_step_size: float


Tuner = Callable[[TunerState, Feedback], TunerState]


def robbins_monro(state: TunerState, feedback: Feedback) -> TunerState:
    """Update the log step size by Robbins-Monro stochastic approximation. This is the default.

    Each update is a clipped Newton step toward the target acceptance rate. Once the error has
    changed sign, the target is bracketed, and the updates shrink with each round to average out the
    noise.
    """
    settled_rounds, last_error = state.memory or (0.0, 0.0)
    error = feedback.acceptance - feedback.target
    if settled_rounds or error * last_error < 0:
        settled_rounds += 1
    # This approximates how fast the acceptance rate falls with the log step size on a Gaussian,
    # where energy errors are of the order of the step size cubed.
    sensitivity = 0.7 * sin(pi * feedback.target)
    change = max(-0.7, min(0.5, error / sensitivity)) / (1 + 0.7 * settled_rounds)
    return TunerState(state.step_size * exp(change), (settled_rounds, error))


@dataclass(frozen=True)
class PaperRule:
    """Song and Tan's kind of rule: hold the step size while acceptance is near the target.

    Outside ``target ± band`` the step size moves by the fraction ``change``, or less near 1.
    """

    band: float = 0.1
    change: float = 0.2

    def __post_init__(self) -> None:
        if not (0 <= self.band < 1 and self.change > 0):
            raise ValueError(f"band must be in [0, 1) and change positive; got {self}")

    def __call__(self, state: TunerState, feedback: Feedback) -> TunerState:
        limit = max(1.0, feedback.max_step_size)
        eps = state.step_size / limit
        if feedback.acceptance < feedback.target - self.band:
            eps = max(1 - sqrt(1 - eps), eps / (1 + self.change))
        elif feedback.acceptance > min(feedback.target + self.band, (1 + feedback.target) / 2):
            eps += eps * min(1 - eps, self.change)
        return TunerState(eps * limit)
