"""The mode in which a model and its densities run, so that they are what the author wrote down."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams import trees
from pyro_hams.errors import ModelError
from pyro_hams.model.distribution_utils import iter_tensors
from pyro_hams.model.numerics import clamps, dtype_promotion, log_space, tensor_builders

_DERIVATIVES = (
    torch.autograd.grad,
    torch.autograd.backward,
    Tensor.retain_grad,
    Tensor.register_hook,
)
_TO_NUMPY = ("numpy", "__array__")
_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "pow"})
_WATCHED = {*log_space.RULES, "clamp", *(function.__name__ for function in _DERIVATIVES)}
_WATCHED |= {*tensor_builders.ENTRIES, *_TO_NUMPY, *_ARITHMETIC}
# The densities of exactly these classes make no probability and clamp nothing.
PLAIN_FAMILIES = frozenset(
    getattr(dist, name)
    for name in ("Normal", "HalfNormal", "LogNormal", "Cauchy", "HalfCauchy", "Exponential")
)
_REALS = (torch.float32, torch.float64)
_WRAPPERS = (dist.Independent, dist.MaskedDistribution)


def can_skip_stable_mode(fn: Any, value: Any) -> bool:
    """Whether the mode would change nothing in this density, whose time it would double."""
    inner = fn
    while type(inner) in _WRAPPERS:
        inner = inner.base_dist
    # What the mode knows about a tensor, it keeps in the tensor's attributes.
    return type(inner) in PLAIN_FAMILIES and all(
        type(tensor) is Tensor and tensor.dtype in _REALS and not vars(tensor)
        for tensor in (value, *iter_tensors(fn))
    )


class DifferentiatesAProbability(ModelError):
    """An exact logarithm does not descend from its probability, so autograd would miss it."""


class StableNumericsMode(TorchFunctionMode):
    """Keeps real parameters real, and with ``exact_logs`` the logarithms of probabilities exact.

    With those, a tensor that is built from a list of tensors also keeps their gradients.
    """

    def __init__(self, exact_logs: bool = True) -> None:
        super().__init__()
        self._exact_logs = exact_logs
        self._has_built = False  # A tensor that its author may take to be outside autograd

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name not in _WATCHED or not args or torch.compiler.is_compiling():
            return func(*args, **kwargs)
        if name == "broadcast_tensors":
            args = dtype_promotion.promote_parameters(args)
        if name in _ARITHMETIC:
            args = dtype_promotion.promote_operands(args)
        if name == "clamp":
            return clamps.clamp(func, args, kwargs)
        if name in tensor_builders.ENTRIES and self._exact_logs:
            built = tensor_builders.build_from_tensors(func, args, kwargs)
            self._has_built |= built is not None
            return func(*args, **kwargs) if built is None else built
        if name in _TO_NUMPY and self._has_built:
            return func(args[0].detach(), *args[1:], **kwargs)
        # What the model keeps from autograd must not come back by way of a logarithm.
        if not self._exact_logs or not torch.is_grad_enabled():
            return func(*args, **kwargs)
        if name in log_space.RULES:
            return log_space.RULES[name](func, args, kwargs)
        is_derivative = func in _DERIVATIVES
        if (self._has_built and (is_derivative or func is Tensor.backward)) or (
            is_derivative and any(map(log_space.get_tag, trees.tensors((args, kwargs))))
        ):
            raise DifferentiatesAProbability(
                "The model takes a derivative that involves a probability, or a tensor built from "
                "a list of tensors, in some of its runs only. Take it in every run, or take it "
                "with torch.func.grad."
            )
        return func(*args, **kwargs)
