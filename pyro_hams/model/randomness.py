"""Which sites' densities use random numbers, read from the model's graph.

Repeated runs at one point miss noise that is switched off there, as by ``relu(a) * randn()``.
"""

from torch import Tensor

from pyro_hams.compiler import Untraceable, trace_of
from pyro_hams.compiler.analysis.dependence import find_fixed_outputs
from pyro_hams.compiler.context import ACTIVE
from pyro_hams.compiler.ir.graph import Trace, View, toposort
from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.density import Density


def find_random_sites(density: Density, position: Tensor) -> list[str]:
    """Only torch's own generators show in a graph."""
    terms: dict[str, View] = {}

    def record(at: Tensor) -> list[Tensor]:
        from pyro_hams.compiler.tracing.dependency_tracing import (
            outlining,  # It needs a private hook of torch.
        )

        with outlining():
            found = density.log_density_by_site(at)
        # The recorder refuses results that are random, so these are not returned to it.
        terms.update((name, ACTIVE.recorder.memory.read(term)) for name, term in found.items())
        return []

    try:
        trace_of(record, [position])
    except (Untraceable, RuntimeError, TypeError, ValueError) as error:
        # The model has just run here, so the fault lies in recording it.
        raise_if_interruption(error)
    noise = [View(node, (node.size,)) for node in toposort(terms.values()) if node.op == "random"]
    if not noise:
        return []
    # A check of a range reads even the entries that are masked.
    graph = Trace(tuple(noise), tuple(terms.values()), None, "")
    is_fixed = find_fixed_outputs(graph, where_finite=True)
    return sorted(name for name, fixed in zip(terms, is_fixed, strict=True) if not fixed)
