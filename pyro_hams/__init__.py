"""Hamiltonian-assisted Metropolis sampling for Pyro.

The names exported here, and those of ``pyro_hams.theory`` and ``pyro_hams.diagnostics``, are the
public interface. Every other module may change.
"""

from importlib.metadata import PackageNotFoundError, version

from pyro_hams.driver.vectorized import VectorizedMCMC
from pyro_hams.errors import CheckpointError, ModelError, SamplingWarning
from pyro_hams.kernels.hams import HAMS, HAMSB, GeneralHAMS, ShiftedHAMS
from pyro_hams.kernels.integrators import ABOBA, BAOAB, BP, GJF, IL, SPV, VEC, Mannella
from pyro_hams.preconditioners.fixed import FixedPreconditioner
from pyro_hams.results import TunedSettings, tuned_settings
from pyro_hams.warmup.tuners import Feedback, PaperRule, TunerState

try:
    __version__ = version("pyro-hams")
except PackageNotFoundError:  # Imported from a checkout that is not installed
    __version__ = "0+unknown"

__all__ = [
    "ABOBA",
    "BAOAB",
    "BP",
    "GJF",
    "HAMS",
    "HAMSB",
    "IL",
    "SPV",
    "VEC",
    "CheckpointError",
    "Feedback",
    "FixedPreconditioner",
    "GeneralHAMS",
    "Mannella",
    "ModelError",
    "PaperRule",
    "SamplingWarning",
    "ShiftedHAMS",
    "TunedSettings",
    "TunerState",
    "VectorizedMCMC",
    "tuned_settings",
]
