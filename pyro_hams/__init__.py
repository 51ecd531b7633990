"""Hamiltonian-assisted Metropolis sampling for Pyro.

The names exported here, and those of ``pyro_hams.theory`` and ``pyro_hams.diagnostics``, are the
public interface. Every other module may change.
"""

from pyro_hams.adaptation.step_size import Feedback, PaperRule, TunerState
from pyro_hams.errors import CheckpointError, ModelError, SamplingWarning
from pyro_hams.export.arviz import to_arviz
from pyro_hams.export.marginal_likelihood import MarginalLikelihood, log_marginal_likelihood
from pyro_hams.export.prediction import Predictive, predict
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.run.checkpoint.legacy.pickles import register_old_names
from pyro_hams.run.kernels.hams import HAMS, HAMSB, GeneralHAMS, ShiftedHAMS
from pyro_hams.run.kernels.integrators import ABOBA, BAOAB, BP, GJF, IL, SPV, VEC, Mannella
from pyro_hams.run.results import TunedSettings, tuned_settings
from pyro_hams.run.vectorized import VectorizedMCMC
from pyro_hams.version import __version__

register_old_names()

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
    "MarginalLikelihood",
    "ModelError",
    "PaperRule",
    "Predictive",
    "SamplingWarning",
    "ShiftedHAMS",
    "TunedSettings",
    "TunerState",
    "VectorizedMCMC",
    "__version__",
    "log_marginal_likelihood",
    "predict",
    "to_arviz",
    "tuned_settings",
]
