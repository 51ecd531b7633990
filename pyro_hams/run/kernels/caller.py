"""What Pyro's driver knows and does not tell a kernel. The call stack is the only place to look."""

import inspect
from collections.abc import Iterator
from typing import Any

from pyro.infer.mcmc.api import AbstractMCMC


def calling_driver() -> Any:
    """The ``MCMC`` or ``StreamingMCMC`` whose ``run`` led here, if any."""
    return next((owner for owner in _running() if isinstance(owner, AbstractMCMC)), None)


def calling_worker() -> Any:
    """The worker of Pyro's, if this process is one. It has ``chain_id`` and ``num_samples``."""
    ours = (owner for owner in _running() if type(owner).__module__ == AbstractMCMC.__module__)
    return next((owner for owner in ours if hasattr(owner, "chain_id")), None)


def _running() -> Iterator[Any]:
    """The objects whose method ``run`` is under way, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "run":
            yield frame.f_locals.get("self")
        frame = frame.f_back
