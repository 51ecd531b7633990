"""Seed torch's global generators, from which models draw, on every device in use."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

# The mask keeps the model's draws apart from the sampler's noise, which has the same seed.
_SEED_MASK = 0x5EED5EED


@contextmanager
def use_seed(seed: int) -> Iterator[None]:
    """Seed the generators and turn gradients off, and restore both afterwards."""
    seed ^= _SEED_MASK
    with ExitStack() as restore, torch.no_grad():
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if module := _find_active_accelerator():
            # Torch does not require this function of a plug-in back end.
            if hasattr(module, "get_rng_state"):
                for index in range(module.device_count()):
                    restore.callback(module.set_rng_state, module.get_rng_state(index), index)
            getattr(module, "manual_seed_all", getattr(module, "manual_seed", int))(seed)
        yield


def _find_active_accelerator() -> Any:
    """Return torch's module for the GPU, or None if none is in use.

    Asking an idle GPU for its generator's state would initialize it, even for a run on the CPU.
    """
    device = torch.accelerator.current_accelerator()
    if device is None:
        return None
    module = torch.get_device_module(device)
    if getattr(module, "_is_in_bad_fork", bool)():
        return None
    is_started = getattr(module, "is_initialized", module.is_available)
    return module if torch.get_default_device().type == device.type or is_started() else None
