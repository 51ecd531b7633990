"""What a model's graph shows: latent entries that nothing uses, and staircases."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler import trace_of
from pyro_hams.compiler.analysis.dependence import find_fixed_outputs, steps_taken, used_entries
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.density import ModelDensity, evaluating
from pyro_hams.model.sites import Site, find_masked_entries, log_prob, scored_sites
from pyro_hams.model.transforms.continuous import is_bounded

_STEPS_OF_A_RANGE_CHECK = 2


class _ModelGraphs(NamedTuple):
    """Traces whose first inputs stand for the latents' values, in all uses but their own priors."""

    observed: Trace  # The log densities of the observations
    terms: Trace  # All log densities and Jacobians
    everything: Trace  # Those, and all that Python reads
    branches: Trace  # What the model itself reads. A density's own checks choose no other graph.
    masks: dict[str, Trace]  # The masked entries of each latent site that has any


def with_structure(density: ModelDensity, position: Tensor) -> ModelDensity:
    """The density with its ``idle`` entries and its ``staircase`` sites."""
    with evaluating(gradient=False):
        trace = density.run(position)[0]
        try:
            graph = _record_graphs(density, position, trace)
            idle, staircase = (
                dict(_find_unused_entries(density, trace, graph)),
                _find_piecewise_constant_sites(density, graph),
            )
        except Exception as error:
            raise_if_interruption(error)
            # The model ran a moment ago, so the fault lies in following it. To count every entry
            # as used leaves the posterior as it was written.
            idle, staircase = dict(_find_unused_entries(density, trace, None)), ()
    return replace(density, idle=idle, staircase=staircase)


def _record_graphs(density: ModelDensity, position: Tensor, example: Any) -> _ModelGraphs:
    """Record the model with a shift of zero added to each latent's value, as an input."""
    from pyro_hams.compiler.tracing.dependency_tracing import (
        outlining,  # It needs a private hook of torch.
    )

    names = [latent.name for latent in density.layout.latents]
    parts: list[range] = []  # The outputs of each of the graph's traces
    masks: dict[str, Tensor] = {}

    def record(*inputs: Tensor) -> list[Tensor]:
        shifts = dict(zip(names, inputs, strict=False))
        free = density.layout.split_position(inputs[-1].requires_grad_())
        unshifted, terms, observed = {}, list[Tensor](), list[Tensor]()

        def choose_shifted(site: Site) -> Tensor:
            name, bijection = site["name"], density.call.bijection(site)
            unshifted[name] = bijection(free[name])
            terms.append(bijection.log_abs_det_jacobian(free[name], unshifted[name]))
            return unshifted[name] + shifts[name]

        with outlining() as reads:
            trace = density.call.trace(LatentHandler(choose_shifted), density.plate_nesting)
            branches = len(reads)
            for site in scored_sites(trace):
                value = unshifted.get(site["name"], site["value"])
                group = observed if site["is_observed"] else terms
                group.append(log_prob({**site, "value": value}))
            found = ((name, find_masked_entries(trace.nodes[name])) for name in names)
            masks.update((name, masked) for name, masked in found if masked is not None)
        results = [*observed, *terms, *reads]
        scored = len(observed) + len(terms)
        parts[:] = range(len(observed)), range(scored), range(len(results))
        parts.append(range(scored, scored + branches))
        return [*results, *masks.values()]

    zeros = [torch.zeros_like(example.nodes[name]["value"]) for name in names]
    whole = trace_of(record, [*zeros, position])
    observed, terms, everything, branches = map(whole.only, parts)
    mask_graphs = {name: whole.only([place]) for place, name in enumerate(masks, len(parts[2]))}
    return _ModelGraphs(observed, terms, everything, branches, mask_graphs)


def _find_unused_entries(
    density: ModelDensity, trace: Any, graph: _ModelGraphs | None
) -> Iterator[tuple[str, Tensor]]:
    """Masked entries that nothing uses, as padding leaves. Bounded ones are proper as they are."""
    # Version 1 did not look for masks inside to_event, nor at bounds.
    is_first_version = density.call.conventions.pyro_coordinates
    used = None
    for index, latent in enumerate(density.layout.latents):
        site = trace.nodes[latent.name]
        masked = find_masked_entries(site, inside_events=not is_first_version)
        if masked is None or (is_bounded(site["fn"]) and not is_first_version):
            continue
        unused = _find_observed_entries(latent.name, trace, masked.dim())
        # Where Python reads a latent, another branch may use what this one does not.
        if graph and not any(entries.any() for entries in used_entries(graph.branches)[:-1]):
            used = used or used_entries(graph.everything)
            unreached = ~torch.from_numpy(used[index]).reshape(*masked.shape, -1).any(-1)
            unused = unreached.to(masked.device) | unused
        if graph and (masked & unused).any():
            # An entry that a latent may unmask has a prior then, and must not get a second one.
            is_fixed = torch.from_numpy(find_fixed_outputs(graph.masks[latent.name]))
            masked = masked & is_fixed.reshape(*masked.shape, -1).all(-1).to(masked.device)
        if (masked & unused).any():
            yield latent.name, masked & unused


def _find_observed_entries(name: str, trace: Any, dims: int) -> Tensor | bool:
    """``obs_mask`` makes a latent twin of a site, and drops its entries where there are data."""
    observed_site = trace.nodes.get(name.removesuffix("_unobserved") + "_observed")
    if (
        observed_site is None
        or not name.endswith("_unobserved")
        or not torch.is_tensor(observed_site["mask"])
    ):
        return False
    return observed_site["mask"][(..., *[None] * (dims - len(observed_site["fn"].batch_shape)))]


def _find_piecewise_constant_sites(density: ModelDensity, graph: _ModelGraphs) -> tuple[str, ...]:
    """Sites with an entry that acts in steps alone: on the observations, or on anything.

    The answer brings a warning and shapes the mass matrix, and has no bearing on the density.
    """
    names: set[str] = set()
    for stepped, smooth in ((graph.observed, graph.observed), (graph.everything, graph.terms)):
        is_smooth = used_entries(smooth, smoothly=True)[:-1]
        if all(entries.all() for entries in is_smooth):
            break
        sites = zip(density.layout.latents, steps_taken(stepped), is_smooth, strict=False)
        for latent, steps, has_gradient in sites:
            if not latent.is_discrete and (steps[~has_gradient] > _STEPS_OF_A_RANGE_CHECK).any():
                names.add(latent.name)
    return tuple(sorted(names))
