"""Find the Pyro driver that is calling a kernel, by searching the call stack.

Pyro does not tell a kernel the number of draws, the chain's number or the driver's transforms.
"""

import inspect
from collections.abc import Iterator
from typing import Any

from pyro.infer.mcmc.api import AbstractMCMC
from pyro.infer.mcmc.logger import ProgressBar


def find_calling_driver() -> Any:
    """Return the ``MCMC`` or ``StreamingMCMC`` whose ``run`` led to this call, or None."""
    return next((owner for owner in _find_run_owners() if isinstance(owner, AbstractMCMC)), None)


def find_calling_worker() -> Any:
    """Return Pyro's worker if this process runs one of its parallel chains, or else None.

    The worker has the attributes ``chain_id`` and ``num_samples``.
    """
    from_pyro = (
        owner for owner in _find_run_owners() if type(owner).__module__ == AbstractMCMC.__module__
    )
    return next((owner for owner in from_pyro if hasattr(owner, "chain_id")), None)


def find_progress_bar() -> Any:
    """Return the tqdm bar of the chain that Pyro's driver is running in this process, or None."""
    bars = (variables.get("progress_bar") for variables in _find_run_variables())
    return next((bar.progress_bars[0] for bar in bars if isinstance(bar, ProgressBar)), None)


def _find_run_owners() -> Iterator[Any]:
    return (variables.get("self") for variables in _find_run_variables())


def _find_run_variables() -> Iterator[dict[str, Any]]:
    """Yield the variables of each method ``run`` that is on the call stack, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "run":
            yield frame.f_locals
        frame = frame.f_back
