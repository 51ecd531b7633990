"""Products with the Hessian: from the model's graph, or else by differences of gradients.

A whitened target takes differences too. Its graph is new at each refit, and its second backward
pass would take longer to compile than all its products take to run.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_hams.compiler import CompilationFailed, Function
from pyro_hams.compiler.derivatives import gradient
from pyro_hams.compiler.graph import Graph, needed_by
from pyro_hams.compiler.rewriting import new_input, rebuilt, trace_between
from pyro_hams.dynamics.step import Potential

_BATCH_ELEMENTS = 2**22
# Up to these sizes a run takes few products, and torch runs them in less time than compiling takes.
_MOST_INTERPRETED_WORK, _MOST_INTERPRETED_NODES = 1e4, 1500
_PRODUCTS: WeakKeyDictionary[Function, Function | None] = WeakKeyDictionary()


def hessian_products(potential: Potential, points: Tensor, directions: Tensor) -> Tensor:
    """The mean over ``points`` of the Hessian times each row of ``directions``.

    Directions should be about one standard deviation long. Results that are not finite are left
    out of the mean.
    """
    total, count = torch.zeros_like(directions), directions.new_zeros(len(directions), 1)
    for some in points.split(max(1, _BATCH_ELEMENTS // directions.numel())):
        found = _exact(potential, some, directions)
        found = _by_differences(potential, some, directions) if found is None else found
        usable = found.sum(-1, keepdim=True).isfinite()
        total += torch.where(usable, found, 0).sum(0)
        count += usable.sum(0)
    return total / count.clamp(min=1)


def probe_length(dtype: torch.dtype) -> float:
    return 1e-4 if dtype == torch.float64 else 0.05


def _exact(potential: Potential, points: Tensor, directions: Tensor) -> Tensor | None:
    recorded: Function | None = getattr(potential, "whole_graph", None)
    if recorded is None:
        return None
    if recorded not in _PRODUCTS:
        _PRODUCTS[recorded] = _second_backward_pass(recorded)
    if (function := _PRODUCTS[recorded]) is None:
        return None
    rows = [t.flatten(0, 1) for t in torch.broadcast_tensors(points[:, None], directions)]
    try:
        return function(*rows)[0].view(len(points), *directions.shape)
    except CompilationFailed:
        function.interpret()
        return _exact(potential, points, directions)


def _second_backward_pass(recorded: Function) -> Function | None:
    """None if a part calls back into Python, where it need have no second derivative."""
    trace = recorded.traces[0]
    (source,), graph = trace.inputs, Graph(trace.inputs[0].node.graph.device)
    point, direction = (new_input(graph, source.size, source.dtype) for _ in range(2))
    (slope,) = rebuilt(trace.outputs[1:2], graph, {source.node: point})
    product = gradient([(slope, direction)], point)
    nodes = needed_by([product])
    if any(node.op == "callback" for node in nodes):
        return None
    function = Function(trace_between([point, direction], [product]))
    is_small = recorded.size.work < _MOST_INTERPRETED_WORK and len(nodes) < _MOST_INTERPRETED_NODES
    if is_small or not recorded.is_native:
        function.interpret()
    return function


def _by_differences(potential: Potential, points: Tensor, directions: Tensor) -> Tensor:
    # Alternate signs, so that the errors of one-sided differences cancel.
    signs = 1 - 2 * (torch.arange(len(points), device=points.device) % 2).to(points)
    lengths = probe_length(points.dtype) * signs[:, None, None]
    moved = points[:, None] + lengths * directions
    return (
        potential(moved.flatten(0, 1))[1].view_as(moved) - potential(points)[1][:, None]
    ) / lengths
