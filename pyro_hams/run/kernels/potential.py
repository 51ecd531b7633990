"""Provide the ``potential_fn`` and ``transforms`` that scripts for NUTS expect of a kernel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Transform

from pyro_hams.model.density import ModelDensity, evaluation_mode
from pyro_hams.model.discovery import discover, refuse_unknown_sites
from pyro_hams.threads import claim_threads

# Scripts call potential_fn on values that they got from a hook or from kernel.transforms. Those are
# unconstrained under NUTS and constrained under our kernels, so this set remembers ours. It holds
# their storages, which a tensor shares with its slices.
_CONSTRAINED: WeakSet[Any] = WeakSet()


def mark_constrained(values: Tensor) -> Tensor:
    """Mark ``values`` and its views as constrained, for ``PotentialFunction``, and return it."""
    _CONSTRAINED.add(values.untyped_storage())
    return values


class AlreadyConstrained(AffineTransform):
    """This identity transform also marks the result of its forward direction as constrained."""

    def __init__(self) -> None:
        super().__init__(0.0, 1.0)

    def _call(self, x: Tensor) -> Tensor:
        return mark_constrained(x.clone())

    def _inverse(self, y: Tensor) -> Tensor:
        return y


class NoTransforms(dict):
    """This dict gives the identity for any site that it lacks.

    Pyro's driver then leaves the constrained draws as they are, and hooks that were written for
    NUTS can still look up a transform.
    """

    def __missing__(self, name: str) -> Transform:
        return AlreadyConstrained()


class PotentialFunction:
    """This function takes a dict of Pyro's unconstrained values, and returns the potential energy.

    The energy is minus the log density, with its Jacobians. Values that are marked as constrained
    are accepted too, but have no gradient.
    """

    def __init__(self, density: ModelDensity) -> None:
        conventions = density.layout.conventions.use_pyro_coordinates()
        self._call = replace(density.call, conventions=conventions)
        self._plate_nesting = density.plate_nesting

    def __call__(self, params: Mapping[str, Tensor]) -> Tensor:
        constrained = {name: p for name, p in params.items() if p.untyped_storage() in _CONSTRAINED}
        free = {name: p for name, p in params.items() if name not in constrained}
        if any(p.requires_grad for p in constrained.values()):
            raise ValueError(
                "potential_fn has a gradient only in unconstrained values, and those from a hook "
                "or from kernel.transforms are constrained. Use biject_to(support).inv(value)."
            )
        with claim_threads(), evaluation_mode(gradient=torch.is_grad_enabled()):
            # This run checks the names and shapes, and finds the coordinates of constrained values.
            density, position, *_ = discover(
                self._call,
                _refuse_missing_value,
                lambda site: constrained.get(site["name"]),
                free,
                self._plate_nesting,
            )
            refuse_unknown_sites(free, layout := density.layout)
            energy = density(layout.join(layout.split_position(position) | free))[0]
        energy = energy.to(layout.dtype)
        return energy if any(p.requires_grad for p in free.values()) else energy.detach()


def _refuse_missing_value(like: Tensor) -> Tensor:
    """Reject a site that was given no value, unless it has no entries."""
    if like.numel():
        raise ValueError("potential_fn needs a value for every continuous latent site of the model")
    return like
