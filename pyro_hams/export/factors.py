"""Tell which sites belong to the likelihood, where Pyro's trace does not say.

``pyro.factor`` serves both for censored observations and for priors, and a site's observed value
may be either data less a prediction or a soft constraint on the latents.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor

from pyro_hams import trees
from pyro_hams.errors import raise_if_interruption
from pyro_hams.export.sites import is_factor, is_observation, plate_sizes
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.discovery import NonEnumeratingHandler
from pyro_hams.model.distribution_utils import unwrap
from pyro_hams.model.sites import Site, is_scored, iter_scored_sites, log_prob


class Role(Enum):
    """The part of the model that a factor belongs to."""

    LIKELIHOOD = auto()
    PRIOR = auto()
    UNCLEAR = auto()


def classify_factors(
    trace: Any, latents: Collection[str], constraints: Collection[str]
) -> dict[str, Role]:
    """Return the role of each factor, from its plates and from the ``latents`` that it reads.

    A factor in the plates of an observed site is a likelihood, and one in the plates of a latent
    site is a prior. If its plates hold both, it is a likelihood only if it does not read that
    latent.
    """
    sites = list(iter_scored_sites(trace))
    observed = [s for s in sites if is_observation(s) and s["name"] not in constraints]
    values = {name: trace.nodes[name]["value"] for name in latents}

    def classify(factor: Site) -> Role:
        plates, parents = plate_sizes(factor).keys(), find_parents(factor, values)
        has_latents = any(plate_sizes(trace.nodes[name]).keys() == plates for name in parents)
        if plates and any(plate_sizes(site).keys() == plates for site in observed):
            return Role.UNCLEAR if has_latents else Role.LIKELIHOOD
        if not observed:
            return Role.UNCLEAR
        # A flat site must get its prior from somewhere. A likelihood would read what others do.
        is_missing_prior = any(has_flat_prior(trace.nodes[name]) for name in parents) and all(
            find_parents(site, values) != parents for site in observed
        )
        return Role.PRIOR if (plates and has_latents) or is_missing_prior else Role.UNCLEAR

    return {site["name"]: classify(site) for site in sites if is_factor(site)}


def find_parents(site: Site, values: Mapping[str, Tensor]) -> set[str]:
    """Return the latents to whose ``values`` autograd connects the site's density."""
    sources = {name: value for name, value in values.items() if value.requires_grad}
    with torch.enable_grad():
        total = log_prob(site).sum()
    if not (total.requires_grad and sources):
        return set()
    found = torch.autograd.grad(total, [*sources.values()], retain_graph=True, allow_unused=True)
    return {name for name, gradient in zip(sources, found, strict=True) if gradient is not None}


def has_flat_prior(site: Site) -> bool:
    """Return whether a latent site states no density of its own."""
    fn = site["fn"]
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return not is_scored({**site, "fn": fn}) or isinstance(unwrap(fn), ImproperUniform)


def find_residuals(
    density: ModelDensity, values: Mapping[str, Tensor], names: Iterable[str]
) -> set[str]:
    """Return those of the named sites that observe an argument of the model, less a prediction.

    Such a site's density is that of the data themselves, since the shift has a Jacobian of one.
    Every model of ``pyro.contrib.forecast`` is written so.
    """

    def track(data: Tensor) -> Tensor:
        return data.detach().clone().requires_grad_(data.is_floating_point())

    args, kwargs = trees.map_tensors(track, (density.call.args, dict(density.call.kwargs)))
    if not (data := [tensor for tensor in trees.tensors((args, kwargs)) if tensor.requires_grad]):
        return set()
    try:
        handler = NonEnumeratingHandler(lambda site: values[site["name"]])
        sites = replace(density.call, args=args, kwargs=kwargs).trace(handler).nodes
    except Exception as error:
        raise_if_interruption(error)
        # The model hands its data to something that takes no gradient, as NumPy does.
        return set()
    return {name for name in names if _is_shift_of(sites[name]["value"], data)}


def _is_shift_of(value: Tensor, data: list[Tensor]) -> bool:
    """Return whether each entry of the value moves one for one with its own entry of some data."""
    if not value.requires_grad:
        return False
    labels = torch.arange(1, value.numel() + 1).to(value)
    found = torch.autograd.grad(
        value, data, labels.view_as(value), retain_graph=True, allow_unused=True
    )
    return any(
        g is not None and g[g != 0].abs().sort().values.to(labels).equal(labels) for g in found
    )
