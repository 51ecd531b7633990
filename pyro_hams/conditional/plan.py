"""Decide which sites can be whitened, and given what."""

from collections.abc import Container, Mapping
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.conditional.families import prior_of
from pyro_hams.conditional.maps import Prior
from pyro_hams.conditional.scales import Scaling, find_scalings, find_stretches, with_shapes
from pyro_hams.engine.target import Target
from pyro_hams.model.density import Density, ModelDensity, Site, evaluating, gradient_of
from pyro_hams.model.layout import Layout

_MOST_SCALES = 48  # Coordinates tried as scales, at two gradients each, smallest sites first
_SMALLEST_FIELD = 3
_SMALL_FACTOR = 12
_FACTORINGS = 4  # A larger factor may cost this many of the model's gradients.
# A scale is whitened away in the largest site that it weighs, and in any of comparable size.
_COMPARABLE = 4
# The centred form is left alone while the prior's pull on the scale, given the entries, adds
# less than this share to what the data say about it.
_HARMLESS_TIE = 0.1
# The size of a site times the variance of its log scale is 1/2 if the data fix every entry.
_HARMLESS_SPREAD = 1.0


class Plan(NamedTuple):
    """The sites to whiten, in order, and the coordinates that are scales."""

    by_precision: tuple[str, ...]
    by_site: tuple[str, ...]
    scalings: tuple[Scaling, ...]
    is_scale: Tensor
    signs: Tensor  # 1 where a larger coordinate widens a site, -1 where it narrows one, or else 0
    stretches: tuple[Scaling, ...]  # Of the sites that the model's author non-centred

    @property
    def is_all_non_centred(self) -> bool:
        return {*self.sites} <= {stretch.site for stretch in self.stretches}

    @property
    def sites(self) -> tuple[str, ...]:
        return self.by_precision + self.by_site


def slices_of(layout: Layout) -> dict[str, slice]:
    ends = accumulate(layout.free_sizes)
    sized = zip(layout.latents, layout.free_sizes, ends, strict=True)
    return {latent.name: slice(end - size, end) for latent, size, end in sized}


def size_of(entries: slice) -> int:
    return entries.stop - entries.start


def site_priors(density: Density, position: Tensor) -> dict[str, tuple[Site, Prior]]:
    """The sites with a location and a scale, in the order of the model.

    Those that depend on a latent are differentiable in ``position``, which must require a gradient.
    """
    if not isinstance(density, ModelDensity) or len(density.layout.latents) < 2:
        return {}
    free_sizes = {name: size_of(entries) for name, entries in slices_of(density.layout).items()}
    found = {}
    for name, site in density.run(position)[0].nodes.items():
        if name in free_sizes and name not in density.call.transforms:
            prior = prior_of(site)
            if prior is not None and len(prior.loc) == free_sizes[name] > 0:
                found[name] = site, prior
    return found


def has_funnel(density: Density, point: Tensor, widths: Tensor) -> bool:
    """Whether a prior with a learnt scale is what holds its site in at ``point``.

    ``widths`` are the coordinates' conditional standard deviations. If the prior has the share k
    of an entry's precision, the entry ties the log scale down by 2k², and informs it by 2(1 - k)².
    """
    slices = slices_of(density.layout)
    with evaluating(gradient=True):
        priors = site_priors(density, point.clone().requires_grad_())
    for name, (_, prior) in priors.items():
        if prior.scale.requires_grad:
            share = widths[slices[name]] / prior.widths.detach()
            share = share.square().nan_to_num(1.0).clamp(max=1)
            if share.square().sum() > _HARMLESS_TIE * (1 - share).square().sum():
                return True
    return False


def has_tied_field(plan: Plan, layout: Layout, spread: Tensor) -> bool:
    """Whether a site ties down a scale whose marginal standard deviation is in ``spread``."""
    slices = slices_of(layout)
    return any(
        size_of(slices[site]) * (power * spread[coordinate] / 2) ** 2 > _HARMLESS_SPREAD
        for site, coordinate, power, *_ in plan.scalings
        if site in plan.by_precision
    )


def make_plan(target: Target, point: Tensor, generator: np.random.Generator) -> Plan:
    slices = slices_of(target.layout)
    with evaluating(gradient=True):
        position = point.clone().requires_grad_()
        every = {name: found[1] for name, found in site_priors(target.density, position).items()}
        # A large factor is left to the map by precision, unless the model pays for its like anyway.
        priors = {
            name: prior
            for name, prior in every.items()
            if (prior.loc.requires_grad or prior.scale.requires_grad)
            and _factoring(prior) < _FACTORINGS * target.work
        }
        scaled = {name: p.scale for name, p in priors.items() if p.scale.requires_grad}
        is_scale = _moves_any(list(scaled.values()), position, generator)
        log_widths = sum((priors[name].widths.log().sum() for name in scaled), point.new_zeros(()))
        signs = gradient_of(log_widths, position).sign()

    candidates = _candidates(slices, is_scale, scaled)
    fields = {name: s for name, s in slices.items() if size_of(s) >= _SMALLEST_FIELD}
    scalings = find_scalings(target, point, candidates, fields, generator)
    stretches = [
        stretch
        for name, prior in every.items()
        if name in fields and name not in priors and not (prior.is_multivariate or prior.loc.any())
        for stretch in find_stretches(
            target, point, candidates, name, slices[name], prior.scale.detach()
        )
    ]
    holders = {name for name in slices if _holds_any(slices[name], [*scalings, *stretches])}
    stretches = [stretch for stretch in stretches if stretch.site not in holders]
    stretched = {stretch.site for stretch in stretches}
    taken = {*scaled, *holders, *stretched}
    by_precision = [name for name in _largest_sites(scalings, slices) if name not in taken]
    by_site = [n for n in every if n in {*priors, *stretched} - {*by_precision, *holders}]
    sites = (*by_precision, *by_site)
    scalings = [scaling for scaling in scalings if scaling.site in sites]
    is_scale[[scaling.coordinate for scaling in (*scalings, *stretches)]] = True

    candidates = _candidates(slices, is_scale, sites)
    for index, scaling in enumerate(scalings):
        if scaling.site in by_precision and candidates:
            entries = slices[scaling.site]
            scalings[index] = with_shapes(target, point, scaling, candidates, entries, generator)
            is_scale[[coordinate for coordinate, _ in scalings[index].shapes]] = True
        signs[scaling.coordinate] = -1 if scaling.power > 0 else 1
    for stretch in stretches:
        signs[stretch.coordinate] = 1 if stretch.power > 0 else -1
    for latent in target.layout.latents:  # A correlation matrix, for one, has no end at zero.
        if latent.name in sites or latent.free_shape != latent.shape:
            signs[slices[latent.name]] = 0
    return Plan(
        tuple(by_precision), tuple(by_site), tuple(scalings), is_scale, signs, tuple(stretches)
    )


def _factoring(prior: Prior) -> int:
    """The order of the multiplications that the map by site adds for a large factor."""
    size = prior.scale.shape[-1]
    return len(prior.scale) * size**3 if prior.is_multivariate and size > _SMALL_FACTOR else 0


def _candidates(slices: Mapping[str, slice], is_taken: Tensor, taken: Container[str]) -> list[int]:
    """The coordinates of the smallest other sites."""
    by_size = sorted(slices, key=lambda name: size_of(slices[name]))
    free = np.concatenate([np.r_[slices[name]][: 0 if name in taken else None] for name in by_size])
    return free[~is_taken.cpu().numpy()[free]][:_MOST_SCALES].tolist()


def _moves_any(tensors: list[Tensor], position: Tensor, generator: np.random.Generator) -> Tensor:
    total = position.new_zeros(())
    for tensor in tensors:
        total = total + (tensor * tensor.new_tensor(generator.uniform(1, 2, tensor.shape))).sum()
    return gradient_of(total, position, retain_graph=True) != 0


def _holds_any(entries: slice, scalings: list[Scaling]) -> bool:
    return any(entries.start <= scaling.coordinate < entries.stop for scaling in scalings)


def _largest_sites(scalings: list[Scaling], slices: Mapping[str, slice]) -> list[str]:
    largest: dict[int, int] = {}
    for site, coordinate, *_ in scalings:
        largest[coordinate] = max(largest.get(coordinate, 0), size_of(slices[site]))
    return sorted(
        {s.site for s in scalings if _COMPARABLE * size_of(slices[s.site]) >= largest[s.coordinate]}
    )
