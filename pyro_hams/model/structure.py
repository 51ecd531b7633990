"""What a model's graph shows: latent entries that nothing uses, and staircases."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.model.call import LatentHandler
from pyro_hams.model.charts import is_bounded
from pyro_hams.model.density import ModelDensity, evaluating
from pyro_hams.model.dependence import Tape
from pyro_hams.model.sites import Site, log_prob, masked_entries, scored_sites

_STEPS_OF_A_RANGE_CHECK = 2


class _Graph(NamedTuple):
    """A latent's own prior is no use of it, and does not descend from its seed."""

    tape: Tape
    trace: Any
    observed: list[Tensor]
    everything: list[Tensor]
    has_steps: bool


def with_structure(density: ModelDensity, position: Tensor) -> ModelDensity:
    """The density with its ``idle`` entries and its ``staircase`` sites, from one run."""
    with evaluating(gradient=False):
        try:
            graph = _graph(density, position)
            idle, staircase = dict(_idle(density, graph.trace, graph)), _staircase(graph)
        except Exception:
            # The model ran a moment ago, so the fault lies in following it. To count every entry
            # as used leaves the posterior as it was written.
            idle, staircase = dict(_idle(density, density.run(position)[0], None)), ()
    return replace(density, idle=idle, staircase=staircase)


def _graph(density: ModelDensity, position: Tensor) -> _Graph:
    tape, free = Tape(), density.layout.split_position(position.clone().requires_grad_())
    unseeded, jacobians = {}, []

    def seeded(site: Site) -> Tensor:
        name, bijection = site["name"], density.call.bijection(site)
        unseeded[name] = bijection(free[name])
        jacobians.append(bijection.log_abs_det_jacobian(free[name], unseeded[name]))
        return tape.seed(name, unseeded[name])

    with tape.recording():
        trace = density.call.trace(LatentHandler(seeded), density.plate_nesting)
        has_steps, is_read = tape.has_steps(), tape.is_read
        terms = [
            (site, log_prob({**site, "value": unseeded.get(site["name"], site["value"])}))
            for site in scored_sites(trace)
        ]
    tape.is_read = is_read  # A density's own checks choose no other graph.
    observed = [term for site, term in terms if site["is_observed"]]
    return _Graph(tape, trace, observed, [term for _, term in terms] + jacobians, has_steps)


def _idle(density: ModelDensity, trace: Any, graph: _Graph | None) -> Iterator[tuple[str, Tensor]]:
    """Masked entries that nothing uses, as padding leaves. Bounded ones are proper as they are."""
    # Version 1 did not look for masks inside to_event, nor at bounds.
    is_first_version = density.call.conventions.pyro_coordinates
    reach = None
    for latent in density.layout.latents:
        site = trace.nodes[latent.name]
        masked = masked_entries(site, inside_events=not is_first_version)
        if masked is None or (is_bounded(site["fn"]) and not is_first_version):
            continue
        unused = _replaced_by_observations(latent.name, trace, masked.dim())
        # Where Python reads a latent, another branch may use what this one does not.
        if graph and not graph.tape.is_read:
            reach = reach or graph.tape.reach(graph.everything, "all", reads=True)
            unreached = (reach[latent.name] == 0).reshape(*masked.shape, -1).all(-1)
            unused = unreached.to(masked.device) | unused
        if (masked & unused).any():
            yield latent.name, masked & unused


def _replaced_by_observations(name: str, trace: Any, dims: int) -> Tensor | bool:
    """``obs_mask`` makes a latent twin of a site, and drops its entries where there are data."""
    twin = trace.nodes.get(name.removesuffix("_unobserved") + "_observed")
    if twin is None or not name.endswith("_unobserved") or not torch.is_tensor(twin["mask"]):
        return False
    return twin["mask"][(..., *[None] * (dims - len(twin["fn"].batch_shape)))]


def _staircase(graph: _Graph) -> tuple[str, ...]:
    """Sites with an entry that acts in steps alone: on the observations, or on anything."""
    names: set[str] = set()
    for results, reads in ((graph.observed, False), (graph.everything, True)):
        if not graph.has_steps:
            break
        smooth = graph.tape.reach(results, "smooth", reads)
        if all(reach.all() for reach in smooth.values()):
            break
        for name, steps in graph.tape.reach(results, "stepped", reads).items():
            if ((steps > _STEPS_OF_A_RANGE_CHECK) & (smooth[name] == 0)).any():
                names.add(name)
    return tuple(sorted(names))
