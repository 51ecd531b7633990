"""Products with the Hessian: from the model's graph, or else by differences of gradients.

A whitened target takes differences too. Its graph is new at each refit, and its second backward
pass would take longer to compile than all its products take to run.
"""

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_hams.compiler import CompilationFailed, Function
from pyro_hams.compiler.ir.graph import Graph, toposort
from pyro_hams.compiler.ir.rewriting import clone_graph, new_input, trace_between
from pyro_hams.compiler.passes.autodiff import gradient
from pyro_hams.mcmc.dynamics.step import Potential

_BATCH_ELEMENTS = 2**22
# In multiplications. Torch runs a batch of products this small in less time than compiling takes.
_SMALL_BATCH = 3e6
# A Python loop. Its second backward pass would take seconds to compile, and as long in torch.
_MOST_NODES = 1000
_PRODUCTS: WeakKeyDictionary[Function, tuple[Function, Function] | None] = WeakKeyDictionary()


def hessian_products(potential: Potential, points: Tensor, directions: Tensor) -> Tensor:
    """The mean over ``points`` of the Hessian times each row of ``directions``.

    Directions should be about one standard deviation long. Results that are not finite are left
    out of the mean. Points may have discrete coordinates, which directions and results lack.
    """
    if points.shape[1] > directions.shape[1]:
        products = hessian_products(potential, points, in_whole(potential, points, directions))
        return potential.layout.continuous_part(products)  # type: ignore[attr-defined]
    total, count = torch.zeros_like(directions), directions.new_zeros(len(directions), 1)
    for some in points.split(max(1, _BATCH_ELEMENTS // directions.numel())):
        found = _exact(potential, some, directions)
        found = _by_differences(potential, some, directions) if found is None else found
        usable = found.sum(-1, keepdim=True).isfinite()
        total += torch.where(usable, found, 0).sum(0)
        count += usable.sum(0)
    return total / count.clamp(min=1)


def in_whole(potential: Any, points: Tensor, directions: Tensor) -> Tensor:
    """The directions, with a zero for each discrete coordinate that ``points`` have."""
    if points.shape[1] == directions.shape[1]:
        return directions
    return potential.layout.with_continuous(torch.zeros_like(points[0]), directions)


def probe_length(dtype: torch.dtype) -> float:
    return 1e-4 if dtype == torch.float64 else 0.05


def _exact(potential: Potential, points: Tensor, directions: Tensor) -> Tensor | None:
    recorded: Function | None = getattr(potential, "whole_graph", None)
    if recorded is None:
        return None
    if recorded not in _PRODUCTS:
        _PRODUCTS[recorded] = _second_backward_pass(recorded)
    if (functions := _PRODUCTS[recorded]) is None:
        return None
    rows = [t.flatten(0, 1) for t in torch.broadcast_tensors(points[:, None], directions)]
    function = functions[recorded.is_native and len(rows[0]) * recorded.size.work > _SMALL_BATCH]
    try:
        return function(*rows)[0].view(len(points), *directions.shape)
    except CompilationFailed:
        function.interpret()
        return _exact(potential, points, directions)


def _second_backward_pass(recorded: Function) -> tuple[Function, Function] | None:
    """In torch, and compiled. A part that calls back into Python need have no second derivative."""
    trace = recorded.traces[0]
    if len(toposort(trace.outputs[1:2])) > _MOST_NODES:
        return None
    (source,), graph = trace.inputs, Graph(trace.inputs[0].node.graph.device)
    point, direction = (new_input(graph, source.size, source.dtype) for _ in range(2))
    (slope,) = clone_graph(trace.outputs[1:2], graph, {source.node: point})
    product = gradient([(slope, direction)], point)
    if any(node.op == "callback" for node in toposort([product])):
        return None
    in_torch, compiled = (Function(trace_between([point, direction], [product])) for _ in range(2))
    in_torch.interpret()
    return in_torch, compiled


def _by_differences(potential: Potential, points: Tensor, directions: Tensor) -> Tensor:
    # Alternate signs, so that the errors of one-sided differences cancel.
    signs = 1 - 2 * (torch.arange(len(points), device=points.device) % 2).to(points)
    lengths = probe_length(points.dtype) * signs[:, None, None]
    moved = points[:, None] + lengths * directions
    return (
        potential(moved.flatten(0, 1))[1].view_as(moved) - potential(points)[1][:, None]
    ) / lengths
