"""Where a group of chains has got to: all that its later draws depend on, besides its job."""

from typing import NamedTuple

from torch import Tensor

from pyro_hams.adaptation.decisions import Decision
from pyro_hams.adaptation.schedule import ScheduleState
from pyro_hams.mcmc.stepper import ChainState
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.target.backend import Backend


class State(NamedTuple):
    """``draws`` counts warm-up draws too. With a ``reparam``, positions are whitened ones."""

    chain_state: ChainState
    tuning: Tuning
    warmup: ScheduleState | None
    steps_per_draw: int
    draws: int
    modes: Tensor  # Separate modes that the start found, one a row
    watched: Tensor  # The coordinates whose positions and gradients the checks follow
    scale: Tensor | None
    reparam: Reparameterization | None = None
    cut_short: bool = False  # Warm-up needed more work than the user allowed.
    path: Backend = Backend("compiled")  # The fastest that has not failed, in whichever process
    decisions: tuple[Decision, ...] = ()
    seconds: tuple[tuple[str, float], ...] = ()  # By part of the run. No draw depends on them.
    retuned_at: int = (
        0  # The kept draws that were made in other coordinates, as by an older release
    )
    has_moved: Tensor | None = None  # For each discrete entry: in the kept draws of any chain
    # The sites at which the reparameterization failed its check. The run then goes on without it.
    map_failed_at: tuple[str, ...] = ()

    def having_spent(self, part: str, seconds: float) -> "State":
        totals = dict(self.seconds)
        return self._replace(
            seconds=tuple((totals | {part: totals.get(part, 0) + seconds}).items())
        )

    def without_window(self) -> "State":
        """As at the opening of any window in progress. The same steps then follow."""
        if self.warmup is None or self.warmup.window is None:
            return self
        chain_state, tuning = self.warmup.window.opening
        return self._replace(
            chain_state=chain_state, tuning=tuning, warmup=self.warmup._replace(window=None)
        )
