"""The mode in which a model and its densities run, so that they are what the author wrote down."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams import trees
from pyro_hams.errors import ModelError
from pyro_hams.model import clamps, integers, shares

_DERIVATIVES = (
    torch.autograd.grad,
    torch.autograd.backward,
    Tensor.retain_grad,
    Tensor.register_hook,
)
_WATCHED = {*shares.RULES, "clamp", *(function.__name__ for function in _DERIVATIVES)}


class DifferentiatesAProbability(ModelError):
    """An exact logarithm does not descend from its probability, so autograd would miss it."""


class Faithful(TorchFunctionMode):
    """Keeps real parameters real, and with ``exact_logs`` the logarithms of probabilities exact."""

    def __init__(self, exact_logs: bool = True) -> None:
        super().__init__()
        self._exact_logs = exact_logs

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name not in _WATCHED or not args or torch.compiler.is_compiling():
            return func(*args, **kwargs)
        if name == "broadcast_tensors":
            args = integers.as_written(args)
        if name == "clamp":
            return clamps.clamp(func, args, kwargs)
        # What the model keeps from autograd must not come back by way of a logarithm.
        if not self._exact_logs or not torch.is_grad_enabled():
            return func(*args, **kwargs)
        if name in shares.RULES:
            return shares.RULES[name](func, args, kwargs)
        if func in _DERIVATIVES and any(map(shares.share_of, trees.tensors((args, kwargs)))):
            raise DifferentiatesAProbability(
                "The model takes a derivative that involves a probability in some of its runs "
                "only. Take it in every run, or take it with torch.func.grad."
            )
        return func(*args, **kwargs)
