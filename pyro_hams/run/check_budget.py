"""Limit the checks against the Python model to a tenth of a run's work.

One run of a model with a long loop takes as long as thousands of compiled gradients, so a fixed
number of checks could take longer than the sampling. Work is counted and not timed, so that a seed
fixes which draws are checked.
"""

from pyro_hams.target.target import Target

CHECK_FRACTION = 0.1
# Recording and compiling a model take at least as long as this many runs of it.
_RUNS_PER_SET_UP = 30
# Even the smallest model's run takes this much work, a second or so, to import and to compile.
_FIXED_WORK = 3e9


class CheckBudget:
    """Counts the runs of the Python model that the checks have made, and says how many are left."""

    def __init__(self, target: Target, chains: int) -> None:
        self._model, self._chains, self._spent = target.model, chains, 0

    def count_affordable(self, steps: int, runs_each: int, most: int) -> int:
        """Return how many checks of ``runs_each`` runs are affordable after this many steps."""
        work = _FIXED_WORK + steps * self._chains * self._model.work
        allowed = CHECK_FRACTION * (_RUNS_PER_SET_UP + work / self._model.python_work)
        return min(max(int((allowed - self._spent) / runs_each), 0), most)

    def spend(self, runs: int) -> None:
        self._spent += runs
