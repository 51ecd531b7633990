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
    """Chains and their tuning. With a whitening, every position here is a whitened one."""

    reparam: Reparameterization | None
    chain_state: ChainState
    tuning: Tuning
    modes: Tensor  # Separate modes that the start found, one a row
    scale: Tensor  # Each coordinate's standard deviation given the others
    decisions: tuple[Decision, ...]

    def noting(self, subject: str, choice: str, reason: str) -> "AdaptationState":
        decision = log_decision(self.chain_state.steps, subject, choice, reason)
        return self._replace(decisions=(*self.decisions, decision))
