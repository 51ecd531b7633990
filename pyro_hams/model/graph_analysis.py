"""Analyze a model's traced graph for unused latent entries and piecewise constant sites.

An entry that is masked out of its prior, and that nothing else uses, has a flat density that the
sampler must replace. A site that acts only through comparisons or rounding has no gradient to
follow. Neither can be told from the gradient at one point, which may be zero by chance, so both are
found by dependence analysis on the graph.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.analysis.dependence import (
    count_jumps,
    find_fixed_outputs,
    find_used_entries,
)
from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.density import ModelDensity, evaluation_mode
from pyro_hams.model.recordings import DependencyGraphs, Recordings
from pyro_hams.model.sites import find_masked_entries
from pyro_hams.model.transforms.continuous import is_bounded

# A lower and an upper bound make two jumps, which do not count as a piecewise constant effect.
_STEPS_OF_A_RANGE_CHECK = 2


def analyze_structure(density: ModelDensity, position: Tensor) -> ModelDensity:
    """Return the density with its unused entries and its piecewise constant sites filled in."""
    with evaluation_mode(gradient=False):
        trace = density.run(position)[0]
        try:
            graph = Recordings(density, position).dependencies
            unused_entries, piecewise_constant = (
                dict(_find_unused_entries(density, trace, graph)),
                _find_piecewise_constant_sites(density, graph),
            )
        except Exception as error:
            raise_if_interruption(error)
            # The model has just run, so the fault lies in tracing it. The safe fallback is to count
            # every entry as used, which leaves the posterior as it was written.
            unused_entries, piecewise_constant = (
                dict(_find_unused_entries(density, trace, None)),
                (),
            )
    return replace(density, unused_entries=unused_entries, piecewise_constant=piecewise_constant)


def _find_unused_entries(
    density: ModelDensity, trace: Any, graph: DependencyGraphs | None
) -> Iterator[tuple[str, Tensor]]:
    """Yield each site's masked entries that nothing uses, such as the padding of ragged data.

    A site with a bounded support is skipped, because a flat density on it is already proper.
    """
    # Runs from version 1 checkpoints ignore masks inside to_event, and do not skip bounded sites.
    is_first_version = not density.call.conventions.custom_transforms
    used = None
    for index, latent in enumerate(density.layout.latents):
        site = trace.nodes[latent.name]
        masked = find_masked_entries(site, inside_events=not is_first_version)
        if masked is None or (is_bounded(site["fn"]) and not is_first_version):
            continue
        unused = _find_observed_entries(latent.name, trace, masked.dim())
        # If Python reads a latent, a branch that was not traced may use any entry.
        if graph and not any(entries.any() for entries in find_used_entries(graph.branches)[:-1]):
            used = used or find_used_entries(graph.everything)
            unreached = ~torch.from_numpy(used[index]).reshape(*masked.shape, -1).any(-1)
            unused = unreached.to(masked.device) | unused
        if graph and (masked & unused).any():
            # If a latent can unmask an entry, the entry then has a prior and must not get a second.
            is_fixed = torch.from_numpy(find_fixed_outputs(graph.masks[latent.name]))
            masked = masked & is_fixed.reshape(*masked.shape, -1).all(-1).to(masked.device)
        if (masked & unused).any():
            yield latent.name, masked & unused


def _find_observed_entries(name: str, trace: Any, dims: int) -> Tensor | bool:
    """Return the entries of an imputed site that observations replace.

    ``obs_mask`` splits a site into an observed and a latent one, and discards the latent one's
    entries wherever there are data.
    """
    observed_site = trace.nodes.get(name.removesuffix("_unobserved") + "_observed")
    if (
        observed_site is None
        or not name.endswith("_unobserved")
        or not torch.is_tensor(observed_site["mask"])
    ):
        return False
    return observed_site["mask"][(..., *[None] * (dims - len(observed_site["fn"].batch_shape)))]


def _find_piecewise_constant_sites(
    density: ModelDensity, graph: DependencyGraphs
) -> tuple[str, ...]:
    """Return the sites with an entry whose effect is piecewise constant.

    That may be its effect on the observations, or its effect on anything in the model. The result
    triggers a warning and affects the mass matrix, but never changes the density.
    """
    names: set[str] = set()
    for stepped, smooth in ((graph.observed, graph.observed), (graph.everything, graph.terms)):
        is_smooth = find_used_entries(smooth, differentiably=True)[:-1]
        if all(entries.all() for entries in is_smooth):
            break
        sites = zip(density.layout.latents, count_jumps(stepped), is_smooth, strict=False)
        for latent, steps, has_gradient in sites:
            if not latent.is_discrete and (steps[~has_gradient] > _STEPS_OF_A_RANGE_CHECK).any():
                names.add(latent.name)
    return tuple(sorted(names))
