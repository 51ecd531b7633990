"""The adapters, each of which tunes one part of the sampler. ``base.py`` has their interface."""

from pyro_hams.adaptation.adapters.base import Adapter
from pyro_hams.adaptation.adapters.dynamics import DynamicsAdapter
from pyro_hams.adaptation.adapters.mass_matrix import MassMatrixAdapter
from pyro_hams.adaptation.adapters.reparam import ReparamAdapter
from pyro_hams.adaptation.adapters.step_size import StepSizeAdapter

# The schedule calls them in this order, because each depends on what those before it have tuned.
ADAPTERS: tuple[Adapter, ...] = (
    ReparamAdapter(),
    MassMatrixAdapter(),
    DynamicsAdapter(),
    StepSizeAdapter(),
)
