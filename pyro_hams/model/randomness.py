"""Find the sites whose densities use random numbers, from the model's traced graph.

Repeated runs at one point miss noise that is multiplied by zero there, as in ``relu(a) * randn()``.
The graph shows such noise wherever it is recorded.
"""

from torch import Tensor

from pyro_hams.compiler import Untraceable, record_trace
from pyro_hams.compiler.analysis.dependence import find_fixed_outputs
from pyro_hams.compiler.context import ACTIVE
from pyro_hams.compiler.ir.graph import Trace, View, toposort
from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.density import Density


def find_random_sites(density: Density, position: Tensor) -> list[str]:
    """Return the sites whose log densities depend on a random number.

    Only torch's own generators appear in a graph, so noise from NumPy or Python is not found.
    """
    terms: dict[str, View] = {}

    def record(at: Tensor) -> list[Tensor]:
        # The import is deferred because that module needs a private hook of torch.
        from pyro_hams.compiler.tracing.dependency_tracing import trace_dependencies

        with trace_dependencies():
            found = density.log_density_by_site(at)
        # The recorder refuses random outputs, so the terms are read from its memory instead.
        terms.update((name, ACTIVE.recorder.memory.read(term)) for name, term in found.items())
        return []

    try:
        record_trace(record, [position])
    except (Untraceable, RuntimeError, TypeError, ValueError) as error:
        # The model has just run here, so the fault lies in recording it.
        raise_if_interruption(error)
    noise = [View(node, (node.size,)) for node in toposort(terms.values()) if node.op == "random"]
    if not noise:
        return []
    # A range check reads even the masked entries, but it can only make a term infinite. So a term
    # counts as random only if the noise changes it where it is finite.
    graph = Trace(tuple(noise), tuple(terms.values()), None, "")
    is_fixed = find_fixed_outputs(graph, where_finite=True)
    return sorted(name for name, fixed in zip(terms, is_fixed, strict=True) if not fixed)
