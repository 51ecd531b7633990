"""Whole runs with discrete sites that are sampled."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import init_to_value
from run.test_checkpoint import interrupt_at
from running import (
    DRIVERS,
    assert_moments,
    assert_same_draws,
    build,
    by_chain,
    collect_sampling_warnings,
    report,
    run,
)
from scipy import stats

from pyro_hams import (
    HAMS,
    ModelError,
    SamplingWarning,
    VectorizedMCMC,
    predict,
    to_arviz,
    tuned_settings,
)

pytestmark = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")


def moments(weights, values):
    weights = weights / weights.sum()
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def partly_seen_counts():
    """Given the rate, the unseen counts are Poisson. The label only serves as an index."""
    rate = pyro.sample("rate", dist.Gamma(6.0, 1.0))
    label = pyro.sample("label", dist.Categorical(torch.tensor([[0.2, 0.5, 0.3]])).to_event(1))
    pyro.deterministic("size", torch.tensor([1.0, 2.0, 4.0])[label])
    with pyro.plate("rows", 3):
        count = pyro.sample("count", dist.Poisson(rate))
        pyro.sample("seen", dist.Binomial(count, 0.5), obs=torch.tensor([0.0, 3.0, 9.0]))


def assert_counts_posterior(draws):
    mean, variance = 18 / 2.5, 18 / 2.5**2
    assert_moments(draws["rate"], mean, variance**0.5)
    assert_moments(draws["count"], np.add([0, 3, 9], mean / 2), (mean / 2 + variance / 4) ** 0.5)
    assert_moments(draws["label"], 1.1, 0.7)


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("driver", DRIVERS)
def test_draws_are_reported_and_exported_like_any_other(driver, dtype):
    torch.set_default_dtype(dtype)
    mcmc = run(HAMS(partly_seen_counts), driver=driver, draws=1000, chains=1)
    assert_counts_posterior(draws := by_chain(mcmc))
    assert report(mcmc, "execution path")["name"] == "compiled"
    mcmc.summary()
    np.testing.assert_array_equal(predict(mcmc)["size"], 2 ** draws["label"])
    result = to_arviz(mcmc, posterior_predictive=True)
    np.testing.assert_array_equal(result.posterior["size"], 2 ** draws["label"])
    expected = stats.binom.logpmf([0, 3, 9], draws["count"], 0.5)
    np.testing.assert_allclose(result.log_likelihood["seen"], expected, atol=1e-4)
    assert (result.posterior_predictive["seen"].values <= draws["count"].numpy()).all()


def test_labels_keep_their_dtype_for_predictive():
    samples = run(HAMS(partly_seen_counts), draws=25, chains=1).get_samples()
    assert samples["label"].dtype == torch.int64
    assert "size" in Predictive(partly_seen_counts, samples)()


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": "low_rank"},
        {"preconditioner": "banded"},
        {"preconditioner": "identity", "keep_momentum": True, "keep_warmup": True},
        {
            "step_size": 0.2,
            "adapt_step_size": False,
            "adapt_mass_matrix": False,
            "friction": 1,
            "steps_per_draw": 20,
        },
    ],
    ids=["low_rank", "banded", "identity", "nothing tuned"],
)
def test_the_kernels_options_act_on_the_continuous_sites(options):
    assert_counts_posterior(by_chain(run(HAMS(partly_seen_counts, **options))))


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("call", [4, 8])
def test_a_resumed_run_is_the_uninterrupted_one(call, tmp_path, monkeypatch):
    def sample(draws, **options):
        mcmc = VectorizedMCMC(HAMS(selection, reparameterize=False), draws, 50, seed=1, **options)
        mcmc.run()
        return mcmc

    with monkeypatch.context() as patch, pytest.warns(SamplingWarning, match="interrupted"):
        interrupt_at(patch, call)
        sample(5000, checkpoint=tmp_path)
    assert_same_draws(sample(5000, checkpoint=tmp_path), sample(5000))


@pytest.mark.slow
def test_workers_give_the_same_draws():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        runs = [run(HAMS(partly_seen_counts), num_groups=2, executor=each) for each in (None, pool)]
    assert_same_draws(*runs)


X = torch.arange(120.0, dtype=torch.float64).square().sin().reshape(30, 4)
Y = X[:, 0] * 0.6 + torch.arange(30.0, dtype=torch.float64).cos()


def selection():
    with pyro.plate("inputs", 4):
        is_in = pyro.sample("is_in", dist.Bernoulli(0.5))
        slopes = pyro.sample("slopes", dist.Normal(0.0, 2.0))
    pyro.sample("y", dist.Normal(X @ (is_in * slopes), 1.0).to_event(1), obs=Y)


def test_scales_follow_their_indicators_and_the_tuning_can_be_reused():
    mcmc = run(HAMS(selection, reparameterize=False), draws=1000)
    tuned = tuned_settings(mcmc)
    assert tuned.preconditioner._map.indicators.tolist() == [0, 1, 2, 3]
    expected = (1 + 4 * X.square().sum(0)).rsqrt()
    torch.testing.assert_close(tuned.preconditioner._map.scale_ratios, expected)
    subsets, x = np.array(list(product((0.0, 1.0), repeat=4))), X.numpy()
    fits = [stats.multivariate_normal.pdf(Y, cov=np.eye(30) + 4 * x * s @ x.T) for s in subsets]
    for each in (mcmc, run(HAMS(selection, preconditioner=tuned.preconditioner), draws=1000)):
        assert_moments(by_chain(each)["is_in"], *moments(np.array(fits), subsets))


def alone(fn):
    return lambda: pyro.sample("z", fn)


KINDS = {
    "indicator that is free to flip": lambda: dist.Bernoulli(0.5),
    "label": lambda: dist.Categorical(torch.tensor([0.5, 0.0, 0.1, 0.4])),
    "many labels": lambda: dist.Categorical(torch.ones(40, 3)),
    "one-hot": lambda: dist.OneHotCategorical(torch.tensor([[0.2, 0.5, 0.3]] * 2)),
    "binomials of several sizes": lambda: dist.Binomial(torch.tensor([1.0, 40.0]), 0.3),
    "large count": lambda: dist.NegativeBinomial(5.0, logits=9.0),
    "geometric": lambda: dist.Geometric(0.2),
    "multinomial": lambda: dist.Multinomial(20, torch.tensor([0.2, 0.3, 0.5])),
    "dirichlet-multinomial": lambda: dist.DirichletMultinomial(torch.tensor([2.0, 3.0, 1.0]), 9),
    "inflated": lambda: dist.ZeroInflatedPoisson(torch.tensor(4.0), gate=torch.tensor(0.3)),
}


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("kind", KINDS)
def test_a_model_needs_no_continuous_site(kind):
    fn = KINDS[kind]()
    truth = fn.sample((200_000,)).double()
    draws = by_chain(run(HAMS(alone(fn)), draws=1000))["z"]
    assert_moments(draws, truth.mean(0), truth.std(0), reference_draws=len(truth))


def test_pyros_driver_summarizes_labels_alone():
    mcmc = run(HAMS(alone(KINDS["label"]())), driver="pyro", chains=1)
    assert mcmc.diagnostics()["z"]["n_eff"] > 50


def test_a_site_stays_marginalized_beside_a_count_that_can_zero_a_rate():
    def model():
        is_rich = pyro.sample("is_rich", dist.Bernoulli(0.5))
        count = pyro.sample("count", dist.Poisson(1 + 2 * is_rich))
        pyro.sample("y", dist.Poisson(count * pyro.sample("rate", dist.Gamma(2.0, 4.0))), obs=0.0)

    mcmc, counts = run(HAMS(model), draws=1000), np.arange(60.0)
    assert mcmc.get_samples().keys() == {"count", "rate"}
    joint = stats.poisson.pmf(counts, [[1], [3]]) / (4 + counts) ** 2
    assert_moments(by_chain(mcmc)["count"], *moments(joint.sum(0), counts))
    is_rich = to_arviz(mcmc, discrete=True).posterior["is_rich"].values
    assert_moments(is_rich, *moments(joint.sum(1), np.arange(2)))


def test_missing_counts_are_drawn():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 0.1))
        with pyro.plate("rows", 5):
            is_seen = torch.arange(5) > 0
            pyro.sample("y", dist.Poisson(rate), obs=torch.full((5,), 30.0), obs_mask=is_seen)

    mean = 122 / 4.1
    draws = by_chain(run(HAMS(model)))["y_unobserved"]
    assert_moments(draws[..., 0], mean, (mean + mean / 4.1) ** 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_lone_chain_takes_the_labelling_that_the_priors_favour(seed):
    y = (torch.arange(300) // 100) + 0.2 * torch.arange(300.0).square().sin()

    def model():
        means = pyro.sample("means", dist.Normal(torch.arange(3.0), 0.3).to_event(1))
        label = pyro.sample("label", dist.Categorical(torch.ones(300, 3)).to_event(1))
        pyro.sample("y", dist.Normal(means[label], 0.3).to_event(1), obs=y)

    means = run(HAMS(model), chains=1, seed=seed).get_samples()["means"]
    assert means.mean(0).round().tolist() == [0, 1, 2]


def between(lows, highs):
    def model():
        count = pyro.sample("count", dist.Poisson(torch.full_like(lows, 5.0)).to_event(1))
        pyro.factor("bounds", torch.where((count < lows) | (count > highs), -torch.inf, 0.0))

    return model


@pytest.mark.parametrize("traced", [True, False])
def test_a_start_puts_every_entry_in_its_own_range(traced):
    lows = torch.arange(200.0) % 40
    _, start = prepare_target(between(lows, lows + 3), traced=traced)
    assert ((lows <= start) & (start <= lows + 3)).all()


def test_a_start_is_found_for_a_model_that_cannot_be_recorded():
    def model():
        count = pyro.sample("count", dist.Poisson(torch.full((20,), 2.0)).to_event(1))
        pyro.factor("bounds", torch.tensor(0.0 if min(count.tolist()) >= 8 else -torch.inf))

    assert prepare_target(model, traced=True)[1].min() >= 8


def test_with_no_start_the_site_is_named():
    with pytest.raises(ModelError, match=r"no finite starting point.*'bounds'"):
        prepare_target(between(torch.ones(2), torch.zeros(2)), traced=True)


def test_a_start_may_be_given():
    given = {"count": torch.tensor([1.0, 5.0, 20.0]), "label": torch.tensor([2]), "rate": 0.0}
    assert prepare_target(partly_seen_counts, given=given)[1].tolist() == [1, 5, 20, 2, 0]
    kernel = HAMS(partly_seen_counts, init_strategy=init_to_value(values={"count": given["count"]}))
    kernel.setup(0)
    assert torch.equal(kernel.initial_params["count"], given["count"])
    with pytest.raises(ValueError, match="'count' has shape"):
        prepare_target(partly_seen_counts, given={"count": torch.ones(2)})


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_a_site_that_never_moves_gets_a_warning(noise, driver):
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        # The first indicator is certain, which is no fault while the others move.
        logits = torch.tensor([50.0, 0, 0, 0])
        switches = pyro.sample("switches", dist.Bernoulli(logits=logits).to_event(1))
        pyro.sample("total", dist.Normal(switches.sum(), noise), obs=torch.tensor(2.0))

    messages = collect_sampling_warnings(build(driver, HAMS(model), chains=1).run)
    assert "'switches' never moved" in messages[0] if noise < 1 else not messages


def weighted():
    with poutine.scale(scale=2.0):
        pyro.sample("culprit", dist.Poisson(3.0))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (weighted, "'culprit'.*Repeat the rows"),
        (lambda: pyro.sample("culprit", dist.SpanningTree(torch.zeros(3))), "'culprit'.*ties"),
    ],
)
def test_what_cannot_be_sampled_is_refused(model, words):
    with pytest.raises(ModelError, match=words):
        prepare_target(model)
