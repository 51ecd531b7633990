"""Inspect and copy the parts of a distribution: its wrappers, components and tensors."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import Distribution, IndependentTransform, Transform, constraints

_WRAPPERS = (torch.distributions.Independent, dist.MaskedDistribution, ExpandedDistribution)
_COMPONENTS = (
    (torch.distributions.MixtureSameFamily, ("_component_distribution",)),
    (dist.DiscreteHMM, ("observation_dist",)),
    (dist.MaskedMixture, ("component0", "component1")),
)


def unwrap(fn: Any) -> Any:
    """Return ``fn`` without the wrappers that ``to_event``, ``mask`` and ``expand`` add."""
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    return fn


def get_components(fn: Any) -> dict[str, Any]:
    """Return the components of a mixture or an HMM, keyed by the attributes that hold them."""
    for kind, names in _COMPONENTS:
        if isinstance(fn, kind):
            return {name: getattr(fn, name) for name in names}
    return {}


def unwrap_constraint(constraint: Any) -> Any:
    """Return the constraint without any ``independent`` wrappers."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Broadcast shapes with NumPy. Torch's function imports SymPy, which takes 0.3 seconds."""
    return torch.Size(np.broadcast_shapes(*shapes))


def infer_free_shape(transform: Transform, shape: torch.Size) -> torch.Size:
    """Return the shape that ``transform`` maps to ``shape``.

    An elementwise transform is not asked, because an interval's ``inverse_shape`` imports SymPy.
    """
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    by_entry = transform.domain.event_dim == transform.codomain.event_dim == 0
    return shape if by_entry else torch.Size(transform.inverse_shape(shape))


def undo_expansion(parameter: Tensor, batch_dims: int) -> Tensor:
    """Shrink expanded batch dimensions to size one.

    A scale that a plate has expanded to a million rows then needs only one check.
    """
    for dim, stride in enumerate(parameter.stride()[:batch_dims]):
        if stride == 0 and parameter.shape[dim] > 1:
            parameter = parameter.narrow(dim, 0, 1)
    return parameter


def replace_attributes(fn: Any, changes: dict[str, Any]) -> Any:
    """Return a shallow copy of ``fn`` with these attributes, or ``fn`` itself if none differs."""
    if all(vars(fn)[name] is part for name, part in changes.items()):
        return fn
    fn = copy.copy(fn)
    vars(fn).update(changes)
    return fn


def find_widest_parameter(fn: Any) -> Tensor | None:
    """Return the distribution's most precise real tensor, which sets a draw's dtype and device."""
    return find_widest_tensor(iter_tensors(fn, (Distribution,)))


def find_widest_tensor(tensors: Iterator[Tensor]) -> Tensor | None:
    """Return the first floating-point tensor of the widest dtype, or None if there is none."""
    real = (tensor for tensor in tensors if tensor.is_floating_point())
    return max(real, key=lambda tensor: tensor.dtype.itemsize, default=None)


def iter_tensors(
    fn: Any, holders: tuple[type, ...] = (Distribution, Transform)
) -> Iterator[Tensor]:
    """Yield the tensors of ``fn``, and recursively those of the ``holders`` inside it."""
    seen, waiting = set(), [fn]
    while waiting:
        for part in getattr(waiting.pop(), "__dict__", {}).values():
            for item in part if isinstance(part, list) else (part,):
                if isinstance(item, Tensor):
                    yield item
                elif isinstance(item, holders) and id(item) not in seen:
                    seen.add(id(item))
                    waiting.append(item)


def move_to_device(part: Any, device: torch.device) -> Any:
    """Return a distribution, or a part of one, with its tensors on ``device``."""
    if isinstance(part, Tensor):
        return part if part.device == device else part.to(device)
    if isinstance(part, list):
        items = [move_to_device(item, device) for item in part]
        return part if all(new is old for new, old in zip(items, part, strict=True)) else items
    if not isinstance(part, Distribution | Transform | constraints.Constraint):
        return part
    if isinstance(part, Transform) and type(part).__name__ == "_InverseTransform":
        forward = move_to_device(part.inv, device)
        return part if forward is part.inv else forward.inv
    own = {
        name: move_to_device(item, device) for name, item in vars(part).items() if name != "_inv"
    }
    result = replace_attributes(part, own)
    if result is not part and "_inv" in vars(result):
        result._inv = None  # A transform caches its inverse, which points back to the original.
    return result
