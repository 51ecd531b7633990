"""Draws of marginalized sites match exact enumeration. CI runs this under ArviZ 0.23 and 1.x."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from running import DRIVERS, assert_moments, run
from scipy import stats

from pyro_hams import HAMS, to_arviz
from pyro_hams.export import batches, replay

pytestmark = pytest.mark.filterwarnings("error:to_arviz")
Y = np.array([-0.4, 0.9, 1.3, 2.6])
TRANSITION = np.array([[0.8, 0.2], [0.3, 0.7]])
PATHS = np.array(list(itertools.product([0, 1], repeat=4)))


def gap():
    return pyro.sample("gap", dist.Normal(2.0, 0.5))


def mixture(y, weights=1.0):
    size = gap()
    with pyro.plate("rows", len(y)), poutine.scale(scale=weights):
        mean = pyro.deterministic("mean", size * pyro.sample("z", dist.Bernoulli(0.3)), event_dim=0)
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def chain(y):
    size, state = gap(), 0
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"z{t}", dist.Categorical(torch.tensor(TRANSITION)[state]))
        pyro.sample(f"y{t}", dist.Normal(size * state, 1.0), obs=y[t])


def assert_exact(drawn, weights):
    """``drawn`` numbers a configuration at each draw, and ``weights`` has one entry for each.

    Given the continuous draws the discrete ones are independent, so the errors are known.
    """
    chances = (weights / weights.sum(-1, keepdims=True)).reshape(drawn.size, -1)
    counts = np.bincount(drawn.ravel().astype(int), minlength=chances.shape[1])
    errors = np.sqrt((chances * (1 - chances)).sum(0))
    assert (np.abs(counts - chances.sum(0)) <= 4.5 * errors + 1).all()
    # Each configuration must also follow the weights of its own draw, and not another's.
    scores = np.log(chances.clip(1e-300))
    mean = (chances * scores).sum(1)
    own = scores[np.arange(drawn.size), drawn.ravel().astype(int)]
    assert abs((own - mean).sum()) < 4.5 * np.sqrt(((chances * scores**2).sum(1) - mean**2).sum())


def likelihoods(result):
    return stats.norm.pdf(Y, result.posterior["gap"].values[..., None, None] * PATHS).prod(-1)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_mixture(driver):
    mcmc = run(HAMS(mixture), torch.tensor(Y), driver=driver, chains=2, draws=1000)
    result = to_arviz(mcmc, discrete=True, posterior_predictive=True)
    z, size = result.posterior["z"], result.posterior["gap"].values[..., None]
    assert z.dims == result.posterior["mean"].dims == ("chain", "draw", "rows")
    assert_exact(z.values @ [8, 4, 2, 1], likelihoods(result) * np.where(PATHS, 0.3, 0.7).prod(1))
    np.testing.assert_allclose(result.posterior["mean"], size * z.values)
    assert_moments(result.posterior_predictive["y"].values - size * z.values, 0, 1)
    marginal = np.log(0.7 * stats.norm.pdf(Y) + 0.3 * stats.norm.pdf(Y, size))
    np.testing.assert_allclose(result.log_likelihood["y"], marginal)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_hidden_markov_chain(driver):
    mcmc = run(HAMS(chain), torch.tensor(Y), driver=driver, chains=2, draws=1000)
    result = to_arviz(mcmc, discrete=True)
    assert result.posterior["z0"].dtype == np.int64
    mean = result.posterior["gap"].values * result.posterior["z2"].values
    np.testing.assert_allclose(result.log_likelihood["y2"], stats.norm.logpdf(Y[2], mean))
    with pytest.warns(UserWarning, match="site 'y0' and 3 more: .*discrete=True") as caught:
        to_arviz(mcmc)
    assert len(caught) == 1
    drawn = sum(result.posterior[f"z{t}"].values * 2 ** (3 - t) for t in range(4))
    prior = TRANSITION[np.c_[0 * PATHS[:, 0], PATHS[:, :-1]], PATHS].prod(1)
    assert_exact(drawn, likelihoods(result) * prior)


@pytest.mark.slow
def test_sites_that_depend_on_each_other_across_plates():
    def model(y):
        size, shared = gap(), pyro.sample("shared", dist.OneHotCategorical(torch.ones(2)))[..., 1]
        pyro.sample("only", dist.Categorical(torch.ones(1)))
        with pyro.plate("groups", 2, dim=-2):
            count = pyro.sample("count", dist.Binomial(2, 0.2 + 0.6 * shared))
            with pyro.plate("members", 2, dim=-1):
                pyro.sample("y", dist.Normal(size * count, 1.0), obs=y)

    mcmc = run(HAMS(model), torch.tensor(Y).reshape(2, 2), draws=500)
    result = to_arviz(mcmc, discrete=True, posterior_predictive=True)
    draws, states = result.posterior, np.array(list(itertools.product([0, 1], range(3), range(3))))
    assert draws["count"].dims[2] == "groups" and not draws["only"].values.any()
    means = draws["gap"].values[..., None, None] * states[:, [1, 1, 2, 2]]
    prior = stats.binom.pmf(states[:, 1:], 2, 0.2 + 0.6 * states[:, :1]).prod(1)
    drawn = 9 * draws["shared"].values[..., 1] + draws["count"].values[..., 0] @ [3, 1]
    assert_exact(drawn, stats.norm.pdf(Y, means).prod(-1) * prior)
    means = draws["gap"].values[..., None, None] * draws["count"].values
    assert_moments(result.posterior_predictive["y"].values - means, 0, 1)


def test_a_weighted_row_is_drawn_as_one_of_its_repeats():
    tally = np.array([5.0, 1.0, 3.0, 2.0])
    result = to_arviz(run(HAMS(mixture), torch.tensor(Y), torch.tensor(tally)), discrete=True)
    prior, size = np.where(PATHS, 0.3, 0.7).prod(1), result.posterior["gap"].values[..., None]
    assert_exact(result.posterior["z"].values @ [8, 4, 2, 1], likelihoods(result) * prior)
    marginal = np.log(0.7 * stats.norm.pdf(Y) + 0.3 * stats.norm.pdf(Y, size))
    np.testing.assert_allclose(result.log_likelihood["y"], tally * marginal)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_draws_are_seeded_whatever_the_batches(dtype, monkeypatch):
    torch.set_default_dtype(dtype)
    mcmc = run(HAMS(mixture), torch.tensor(Y, dtype=dtype), chains=2, draws=40)
    state, first = torch.get_rng_state(), to_arviz(mcmc, discrete=True).posterior["z"]
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    monkeypatch.setattr(batches, "_ELEMENTS_PER_COMPILED_BATCH", 50)
    assert to_arviz(mcmc, discrete=True).posterior["z"].equals(first)
    monkeypatch.setattr(batches, "_MIN_ROWS_TO_TRACE", np.inf)
    assert to_arviz(mcmc, discrete=True).posterior["z"].equals(first)


@pytest.mark.parametrize("dtype", [np.dtype("float32"), np.dtype("float64")])
def test_each_draw_has_its_own_uniform_numbers_in_any_batch(dtype):
    whole, some = replay._make_uniforms(0, np.arange(9), 3, dtype), np.array([1, 2, 5, 8])
    assert len(np.unique(whole)) == 27
    np.testing.assert_array_equal(replay._make_uniforms(0, some, 3, dtype), whole[some])


@pytest.mark.slow
def test_the_model_does_not_run_once_for_each_draw():
    runs = []
    mcmc = run(HAMS(lambda y: runs.append(chain(y))), torch.randn(30), draws=1000)
    runs.clear()
    assert to_arviz(mcmc, discrete=True).posterior["z29"].shape == (4, 1000)
    assert len(runs) < 20


def test_the_default_leaves_them_out_and_names_the_option():
    mcmc = run(HAMS(mixture), torch.tensor(Y), draws=30)
    with pytest.warns(UserWarning, match="'mean'.*discrete=True"):
        assert list(to_arviz(mcmc).posterior.data_vars) == ["gap"]
    with pytest.raises((TypeError, ValueError), match="discrete"):
        to_arviz(mcmc, discrete="yes")
    assert "gap" in to_arviz(run(HAMS(gap), draws=30), discrete=True).posterior
