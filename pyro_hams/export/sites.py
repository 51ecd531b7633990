"""Classify the sites of a Pyro trace for the export."""

from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import is_identically_one

from pyro_hams.components import find_components
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.distribution_utils import broadcast_shapes, unwrap
from pyro_hams.model.enumeration.variable_elimination import Factor
from pyro_hams.model.sites import Site, iter_sample_sites, iter_scored_sites


def is_deterministic(site: Site) -> bool:
    """Return whether ``pyro.deterministic`` or ``poutine.reparam`` made the site."""
    return isinstance(unwrap(site["fn"]), dist.Delta)


def is_factor(site: Site) -> bool:
    """Return whether ``pyro.factor`` made the site."""
    return isinstance(unwrap(site["fn"]), dist.Unit)


def is_observation(site: Site) -> bool:
    return site["is_observed"] and not is_deterministic(site) and not is_factor(site)


def full_shape(site: Site) -> torch.Size:
    """Return the shape of a site's value, with observations repeated wherever they broadcast."""
    shape, fn = site["value"].shape, site["fn"]
    if not is_observation(site):
        return shape
    cut = max(len(shape) - len(fn.event_shape), 0)
    weights = [tensor.shape for tensor in (site["mask"], site["scale"]) if torch.is_tensor(tensor)]
    batch_shape = broadcast_shapes(shape[:cut], fn.batch_shape, *weights)
    # A hidden Markov model may leave its length to the data.
    return batch_shape + broadcast_shapes(shape[cut:], fn.event_shape)


def plate_sizes(site: Site) -> dict[str, int]:
    """Return the size of each plate around the site, whether vectorized or sequential."""
    return {frame.name: frame.size for frame in site["cond_indep_stack"]}


def plate_names(site: Site) -> list[str | None]:
    """Return the plate along each dimension of the site's full shape, or None for no plate."""
    shape, event_dims = full_shape(site), len(site["fn"].event_shape)
    if is_deterministic(site) and event_dims == len(shape):
        # By default pyro.deterministic treats every dimension as an event dimension.
        event_dims = 0
    plates = {f.dim: f for f in site["cond_indep_stack"] if f.vectorized}
    frames = [plates.get(dim + event_dims) for dim in range(-len(shape), 0)]
    return [
        frame.name if frame is not None and frame.size == size else None
        for frame, size in zip(frames, shape, strict=True)
    ]


def find_local_discrete_sites(density: ModelDensity, trace: Any) -> set[str]:
    """Return the marginalized sites that have one entry for each observation of some site.

    Such a site has the same plates as the observed one, and affects no other site except through it
    or through other sites of this kind.
    """
    components, found = group_by_discrete_sites(density.factors(trace)), set[str]()
    groups = {factor.site: group for group in components for factor in group}
    for site in filter(is_observation, iter_scored_sites(trace)):
        others = [factor for factor in groups[site["name"]] if factor.site != site["name"]]
        plates = plate_sizes(site)
        if plates and all(
            factor.own_variable is not None and plate_sizes(trace.nodes[factor.site]) == plates
            for factor in others
        ):
            found.update(factor.site for factor in others)
    return found


def group_by_discrete_sites(factors: Sequence[Factor]) -> list[list[Factor]]:
    """Return the connected components of the factors that discrete sites link."""
    return find_components(factors, lambda factor: factor.variables)


def has_proper_prior(trace: Any) -> bool:
    """Return whether running the model forward draws from the prior that MCMC used."""
    latents = [
        s for s in iter_sample_sites(trace) if not s["is_observed"] and not is_deterministic(s)
    ]
    return not any(map(is_factor, iter_sample_sites(trace))) and all(
        map(is_drawn_as_scored, latents)
    )


def is_drawn_as_scored(site: Site) -> bool:
    """Return whether sampling the site follows the density that it adds to the model.

    It does not if the site is masked, scaled or improper.
    """
    # The masked entries that obs_mask makes are unused, so any draw of them will do.
    unmasked = site["mask"] is None or site["mask"] is True or site["name"].endswith("_unobserved")
    fn = site["fn"]
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    is_flat = isinstance(fn, dist.MaskedDistribution | dist.ImproperUniform)
    return unmasked and is_identically_one(site["scale"]) and not is_flat
