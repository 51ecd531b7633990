"""The ``potential_fn`` that a kernel has once it has run a model, as NUTS's does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Transform

from pyro_hams.model.density import ModelDensity, evaluating
from pyro_hams.model.discovery import discover, refuse_unknown_sites
from pyro_hams.threads import working

# Scripts pass potential_fn what a hook or kernel.transforms gave them. NUTS's give unconstrained
# values and ours constrained ones, so we remember ours: by storage, which indexing keeps.
_CONSTRAINED: WeakSet[Any] = WeakSet()


def as_constrained(values: Tensor) -> Tensor:
    _CONSTRAINED.add(values.untyped_storage())
    return values


class AlreadyConstrained(AffineTransform):
    """The identity."""

    def __init__(self) -> None:
        super().__init__(0.0, 1.0)

    def _call(self, x: Tensor) -> Tensor:
        return as_constrained(x.clone())

    def _inverse(self, y: Tensor) -> Tensor:
        return y


class NoTransforms(dict):
    """Tells Pyro's driver that draws are already constrained, and serves hooks written for NUTS."""

    def __missing__(self, name: str) -> Transform:
        return AlreadyConstrained()


class ModelPotential:
    """Minus the log density, with its Jacobians, of a dict of Pyro's unconstrained values."""

    def __init__(self, density: ModelDensity) -> None:
        own = density.layout.conventions
        conventions = replace(own, pyro_coordinates=True, shifts_intervals=False)
        self._call = replace(density.call, conventions=conventions)
        self._plate_nesting = density.plate_nesting

    def __call__(self, params: Mapping[str, Tensor]) -> Tensor:
        ours = {name: p for name, p in params.items() if p.untyped_storage() in _CONSTRAINED}
        free = {name: p for name, p in params.items() if name not in ours}
        if any(p.requires_grad for p in ours.values()):
            raise ValueError(
                "potential_fn has a gradient only in unconstrained values, and those from a hook "
                "or from kernel.transforms are constrained. Use biject_to(support).inv(value)."
            )
        with working(), evaluating(gradient=torch.is_grad_enabled()):
            # This run checks the names and shapes, and finds the coordinates of constrained values.
            density, position, *_ = discover(
                self._call, _refuse, lambda site: ours.get(site["name"]), free, self._plate_nesting
            )
            refuse_unknown_sites(free, layout := density.layout)
            energy = density(layout.join(layout.split_position(position) | free))[0]
        energy = energy.to(layout.dtype)
        return energy if any(p.requires_grad for p in free.values()) else energy.detach()


def _refuse(like: Tensor) -> Tensor:
    if like.numel():
        raise ValueError("potential_fn needs a value for every continuous latent site of the model")
    return like
