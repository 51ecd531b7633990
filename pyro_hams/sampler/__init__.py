"""A batch of chains: its job, its state, and what it leaves behind."""

from pyro_hams.sampler.draws import Draws
from pyro_hams.sampler.sampler import Job, Sampler
from pyro_hams.sampler.state import State

__all__ = ["Draws", "Job", "Sampler", "State"]
