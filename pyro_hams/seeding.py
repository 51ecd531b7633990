"""Seed torch's global generators, which are what models draw from, on whichever device."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_OWN_STREAM = 0x5EED5EED  # Keeps the model's draws apart from the sampler's noise of the same seed


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the generators and turn gradients off. Both are put back afterwards."""
    seed ^= _OWN_STREAM
    with ExitStack() as restore, torch.no_grad():
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if module := _accelerator_in_use():
            if hasattr(module, "get_rng_state"):  # Torch does not demand it of a plug-in backend.
                for index in range(module.device_count()):
                    restore.callback(module.set_rng_state, module.get_rng_state(index), index)
            getattr(module, "manual_seed_all", getattr(module, "manual_seed", int))(seed)
        yield


def _accelerator_in_use() -> Any:
    """The module of the GPU, unless asking for its state would start it for a CPU run."""
    device = torch.accelerator.current_accelerator()
    if device is None:
        return None
    module = torch.get_device_module(device)
    if getattr(module, "_is_in_bad_fork", bool)():
        return None
    is_started = getattr(module, "is_initialized", module.is_available)
    return module if torch.get_default_device().type == device.type or is_started() else None
