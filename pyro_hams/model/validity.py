"""Where a site's density is zero although ``log_prob`` may be finite.

Pyro's validation raises in these places, and with validation off the formula for the
density runs on regardless. A sampler needs a third behaviour: a mask.
"""

from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import TransformedDistribution, constraints

OUTSIDE_SUPPORT = "support"


def conditions(fn: Any, value: Tensor | None) -> Iterator[tuple[str, Tensor]]:
    """Yield masks over the batch of ``fn`` that must be true for its density to be positive.

    Each comes with the name of the parameter that it checks, or ``OUTSIDE_SUPPORT``. With
    ``value=None`` only the parameters are checked.
    """
    if isinstance(fn, dist.MaskedDistribution):
        if fn._mask is not False:
            for subject, holds in conditions(fn.base_dist, value):
                yield subject, holds if fn._mask is True else holds | ~fn._mask
    elif isinstance(fn, torch.distributions.Independent):
        for subject, holds in conditions(fn.base_dist, value):
            yield subject, _all_over_last(holds, fn.reinterpreted_batch_ndims)
    elif isinstance(fn, ExpandedDistribution):
        yield from conditions(fn.base_dist, value)
    elif isinstance(fn, torch.distributions.MixtureSameFamily):
        yield from conditions(fn.mixture_distribution, None)
        padded = None if value is None else value.unsqueeze(-1 - len(fn.event_shape))
        for subject, holds in conditions(fn.component_distribution, padded):
            yield subject, holds.any(-1) if subject == OUTSIDE_SUPPORT else holds.all(-1)
    elif isinstance(fn, torch.distributions.Distribution):
        yield from _parameter_conditions(fn)
        if isinstance(fn, TransformedDistribution):
            yield from _base_conditions(fn, value)
        if value is not None and (inside := _in_support(fn, value)) is not None:
            yield OUTSIDE_SUPPORT, inside


def enclosing_support(support: Any) -> Any:
    """A set with a bijection that holds the support. A mixture's own support has none."""
    if isinstance(support, constraints.independent):
        inner = enclosing_support(support.base_constraint)
        if inner is not support.base_constraint:
            return constraints.independent(inner, support.reinterpreted_batch_ndims)
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        shared = support.base_constraint
        if any(isinstance(bound, Tensor) for bound in vars(_elementwise(shared)).values()):
            return constraints.independent(constraints.real, shared.event_dim)
        return shared
    return support


def has_inexact_support(fn: Any) -> bool:
    """Whether the density may be zero in parts of the ``enclosing_support`` of ``fn``."""
    while isinstance(fn, torch.distributions.Independent | ExpandedDistribution):
        fn = fn.base_dist
    if isinstance(fn, torch.distributions.MixtureSameFamily):
        return True
    # Such a support is only the range of the last transform.
    return (
        isinstance(fn, TransformedDistribution)
        and type(fn).support is TransformedDistribution.support
        and _elementwise(fn.base_dist.support) is not constraints.real
    )


def _base_conditions(fn: Any, value: Tensor | None) -> Iterator[tuple[str, Tensor]]:
    base_value = None
    if value is not None and has_inexact_support(fn):
        base_value = torch.distributions.ComposeTransform(fn.transforms).inv(value)
    for subject, holds in conditions(fn.base_dist, base_value):
        yield subject, _all_over_last(holds, len(fn.base_dist.batch_shape) - len(fn.batch_shape))


def _parameter_conditions(fn: Any) -> Iterator[tuple[str, Tensor]]:
    try:
        declared = fn.arg_constraints
    except NotImplementedError:
        return
    for name, constraint in declared.items():
        parameter = vars(fn).get(name)
        if not isinstance(parameter, Tensor) or not parameter.is_floating_point():
            continue
        bounds = _elementwise(constraint)
        lower = 0.0 if bounds is constraints.simplex else getattr(bounds, "lower_bound", None)
        upper = getattr(bounds, "upper_bound", None)
        # A probability that rounds to just above one is no fault of the model.
        slack = 8 * torch.finfo(parameter.dtype).eps
        extra_dims = parameter.dim() - len(fn.batch_shape)
        if lower is not None:
            yield name, _all_over_last(parameter >= lower - slack, extra_dims)
        if upper is not None:
            yield name, _all_over_last(parameter <= upper + slack, extra_dims)


def _in_support(fn: Any, value: Tensor) -> Tensor | None:
    if isinstance(fn, torch.distributions.Multinomial):
        return (value >= 0).all(-1)  # Its density ignores total_count, so users leave that out.
    try:
        support = fn.support
        if support is None or _elementwise(support) is constraints.real:
            return None
        return _all_over_last(support.check(value), len(fn.event_shape) - support.event_dim)
    except (NotImplementedError, ValueError):  # The distribution does not state its support.
        return None


def _elementwise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _all_over_last(holds: Tensor, dims: int) -> Tensor:
    for _ in range(min(dims, holds.dim())):
        holds = holds.all(-1)
    return holds
