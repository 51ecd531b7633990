"""How much work warm-up may do, and how many steps a draw is worth."""

from math import tanh
from typing import NamedTuple

from pyro_hams.adaptation.mass_matrix.selection import ALWAYS_DENSE
from pyro_hams.adaptation.settings import MOST_STEPS_PER_DRAW, Settings
from pyro_hams.target.target import Target

# Left to itself, warm-up stops at this many steps a draw, for at least this many draws.
_STEPS_PER_DRAW, _FEWEST_DRAWS = 300, 200
# Otherwise it costs what as many kept draws would, as NUTS's does, but may take this many steps.
_STEPS_TO_SETTLE = 2000
# In Python it takes those only until they hold this many independent draws: ample for a last fit.
_DRAWS_TO_SETTLE = 100
_USUAL_DRAWS, _MOST_THOROUGH = 400, 2
_SCOUTS = 8
_DEAR_GRADIENT = 5e5  # In multiplications. Scouts then take a noticeable share of a second.
_ROUNDS, _ITERATIONS = 6, 30  # Of a climb. An iteration takes two gradients.
# About the most gradients that the climbs and their Hessians take.
_SEARCH_PER_START, _SEARCH_PER_COORDINATE = 500, 10
# What a script spends on imports and compiling, in multiplications for each of 1,000 draws.
_FIXED_WORK_PER_DRAW = 1e7
# Of the autocorrelation time. Beyond these a step adds less than 60% of what the first ones do.
_SHARES = (0.5, 0.75)
# Estimates of a longer autocorrelation time run low, so a draw takes the larger share of it.
_LONG_TIME = 40
_UNNOTICED_WORK = 5e7  # For a draw of all chains. A thousand then take some seconds.
_STEPS_OF_NUTS = 32  # A draw, on an easy posterior
_LEAST_SHARE = 0.2  # Four chains of 1,000 draws then hold about 800 independent ones.
_WARMUP_SHARE = 0.4  # Of the steps of as many dear draws
_TRAJECTORIES_PER_DRAW = 3


class Budget(NamedTuple):
    """Counts are for each chain."""

    warmup_draws: int
    steps: int  # What warmup_steps and max_tree_depth allow, after the start
    steps_per_draw: int
    searches: bool  # Whether there is room for whole Hessians, and to climb on to other modes
    rounds: int  # Of a climb
    iterations: int  # In each round
    scouts: int  # How many starts to climb from, at least
    runs_in_python: bool  # Every step runs the Python model.

    @property
    def thoroughness(self) -> float:
        """Windows hold this many times their usual draws, where that adds little to the run."""
        return (
            1
            if self.runs_in_python
            else min(max(self.warmup_draws / _USUAL_DRAWS, 1), _MOST_THOROUGH)
        )

    def steps_for(self, settings: Settings, time: float, length: int, work: float) -> int:
        """The steps that warm-up may take. See ``steps_per_draw`` for the arguments."""
        if settings.steps_per_draw != "auto":
            wanted = max(self.warmup_draws * settings.steps_per_draw, _STEPS_TO_SETTLE)
        elif self.runs_in_python:
            to_settle = min(round(_DRAWS_TO_SETTLE * time), _STEPS_TO_SETTLE)
            wanted = max(self.warmup_draws * steps_per_draw(time, length, work), to_settle)
        else:
            each = max(
                min(_STEPS_PER_DRAW, _WARMUP_SHARE * _affordable(work)),
                _WARMUP_SHARE * _enough(length),
            )
            wanted = round(each) * max(self.warmup_draws, _FEWEST_DRAWS)
        return min(wanted, self.steps)


def budget_for(settings: Settings, target: Target, warmup_draws: int, chains: int) -> Budget:
    gradients = 1 if settings.scheme.form.gradients_at == "ends" else 2
    per_draw = max(2 ** min(settings.max_tree_depth, 30) // gradients, 1)
    # A draw of more steps than that is the user's own wish.
    allowed = warmup_draws * max(
        per_draw, 0 if settings.steps_per_draw == "auto" else settings.steps_per_draw
    )
    dim, runs_in_python = target.layout.dim, target.traced is None
    scouts = _SCOUTS // 2 if runs_in_python or target.work > _DEAR_GRADIENT else _SCOUTS
    hessians = _SEARCH_PER_COORDINATE * min(dim, 4 * ALWAYS_DENSE)
    search = (_SEARCH_PER_START * max(scouts, chains) + hessians) // chains
    searches = allowed >= 2 * search or settings.preconditioner == "banded"
    iterations = min(allowed // 4, _ITERATIONS)
    return Budget(
        warmup_draws=warmup_draws,
        steps=max(allowed - search, allowed // 2)
        if searches
        else max(allowed - 2 * iterations, allowed // 2),
        steps_per_draw=min(per_draw, MOST_STEPS_PER_DRAW),
        searches=searches,
        rounds=_ROUNDS if searches else 1,
        iterations=iterations,
        scouts=scouts if searches else 1,
        runs_in_python=runs_in_python,
    )


def starts_wanted(chains: int) -> int:
    return max(chains, _SCOUTS)


def steps_per_draw(time: float, length: int, work: float) -> int:
    """A share of the autocorrelation time, chosen by the effective draws per second.

    A draw of t steps is worth about tanh(t / time) independent ones. So shorter draws waste fewer
    steps, and longer ones make more of what the script spends whatever their length. ``length``
    is that of a trajectory, and ``work`` that of a step of all chains.
    """
    share = max(
        _SHARES[:1] if length > 1 else _SHARES if time < _LONG_TIME else _SHARES[1:],
        key=lambda share: tanh(share) / (_FIXED_WORK_PER_DRAW + share * time * work),
    )
    if_dear = max(
        _affordable(work), min(_LEAST_SHARE * time, _enough(length) if length > 1 else time)
    )
    return max(int(min(share * time, if_dear) + 0.45), 1)


def _enough(length: int) -> int:
    """A coordinate that this leaves slow is as slow under NUTS, and is usually not identified."""
    return max(_TRAJECTORIES_PER_DRAW * length, 2 * _STEPS_OF_NUTS)


def _affordable(work: float) -> int:
    """The steps a draw that a user would not notice, or would give to NUTS as well."""
    return max(int(_UNNOTICED_WORK / work), _STEPS_OF_NUTS)
