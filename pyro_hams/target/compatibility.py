"""The warnings that the installed torch or Pyro has changed something that the package needs."""

import pyro
import torch

from pyro_hams.compiler.tracing.self_check import BrokenRecorder, check_recorder
from pyro_hams.errors import SamplingWarning, warn
from pyro_hams.model.numerics.self_check import find_failed_corrections

_CURE = "Upgrade pyro-hams, or install versions that it was tested with: torch 2.9 to 2.15"


def warn_if_recorder_is_broken() -> None:
    """For a run that is to be compiled. A model that is itself untraceable is no cause to warn."""
    check_recorder.cache_clear()  # A library imported since the last run may have patched torch.
    try:
        check_recorder()
    except BrokenRecorder as fault:
        warn(
            f"No model can be compiled or reparameterized, because {fault}. The Python model runs "
            f"at every step, which is many times slower. {_CURE}. To go on without this warning, "
            "pass jit_compile=False."
        )


def warn_if_corrections_fail() -> None:
    """For a run of a Pyro model. A ``potential_fn`` is never corrected."""
    if failures := find_failed_corrections():
        warn(
            "The posterior may be wrong, because some of pyro-hams's corrections to the numerics "
            f"of distributions do not work under torch {torch.__version__} with Pyro "
            f"{pyro.__version__}: {'; '.join(failures)}. {_CURE} with Pyro 1.9.",
            SamplingWarning,
        )
