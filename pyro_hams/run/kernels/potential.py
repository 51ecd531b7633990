"""Provide the ``potential_fn`` and ``transforms`` that scripts for NUTS expect of a kernel."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Transform

from pyro_hams.errors import quote_names, warn
from pyro_hams.model.call import ModelCall
from pyro_hams.model.density import ModelDensity, evaluation_mode
from pyro_hams.model.discovery import discover, refuse_unknown_sites
from pyro_hams.model.sites import Site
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


class PyroTransforms(Mapping[str, Transform]):
    """These map each latent site's values to Pyro's unconstrained coordinates, after a run.

    They are made on first use, since that takes a run of the model at ``position``.
    """

    def __init__(self, density: ModelDensity, position: Tensor) -> None:
        self._density, self._position = density, position

    def __getitem__(self, name: str) -> Transform:
        return self._transforms[name]

    def __iter__(self) -> Iterator[str]:
        return (latent.name for latent in self._density.layout.latents)

    def __len__(self) -> int:
        return len(self._density.layout.latents)

    @cached_property
    def _transforms(self) -> dict[str, Transform]:
        density = self._density
        call = replace(density.call, conventions=density.call.conventions.use_pyro_coordinates())
        with claim_threads(), evaluation_mode(gradient=False):
            sites = density.run(self._position)[0].nodes
            with torch.enable_grad():
                moving = [name for name in self if _follows_latents(call, sites[name])]
            maps = {name: call.bijection(sites[name]) for name in self}
        if moving:
            warn(
                f"The support of {quote_names(moving)} depends on other latent sites, and "
                "mcmc.transforms holds it only at the last draw. For the evidence, use "
                "pyro_hams.log_marginal_likelihood."
            )
        return {name: _Unconstrain(each) for name, each in maps.items()}


def _follows_latents(call: ModelCall, site: Site) -> bool:
    """Return whether autograd finds a variable in the transform, as in a latent upper bound."""
    return call.bijection(site).inv(site["value"].detach()).requires_grad


class _Unconstrain(Transform):
    """This inverts a site's ``bijection``. Its own inverse leaves a hook's values as they are."""

    bijective = True

    def __init__(self, bijection: Transform) -> None:
        super().__init__()
        self._bijection = bijection
        self.domain, self.codomain = bijection.codomain, bijection.domain

    def _call(self, x: Tensor) -> Tensor:
        return self._bijection.inv(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return y if y.untyped_storage() in _CONSTRAINED else self._bijection(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -self._bijection.log_abs_det_jacobian(y, x)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return self._bijection.inverse_shape(shape)

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return self._bijection.forward_shape(shape)


class PotentialFunction:
    """This function takes a dict of Pyro's unconstrained values, and returns the potential energy.

    The energy is minus the log density, with its Jacobians. Values that are marked as constrained
    are accepted too, but have no gradient.
    """

    def __init__(self, density: ModelDensity) -> None:
        conventions = density.layout.conventions.use_pyro_coordinates()
        self._call = replace(density.call, conventions=conventions)
        self._plate_nesting = density.plate_nesting
        self._density: ModelDensity | None = None

    def __call__(self, params: Mapping[str, Tensor]) -> Tensor:
        constrained = {name: p for name, p in params.items() if p.untyped_storage() in _CONSTRAINED}
        free = {name: p for name, p in params.items() if name not in constrained}
        if any(p.requires_grad for p in constrained.values()):
            raise ValueError(
                "potential_fn has a gradient only in unconstrained values, and those from a hook "
                "or from kernel.transforms are constrained. Use biject_to(support).inv(value)."
            )
        with claim_threads(), evaluation_mode(gradient=torch.is_grad_enabled()):
            density, position = self._locate(constrained, free)
            energy = density(position)[0].to(density.layout.dtype)
        return energy if any(p.requires_grad for p in free.values()) else energy.detach()

    def _locate(
        self, constrained: Mapping[str, Tensor], free: Mapping[str, Tensor]
    ) -> tuple[ModelDensity, Tensor]:
        """Return the density in Pyro's coordinates, and the position of these values."""
        if known := self._density:
            expected = {
                each.name: (each.free_shape, each.free_dtype) for each in known.layout.latents
            }
            if expected == {name: (value.shape, value.dtype) for name, value in free.items()}:
                return known, known.layout.join(free)
        # This run checks the names and shapes, and finds the coordinates of constrained values.
        density, position, *_ = discover(
            self._call,
            _refuse_missing_value,
            lambda site: constrained.get(site["name"]),
            free,
            self._plate_nesting,
        )
        refuse_unknown_sites(free, layout := density.layout)
        self._density = density
        return density, layout.join({**layout.split_position(position), **free})


def _refuse_missing_value(like: Tensor) -> Tensor:
    """Reject a site that was given no value, unless it has no entries."""
    if like.numel():
        raise ValueError("potential_fn needs a value for every continuous latent site of the model")
    return like
