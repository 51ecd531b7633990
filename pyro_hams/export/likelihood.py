"""Split the log-likelihood into terms that are independent given the continuous sites, for LOO.

A term usually belongs to one observation. If marginalized sites tie observations together, as a
hidden chain does, it belongs to all those of one subject.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.export.loops import find_common_stem
from pyro_hams.export.sites import (
    full_shape,
    group_by_discrete_sites,
    is_factor,
    is_observation,
    plate_sizes,
)
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.enumeration.variable_elimination import Factor, eliminate
from pyro_hams.model.sites import Site, find_masked_entries, iter_scored_sites, log_prob


class Subjects(NamedTuple):
    """The joint terms of some ``sites``, with a dimension for each of the ``plates``."""

    sites: list[str]
    plates: list[str]
    terms: Tensor


def compute_terms(
    density: ModelDensity, trace: Any, counted: Collection[str], residuals: Collection[str]
) -> tuple[dict[str, Tensor | None], dict[str, Subjects]]:
    """Return the terms of the ``counted`` sites of an enumerated trace, by site and by subject.

    A site gets None if a marginalized site makes its observations depend on each other or on
    another site's, since they then have no terms of their own.
    """
    sites = [site for site in iter_scored_sites(trace) if site["name"] in counted]
    if not density.discrete:
        split = (_split_events(site) if site["name"] in residuals else site for site in sites)
        return {site["name"]: log_prob(site) for site in split}, {}
    by_site, tied = dict[str, Tensor | None](), dict[frozenset, list[tuple[list[str], Tensor]]]()
    for group in group_by_discrete_sites(density.factors(trace)):
        names = [factor.site for factor in group if factor.site in counted]
        if not names or (root := _marginalize(group, names)) is None:
            by_site |= dict.fromkeys(names)
            continue
        terms = root.apply_weight().to(density.layout.dtype)
        first, *others = [name for name in names if not is_factor(trace.nodes[name])] or names
        if not others and all(factor.plates == root.plates for factor in group):
            by_site[first] = terms
        else:
            by_site |= dict.fromkeys(names)
            tied.setdefault(root.plates, []).append((names, terms))
    return by_site, dict(filter(None, (_join_subjects(*each) for each in tied.items())))


def _marginalize(group: Sequence[Factor], counted: Collection[str]) -> Factor | None:
    """Sum the discrete sites out of a component. Return None if it holds another kind of prior."""
    priors = [factor for factor in group if factor.site not in counted]
    if any(prior.own_variable is None for prior in priors):
        return None
    # The priors are normalized, since a mask turns the log probabilities of a discrete site into
    # zeros.
    priors = [
        p._replace(terms=p.terms.log_softmax(p.variables.index(p.own_variable)))  # type: ignore[arg-type]
        for p in priors
    ]
    (root,), _ = eliminate([*(factor for factor in group if factor.site in counted), *priors])
    return root


def _join_subjects(
    plates: frozenset, components: list[tuple[list[str], Tensor]]
) -> tuple[str, Subjects] | None:
    """Name and join the components of the same plates, or return None if they make one term.

    Outside any plate each component is a subject, as in a Python loop over subjects.
    """
    sites = [name for names, _ in components for name in names]
    ordered = sorted(plates, key=lambda plate: plate[1])
    terms = torch.stack(
        [each.reshape([each.shape[dim] for _, dim in ordered]) for _, each in components]
    )
    terms, names = terms.sum(0) if plates else terms, [name for name, _ in ordered]
    label = "_".join([find_common_stem(sites) or "observed", "by", *(names or ["subject"])])
    return (label, Subjects(sites, names, terms)) if terms.numel() > 1 else None


def _split_events(site: Site) -> Site:
    """Undo ``to_event``, with which ``pyro.contrib.forecast`` makes one event of a whole series."""
    while isinstance(fn := site["fn"], torch.distributions.Independent):
        index = (..., *[None] * fn.reinterpreted_batch_ndims)
        weights = {key: site[key][index] for key in ("mask", "scale") if torch.is_tensor(site[key])}
        site = {**site, "fn": fn.base_dist, **weights}
    return site


def add_factors_to_rows(trace: Any, terms: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add each factor's terms to those of the nearest observed site that has the same rows."""
    merged, order = dict(terms), {name: place for place, name in enumerate(trace.nodes)}
    sites = [trace.nodes[name] for name in terms if name in order]
    for factor in filter(is_factor, sites):
        name, rows = factor["name"], _describe_rows(factor)
        alike = [
            site["name"]
            for site in filter(is_observation, sites)
            if plate_sizes(site) and _describe_rows(site) == rows
            if terms[site["name"]].shape == terms[name].shape
        ]
        if alike:
            nearest = min(alike, key=lambda other: abs(order[other] - order[name]))
            merged[nearest] = merged[nearest] + merged.pop(name)
    return merged


def _describe_rows(site: Site) -> set[tuple[str, int]]:
    return {(f.name, 0 if f.vectorized else f.counter) for f in site["cond_indep_stack"]}


def find_masked_rows(trace: Any, terms: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return, by site, the rows that a mask or a weight of zero removes at every draw."""
    found = {}
    for name, array in terms.items():
        is_masked = np.zeros(array.shape[2:], bool)
        if name in trace.nodes and (rows := _read_mask(trace.nodes[name], is_masked.ndim)).any():
            is_masked = np.broadcast_to(rows, is_masked.shape).copy()
            # A mask may depend on the latents, and a factor may stand in for a masked row.
            is_masked[is_masked] = (
                abs(array[:, :, is_masked]) < tolerances.NEGLIGIBLE_LOG_DENSITY
            ).all((0, 1))
        found[name] = is_masked
    return found


def _read_mask(site: Site, rank: int) -> np.ndarray:
    """Mark the site's rows that have no weight, for broadcasting to ``rank`` dimensions."""
    value, batch = site["value"], site["fn"].batch_shape
    shape = (*batch, 0) if is_factor(site) else full_shape(site)
    batch_rank = len(shape) - len(site["fn"].event_shape)
    masked = find_masked_entries({**site, "value": value.new_empty(()).expand(shape)})
    rows = torch.as_tensor(site["scale"]).cpu() == 0
    if masked is not None:
        rows = rows | masked.reshape(*masked.shape[:batch_rank], -1).all(-1).cpu()
    return rows.numpy()[(..., *[None] * (rank - batch_rank))]
