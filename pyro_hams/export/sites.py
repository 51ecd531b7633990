"""What each site of a trace is, for the export."""

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_hams.model.density import (
    Site,
    is_discrete_latent,
    log_prob,
    sample_sites,
    scored_sites,
    unwrapped,
)


def is_deterministic(site: Site) -> bool:
    """Made by ``pyro.deterministic``, or left behind by ``poutine.reparam``."""
    return isinstance(unwrapped(site["fn"]), dist.Delta)


def is_factor(site: Site) -> bool:
    return isinstance(unwrapped(site["fn"]), dist.Unit)


def is_observation(site: Site) -> bool:
    return site["is_observed"] and not is_deterministic(site) and not is_factor(site)


def plate_names(site: Site, shape: torch.Size, event_dims: int) -> list[str | None]:
    """For each dimension of ``shape``, the plate that it runs along, if any."""
    if is_deterministic(site) and event_dims == len(shape):
        event_dims = 0  # pyro.deterministic calls every dimension an event unless told.
    plates = {f.dim: f for f in site["cond_indep_stack"] if f.vectorized}
    frames = [plates.get(dim + event_dims) for dim in range(-len(shape), 0)]
    return [
        frame.name if frame is not None and frame.size == size else None
        for frame, size in zip(frames, shape, strict=True)
    ]


def pointwise_log_likelihood(trace: Any, plate_nesting: int | None) -> dict[str, Tensor | None]:
    """Each observed site's terms, with discrete sites summed out.

    A site gets None if a discrete site ties its terms to each other or to another site's.
    """
    sites = {site["name"]: site for site in scored_sites(trace)}
    observed = [name for name, site in sites.items() if is_observation(site)]
    if plate_nesting is None:
        return {name: log_prob(sites[name]) for name in observed}
    terms = {name: log_prob(site) for name, site in sites.items()}
    summed = {name: _enumerated_dims(value, plate_nesting) for name, value in terms.items()}
    return {name: _summed_out(name, sites, terms, summed) for name in observed}


def _enumerated_dims(terms: Tensor, plate_nesting: int) -> set[int]:
    return {dim for dim in range(-terms.dim(), -plate_nesting) if terms.shape[dim] > 1}


def _summed_out(
    name: str,
    sites: Mapping[str, Site],
    terms: Mapping[str, Tensor],
    summed: Mapping[str, set[int]],
) -> Tensor | None:
    dims, tied = summed[name], set[str]()
    while (found := {other for other in sites if summed[other] & dims}) != tied:
        tied, dims = found, dims.union(*(summed[other] for other in found))
    total, own = terms[name], sites[name]
    for other in sorted(tied - {name}):
        site = sites[other]
        same_plates = set(site["cond_indep_stack"]) == set(own["cond_indep_stack"])
        if not (is_discrete_latent(site) and same_plates and _is_unscaled(site)):
            return None
        # Normalised, since a mask turns the log probabilities of a discrete site into zeros.
        total = total + terms[other].log_softmax(site["infer"]["_enumerate_dim"])
    if dims:
        total = total.logsumexp(sorted(dims), keepdim=True)
    depth = -min((f.dim for f in own["cond_indep_stack"] if f.vectorized), default=0)
    return total.reshape(total.shape[max(total.dim() - depth, 0) :])


def has_proper_prior(trace: Any) -> bool:
    """Whether running the model forward draws from the prior that MCMC used."""
    latents = [s for s in sample_sites(trace) if not s["is_observed"] and not is_deterministic(s)]
    return not any(map(is_factor, sample_sites(trace))) and all(map(_is_drawn_as_scored, latents))


def _is_unscaled(site: Site) -> bool:
    return not isinstance(site["scale"], Tensor) and site["scale"] == 1


def _is_drawn_as_scored(site: Site) -> bool:
    # The masked entries that obs_mask makes are unused, so any draw of them will do.
    unmasked = site["mask"] is None or site["mask"] is True or site["name"].endswith("_unobserved")
    fn = site["fn"]
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    is_flat = isinstance(fn, dist.MaskedDistribution | dist.ImproperUniform)
    return unmasked and _is_unscaled(site) and not is_flat
