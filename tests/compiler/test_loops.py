"""A loop that is recorded once equals the unrolled one, with its derivatives."""

import pytest
import torch
from comparing import append_gradient, assert_like_torch

from pyro_hams.compiler import Function, Untraceable
from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.rewriting import clone_graph, make_trace, new_input
from pyro_hams.compiler.loops import run_loop
from pyro_hams.compiler.passes.autodiff import gradient


def step(total, state, row, matrix, data):
    state = (state @ matrix + row * data).tanh()
    return total + state.square().sum(), state


def recur(first, rows, matrix):
    data = torch.linspace(0, 1, len(rows), dtype=rows.dtype)
    return run_loop(step, [first.sum(), first], [rows, matrix[None], data], len(rows))


@pytest.mark.parametrize(("length", "size"), [(1, 3), (2, 1), (7, 3), (5, 40)])
def test_it_equals_the_unrolled_loop(length, size):
    args = torch.randn(3, size), torch.randn(3, length, size), torch.randn(3, size, size) / size
    assert_like_torch(append_gradient(recur), *args)


def test_its_graph_does_not_grow_with_its_length():
    short, long = (
        Function(append_gradient(recur), torch.randn(3), torch.randn(n, 3), torch.eye(3)).size
        for n in (10, 1000)
    )
    assert short.nodes == long.nodes and long.operations > 50 * short.operations


def test_it_can_be_differentiated_twice_in_the_graph():
    def energy(x):
        return recur(x[:2], x[2:10].view(4, 2), x[10:].view(2, 2))[0]

    points, directions = torch.randn(2, 3, 14)
    trace, graph = Function(lambda x: [energy(x)], points[0]).traces[0], Graph(points.device)
    point, direction = (new_input(graph, 14, points.dtype) for _ in range(2))
    (total,) = clone_graph(trace.outputs, graph, {trace.inputs[0].node: point})
    product = gradient([(gradient([(total, total.full(1))], point), direction)], point)
    (found,) = Function(make_trace([point, direction], [product]))(points, directions)
    for row, x, v in zip(found, points, directions, strict=True):
        torch.testing.assert_close(row, torch.autograd.functional.hvp(energy, x, v)[1])


def test_a_body_that_branches_is_refused():
    def function(x):
        return run_loop(lambda z, row: [z + row if row > 0 else z], [x[0]], [x], len(x))

    with pytest.raises(Untraceable, match="reads a value"):
        Function(function, torch.ones(3))
