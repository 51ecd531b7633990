"""What a device can compute in, and how much work to hand it at once."""

from functools import cache

import torch

# A batch that fits a CPU's cache keeps a GPU busy for about as long as it takes to launch it.
# At this multiple a tensor of a batch has some 100 MB, which a small card still holds by the dozen.
_GPU_BATCHES = 16


def batch_for(device: torch.device, on_cpu: int) -> int:
    """The size of a batch on this device, from the size that suits a CPU."""
    return on_cpu if device.type == "cpu" else on_cpu * _GPU_BATCHES


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
