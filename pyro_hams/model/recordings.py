"""Record a density as graphs, each kind at most once.

| Kind | Its outputs | Who reads it |
| --- | --- | --- |
| ``gradient`` | The energy, its gradient, the latent values and the terms | Every step |
| ``energy`` | The energy alone | What needs a graph where ``gradient`` is not in use |
| ``dependencies`` | Each term, and each value that Python reads | ``graph_analysis.py`` |
| ``record_variant`` | The energy of a changed model | ``reparam/surrogate.py`` |

A recording runs the Python model under the tracer, which takes seconds for a model with a long
loop. Nothing here checks a graph against the model: ``target/model_potential.py`` does that.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler import Function, record_trace
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.density import Density, ModelDensity, evaluation_mode
from pyro_hams.model.potential import PythonPotential
from pyro_hams.model.sites import Site, find_masked_entries, iter_scored_sites, log_prob


class DependencyGraphs(NamedTuple):
    """Graphs of one run of the model that differ in their outputs.

    There is one input for each latent, which stands for its value in every use but its own prior.
    The last input is the position.
    """

    observed: Trace  # Its outputs are the log densities of the observations.
    terms: Trace  # Its outputs are all log densities and log Jacobians.
    everything: Trace  # Its outputs are the terms and every value that Python reads.
    # Its outputs are the values that the model's own code reads, and so may branch on. Reads by a
    # distribution's checks are left out, since they never lead to a different graph.
    branches: Trace
    masks: dict[str, Trace]  # Each gives the masked entries of one latent site that has any.


class Recordings:
    """The graphs of one density. Each is recorded at ``position`` when it is first asked for.

    A model that cannot be recorded raises ``Untraceable``.
    """

    def __init__(self, density: Density, position: Tensor) -> None:
        self.density, self.position = density, position

    @cached_property
    def gradient(self) -> Function:
        """``PythonPotential.evaluate_one``, which gains a trace for each branch that it meets."""
        return Function(PythonPotential(self.density).evaluate_one, self.position)

    @cached_property
    def energy(self) -> Trace:
        return self.record_variant(lambda position: self.density(position)[0])

    @cached_property
    def dependencies(self) -> DependencyGraphs:
        assert isinstance(self.density, ModelDensity)
        with evaluation_mode(gradient=False):
            return _record_dependencies(self.density, self.position)

    def try_energy(self) -> Trace | None:
        """Return ``energy``, or None if it cannot be recorded."""
        try:
            return self.energy
        except Exception as error:
            raise_if_interruption(error)
            # The model ran a moment ago, so the fault lies in recording it.
            return None

    def record_variant(self, compute_energy: Callable[[Tensor], Tensor]) -> Trace:
        """Record another energy over the same coordinates. The caller keeps the result."""
        with evaluation_mode(gradient=False):
            return record_trace(lambda position: [compute_energy(position)], [self.position])


def _record_dependencies(density: ModelDensity, position: Tensor) -> DependencyGraphs:
    """Trace the model with a shift of zero added to each latent's value, as an extra input."""
    # The import is deferred because that module needs a private hook of torch.
    from pyro_hams.compiler.tracing.dependency_tracing import trace_dependencies

    names = [latent.name for latent in density.layout.latents]
    parts: list[range] = []  # Each range selects the outputs of one of the graphs.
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

        with trace_dependencies() as reads:
            trace = density.call.trace(LatentHandler(choose_shifted), density.plate_nesting)
            branches = len(reads)
            for site in iter_scored_sites(trace):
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

    zeros = [
        torch.zeros(latent.shape, dtype=latent.dtype, device=position.device)
        for latent in density.layout.latents
    ]
    whole = record_trace(record, [*zeros, position])
    observed, terms, everything, branches = map(whole.select_outputs, parts)
    mask_graphs = {
        name: whole.select_outputs([place]) for place, name in enumerate(masks, len(parts[2]))
    }
    return DependencyGraphs(observed, terms, everything, branches, mask_graphs)
