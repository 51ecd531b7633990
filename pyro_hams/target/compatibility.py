"""Warnings that the installed torch or Pyro has changed an internal that the package needs."""

import pyro
import torch

from pyro_hams.compiler.tracing.self_check import BrokenRecorder, check_recorder
from pyro_hams.errors import SamplingWarning, warn
from pyro_hams.model.numerics.self_check import find_failed_corrections

_REMEDY = "Upgrade pyro-hams, or install versions that it was tested with: torch 2.9 to 2.15"


def warn_if_recorder_is_broken() -> None:
    """Warn if the tracer fails its self-check. Call this before a run that is to be compiled.

    The check does not involve the user's model, so an untraceable model causes no warning here.
    """
    check_recorder.cache_clear()  # A library imported since the last run may have patched torch.
    try:
        check_recorder()
    except BrokenRecorder as fault:
        warn(
            f"No model can be compiled or reparameterized, because {fault}. The Python model runs "
            f"at every step, which is many times slower. {_REMEDY}. To go on without this warning, "
            "pass jit_compile=False."
        )


def warn_if_corrections_fail() -> None:
    """Warn if a correction to the numerics of distributions fails its self-check.

    Call this only before a run of a Pyro model, since a ``potential_fn`` is never corrected.
    """
    if failures := find_failed_corrections():
        warn(
            "The posterior may be wrong, because some of pyro-hams's corrections to the numerics "
            f"of distributions do not work under torch {torch.__version__} with Pyro "
            f"{pyro.__version__}: {'; '.join(failures)}. {_REMEDY} with Pyro 1.9.",
            SamplingWarning,
        )
