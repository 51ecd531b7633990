"""Relate the integral of the sampler's density to the model's marginal likelihood.

The two differ by known constants, where the sampler adds auxiliary variables or sums over a masked
site. They are unrelated if the prior does not integrate to one.
"""

from collections.abc import Iterator
from math import log, pi

import torch
from pyro.distributions.util import is_identically_one
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.errors import ModelError, quote_names
from pyro_hams.export.factors import Role, find_parents, has_flat_prior
from pyro_hams.export.replay import Replay
from pyro_hams.model.sites import Site, find_masked_entries
from pyro_hams.model.transforms.continuous import compute_log_radial_mass

# A transform that rules out a tenth of the prior passes this many draws once in a thousand times.
_PRIOR_DRAWS = 64


def refuse_improper_prior(replay: Replay) -> None:
    """Raise if the model surely has no marginal likelihood, or has one that cannot be bridged."""
    sites, unused = replay.trace.nodes, replay.unused_entries
    if sampled := [latent.name for latent in replay.density.layout.latents if latent.is_discrete]:
        raise ModelError(
            "log_marginal_likelihood needs every discrete site summed out, but "
            f"{quote_names(sampled)} had to be sampled. Write it so that it can be enumerated, or "
            "compare models by LOO."
        )
    values = {name: sites[name]["value"] for name in replay.values}
    in_terms = {
        name for term in _list_prior_terms(replay) for name in find_parents(sites[term], values)
    }
    for name in values.keys() - in_terms:
        masked = find_masked_entries(site := sites[name])
        is_flat = masked is not None and bool(
            (masked & ~unused.get(name, masked.new_zeros(()))).any()
        )
        if values[name].numel() and (
            is_flat or has_flat_prior(site) or not is_identically_one(site["scale"])
        ):
            raise ModelError(
                f"The prior of site {name!r} is improper, since it is flat, masked or scaled. The "
                "marginal likelihood is then defined only up to an arbitrary constant. Give the "
                "site a proper prior, or compare models by LOO."
            )


def list_doubts_about_prior(replay: Replay) -> Iterator[str]:
    """Yield each reason why the prior may not integrate to one."""
    if terms := _list_prior_terms(replay):
        yield (
            f"It counts {quote_names(terms)} as written. If that is part of the prior, the result "
            "is right only if the whole prior integrates to one."
        )
    for name, transform in replay.density.call.transforms.items():
        if name in replay.values and not has_flat_prior(site := replay.trace.nodes[name]):
            draws = site["fn"].sample((_PRIOR_DRAWS,))
            if not tolerances.survives_round_trip(transform.inv(transform(draws)), draws):
                yield (
                    f"transforms= keeps site {name!r} from part of its prior, which is not "
                    "normalized again. Add log K! for K ordered entries that are exchangeable."
                )


def _list_prior_terms(replay: Replay) -> list[str]:
    factors = [name for name, role in replay.factor_roles.items() if role is not Role.LIKELIHOOD]
    return factors + [name for name in replay.constraints if name not in replay.residuals]


def compute_excess_log_mass(replay: Replay) -> float:
    """Return the logarithm of the factor by which the sampler's integral exceeds the model's."""
    density, sites = replay.density, replay.trace.nodes
    excess = float(mark_unused_coordinates(replay).sum()) * log(2 * pi) / 2
    for latent in density.layout.latents:
        excess += compute_log_radial_mass(
            density.call.bijection(sites[latent.name]), latent.free_shape
        )
    return excess + sum(_count_masked_values(sites[name]) for name in density.discrete)


def _count_masked_values(site: Site) -> float:
    """Return the log count of the values of a marginalized site's masked entries.

    A mask gives each of those values a probability of one.
    """
    masked = find_masked_entries(site, inside_events=False)
    if has_flat_prior(site):
        masked = torch.ones(site["fn"].batch_shape, device=site["value"].device)
    if masked is None:
        return 0.0
    return float((masked * site["scale"]).sum()) * log(len(site["fn"].enumerate_support(False)))


def mark_unused_coordinates(replay: Replay) -> Tensor:
    """Return a mask of the coordinates to which the sampler gives a standard normal density."""
    layout = replay.density.layout
    is_unused = torch.zeros(layout.dim, dtype=torch.bool, device=layout.device)
    for latent, own in zip(layout.latents, is_unused.split([*layout.free_sizes]), strict=True):
        if (entries := replay.unused_entries.get(latent.name)) is not None:
            own.view(entries.numel(), -1)[entries.flatten()] = True
    return is_unused
