"""Batched rows have the same distribution as plain calls, whether by graph or in Python."""

import random
from functools import partial

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_hams.compiler.backends.torch import interpreter
from pyro_hams.export import batches
from pyro_hams.export.batches import RowOutputs, map_rows, select_rows
from pyro_hams.model.density import evaluation_mode

ROWS = 2000
LEAST_P = 1e-4


def map_over(function, x, is_random=True):
    results = RowOutputs(len(x))
    map_rows(function, partial(select_rows, {"x": x}), results, is_random)
    return results


def simulate(function, x=None, is_random=True):
    """Return the results for all rows, and the number of times that Python ran the function."""
    x, calls = torch.rand(ROWS) + 0.5 if x is None else x, []

    def counted(row):
        calls.append(None)
        return {"y": function(row["x"])}

    with evaluation_mode(gradient=False):
        return map_over(counted, x, is_random).complete["y"], len(calls)


def three(x):
    return x * torch.tensor([0.5, 1.0, 2.0])


DISTRIBUTIONS = {
    "normal": lambda x: dist.Normal(three(x), x),
    "student": lambda x: dist.StudentT(3 * x, three(x), x),
    "gamma": lambda x: dist.Gamma(three(x), x),
    "beta": lambda x: dist.Beta(three(x), x),
    "dirichlet": lambda x: dist.Dirichlet(three(x)),
    "exponential": lambda x: dist.Exponential(three(x)),
    "cauchy": lambda x: dist.HalfCauchy(three(x)),
    "laplace": lambda x: dist.Laplace(three(x), x),
    "uniform": lambda x: dist.Uniform(0.0, three(x)),
    "weibull": lambda x: dist.Weibull(three(x), x),
    "bernoulli": lambda x: dist.Bernoulli(logits=three(x) - 1),
    "binomial": lambda x: dist.Binomial(10, logits=three(x) - 1),
    "beta binomial": lambda x: dist.BetaBinomial(three(x), x, 7),
    "poisson": lambda x: dist.Poisson(three(x)),
    "constant poisson": lambda x: dist.Poisson(torch.full((3,), 2.0)),
    "negative binomial": lambda x: dist.NegativeBinomial(3 * x, logits=three(x) - 1),
    "zero inflated": lambda x: dist.ZeroInflatedPoisson(three(x), gate=x / 3),
    "geometric": lambda x: dist.Geometric(three(x) / 4),
    "categorical": lambda x: dist.Categorical(logits=three(x)).expand([3]),
    "multinomial": lambda x: dist.Multinomial(5, logits=three(x)),
    "ordered": lambda x: dist.OrderedLogistic(three(x), torch.tensor([0.0, 1.0])),
    "multivariate": lambda x: dist.MultivariateNormal(three(x), torch.eye(3) + x),
    "lkj": lambda x: dist.LKJCholesky(3, x),
    "mixture": lambda x: dist.MixtureSameFamily(
        dist.Categorical(logits=three(x)), dist.Normal(3 * three(x), x)
    ).expand([3]),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_is_drawn_in_batches_as_torch_draws_it(name, monkeypatch):
    monkeypatch.setattr(interpreter, "_run_callback", None)  # This fallback would go row by row.
    x = torch.tensor([0.5, 1.5]).repeat(ROWS // 2)
    found, calls = simulate(lambda x: DISTRIBUTIONS[name](x).sample(), x)
    assert calls < 10
    for row in (0, 1):
        expected = DISTRIBUTIONS[name](x[row]).sample([ROWS])
        assert (found.shape[1:], found.dtype) == (expected.shape[1:], expected.dtype)
        ours, theirs = found[row::2].flatten(1), expected.flatten(1)
        for view in (lambda y: y[:, 0], lambda y: y[:, -1], lambda y: y[:, 0] - y[:, -1]):
            assert stats.ks_2samp(view(ours), view(theirs)).pvalue > LEAST_P


def test_equal_requests_get_separate_draws_and_later_ones_follow_earlier_ones():
    def walk(x):
        path = torch.zeros(10)
        for t in range(1, 10):
            path[t] = x * path[t - 1] + torch.randn(())
        return path

    x = torch.rand(ROWS)
    paths, calls = simulate(walk, x)
    noise = paths[:, 1:] - x[:, None] * paths[:, :-1]
    assert calls < 10 and stats.kstest(noise.flatten(), "norm").pvalue > LEAST_P
    assert (noise.T.corrcoef() - torch.eye(9)).abs().max() < 4.5 / ROWS**0.5


def test_each_branch_on_an_input_gets_a_graph():
    def function(x):
        level = torch.tensor([0.0, 100.0])[dist.Categorical(torch.ones(2)).sample([1])]
        return level + torch.rand(1) + (10 if x > 1 else 0)

    x = torch.rand(ROWS) + 0.5
    found, calls = simulate(function, x)
    assert calls < 20 and torch.equal(found[:, 0] % 100 > 5, x > 1)


@pytest.mark.parametrize("chance", [0.02, 0.3, 0.5])
def test_a_branch_on_a_draw_is_taken_as_often_as_it_should_be(chance):
    def function(x):
        if torch.bernoulli(chance + 0 * x):
            return -dist.Gamma(3.0, x).sample() * x
        return dist.Gamma(1.0, x).sample() * x

    found, _ = simulate(function)
    assert stats.binomtest(int((found < 0).sum()), ROWS, chance).pvalue > LEAST_P
    assert stats.kstest(-found[found < 0], stats.gamma(3).cdf).pvalue > LEAST_P
    assert stats.kstest(found[found > 0], stats.gamma(1).cdf).pvalue > LEAST_P


@pytest.mark.parametrize(
    "uniform",
    [
        lambda x: torch.tensor(np.random.rand()),
        lambda x: torch.tensor(random.random()),
        lambda x, own=np.random.default_rng(0): torch.tensor(own.random()),  # noqa: B008
        lambda x: torch.tensor(float(torch.rand(()) * x) / float(x)),
        lambda x: torch.randint(2**40, ()) / 2**40,
        lambda x: dist.VonMises(0 * x, 1e-6).sample() / (2 * torch.pi) + 0.5,
    ],
)
def test_what_no_graph_can_follow_is_run_plainly(uniform):
    found, _ = simulate(uniform, torch.ones(300))
    assert stats.kstest(found, "uniform").pvalue > LEAST_P


def test_a_rare_draw_from_numpy_is_not_frozen():
    found, _ = simulate(lambda x: x * (np.random.rand() < 0.02))
    assert stats.binomtest(int((found > 0).sum()), ROWS, 0.02).pvalue > LEAST_P


@pytest.mark.parametrize("place", ["result", "parameter"])
def test_a_wrong_graph_is_found_out(place):
    def function(x):
        is_recorded = batches.ACTIVE.recorder is not None
        shift = {place: 0.01 * is_recorded}
        return torch.bernoulli(0 * x + shift.get("parameter", 0)) + shift.get("result", 0)

    found, calls = simulate(function)
    assert calls > ROWS and not found.any()


@pytest.mark.parametrize("is_random", [True, False])
@pytest.mark.parametrize("wrong_rows", [slice(0, 5), slice(990, 1010), slice(-5, None)])
def test_the_first_the_middle_and_the_last_row_are_checked(wrong_rows, is_random):
    x = torch.zeros(ROWS)
    x[wrong_rows] = 1
    found, _ = simulate(lambda x: x * (1 + (batches.ACTIVE.recorder is not None)), x, is_random)
    assert torch.equal(found, x)


def test_a_large_output_hides_no_error_in_a_deterministic_function():
    def function(x):
        return x * torch.tensor([1e6, 1 + 1e-5 * (batches.ACTIVE.recorder is not None)])

    found, _ = simulate(function, torch.ones(100), is_random=False)
    assert (found[:, 1] == 1).all()


def test_each_branch_of_a_deterministic_function_is_compiled():
    x = torch.rand(ROWS) + 0.5
    found, calls = simulate(lambda x: x.exp() if x > 1 else x.sin(), x, is_random=False)
    assert calls < 20
    torch.testing.assert_close(found, torch.where(x > 1, x.exp(), x.sin()))


@pytest.mark.parametrize("uniform", [lambda: torch.rand(()), np.random.rand])
def test_a_rare_draw_is_not_frozen_in_a_function_taken_for_deterministic(uniform):
    found, _ = simulate(lambda x: x * (uniform() < 0.02), is_random=False)
    assert stats.binomtest(int((found > 0).sum()), ROWS, 0.02).pvalue > LEAST_P


@pytest.mark.parametrize("is_random", [True, False])
def test_an_output_that_some_rows_lack_is_ragged(is_random):
    def function(row):
        x = row["x"]
        return {"all": x, "wide": x.expand(1 + int(x > 0.5)), **({"few": x} if x > 0.9 else {})}

    x = torch.rand(ROWS)
    results = map_over(function, x, is_random)
    assert sorted(results.ragged) == ["few", "wide"] and list(results.complete) == ["all"]
    assert torch.equal(results.complete["all"], x)
