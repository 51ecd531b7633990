"""Decide whether a measured run has converged, and run a sampler for longer if it has not."""

from collections.abc import Callable
from typing import Any

Run = dict[str, Any]
TRUSTED_ESS = 100  # With fewer, neither the ESS nor a standard error can be relied on.
LARGEST_R_HAT = 1.02  # The largest of thousands of coordinates passes 1.01 by chance.
# Four chains with this many effective draws usually pass both limits.
UNCONVERGED_CREDIT = 400
GROWTH = 4


def has_converged(run: Run) -> bool:
    if run["stopped"]:
        return False
    return run["ess"] >= TRUSTED_ESS and (run["r_hat"] is None or run["r_hat"] <= LARGEST_R_HAT)


def run_until_converged(
    measure: Callable[[int, float], Run], draws: int, time_limit: float, is_rival: bool
) -> Run:
    """Repeat ``measure(draws, seconds allowed)`` with more draws, until it converges.

    The limit covers all the attempts, but a converged run is charged only its own time. A rival
    that runs out of time gives a bound. Our own first run is never stopped, and gives no bound.
    """
    run = measure(draws, time_limit if is_rival else 0.0) | {"draws_made": draws}
    spent = run["seconds"]
    while not (run["stopped"] or has_converged(run)):
        longer, count = None, GROWTH * run["draws_made"]
        if spent < time_limit:
            longer = measure(count, time_limit - spent)
        if longer is None or longer["stopped"]:
            return _credit_unconverged(run, time_limit) if is_rival else run
        run = longer | {"draws": draws, "draws_made": count}
        spent += run["seconds"]
    return run


def _credit_unconverged(last: Run, time_limit: float) -> Run:
    """Credit a rival with no less than its last run's rate would have given in the whole time."""
    ess = max(UNCONVERGED_CREDIT, last["ess"] * time_limit / last["seconds"])
    names = {key: last[key] for key in ("workload", "sampler", "draws")}
    attempt = {key: last[key] for key in ("draws_made", "seconds", "ess", "r_hat")}
    return names | {"stopped": True, "seconds": time_limit, "ess": ess, "last_attempt": attempt}
