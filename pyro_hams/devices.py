"""Find out which precision a device supports, and how much work to hand it at once."""

from functools import cache

import torch

# A batch that fits a CPU's cache keeps a GPU busy only for about as long as its launch takes, so a
# GPU's batches are this many times larger. A tensor of such a batch takes some 100 MB, and a small
# card still holds a dozen of those.
_GPU_BATCHES = 16


def scale_batch_size(device: torch.device, on_cpu: int) -> int:
    """Return the size of a batch on this device, given the size that suits a CPU."""
    return on_cpu if device.type == "cpu" else on_cpu * _GPU_BATCHES


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
