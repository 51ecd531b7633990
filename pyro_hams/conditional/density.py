"""A model's density in whitened coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from pyro_hams.conditional import maps
from pyro_hams.conditional.families import prior_by_moments, prior_of, standard_log_prob
from pyro_hams.conditional.maps import Block, Mapped, Prior, Whitening
from pyro_hams.model.density import Call, Density, ModelDensity, Site, evaluating
from pyro_hams.model.layout import Latent, Layout
from pyro_hams.preconditioners.linalg import placed_like


@dataclass(frozen=True)
class WhitenedDensity:
    """Its flat values are the model's, and then log |dx/dz|, which gives back its energy."""

    model: Density
    whitening: Whitening

    @cached_property
    def layout(self) -> Layout:
        own = self.model.layout
        log_det = Latent("log Jacobian", torch.Size(), torch.Size([0]), own.dtype)
        return replace(own, latents=(*own.latents, log_det))

    @property
    def staircase_coordinates(self) -> Tensor | None:
        return self.model.staircase_coordinates

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        sweep = _Sweep(self.model, self.whitening, position, inverse=False)
        energy, values = sweep.density(sweep.position)
        log_det = sum(sweep.log_dets[1:], sweep.log_dets[0])
        energy = energy - sum(sweep.log_priors, log_det)
        return energy, torch.cat([values, log_det.detach().to(values)[None]])

    def to_model(self, positions: Tensor) -> Tensor:
        """The model's own unconstrained coordinates of each row."""
        return torch.stack([self._converted(row, inverse=False) for row in positions])

    def from_model(self, positions: Tensor) -> Tensor:
        return torch.stack([self._converted(row, inverse=True) for row in positions])

    def _converted(self, position: Tensor, inverse: bool) -> Tensor:
        with evaluating(gradient=False):
            sweep = _Sweep(self.model, self.whitening, position, inverse)
            if isinstance(sweep.density, ModelDensity) and sweep.density is not self.model:
                sweep.density.run(sweep.position)
        result, warp = torch.cat(list(sweep.results.values())).detach(), self.whitening.warp
        return warp.inverse(result) if warp and inverse else result


def carried_over(whitening: Whitening, density: Density, like: Tensor) -> Whitening:
    """Another run's whitening, on this run's device, if this model has the same sites."""
    layout = density.layout
    sites = tuple(zip((latent.name for latent in layout.latents), layout.free_sizes, strict=True))
    by_site = any(block.by_site for block in whitening.blocks)
    if sites != whitening.sites or (by_site and not isinstance(density, ModelDensity)):
        raise ValueError(
            f"preconditioner was tuned for a model with the latent sites {dict(whitening.sites)}, "
            f'and this one has {dict(sites)}. Use preconditioner="auto".'
        )
    return placed_like(whitening, like)


class _Sweep:
    """One pass through the blocks. Those by site are applied as ``density`` reaches their sites."""

    def __init__(
        self, model: Density, whitening: Whitening, position: Tensor, inverse: bool
    ) -> None:
        layout = model.layout
        self.log_dets: list[Tensor] = []
        if whitening.warp and not inverse:
            position, log_dets = whitening.warp.forward(position)
            self.log_dets.append(log_dets.sum(dtype=layout.energy_dtype))
        names = [latent.name for latent in layout.latents]
        self._sources = dict(zip(names, position.split(layout.free_sizes), strict=True))
        self.results = dict(self._sources)
        self.log_priors: list[Tensor] = []  # Of the sites that were taken out of the model's score
        self._known = self._sources if inverse else self.results  # In the model's coordinates
        self._stretched: dict[str, Tensor] = {}
        self._inverse = inverse
        self._energy_dtype = layout.energy_dtype
        self._scales = whitening.scales
        self._waiting = {block.site: block for block in whitening.blocks if block.by_site}

        self.position, self.density = position, model
        by_precision = [block for block in whitening.blocks if not block.by_site]
        for block in by_precision:
            self._apply(block, None)
        if by_precision:
            self.position = torch.cat(list(self._known.values()))
        if self._waiting and isinstance(model, ModelDensity):
            call = {part.name: getattr(model.call, part.name) for part in fields(model.call)}
            self.density = replace(model, call=_InterceptedCall(**call, intercept=self._at_site))

    def _apply(self, block: Block, prior: Prior | None) -> Mapped:
        source = self._sources[block.site]
        mapped = maps.apply(
            block,
            self._scales,
            self.position,
            self._known | self._stretched,
            prior,
            source,
            self._inverse,
        )
        self.results[block.site] = mapped.result
        self.log_dets.append(mapped.log_dets.sum(dtype=self._energy_dtype))
        if block.stretch is not None:
            factor = block.factor(self._scales, self.position)
            self._stretched[block.site] = factor * self._known[block.site]
        return mapped

    def _at_site(self, site: Site, bijection: Transform) -> Any:
        block = self._waiting.pop(site["name"], None)
        if block is None:
            return bijection
        # A Python branch may give the site another family, or another place among the sites. Any
        # map will do there, so long as it depends on earlier sites alone.
        own = prior_of(site)
        if not self._waiting.keys().isdisjoint(block.given):
            block = block._replace(given=())
        prior = own or prior_by_moments(site, bijection, block.centre)
        prior = Prior(*(part.to(block.centre) for part in prior))
        standardised = self._apply(block, prior).standardised
        # Deep in a neck x rounds to its location. The model would then see a flat density in z,
        # over ever more volume, and the chain would never come back.
        terms = (
            None if own is None or standardised is None else standard_log_prob(site, standardised)
        )
        if terms is not None:
            site["mask"] = False
            self.log_priors.append((terms - prior.widths.log()).sum(dtype=self._energy_dtype))
        return _Substituted(bijection, self._known[block.site], has_jacobian=terms is None)


@dataclass(frozen=True)
class _InterceptedCall(Call):
    intercept: Callable[[Site, Transform], Any] = field(kw_only=True)

    def bijection(self, site: Site) -> Transform:
        return self.intercept(site, super().bijection(site))


@dataclass(frozen=True)
class _Substituted:
    """A site's bijection, applied to these coordinates in place of those that it is given."""

    bijection: Transform
    coordinates: Tensor
    has_jacobian: bool  # False if the prior is scored on the coordinates themselves

    def __call__(self, free: Tensor) -> Tensor:
        return self.bijection(self._like(free))

    def log_abs_det_jacobian(self, free: Tensor, value: Tensor) -> Tensor:
        if not self.has_jacobian:
            return free.new_zeros(())
        return self.bijection.log_abs_det_jacobian(self._like(free), value)

    def _like(self, free: Tensor) -> Tensor:
        return self.coordinates.reshape(free.shape).to(free.dtype)
