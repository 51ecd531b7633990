"""This module defines the state of a group of chains, which is what a checkpoint stores."""

from typing import NamedTuple

from torch import Tensor

from pyro_hams.adaptation.schedule import ScheduleState
from pyro_hams.adaptation.state import AdaptationState
from pyro_hams.mcmc.stepper import ChainState
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.target.backend import Backend


class State(NamedTuple):
    """A group's later draws depend only on this state and on the group's ``Job``.

    ``adaptation`` holds the chains and their tuning. After warm-up, only its chains change.
    ``warmup`` is the place in warm-up's schedule while adaptation is under way. ``draws`` counts
    the draws so far, warm-up included.
    """

    adaptation: AdaptationState
    warmup: ScheduleState | None
    steps_per_draw: int
    draws: int
    # The diagnostics monitor the positions and gradients of these coordinates.
    monitored_coordinates: Tensor
    # Until adaptation begins, ``adaptation.scale`` is all ones and estimates nothing.
    has_adapted: bool = False
    cut_short: bool = False  # Warm-up needed more work than the user allowed.
    # This is the fastest back end that has not failed in any process.
    backend: Backend = Backend("compiled")
    # These are the times spent in each part of the run. No draw depends on them.
    seconds: tuple[tuple[str, float], ...] = ()
    # The chains were tuned anew after this many kept draws, which are in other coordinates.
    retuned_at: int = 0
    # This says of each discrete entry whether it has changed in the kept draws of any chain.
    has_moved: Tensor | None = None
    # The reparameterization failed its check at these sites, and the run goes on without it.
    reparam_failed_at: tuple[str, ...] = ()

    @property
    def chain_state(self) -> ChainState:
        return self.adaptation.chain_state

    @property
    def tuning(self) -> Tuning:
        return self.adaptation.tuning

    @property
    def proposals_per_draw(self) -> int:
        """The steps behind a draw, counting each step of a sweep."""
        return self.steps_per_draw * self.tuning.proposals_per_step

    @property
    def reparam(self) -> Reparameterization | None:
        """If this is set, the chains' positions are in its coordinates."""
        return self.adaptation.reparam

    def replace_chain_state(self, chain_state: ChainState) -> "State":
        return self._replace(adaptation=self.adaptation._replace(chain_state=chain_state))

    def add_time(self, part: str, seconds: float) -> "State":
        """Return the state with ``seconds`` added to the time spent in ``part`` of the run."""
        totals = dict(self.seconds)
        return self._replace(
            seconds=tuple((totals | {part: totals.get(part, 0) + seconds}).items())
        )

    def rewind_window(self) -> "State":
        """Return the state as it was when the current adaptation window began, if one is open.

        A checkpoint stores this in place of the window's draws. The resumed run repeats the same
        steps.
        """
        if self.warmup is None or self.warmup.window is None:
            return self
        chain_state, tuning = self.warmup.window.opening
        return self._replace(
            adaptation=self.adaptation._replace(chain_state=chain_state, tuning=tuning),
            warmup=self.warmup._replace(window=None),
        )
