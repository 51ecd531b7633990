"""Take limits where the data put a value at a singular point, as a zero exposure does a rate.

The density is well defined there, since 0 log 0 is 0, and it does not vary with the latents. But
the chain rule gives zero times infinity, and so do the formulas of some densities.

A *guard* in this module replaces an operation or a family's ``log_prob`` by a version that takes
the limit. (It is unrelated to the compiler's guards.) It does not change a density that was finite,
but it costs time and hides structure from the compiler. So a model gets guards only for the
operations and families that meet a singular point at its initial position: see
``Conventions.guarded``.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from pyro_hams.model.distribution_utils import replace_attributes

# Every operation below is smooth at this argument, so it stands in for a singular one.
_REGULAR = 0.5


def _is_infinite(x: Any) -> Any:
    return abs(x) == torch.inf


# Each function maps an operation's arguments to a mask of where its derivative is not finite.
_SINGULAR_POINTS: dict[str, Callable[..., Any]] = {
    "log": lambda x: (x == 0) | (x == torch.inf),
    "log1p": lambda x: x == -1,
    "logit": lambda x: (x == 0) | (x == 1),
    "reciprocal": lambda x: x == 0,
    "xlogy": lambda _, y: y == 0,
    "xlog1py": lambda _, y: y == -1,
    "pow": lambda x, power: (x == 0) & (isinstance(power, Tensor) or power < 1),
    "mul": lambda x, y: _is_infinite(x) | _is_infinite(y),
    "div": lambda x, y: _is_infinite(x) | (y == 0),
    "rdiv": lambda y, _: y == 0,
}
_MET: ContextVar[set[str] | None] = ContextVar("singularities", default=None)


@contextmanager
def record_singularities() -> Iterator[set[str]]:
    """Collect the names of the guards that meet a singular point."""
    token = _MET.set(met := set[str]())
    try:
        yield met
    finally:
        _MET.reset(token)


def guard_operations(guarded: frozenset[str]) -> AbstractContextManager:
    """Return a context in which the named operations have zero gradient at singular points."""
    return _GuardedOperations(guarded) if guarded else nullcontext()


def guard_families(fn: Any, guarded: frozenset[str]) -> Any:
    """Return ``fn`` with each guarded density replaced by its limit where an outcome is certain."""
    if not guarded or not isinstance(fn, Distribution):
        return fn
    for family, log_prob in _FAMILIES.items():
        if type(fn).log_prob is family.log_prob and family.__name__ in guarded:
            guarded_fn = copy.copy(fn)
            vars(guarded_fn)["log_prob"] = partial(log_prob, fn)
            return guarded_fn
    return replace_attributes(
        fn, {name: guard_families(part, guarded) for name, part in vars(fn).items()}
    )


def _record_singularity(name: str, is_singular: Tensor) -> None:
    if (met := _MET.get()) is not None and is_singular.any():
        met.add(name)


class _GuardedOperations(TorchFunctionMode):
    """At a singular point an operation keeps its value, and has a gradient of zero."""

    def __init__(self, guarded: frozenset[str]) -> None:
        super().__init__()
        self._guarded = guarded & _SINGULAR_POINTS.keys()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").removeprefix("special_")
        name = name[2:-2] if name.startswith("__") else name
        if name not in self._guarded or kwargs or not _is_differentiated(name, args):
            return func(*args, **(kwargs or {}))
        is_singular = _SINGULAR_POINTS[name](*args)
        if not isinstance(is_singular, Tensor):
            return func(*args)
        _record_singularity(name, is_singular)
        limit = func(*(arg.detach() if isinstance(arg, Tensor) else arg for arg in args))
        regular = func(*(_replace_singular(is_singular, arg) for arg in args))
        return torch.where(is_singular, limit, regular.to(limit.dtype))


def _is_differentiated(name: str, args: tuple) -> bool:
    """Whether this is the plain form of the operation, on real numbers that have a gradient."""
    tensors = [arg for arg in args if not isinstance(arg, int | float)]
    return (
        len(args) == _SINGULAR_POINTS[name].__code__.co_argcount
        and all(isinstance(t, Tensor) and t.layout == torch.strided for t in tensors)
        and not any(t.is_complex() or t.dtype == torch.bool for t in tensors)
        and any(t.requires_grad for t in tensors)
    )


def _replace_singular(is_singular: Tensor, x: Any) -> Any:
    is_real = isinstance(x, Tensor) and x.is_floating_point()
    return torch.where(is_singular, _REGULAR, x) if is_real else x


def _select_certain_outcome(
    family: type, is_certain: Tensor, is_that_outcome: Tensor, otherwise: Tensor
) -> Tensor:
    """Return 0 or minus infinity where one outcome is certain, and ``otherwise`` elsewhere."""
    _record_singularity(family.__name__, is_certain)
    return torch.where(
        is_certain, otherwise.new_zeros(()).where(is_that_outcome, -torch.inf), otherwise
    )


def _bernoulli_log_prob(fn: Any, value: Tensor) -> Tensor:
    is_certain = _is_infinite(fn.logits)
    regular = dist.Bernoulli(logits=_replace_singular(is_certain, fn.logits), validate_args=False)
    is_that_outcome = value == (fn.logits > 0)
    return _select_certain_outcome(
        dist.Bernoulli, is_certain, is_that_outcome, regular.log_prob(value)
    )


def _binomial_log_prob(fn: Any, value: Tensor) -> Tensor:
    is_certain, trials = _is_infinite(fn.logits), fn.total_count
    regular = dist.Binomial(
        trials, logits=_replace_singular(is_certain, fn.logits), validate_args=False
    )
    is_that_outcome = value == trials * (fn.logits > 0)
    return _select_certain_outcome(
        dist.Binomial, is_certain, is_that_outcome, regular.log_prob(value)
    )


def _negative_binomial_log_prob(fn: Any, value: Tensor) -> Tensor:
    is_zero = (fn.logits == -torch.inf) | (fn.total_count == 0)
    count, logits = (
        _replace_singular(is_zero, fn.total_count),
        _replace_singular(is_zero, fn.logits),
    )
    regular = dist.NegativeBinomial(count, logits=logits, validate_args=False)
    return _select_certain_outcome(
        dist.NegativeBinomial, is_zero, value == 0, regular.log_prob(value)
    )


def _gamma_poisson_log_prob(fn: Any, value: Tensor) -> Tensor:
    is_zero = (fn.concentration == 0) | (fn.rate == torch.inf)
    regular = dist.GammaPoisson(
        _replace_singular(is_zero, fn.concentration), _replace_singular(is_zero, fn.rate), False
    )
    return _select_certain_outcome(dist.GammaPoisson, is_zero, value == 0, regular.log_prob(value))


def _beta_binomial_log_prob(fn: Any, value: Tensor) -> Tensor:
    successes, failures, trials = fn.concentration1, fn.concentration0, fn.total_count
    is_certain = (successes == 0) != (failures == 0)
    shapes = _replace_singular(is_certain, successes), _replace_singular(is_certain, failures)
    regular = dist.BetaBinomial(*shapes, trials, validate_args=False).log_prob(value)
    is_that_outcome = value == trials * (failures == 0)
    return _select_certain_outcome(dist.BetaBinomial, is_certain, is_that_outcome, regular)


def _dirichlet_multinomial_log_prob(fn: Any, value: Tensor) -> Tensor:
    def log_coefficient(weight: Tensor, count: Tensor) -> Tensor:
        return (count + weight).lgamma() - weight.lgamma() - (count + 1).lgamma()

    is_empty = fn.concentration == 0
    regular = log_coefficient(_replace_singular(is_empty, fn.concentration), value)
    by_class = _select_certain_outcome(dist.DirichletMultinomial, is_empty, value == 0, regular)
    return by_class.sum(-1) - log_coefficient(fn.concentration.sum(-1), value.sum(-1))


# The formulas of these families give NaN where a parameter makes an outcome certain. Others, such
# as the Poisson and the categorical, need only the guards of their operations.
_FAMILIES: dict[Any, Callable[[Any, Tensor], Tensor]] = {
    dist.Bernoulli: _bernoulli_log_prob,
    dist.Binomial: _binomial_log_prob,
    dist.NegativeBinomial: _negative_binomial_log_prob,
    dist.GammaPoisson: _gamma_poisson_log_prob,
    dist.BetaBinomial: _beta_binomial_log_prob,
    dist.DirichletMultinomial: _dirichlet_multinomial_log_prob,
}
EVERY_GUARD = frozenset([*_SINGULAR_POINTS, *(family.__name__ for family in _FAMILIES)])
