"""Hessian-vector products, by differentiating the model's graph twice or by finite differences.

``multiply_hessian`` is the entry point, and ``hessian_products`` averages its results over points.

Finite differences of the gradient serve wherever there is no whole graph, or it is too large or
calls back into Python. A reparameterized target uses them too. Its graph is new at each refit, and
a second backward pass would take longer to compile than all its products take to run.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler import Function
from pyro_hams.compiler.function import ELEMENTS_PER_BATCH
from pyro_hams.compiler.ir.graph import Graph, toposort
from pyro_hams.compiler.ir.rewriting import clone_graph, make_trace, new_input
from pyro_hams.compiler.passes.autodiff import gradient
from pyro_hams.target.target import Target

# This caches the result of ``_build_product_functions`` for each recorded model.
_PRODUCTS: WeakKeyDictionary[Function, tuple[Function, Function] | None] = WeakKeyDictionary()


def multiply_hessian(potential: Target, points: Tensor, directions: Tensor) -> Tensor:
    """Return the Hessian at each point times its direction. The leading dimensions broadcast.

    ``points`` has at least two dimensions, and directions should be about one standard deviation
    long. The points may have discrete coordinates, which the directions and results lack.
    """
    padded = pad_discrete(potential, points, directions)
    products = _multiply_by_autodiff(potential, points, padded)
    if products is None:
        products = _multiply_by_differences(potential, points, padded)
    return products if padded is directions else potential.layout.continuous_part(products)


def hessian_products(potential: Target, points: Tensor, directions: Tensor) -> Tensor:
    """Return the Hessian times each row of ``directions``, averaged over ``points``.

    Products that are not finite are left out of the mean.
    """
    total, count = torch.zeros_like(directions), directions.new_zeros(len(directions), 1)
    # The directions change sign from point to point, so that the leading errors of one-sided
    # differences cancel in the mean.
    signs = 1 - 2 * (torch.arange(len(points), device=points.device) % 2).to(points)
    size = max(1, ELEMENTS_PER_BATCH // (len(directions) * points.shape[1]))
    for batch, sign in zip(points.split(size), signs[:, None, None].split(size), strict=True):
        per_point = sign * multiply_hessian(potential, batch[:, None], sign * directions)
        usable = per_point.sum(-1, keepdim=True).isfinite()
        total += torch.where(usable, per_point, 0).sum(0)
        count += usable.sum(0)
    return total / count.clamp(min=1)


def pad_discrete(potential: Target, points: Tensor, directions: Tensor) -> Tensor:
    """Return the directions with a zero for each discrete coordinate that ``points`` have."""
    if points.shape[-1] == directions.shape[-1]:
        return directions
    return potential.layout.replace_continuous(points.new_zeros(points.shape[-1]), directions)


def probe_length(dtype: torch.dtype) -> float:
    """Return the step of a finite difference, in standard deviations.

    It is longer than the usual square root of epsilon, because the gradient is a long sum whose
    rounding error is many times epsilon.
    """
    return 1e-4 if dtype == torch.float64 else 0.05


def _multiply_by_autodiff(potential: Target, points: Tensor, directions: Tensor) -> Tensor | None:
    """Return the products at each point by automatic differentiation, or None if unavailable."""
    if (recorded := potential.whole_graph) is None:
        return None
    if recorded not in _PRODUCTS:
        _PRODUCTS[recorded] = _build_product_functions(recorded)
    if (functions := _PRODUCTS[recorded]) is None:
        return None
    points, directions = torch.broadcast_tensors(points, directions)
    rows = points.flatten(0, -2), directions.flatten(0, -2)
    function = functions[
        recorded.is_native
        and len(rows[0]) * recorded.size.work > thresholds.MAX_INTERPRETED_HESSIAN_WORK
    ]
    return function(*rows)[0].view(directions.shape)


def _build_product_functions(recorded: Function) -> tuple[Function, Function] | None:
    """Return the Hessian-vector product as two functions: one run by torch, and one compiled.

    Return None if the graph is too large, or if the product calls back into Python, where a second
    derivative need not exist.
    """
    trace = recorded.traces[0]
    if recorded.size.operations > thresholds.UNROLLED_LOOP_NODES:
        return None
    (source,), graph = trace.inputs, Graph(trace.inputs[0].node.graph.device)
    point, direction = (new_input(graph, source.size, source.dtype) for _ in range(2))
    (energy_gradient,) = clone_graph(trace.outputs[1:2], graph, {source.node: point})
    product = gradient([(energy_gradient, direction)], point)
    if any(node.op == "callback" for node in toposort([product])):
        return None
    in_torch, compiled = (Function(make_trace([point, direction], [product])) for _ in range(2))
    in_torch.interpret()
    return in_torch, compiled


def _multiply_by_differences(potential: Target, points: Tensor, directions: Tensor) -> Tensor:
    """Return the products at each point by one-sided differences of the gradient."""
    length = probe_length(points.dtype)
    ahead, here = (
        potential(each.flatten(0, -2))[1].view(each.shape)
        for each in (points + length * directions, points)
    )
    return (ahead - here) / length
