"""The torch function mode under which a model and its densities are evaluated.

It intercepts the calls in which torch would change what the author wrote, and passes each to a
correction: ``dtype_promotion`` for truncated parameters, ``clamps`` and ``log_space`` for the
logarithms of probabilities, and ``tensor_builders`` for lost gradients.
"""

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
# The densities of these classes compute no probability and clamp nothing. A subclass might.
PLAIN_FAMILIES = frozenset(
    getattr(dist, name)
    for name in ("Normal", "HalfNormal", "LogNormal", "Cauchy", "HalfCauchy", "Exponential")
)
_REALS = (torch.float32, torch.float64)
_WRAPPERS = (dist.Independent, dist.MaskedDistribution)


def can_skip_stable_mode(fn: Any, value: Any) -> bool:
    """Whether the mode would change nothing in this density. Skipping it halves the time."""
    inner = fn
    while type(inner) in _WRAPPERS:
        inner = inner.base_dist
    # Tags are stored in a tensor's attributes, so a tensor without attributes has none.
    return type(inner) in PLAIN_FAMILIES and all(
        type(tensor) is Tensor and tensor.dtype in _REALS and not vars(tensor)
        for tensor in (value, *iter_tensors(fn))
    )


class DifferentiatesAProbability(ModelError):
    """The model takes a derivative of its own that the mode's corrections would change.

    An exact logarithm is not computed from its probability, so autograd would miss it in a
    derivative with respect to that probability. Callers retry with ``exact_logs=False``.
    """


class StableNumericsMode(TorchFunctionMode):
    """Keeps real parameters real and, with ``exact_logs``, logarithms of probabilities exact.

    With ``exact_logs``, a tensor that is built from a list of tensors also keeps their gradients.
    """

    def __init__(self, exact_logs: bool = True) -> None:
        super().__init__()
        self._exact_logs = exact_logs
        # This is true once a tensor built from a list has kept gradients, which the model's author
        # may assume that it has lost.
        self._has_built = False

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
        # Under no_grad, tags are not used: a logarithm must not restore a gradient that the model
        # has cut.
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
