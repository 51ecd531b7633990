"""A sparsity pattern from the graph has every non-zero derivative, and for most models no more."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from compiler.comparing import as_tuple
from compiler.test_random_graphs import SIZES, random_program
from densities import prepare_target
from torch import linalg

from pyro_hams.compiler import record_trace
from pyro_hams.compiler.analysis import dependence
from pyro_hams.compiler.analysis.dependence import find_jacobian_pattern
from pyro_hams.model.density import evaluation_mode


def find_padded_pattern(function, x):
    """Return the Jacobian's pattern, with as many unused inputs added so that it is never dense."""
    pattern = find_jacobian_pattern(record_trace(lambda x, _: as_tuple(function)(x), [x, x]))
    assert not pattern[:, x.numel() :].nnz
    return pattern[:, : x.numel()].toarray()


def find_non_zeros(function, x, points=1):
    """Return where autograd's Jacobian is non-zero, at ``x`` or at ``points - 1`` random points."""

    def flat(x):
        return torch.cat([result.flatten() for result in as_tuple(function)(x)])

    nearby = [x, *(torch.randn_like(x) for _ in range(points - 1))]
    found = [torch.autograd.functional.jacobian(flat, at, vectorize=True) for at in nearby]
    return (torch.stack(found) != 0).any(0).flatten(1).numpy()


MASK, INDEX = torch.arange(24).view(4, 6) % 3 == 0, torch.tensor([3, 0, 3, 1])
BAND = torch.ones(600, 600, dtype=torch.float64).tril(1).triu(-1)


def write_in_place(x):
    y = x.clone()
    y[1:3, ::2] = x[:2, :3].exp()
    kept = y.exp()
    y[0] += y[3]
    y[INDEX[:2], INDEX[2:]] = x[2, :2]
    y.diagonal().zero_()
    return y, kept


def make_blocks(x):
    square = x.view(4, 6, 1) * x.view(4, 1, 6)
    return square + 30 * torch.eye(6)


EXACT = {
    "views": lambda x: x.T.flip(0)[1::2] * x[0, :4],
    "constant zeros": lambda x: x * MASK * x.roll(1, 1) / x.roll(1, 0),
    "zeros that are moved": lambda x: torch.diag_embed(x[0]) @ x.T,
    "constant condition": lambda x: torch.where(MASK, x, x.flip(1)),
    "varying condition": lambda x: torch.where(x.flip(0) > 0, x, x.flip(1)),
    "steps": lambda x: x + x.flip(0).floor() + x.flip(1).long() + x.roll(1).sign(),
    "gather": lambda x: x[INDEX] * x[:, INDEX[:1]],
    "scatter": lambda x: x.flip(0).index_add(0, INDEX, x),
    "writes": write_in_place,
    "along rows": lambda x: (x.softmax(1), x.prod(0)),
    "cumsum": lambda x: x.cumsum(1),
    "banded product": lambda x: BAND @ x.flatten().repeat(25),
    "product of matrices": lambda x: x.repeat(5, 4) @ BAND[:24, :20],
    "product of unknowns": lambda x: x.repeat(5, 4) @ x.repeat(5, 4).T,
    "batch of solves": lambda x: linalg.solve(make_blocks(x), x),
    "right-hand sides": lambda x: linalg.solve(torch.eye(6) + 1, x.T),
    "batch of factors": lambda x: linalg.cholesky(make_blocks(x)).sum((1, 2)),
}
CONSERVATIVE = {
    "varying index": lambda x: x.gather(1, x.argmax(1, keepdim=True)),
    "varying place": lambda x: x.scatter_add(1, (x > 0).long(), x.flip(0)),
    "no rule": lambda x: x.renorm(2, 0, 0.1),
    "sort": lambda x: x.sort(1).values,
    "matrix_exp": lambda x: x[:2, :2].matrix_exp(),
    "complex": lambda x: torch.fft.irfft(torch.fft.rfft(x) ** 2),
    "triangular solve": lambda x: linalg.solve_triangular(
        make_blocks(x), x[..., None], upper=False
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_of_an_operation_is_exact(name):
    x = torch.randn(4, 6)
    assert np.array_equal(
        find_padded_pattern(EXACT[name], x), find_non_zeros(EXACT[name], x, points=16)
    )


@pytest.mark.parametrize("name", CONSERVATIVE)
def test_what_is_not_known_errs_towards_dependence(name):
    x = torch.randn(4, 6)
    assert (
        find_padded_pattern(CONSERVATIVE[name], x)
        >= find_non_zeros(CONSERVATIVE[name], x, points=16)
    ).all()


def test_a_product_too_large_to_follow_still_spares_empty_rows_and_columns(monkeypatch):
    monkeypatch.setattr(dependence, "_MAX_EDGES", 10)
    matrix = BAND.clone()
    matrix[7], matrix[:, 9] = 0, 0
    expected = matrix.any(1, keepdim=True) & matrix.any(0)
    assert np.array_equal(find_padded_pattern(lambda x: matrix @ x, torch.randn(600)), expected)


@pytest.mark.parametrize("seed", range(16))
def test_no_derivative_of_a_random_program_is_missed(seed):
    program, x = random_program(seed, keeps_all=False), torch.randn(2, SIZES[seed % 4], 5)

    def function(x):
        return [result.flatten()[:50] for result in program(x[0], x[1].T)]

    assert (find_padded_pattern(function, x) >= find_non_zeros(function, x)).all()


def normal(name, *shape, loc=0.0, scale=1.0):
    return pyro.sample(name, dist.Normal(loc, scale).expand(shape).to_event())


def observe(fn):
    pyro.sample("y", fn.to_event(), obs=torch.ones(fn.shape()))


def crossed():
    rows, scale = torch.arange(90), normal("log_scale").exp()
    effects = normal("a", 30, scale=scale)[rows % 30] + normal("b", 20)[rows * 7 % 20]
    observe(dist.Bernoulli(logits=normal("mean") + effects))


def correlated_slopes():
    root = linalg.cholesky(torch.eye(3) + normal("tie").exp())
    coefficients = pyro.sample(
        "z", dist.MultivariateNormal(torch.zeros(20, 3), scale_tril=root).to_event()
    )
    rates = (coefficients[torch.arange(60) % 20] * torch.arange(1.0, 181).view(60, 3).sin()).sum(-1)
    observe(dist.Poisson(rates.exp()))


def volatility():
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    level = normal("level", 40)
    pyro.factor("walk", dist.Normal(level[:-1], scale).log_prob(level[1:]).sum())
    observe(dist.StudentT(4.0, 0.0, level.exp()))


def loop():
    slope, state = normal("slope"), torch.zeros(())
    for t in range(25):
        state = normal(f"state_{t}", loc=slope * state.tanh())
        pyro.sample(f"y_{t}", dist.Normal(state, 1.0), obs=torch.tensor(0.3))


def masked():
    x = normal("x", 40)
    observe(dist.Normal(x * x.flip(0), 1.0).mask(torch.arange(40) < 7))


def mixture():
    means = normal("means", 15, 2)
    with pyro.plate("rows", 15):
        label = pyro.sample("label", dist.Bernoulli(0.3))
        loc = torch.where(label.bool(), means[:, 0], means[:, 1])
        pyro.sample("y", dist.Normal(loc, 1.0), obs=torch.ones(15))


def find_hessian_pattern(model):
    return find_jacobian_pattern(
        prepare_target(model, traced=True)[0].traced.traces[0].select_outputs([1])
    )


@pytest.mark.parametrize("model", [crossed, correlated_slopes, volatility, loop, masked, mixture])
def test_a_models_pattern_is_that_of_its_hessian(model):
    target, start = prepare_target(model)
    with evaluation_mode(gradient=True):
        hessian = torch.autograd.functional.hessian(lambda x: target.density(x)[0], start)
    assert np.array_equal(find_hessian_pattern(model).toarray(), hessian != 0)


DENSE = {
    "regression": lambda x: torch.arange(1.0, 9001).view(300, 30).sin().repeat(9, 1) @ x[:30],
    "cumsum": lambda x: x.cumsum(0),
    "sum": lambda x: x - x.mean(),
}


@pytest.mark.parametrize(("name", "dim"), [("regression", 30), ("cumsum", 20_000), ("sum", 20_000)])
def test_a_dense_hessian_has_no_pattern(name, dim):
    def gradient(x):
        return [torch.autograd.grad(DENSE[name](x.requires_grad_()).cos().sum(), x)[0]]

    assert find_jacobian_pattern(record_trace(gradient, [torch.randn(dim)])) is None


def test_dense_fixed_effects_beside_many_groups_give_an_arrowhead_pattern():
    design, group = torch.randn(20_000, 30), torch.arange(20_000) % 2000

    def gradient(x):
        x.requires_grad_()
        return [torch.autograd.grad((design @ x[:30] + x[30:][group]).cos().sum(), x)[0]]

    pattern = find_jacobian_pattern(record_trace(gradient, [torch.randn(2030)]))
    assert np.diff(pattern.indptr).tolist() == [2030] * 30 + [31] * 2000
