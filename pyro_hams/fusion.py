"""Ways to write common operations so that Inductor compiles them to plain, fast loops."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_COSTLY = {"lgamma", "digamma", "polygamma", "erf", "erfc", "erfinv", "expm1", "sin", "cos"}


class StoringCostlyResults(TorchDispatchMode):
    """While tracing, keep a scalar's ``lgamma`` from being taken again for each observation."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        return stored(result) if op.overloadpacket.__name__ in _COSTLY else result


def stored(tensor: Tensor) -> Tensor:
    """Make Inductor write ``tensor`` to memory instead of fusing it into what follows.

    Fused, a lookup is repeated in the inner loop. A change of shape becomes a division there,
    which is slow, and which torch 2.13 compiles wrongly when the last block is not full.
    """
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())


def padded(tensor: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Add zeros along ``dim``. ``pad`` would compile to masked loads, at several times the cost."""
    sizes = list(tensor.shape)

    def zeros(count: int) -> list[Tensor]:
        sizes[dim] = count
        return [torch.zeros(sizes, dtype=tensor.dtype, device=tensor.device)] if count else []

    return torch.cat([*zeros(before), tensor, *zeros(after)], dim) if before or after else tensor
