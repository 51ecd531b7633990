"""The graph's own reverse-mode differentiation, applied once and twice, agrees with torch's."""

import pytest
import torch
from torch import linalg

from pyro_hams.compiler import Function, compile_trace, record_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.ir.graph import Graph, toposort
from pyro_hams.compiler.ir.rewriting import clone_graph, make_trace, new_input
from pyro_hams.compiler.ir.values import POINTWISE
from pyro_hams.compiler.passes.autodiff import gradient
from pyro_hams.compiler.passes.expose_affine import replace_linear_callback

SIZE = 72  # This fills two matrices, each too large for its solves to be unrolled.
INDEX = torch.tensor([3, 0, 3, 7, 1, 3])
UNARY = (
    "neg abs sqrt floor ceil trunc round exp expm1 log log1p tanh sin cos digamma tan asin acos "
    "atan sinh cosh asinh atanh log2 log10 exp2 erf erfc lgamma erfinv erfcx ndtri log_ndtr i0 i0e "
    "i1 i1e"
)
BINARY = "add sub mul div maximum minimum copysign fmod pow atan2 hypot"


def split_matrices(x):
    a, b = x.view(2, 6, 6)
    return a + 3 * torch.eye(6), b


def tile_matrix(x, rows, columns):
    return x.repeat(rows * columns // SIZE + 1)[: rows * columns].view(rows, columns)


def write_in_place(x, write):
    result = x.sin()
    write(result, x)
    return result


def make_solve(upper, unit):
    return lambda x: linalg.solve_triangular(*split_matrices(x), upper=upper, unitriangular=unit)


def positive_definite(x):
    a = split_matrices(x)[0]
    return a @ a.T


def orthogonal_and_triangular(x):
    return torch.cat(linalg.qr(split_matrices(x)[0])).square()


CASES = {
    **{op: POINTWISE[op] for op in UNARY.split()},
    **{op: lambda x, op=op: POINTWISE[op](x[:6, None], x[6:10]) for op in BINARY.split()},
    "acosh": lambda x: (x + 1).acosh(),
    "abs of both signs": lambda x: (x - 0.5).abs(),
    "gammainc": lambda x: torch.special.gammainc(torch.tensor(2.5), x),
    "gammaincc": lambda x: torch.special.gammaincc(torch.tensor(2.5), x),
    "power of zero": lambda x: (x * (torch.arange(SIZE) % 2)) ** 3.5,
    "where": lambda x: torch.where(x > 0.5, x.exp(), x.flip(0)),
    "tied maximum": lambda x: torch.maximum(x, x.clone()),
    "sum": lambda x: x.view(3, 4, 6).permute(2, 0, 1).sum(1),
    "prod": lambda x: x.view(18, 4).prod(1),
    "prod with a mask": lambda x: (x * (torch.arange(SIZE) % 7 > 0)).view(18, 4).prod(1),
    "prod of repeats": lambda x: x[:3].expand(2, 3).prod(),
    "amax": lambda x: x.view(8, 9).amax(0),
    "tied amin": lambda x: x[INDEX].amin(),
    "logsumexp": lambda x: x.view(8, 9).logsumexp(1),
    "broadcast": lambda x: x[:4, None].expand(4, 5),
    "backward view": lambda x: x.view(8, 9).flip(0, 1)[::2, 1:].T,
    "overlapping view": lambda x: x.unfold(0, 5, 2),
    "overlapping and backward": lambda x: x.flip(0).unfold(0, 4, 1).flip(1),
    "diagonal": lambda x: x.view(8, 9).diagonal(1),
    "gather": lambda x: x.view(8, 9)[INDEX],
    "gather backward": lambda x: x.view(8, 9).flip(0, 1)[INDEX],
    "gather by value": lambda x: x[(x[:6] * 9).long()],
    "cat": lambda x: torch.cat([x[5:], x[:9].exp()]),
    "set": lambda x: write_in_place(x, lambda y, x: y[2:20:3].copy_(x[:6])),
    "set from itself": lambda x: write_in_place(x, lambda y, _: y[:6].copy_(2 * y[3:9])),
    "set to one entry": lambda x: write_in_place(x, lambda y, x: y[:6].copy_(x[9])),
    "set by index": lambda x: x.index_put((torch.tensor([4, 1, 9]),), x[:3].exp()),
    "set twice by index": lambda x: x.index_put((INDEX,), x[9].exp().expand(6)),
    "add by index": lambda x: x.index_add(0, INDEX, x[:6].exp()),
    "cumsum": lambda x: x.view(8, 9).cumsum(0),
    "cumprod": lambda x: x.view(8, 9).cumprod(1),
    "cumprod with a mask": lambda x: (x * (torch.arange(SIZE) % 7 > 0)).view(18, 4).cumprod(1),
    "small product": lambda x: torch.mm(*split_matrices(x)),
    "product": lambda x: tile_matrix(x, 20, 15) @ tile_matrix(x.flip(0), 11, 15).T / 10,
    "batch of products": lambda x: (
        tile_matrix(x, 40, 15).view(2, 20, 15) @ tile_matrix(x, 15, 11) / 10
    ),
    "product with a vector": lambda x: tile_matrix(x, 300, 250) @ tile_matrix(x, 1, 250)[0] / 100,
    **{f"solve {u} {n}": make_solve(u, n) for u in (False, True) for n in (False, True)},
    "small solve": lambda x: linalg.solve_triangular(
        *(m[:3, :3] for m in split_matrices(x)), upper=True
    ),
    "cholesky": lambda x: linalg.cholesky(positive_definite(x)),
    "inverse": lambda x: linalg.inv(split_matrices(x)[0]),
    "general solve": lambda x: linalg.solve(*split_matrices(x)),
    "log det": lambda x: linalg.slogdet(split_matrices(x)[0].flip(0))[1],
    "large cholesky": lambda x: linalg.cholesky(
        (tile_matrix(x, 30, 30) + tile_matrix(x, 30, 30).T) / 60 + 2 * torch.eye(30)
    ),
    "cholesky_inverse": lambda x: torch.cholesky_inverse(split_matrices(x)[0].tril()),
    "logcumsumexp": lambda x: (5 * x).view(8, 9).logcumsumexp(1).sin(),
    "sort": lambda x: x.view(8, 9).sort(0).values,
    "cummax": lambda x: x.view(8, 9).cummax(1).values,
    "eigvalsh": lambda x: linalg.eigvalsh(positive_definite(x)).log(),
    "eigh": lambda x: linalg.eigh(positive_definite(x))[1].square(),
    "matrix_exp": lambda x: linalg.matrix_exp(split_matrices(x)[1] - 0.5),
    "convolution": lambda x: torch.conv1d(x.view(2, 36), x[:12].view(2, 2, 3), stride=2),
    "sparse": lambda x: torch.eye(9).roll(1, 0).to_sparse() @ x.view(9, 8).exp(),
    "callback": lambda x: linalg.svdvals(split_matrices(x)[1]),
    "callback with two results": orthogonal_and_triangular,
}


def make_energy(function):
    """Return a scalar function of the results that has non-zero first and second derivatives."""

    def energy(x):
        y = function(x).flatten()
        return [((y + y.square() / 3) * torch.linspace(1, 2, len(y))).sum()]

    return energy


def differentiate_twice(function, example):
    """Return a trace from a point and a direction to the gradient and the Hessian product.

    Also return the set of operations in the function's own graph.
    """
    trace, graph = record_trace(function, [example]), Graph(example.device)
    source, direction = (new_input(graph, SIZE, example.dtype) for _ in range(2))
    (value,) = clone_graph(trace.outputs, graph, {trace.inputs[0].node: source})
    grad = gradient([(value, value.full(1))], source)
    product = gradient([(grad, direction)], source)
    return make_trace([source, direction], [grad, product]), {n.op for n in toposort([value])}


def assert_derivatives(energy, recorded, back_ends=(compile_trace, TorchInterpreter), points=None):
    """Compare the gradient and a Hessian product of ``recorded`` with torch's for ``energy``.

    Return the set of operations in the recorded graph.
    """
    points = 0.1 + 0.8 * torch.rand(2, SIZE) if points is None else points
    directions = torch.randn_like(points)
    trace, operations = differentiate_twice(recorded, points[0])
    expected = []
    for x, v in zip(points.clone(), directions, strict=True):
        (first,) = torch.autograd.grad(energy(x.requires_grad_()), x, create_graph=True)
        second = torch.autograd.grad(first, x, v)[0] if first.requires_grad else 0 * v
        expected.append(torch.stack([first.detach(), second]))
    for back_end in back_ends:
        found = back_end(trace)(points, directions)
        torch.testing.assert_close(torch.stack(found, 1), torch.stack(expected))
    return operations


@pytest.mark.parametrize("name", CASES)
def test_gradients_and_hessian_products(name):
    energy = make_energy(CASES[name])
    assert ("callback" in assert_derivatives(energy, energy)) == name.startswith("callback")


PRODUCTS = {
    "prod": lambda x: x.view(12, 6).prod(1),
    "prod along a middle dimension": lambda x: x.view(3, 4, 6).prod(1),
    "prod of everything": lambda x: 2 * x.view(8, 9)[:2, :3].prod(),
    "cumprod": lambda x: x.view(12, 6).cumprod(1),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_factor_of_zero_has_a_derivative(name):
    points = 0.5 + torch.rand(3, SIZE)
    points[0, [1, 6, 17]] = points[1, [0, 2, 6, 8, 9]] = points[2, ::5] = 0
    energy = make_energy(PRODUCTS[name])
    assert_derivatives(energy, energy, points=points)


@pytest.mark.parametrize("name", ["tanh", "cholesky", "add by index"])
def test_through_a_call_of_another_function(name):
    inner = Function(lambda x: [CASES[name](x), x.exp()], torch.rand(SIZE))
    called = make_energy(lambda x: inner(x.sqrt()[None])[0])
    assert "call" in assert_derivatives(make_energy(lambda x: CASES[name](x.sqrt())), called)


def branch(x):
    """Each branch is NaN where the other is taken."""
    return (x[0] - 0.5).sqrt() * x.exp() if x[0] > 0.5 else (0.5 - x[0]).log() * x.sin()


def make_points_on_both_branches():
    points = torch.rand(2, SIZE)
    points[:, 0] = torch.tensor([0.8, 0.2])
    return points


def test_a_call_is_differentiated_along_the_branch_that_each_row_takes():
    points = make_points_on_both_branches()
    inner = Function(lambda x: [branch(x)], points[0])
    inner(points)
    assert_derivatives(make_energy(branch), make_energy(lambda x: inner(x[None])[0]), points=points)


def test_a_call_has_no_derivative_on_a_branch_that_was_not_traced():
    points = make_points_on_both_branches()
    inner = Function(lambda x: [x.exp() if x.flatten()[0] > 0.5 else x.sin()], points[0])
    trace, _ = differentiate_twice(make_energy(lambda x: inner(x[None])[0]), points[0])
    for derivative in TorchInterpreter(trace)(points, torch.randn_like(points)):
        assert derivative[0].isfinite().all() and derivative[1].isnan().all()


def trace_callback(function):
    trace = record_trace(lambda x: [function(x)], [torch.rand(SIZE)])
    (node,) = (node for node in toposort(trace.outputs) if node.op == "callback")
    return trace, node


def test_a_sparse_product_is_read_from_its_callback():
    matrix = torch.randn(30, SIZE) * (torch.rand(30, SIZE) < 0.1)
    trace, node = trace_callback(lambda x: torch.sparse.mm(matrix.to_sparse_bsr(1), x[:, None]))
    plain, points = replace_linear_callback(node), torch.randn(3, SIZE)
    assert all(node.op != "callback" for node in toposort([plain]))
    (found,) = TorchInterpreter(make_trace(trace.inputs, [plain]))(points)
    torch.testing.assert_close(found, points @ matrix.T)


@pytest.mark.parametrize("function", [linalg.svdvals, lambda a: torch.polygamma(3, a)])
def test_a_nonlinear_callback_is_not_taken_for_a_product(function):
    assert replace_linear_callback(trace_callback(lambda x: function(x[:36].view(6, 6)))[1]) is None
