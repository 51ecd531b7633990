"""Decide how much work warm-up may do, and how much to thin the draws.

A NUTS iteration takes as many gradients as the posterior needs, but a HAMS step takes one or two.
So ``warmup_steps`` cannot be a number of steps here. It sets a budget instead: no more gradients
than NUTS could take in that many iterations, and usually far fewer. The budget is split between the
initial search for modes and the windows. Work is counted in multiplications.
"""

from math import sqrt
from typing import NamedTuple

from pyro_hams import thresholds
from pyro_hams.adaptation.settings import Settings
from pyro_hams.target.target import Target
from pyro_hams.thresholds import (
    FEWEST_STARTS,
    FITTING_WINDOW,
    GRADIENTS_PER_NUTS_DRAW,
    MOST_STEPS_PER_DRAW,
    OPTIMIZER_ITERATIONS,
    OPTIMIZER_ROUNDS,
    STEPS_TO_CONVERGE,
    USUAL_WARMUP_DRAWS,
)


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
    # If the first starts end in different modes, the search may take this many more.
    further_starts: int = 0

    @property
    def thoroughness(self) -> float:
        """The factor by which a long warm-up enlarges its windows, unless steps run in Python."""
        return 1 if self.runs_in_python else sqrt(max(self.warmup_draws / USUAL_WARMUP_DRAWS, 1))

    def can_search_with_hessian(self, is_reparameterized: bool) -> bool:
        """Return whether the optimizer fits the mass matrix's whole structure, and not a diagonal.

        That needs room for whole Hessians, and gains little once the target is reparameterized.
        """
        return self.can_search and not is_reparameterized

    def compute_step_limit(self, settings: Settings, time: float, length: int, work: float) -> int:
        """Return the steps that all windows may take. The arguments are ``choose_thinning``'s."""
        if settings.steps_per_draw != "auto":
            wanted = max(self.warmup_draws * settings.steps_per_draw, STEPS_TO_CONVERGE)
        elif self.runs_in_python:
            # Steps are costly here, so the extra ones stop when they suffice for one fit.
            to_converge = min(round(FITTING_WINDOW.draws_in_all * time), STEPS_TO_CONVERGE)
            wanted = max(self.warmup_draws * choose_thinning(time, length, work), to_converge)
        else:
            affordable = min(_count_affordable_steps(work), MOST_STEPS_PER_DRAW)
            per_draw = thresholds.WARMUP_FRACTION * max(affordable, _count_sufficient_steps(length))
            wanted = round(per_draw) * max(self.warmup_draws, USUAL_WARMUP_DRAWS)
        return min(wanted, self.steps)


def make_budget(settings: Settings, target: Target, warmup_draws: int, chains: int) -> Budget:
    """Split the gradients that NUTS would be allowed between the search and the windows.

    If the full search would take over half of them, it is replaced by one short optimization for
    each chain. A banded preconditioner always gets the full search, which makes its first fit.
    """
    gradients = 1 if settings.scheme.form.gradients_at == "ends" else 2
    per_draw = max(2 ** min(settings.max_tree_depth, 30) // gradients, 1)
    # A user who sets ``steps_per_draw`` above the limit of ``max_tree_depth`` gets those steps.
    allowed = warmup_draws * max(
        per_draw, 0 if settings.steps_per_draw == "auto" else settings.steps_per_draw
    )
    dim, runs_in_python = target.layout.dim, target.traced is None
    # Where a gradient is expensive, the extra starts would take a noticeable part of the run.
    is_expensive = target.work > thresholds.NEGLIGIBLE_WORK
    min_starts = FEWEST_STARTS // 2 if runs_in_python or is_expensive else FEWEST_STARTS
    # Each round takes a Hessian at two points. One too large to be dense takes fewer products.
    hessian_cost = 2 * OPTIMIZER_ROUNDS * min(dim, thresholds.MAX_EIGENDECOMPOSITION_DIM)
    search_cost = (count_gradients_per_start() * max(min_starts, chains) + hessian_cost) // chains
    can_search = allowed >= 2 * search_cost or settings.preconditioner == "banded"
    iterations = min(allowed // 4, OPTIMIZER_ITERATIONS)
    budget = Budget(
        warmup_draws=warmup_draws,
        steps=max(allowed - search_cost, allowed // 2)
        if can_search
        else max(allowed - 2 * iterations, allowed // 2),
        steps_per_draw=min(per_draw, MOST_STEPS_PER_DRAW),
        can_search=can_search,
        rounds=OPTIMIZER_ROUNDS if can_search else 1,
        iterations=iterations,
        min_starts=min_starts if can_search else 1,
        runs_in_python=runs_in_python,
    )
    # Further starts may take as many gradients as the windows of an easy posterior may.
    steps = budget.compute_step_limit(settings, 1, 1, chains * max(target.work, 1))
    further_starts = max(chains * steps // count_gradients_per_start(), min_starts)
    return budget._replace(further_starts=further_starts if can_search else 0)


def count_gradients_per_start() -> int:
    """Return about the most gradients that the search takes for one start.

    An iteration takes two, and the smoothing offsets and local scales take half as many again.
    """
    return 3 * OPTIMIZER_ROUNDS * OPTIMIZER_ITERATIONS


def count_starts(chains: int) -> int:
    """Return the most starting points that warm-up can use for this many chains."""
    return max(chains, FEWEST_STARTS)


def choose_thinning(time: float, length: int, work: float, is_unrolled: bool = False) -> int:
    """Return the thinning interval that gives about the most effective draws per second.

    ``time`` is the autocorrelation time in steps, ``length`` is the mean number of steps in a
    trajectory, and ``work`` is the work of one step of all chains.

    A draw of t steps is worth about tanh(t / time) independent ones. Short draws therefore get more
    from each step, while long ones make better use of the fixed cost of running a script. The
    interval is a fraction of ``time`` that balances the two, and is less where draws are expensive.
    It is more for a model with an unrolled loop, whose set-up takes longer than a run of short
    draws.
    """
    if_expensive = thresholds.EXPENSIVE_THINNING_FRACTION * time
    if length > 1:
        if_expensive = min(if_expensive, _count_sufficient_steps(length))
    limit = max(_count_affordable_steps(work), if_expensive)
    steps = min(thresholds.THINNING_FRACTION * time, limit)
    if is_unrolled:
        steps = max(steps, min(2 * steps, GRADIENTS_PER_NUTS_DRAW / 2))
    return max(round(steps), 1)


def _count_sufficient_steps(length: int) -> int:
    """Return the steps beyond which an expensive draw is not worth lengthening."""
    return max(thresholds.TRAJECTORIES_PER_EXPENSIVE_DRAW * length, 2 * GRADIENTS_PER_NUTS_DRAW)


def _count_affordable_steps(work: float) -> int:
    """Return the steps per draw that a user would not notice, or would give to NUTS as well."""
    # ``work`` is that of all chains, and the negligible work is reckoned for a run of four.
    return int(GRADIENTS_PER_NUTS_DRAW * max(4 * thresholds.NEGLIGIBLE_WORK / work, 1))
