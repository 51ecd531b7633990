"""Make Pyro's drivers take turns with other threads when they run one of this package's kernels.

``MCMC.run`` pushes a handler and turns validation off before it first calls the kernel, and undoes
both after its last call. Both settings belong to the whole process, so they would disturb another
thread's fit, and a kernel is called too late to prevent it. That is why ``run`` itself is wrapped.
With any other kernel the wrapper only passes the call on. ``pyro_hams.turns`` explains the turns.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyro.infer.mcmc.api import MCMC, StreamingMCMC

from pyro_hams import trees
from pyro_hams.turns import hold_package_lock, release_package_lock

# All runs of a driver share one handler object, which Pyro refuses to push twice.
_one_run_at_a_time = threading.RLock()


def wrap_pyro_drivers(kernel_class: type[Any]) -> None:
    """Patch ``run`` of Pyro's drivers, so that it takes turns for kernels of ``kernel_class``."""
    for driver_class in (MCMC, StreamingMCMC):
        driver_class.run = _wrap_run(driver_class.run, kernel_class)


def _wrap_run(pyros_run: Callable, kernel_class: type[Any]) -> Callable:
    def run(driver: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(driver.kernel, kernel_class):
            return pyros_run(driver, *args, **kwargs)
        _refuse_to_fork_cuda(driver.sampler, (args, kwargs))
        driver.kernel._forget_transforms(driver)
        with _one_run_at_a_time, hold_package_lock(), _call_hook_out_of_turn(driver.sampler):
            pyros_run(driver, *args, **kwargs)
        return driver.kernel._expose_transforms(driver, has_hook=bool(driver.sampler.hook))

    run.__doc__ = pyros_run.__doc__
    return run


def _refuse_to_fork_cuda(sampler: Any, given: Any) -> None:
    """Raise if Pyro would fork its chains with CUDA tensors, which a forked process cannot use."""
    if not hasattr(sampler, "workers") or sampler.ctx.get_start_method() != "fork":
        return
    if any(tensor.is_cuda for tensor in trees.tensors(given)):
        raise ValueError(
            'A forked chain cannot use CUDA tensors. Pass mp_context="spawn" to MCMC, or use '
            "pyro_hams.VectorizedMCMC, which runs all the chains at once and is far quicker on a "
            "GPU."
        )


@contextmanager
def _call_hook_out_of_turn(sampler: Any) -> Iterator[None]:
    """Let other threads work after each draw, since the user's hook may be waiting for one."""
    users_hook = sampler.hook

    def hook(*args: Any) -> None:
        with release_package_lock():
            if users_hook:
                users_hook(*args)

    if not hasattr(sampler, "workers"):  # Parallel chains call the hook in their own processes.
        sampler.hook = hook
    try:
        yield
    finally:
        sampler.hook = users_hook


def _reset_after_fork() -> None:
    global _one_run_at_a_time
    _one_run_at_a_time = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
