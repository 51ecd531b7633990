"""Find the tensors of a model that depend on its latents, by reachability in its traced graph.

Autograd would miss a dependence through a comparison, and comparing two runs would miss one that
happens to give the same value in both. The graph misses only dependence that passes through Python
values. A model that cannot be traced is reported as having no dependents.
"""

from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor

from pyro_hams.compiler import Untraceable, record_trace
from pyro_hams.compiler.ir.graph import toposort
from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.enumeration.cross_dependence import SubstitutionHandler
from pyro_hams.model.sites import Site, iter_sample_sites


def find_dependents(
    density: ModelDensity,
    run: Any,
    pick: Callable[[Site], Tensor | None],
    sources: Collection[str] | None = None,
) -> set[str]:
    """Return the sites for which ``pick`` gives a tensor that depends on the sites ``sources``.

    By default every latent is a source. ``run`` is Pyro's trace of a run in which the marginalized
    sites have concrete values.
    """
    latents = [*density.layout.shapes, *sorted(density.discrete)]
    picked: dict[str, Tensor] = {}

    def outputs(*inputs: Tensor) -> list[Tensor]:
        # The import is deferred because that module needs a private hook of torch.
        from pyro_hams.compiler.tracing.dependency_tracing import trace_dependencies

        with trace_dependencies():
            rerun = density.call.trace(SubstitutionHandler(dict(zip(latents, inputs, strict=True))))
        picked.clear()
        picked.update(
            (s["name"], t) for s in iter_sample_sites(rerun) if (t := pick(s)) is not None
        )
        return list(picked.values())

    try:
        graph = record_trace(outputs, [run.nodes[name]["value"] for name in latents])
    except (Untraceable, RuntimeError, TypeError, ValueError) as error:
        raise_if_interruption(error)
        # The model has just run at these values, so the fault lies in recording it.
        return set()
    inputs = zip(latents, graph.inputs, strict=True)
    reached = {view.node for name, view in inputs if sources is None or name in sources}
    for node in toposort(graph.outputs):
        if any(arg.node in reached for arg in node.args):
            reached.add(node)
    return {name for name, view in zip(picked, graph.outputs, strict=True) if view.node in reached}
