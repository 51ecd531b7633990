"""Find where a distribution's density is positive, which ``support`` does not always say.

A mixture's components may have different supports, and a ``TransformedDistribution`` states only
the codomain of its last transform.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    IndependentTransform,
    Transform,
    TransformedDistribution,
    constraints,
    transform_to,
)

from pyro_hams.model.distribution_utils import (
    broadcast_shapes,
    get_components,
    infer_free_shape,
    unwrap,
    unwrap_constraint,
)
from pyro_hams.model.parameter_checks import all_over_last, check_constraint, check_with_cache

# Torch's checks of these constraints branch on values, which the compiler cannot trace.
_MATRICES = (constraints.positive_definite, dist.constraints.corr_matrix)


def in_support(fn: Any, value: Tensor) -> Tensor | None:
    """Return a mask over the batch that is true where ``value`` is in the support.

    Return None if there is nothing to check.
    """
    if isinstance(fn, dist.MaskedDistribution):
        inside = None if fn._mask is False else in_support(fn.base_dist, value)
        return inside if inside is None or fn._mask is True else inside | ~fn._mask
    if isinstance(fn, torch.distributions.Independent):
        inside = in_support(fn.base_dist, value)
        return None if inside is None else all_over_last(inside, fn.reinterpreted_batch_ndims)
    if isinstance(fn, ExpandedDistribution):
        return in_support(fn.base_dist, value)
    if isinstance(fn, dist.MaskedMixture):
        first, second = in_support(fn.component0, value), in_support(fn.component1, value)
        return _combine_masks(
            inside | unused
            for inside, unused in ((first, fn.mask), (second, ~fn.mask))
            if inside is not None
        )
    for component in get_components(fn).values():
        event_dims = len(component.event_shape)
        inside = in_support(component, value.unsqueeze(-1 - event_dims))
        time_dims = len(fn.event_shape) - event_dims
        return None if inside is None else all_over_last(inside.any(-1), time_dims)
    if isinstance(fn, torch.distributions.Multinomial):
        # A multinomial's density ignores total_count, so users often leave it out.
        return (value >= 0).all(-1)
    if has_hidden_support(fn):
        return _in_transformed_support(fn, value)
    inside = _check(support := _get_stated_support(fn), value)
    return (
        None if inside is None else all_over_last(inside, len(fn.event_shape) - support.event_dim)
    )


def find_enclosing_support(fn: Any) -> Any:
    """Return a constraint that contains the support, from which to choose a transform.

    A mixture's own ``support`` has no bijection, so its components' common support is used, or else
    the real line.
    """
    inner = unwrap(fn)
    if not (parts := list(get_components(inner).values())):
        return fn.support
    shared = [unwrap_constraint(find_enclosing_support(part)) for part in parts]
    is_shared = shared[0] is shared[-1] and not _has_own_bounds(shared[0])
    support = shared[0] if is_shared else constraints.real
    extra_dims = len(fn.event_shape) - support.event_dim
    return constraints.independent(support, extra_dims) if extra_dims else support


def has_inexact_support(fn: Any) -> bool:
    """Whether the density may be zero in parts of ``find_enclosing_support(fn)``."""
    fn = unwrap(fn)
    return has_hidden_support(fn) or any(map(is_restricted, get_components(fn).values()))


def has_hidden_support(fn: Any) -> bool:
    """Whether ``fn`` states the codomain of its last transform, but may have a smaller support."""
    return is_plain_transformed(fn) and (
        is_restricted(fn.base_dist)
        or any(
            unwrap_constraint(t.codomain) is not constraints.real
            for t in _flatten_transforms(fn.transforms)[:-1]
        )
    )


def is_plain_transformed(fn: Any) -> bool:
    """Whether ``fn`` is a ``TransformedDistribution`` that does not override ``support``."""
    return (
        isinstance(fn, TransformedDistribution)
        and type(fn).support is TransformedDistribution.support
    )


def is_restricted(fn: Any) -> bool:
    """Whether the density is zero at some real values."""
    fn = unwrap(fn)
    if parts := get_components(fn):
        return any(map(is_restricted, parts.values()))
    return unwrap_constraint(_get_stated_support(fn)) is not constraints.real or has_hidden_support(
        fn
    )


def support_may_vary(fn: Any) -> bool:
    """Whether the members of a batch, such as a mixture's components, may differ in support."""
    return has_inexact_support(fn) or _has_own_bounds(_get_stated_support(unwrap(fn)))


def find_interior_point(fn: Any, like: Tensor) -> Tensor | None:
    """Return a value at which the density and its gradient are finite, if one is known."""
    fn = unwrap(fn)
    if get_components(fn):
        return None
    if has_hidden_support(fn):
        point = find_interior_point(fn.base_dist, like)
        return None if point is None else ComposeTransform(fn.transforms)(point).detach()
    support = unwrap_constraint(_get_stated_support(fn))
    if support.is_discrete:
        return torch.as_tensor(getattr(support, "lower_bound", 0)).to(like)
    try:
        transform = transform_to(support)
    except NotImplementedError:
        return None
    return transform(
        like.new_zeros(infer_free_shape(transform, fn.batch_shape + fn.event_shape))
    ).detach()


def _in_transformed_support(fn: Any, value: Tensor) -> Tensor | None:
    """Check a value by inverting the transforms one at a time, down to the base distribution.

    Each codomain is checked on the way, since some inverses, such as the sigmoid's, silently clamp
    a value that lies outside it.
    """
    value = value.expand(broadcast_shapes(value.shape, fn.batch_shape + fn.event_shape))
    batch_dims, checks = value.dim() - len(fn.event_shape), []
    for transform in reversed(_flatten_transforms(fn.transforms)):
        checks.append(_check(transform.codomain, value))
        value = transform.inv(value)
    checks.append(in_support(fn.base_dist, value))
    return _combine_masks(all_over_last(c, c.dim() - batch_dims) for c in checks if c is not None)


def _flatten_transforms(transforms: Iterable[Transform]) -> list[Transform]:
    def flatten(transform: Transform) -> Iterator[Transform]:
        if isinstance(transform, ComposeTransform):
            yield from _flatten_transforms(transform.parts)
        elif isinstance(transform, IndependentTransform):
            yield from flatten(transform.base_transform)
        else:
            yield transform

    return [step for transform in transforms for step in flatten(transform)]


def _get_stated_support(fn: Any) -> Any:
    try:
        support = getattr(fn, "support", None)
    except NotImplementedError:
        support = None
    return constraints.real if support is None or constraints.is_dependent(support) else support


def _check(support: Any, value: Tensor) -> Tensor | None:
    if unwrap_constraint(support) is constraints.real:
        return None
    try:
        return _combine_masks(check_with_cache(_check_exactly, support, value))
    except (NotImplementedError, ValueError):  # The constraint has no usable check.
        return None


def _check_exactly(support: Any, value: Tensor) -> Iterable[Tensor]:
    return (
        check_constraint(support, value)
        if unwrap_constraint(support) in _MATRICES
        else [support.check(value)]
    )


def _has_own_bounds(support: Any) -> bool:
    """Whether the constraint has tensor bounds, which may differ within a batch."""
    return any(isinstance(bound, Tensor) for bound in vars(unwrap_constraint(support)).values())


def _combine_masks(masks: Iterable[Tensor]) -> Tensor | None:
    found = list(masks)
    return reduce(torch.logical_and, found) if found else None
