"""What warm-up is given, and what it tunes."""

from typing import NamedTuple

from torch import Tensor

from pyro_hams.adaptation.budget import Budget
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.decisions import Decision, log_decision
from pyro_hams.adaptation.settings import Settings
from pyro_hams.mcmc.stepper import ChainState
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.reparam.target import Reparameterization


class Context(NamedTuple):
    """What stays the same throughout warm-up."""

    coordinates: Coordinates
    settings: Settings
    budget: Budget


class AdaptationState(NamedTuple):
    """The chains, and all that warm-up has tuned so far.

    If ``reparam`` is set, every position and scale here is in the reparameterized coordinates.
    """

    reparam: Reparameterization | None
    chain_state: ChainState
    tuning: Tuning
    # Each row is one of the separate modes that the initial search found.
    modes: Tensor
    # This is each continuous coordinate's standard deviation given the others.
    scale: Tensor
    decisions: tuple[Decision, ...]
    # This is false if the initial search was still finding new modes when its budget ended.
    is_search_finished: bool = True
    # The search found modes that differ in these sites, but only by their labels or signs.
    relabelled_sites: tuple[str, ...] = ()
    are_relabellings: bool = False  # This is true if ``modes`` differ in nothing else.

    def record_decision(self, subject: str, choice: str, reason: str) -> "AdaptationState":
        """Log a decision, and return this state with the decision appended."""
        decision = log_decision(self.chain_state.steps, subject, choice, reason)
        return self._replace(decisions=(*self.decisions, decision))
