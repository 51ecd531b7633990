"""Detect an initial point whose density is positive only because a value has underflowed.

Far from zero, an exponential rounds to zero and a sigmoid to zero or one. A negative rate then
passes as zero, and a clamp hides a gradient that is NaN everywhere else. No chain could leave such
a point, so the search for initial points evaluates it again with underflow prevented.
"""

from math import log
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DECAYING = frozenset({"exp", "softplus"})
_SATURATING = frozenset({"sigmoid", "special_expit", "tanh"})
_FACTORS = 3  # A product of this many of the smallest results that are allowed does not underflow.


class NoUnderflowMode(TorchFunctionMode):
    """Clamps the arguments of exp, sigmoid and the like to where they do not saturate.

    Gradients pass through the clamp. The density changes, but it stays finite at a point that does
    not rely on underflow.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, x = getattr(func, "__name__", ""), args[0] if args else None
        if name in _DECAYING | _SATURATING and isinstance(x, Tensor) and x.is_floating_point():
            args = _move_into_range(name, x), *args[1:]
        return func(*args, **(kwargs or {}))


def _move_into_range(name: str, x: Tensor) -> Tensor:
    limits = torch.finfo(x.dtype)
    lowest, highest = log(limits.tiny) / _FACTORS, torch.inf
    if name in _SATURATING:
        highest = -log(limits.eps) / _FACTORS
        lowest = -highest if name == "tanh" else lowest
    # An infinite argument comes from the data, as the logarithm of a zero exposure does.
    return x + torch.where(x.isfinite(), x.clamp(lowest, highest) - x, 0).detach()
