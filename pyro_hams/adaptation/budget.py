"""Decide how much work warm-up may do, and how much to thin the draws.

A NUTS iteration takes as many gradients as the posterior needs, but a HAMS step takes one or two.
So ``warmup_steps`` cannot be a number of steps here. It sets a budget instead: no more gradients
than NUTS could take in that many iterations, and usually far fewer. The budget is split between the
initial search for modes and the windows. Work is counted in multiplications.
"""

from math import tanh
from typing import NamedTuple

from pyro_hams.adaptation.mass_matrix.selection import ALWAYS_DENSE
from pyro_hams.adaptation.settings import MOST_STEPS_PER_DRAW, Settings
from pyro_hams.target.target import Target

# With automatic thinning and a traced model, warm-up normally stops at 300 steps for each warm-up
# draw, and a request for fewer than 200 draws counts as 200.
_STEPS_PER_DRAW, _FEWEST_DRAWS = 300, 200
# With fixed thinning or a model that runs in Python, a warm-up draw costs what a kept draw does, as
# in NUTS. A short warm-up may still take this many steps in all, so that the chains can converge.
_STEPS_TO_SETTLE = 2000
# With automatic thinning in Python, those extra steps stop at this many independent draws, which
# are ample for a last fit.
_DRAWS_TO_SETTLE = 100
# Beyond 400 warm-up draws the windows grow in proportion, up to twice their usual size.
_USUAL_DRAWS, _MOST_THOROUGH = 400, 2
# The optimizer runs from at least this many starts. Those beyond the number of chains are extra
# starts, which serve only to find other modes.
_MIN_STARTS = 8
# If a gradient takes more work than this, the extra starts take a noticeable fraction of a second,
# so the least number of starts is halved.
_EXPENSIVE_GRADIENT = 5e5
# An optimization has up to 6 rounds of 30 L-BFGS iterations. An iteration takes two gradients.
_ROUNDS, _ITERATIONS = 6, 30
# The search takes at most about 500 gradients for each start, and its Hessians 10 for each
# coordinate.
_SEARCH_PER_START, _SEARCH_PER_COORDINATE = 500, 10
# This is the time that a script spends on imports and compiling, as work for each of 1,000 draws.
_FIXED_WORK_PER_DRAW = 1e7
# The thinning interval is one of these fractions of the autocorrelation time. Beyond the larger, a
# further step adds less than 60% of the effective sample size that the first steps add.
_THINNING_FRACTIONS = (0.5, 0.75)
# Autocorrelation times above this many steps tend to be underestimated, so they get the larger
# fraction.
_LONG_TIME = 40
# A draw of all chains is cheap if it takes no more work than this, since a thousand of them then
# take a few seconds.
_CHEAP_DRAW_WORK = 5e7
# NUTS takes about this many gradients for a draw from an easy posterior.
_STEPS_OF_NUTS = 32
# Expensive draws are thinned by this fraction of the autocorrelation time. Four chains of 1,000
# draws then hold about 800 independent ones.
_EXPENSIVE_FRACTION = 0.2
# Where draws are expensive, a warm-up draw gets this fraction of the steps of a kept one.
_WARMUP_FRACTION = 0.4
# An expensive draw stops at this many trajectories. See ``_count_sufficient_steps``.
_TRAJECTORIES_PER_DRAW = 3


class Budget(NamedTuple):
    """The limits on warm-up's work. Counts of draws and steps are for each chain."""

    warmup_draws: int
    # ``warmup_steps`` and ``max_tree_depth`` allow this many steps after the initial search.
    steps: int
    # Automatic thinning may not exceed this.
    steps_per_draw: int
    # This is true if the search can afford whole Hessians, and can go on to look for other modes.
    can_search: bool
    # An optimization has at most this many rounds, each of at most ``iterations`` L-BFGS
    # iterations.
    rounds: int
    iterations: int
    # The optimizer runs from this many starts, or from one for each chain if that is more.
    min_starts: int
    # This is true if the model was not traced, so that every step runs it in Python.
    runs_in_python: bool

    @property
    def thoroughness(self) -> float:
        """The factor by which a long warm-up enlarges its windows, unless steps run in Python."""
        return (
            1
            if self.runs_in_python
            else min(max(self.warmup_draws / _USUAL_DRAWS, 1), _MOST_THOROUGH)
        )

    def compute_step_limit(self, settings: Settings, time: float, length: int, work: float) -> int:
        """Return the steps that all windows may take. The arguments are ``choose_thinning``'s."""
        if settings.steps_per_draw != "auto":
            wanted = max(self.warmup_draws * settings.steps_per_draw, _STEPS_TO_SETTLE)
        elif self.runs_in_python:
            to_settle = min(round(_DRAWS_TO_SETTLE * time), _STEPS_TO_SETTLE)
            wanted = max(self.warmup_draws * choose_thinning(time, length, work), to_settle)
        else:
            per_draw = max(
                min(_STEPS_PER_DRAW, _WARMUP_FRACTION * _count_affordable_steps(work)),
                _WARMUP_FRACTION * _count_sufficient_steps(length),
            )
            wanted = round(per_draw) * max(self.warmup_draws, _FEWEST_DRAWS)
        return min(wanted, self.steps)


def make_budget(settings: Settings, target: Target, warmup_draws: int, chains: int) -> Budget:
    """Split the gradients that NUTS would be allowed between the search and the windows.

    If the full search would take over half of them, it is replaced by one short optimization for
    each chain. A banded preconditioner always gets the full search, which makes its first fit.
    """
    gradients = 1 if settings.scheme.form.gradients_at == "ends" else 2
    per_draw = max(2 ** min(settings.max_tree_depth, 30) // gradients, 1)
    # A user who sets ``choose_thinning`` above the limit of ``max_tree_depth`` gets those steps.
    allowed = warmup_draws * max(
        per_draw, 0 if settings.steps_per_draw == "auto" else settings.steps_per_draw
    )
    dim, runs_in_python = target.layout.dim, target.traced is None
    min_starts = (
        _MIN_STARTS // 2 if runs_in_python or target.work > _EXPENSIVE_GRADIENT else _MIN_STARTS
    )
    hessian_cost = _SEARCH_PER_COORDINATE * min(dim, 4 * ALWAYS_DENSE)
    search_cost = (_SEARCH_PER_START * max(min_starts, chains) + hessian_cost) // chains
    can_search = allowed >= 2 * search_cost or settings.preconditioner == "banded"
    iterations = min(allowed // 4, _ITERATIONS)
    return Budget(
        warmup_draws=warmup_draws,
        steps=max(allowed - search_cost, allowed // 2)
        if can_search
        else max(allowed - 2 * iterations, allowed // 2),
        steps_per_draw=min(per_draw, MOST_STEPS_PER_DRAW),
        can_search=can_search,
        rounds=_ROUNDS if can_search else 1,
        iterations=iterations,
        min_starts=min_starts if can_search else 1,
        runs_in_python=runs_in_python,
    )


def count_starts(chains: int) -> int:
    """Return the most starting points that warm-up can use for this many chains."""
    return max(chains, _MIN_STARTS)


def choose_thinning(time: float, length: int, work: float) -> int:
    """Return the thinning interval that gives about the most effective draws per second.

    ``time`` is the autocorrelation time in steps, ``length`` is the mean number of steps in a
    trajectory, and ``work`` is the work of one step of all chains.

    A draw of t steps is worth about tanh(t / time) independent ones. Short draws therefore get more
    from each step, while long ones make better use of the fixed cost of running a script. The
    interval is the fraction of ``time`` that best balances the two, and is then capped where draws
    would be expensive.
    """
    fraction = max(
        _THINNING_FRACTIONS[:1]
        if length > 1
        else _THINNING_FRACTIONS
        if time < _LONG_TIME
        else _THINNING_FRACTIONS[1:],
        key=lambda fraction: tanh(fraction) / (_FIXED_WORK_PER_DRAW + fraction * time * work),
    )
    limit = max(
        _count_affordable_steps(work),
        min(_EXPENSIVE_FRACTION * time, _count_sufficient_steps(length) if length > 1 else time),
    )
    return max(int(min(fraction * time, limit) + 0.45), 1)


def _count_sufficient_steps(length: int) -> int:
    """Return the steps beyond which an expensive draw is not worth lengthening.

    A coordinate that still mixes slowly is as slow under NUTS, and is usually not identified.
    """
    return max(_TRAJECTORIES_PER_DRAW * length, 2 * _STEPS_OF_NUTS)


def _count_affordable_steps(work: float) -> int:
    """Return the steps per draw that a user would not notice, or would give to NUTS as well."""
    return max(int(_CHEAP_DRAW_WORK / work), _STEPS_OF_NUTS)
