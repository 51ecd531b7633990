"""Compare the posteriors of typical user models with closed forms or quadrature."""

import math

import numpy as np
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer.autoguide import init_to_median, init_to_sample, init_to_value
from pyro.infer.reparam import LocScaleReparam
from running import (
    DRIVERS,
    assert_moments,
    by_chain,
    collect_sampling_warnings,
    quadrature,
    report,
    run,
)
from small_models import HEIGHTS, heights, normal_mean, normal_mean_truth

from pyro_hams import HAMS

pytestmark = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
TRUTH = normal_mean_truth(HEIGHTS)


def posterior(model, *args, path="traced", **options):
    mcmc = run(HAMS(model, **options), *args, draws=300)
    assert report(mcmc, "execution path")["name"] in (
        path,
        "compiled" if path == "traced" else path,
    )
    return by_chain(mcmc)


def cut_off_posterior(model, *args):
    """Return draws that press against a boundary, and check that one warning says so."""
    runs = []
    (message,) = collect_sampling_warnings(lambda: runs.append(posterior(model, *args)))
    assert message.count("\n- ") == 1 and "zero density" in message
    return runs[0]


def observe(loc, y, **options):
    with pyro.plate("rows", len(y)):
        return pyro.sample("y", dist.Normal(loc, 1.0), obs=y, **options)


def prior_loc():
    return pyro.sample("loc", dist.Normal(0.0, 2.0))


@pytest.mark.parametrize("wrap", [np.array, list, tuple, lambda y: torch.tensor(y).float()])
def test_observations_of_any_type(wrap):
    assert_moments(posterior(normal_mean, wrap(HEIGHTS))["loc"], *TRUTH)


def test_arguments_in_containers_and_a_branch_on_data():
    def model(data, missing, columns):
        y = torch.as_tensor(data["y"])[columns]
        if missing is None and y.sum() > 0 and int(y.max()) == 2:
            normal_mean(y[y > -5])

    draws = posterior(model, {"y": np.array(HEIGHTS)}, None, [0, 1, 2, 3, 4, 5])
    assert_moments(draws["loc"], *TRUTH)


@pytest.mark.parametrize("dtype", [torch.int64, torch.bool, torch.float32])
def test_integer_and_boolean_data(dtype):
    def model(y):
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Bernoulli(share), obs=y)

    truth = dist.Beta(5.0, 3.0)
    draws = posterior(model, torch.tensor([1, 1, 0, 1]).to(dtype))
    assert_moments(draws["share"], truth.mean, truth.stddev)


def test_mixed_precision_sites_keep_their_dtypes():
    def model(y):
        normal_mean(y)
        pyro.sample("single", dist.Normal(torch.ones(2, dtype=torch.float32), 3.0).to_event(1))

    draws = posterior(model, heights())
    assert (draws["loc"].dtype, draws["single"].dtype) == (torch.float64, torch.float32)
    assert_moments(draws["loc"], *TRUTH)
    assert_moments(draws["single"], 1, 3)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_call_without_gradients(driver, mode):
    y = heights()
    with mode():
        mcmc = run(HAMS(normal_mean), y, driver=driver, chains=2)
    assert_moments(by_chain(mcmc)["loc"], *TRUTH)


def test_masks_scales_and_factors():
    def model(y):
        loc = prior_loc()
        with poutine.scale(scale=2.0), poutine.mask(mask=y < 50):
            observe(loc, y)
        pyro.factor("again", dist.Normal(loc, 1.0).log_prob(y[:-1]).sum())

    draws = posterior(model, torch.tensor([*HEIGHTS, 99.0]))
    assert_moments(draws["loc"], *normal_mean_truth(HEIGHTS, weight=3))


def test_a_masked_placeholder_may_lie_outside_the_support():
    def model(y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.sample("y", dist.Exponential(rate).expand([3]).mask(y > 0).to_event(1), obs=y)

    truth = dist.Gamma(4.0, 4.0)
    draws = posterior(model, torch.tensor([1.0, -1.0, 2.0]))
    assert_moments(draws["rate"], truth.mean, truth.stddev)


def test_obs_mask_imputes_and_leaves_no_flat_direction():
    def model(y, seen):
        loc = prior_loc()
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.LogNormal(loc, 1.0), obs=y, obs_mask=seen)

    draws = posterior(model, torch.tensor([*HEIGHTS, 0.0]).exp(), torch.arange(7) < 6)
    assert_moments(draws["loc"], *TRUTH)
    assert_moments(draws["y_unobserved"][..., 6].log(), TRUTH[0], math.hypot(1, TRUTH[1]))


def test_condition_and_reparam():
    def model():
        loc = prior_loc()
        with pyro.plate("rows", 6):
            effect = pyro.sample("effect", dist.Normal(loc, 0.6))
            pyro.sample("y", dist.Normal(effect, 0.8))

    conditioned = poutine.condition(model, {"y": heights()})
    draws = posterior(poutine.reparam(conditioned, {"effect": LocScaleReparam(0.0)}))
    assert sorted(draws) == ["effect_decentered", "loc"]
    assert_moments(draws["loc"], *TRUTH)


@pytest.mark.parametrize("strategy", [init_to_median, init_to_sample, init_to_value(values={})])
def test_improper_priors_with_any_init_strategy(strategy):
    def model(y):
        observe(pyro.sample("loc", dist.ImproperUniform(constraints.real, (), ())), y)

    draws = posterior(model, heights(), init_strategy=strategy)
    assert_moments(draws["loc"], np.mean(HEIGHTS), 6**-0.5)


def test_simplex_correlation_and_ordered_sites():
    def model():
        pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))
        pyro.sample("factor", dist.LKJCholesky(3, 2.0))
        pair = pyro.sample("pair", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
        pyro.factor("normal", -pair.square().sum() / 2)

    draws, shares = posterior(model), dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0]))
    assert_moments(draws["shares"], shares.mean, shares.stddev)
    assert_moments((draws["factor"] @ draws["factor"].mT)[..., 2, :2], 0, 6**-0.5)
    assert_moments(draws["pair"], np.array([-1, 1]) / math.pi**0.5, (1 - 1 / math.pi) ** 0.5)


def test_an_observation_bounds_a_latent_far_from_the_usual_start():
    def model(y):
        limit = pyro.sample("limit", dist.Exponential(0.01))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Uniform(0.0, limit), obs=y)

    draws = cut_off_posterior(model, torch.tensor([120.0, 300.0, 250.0, 80.0]))
    assert_moments(draws["limit"], *quadrature(lambda x: -x / 100 - 4 * x.log(), 300, 3000))


def test_an_observation_that_leaves_its_support_has_zero_density():
    def model(y):
        least = pyro.sample("least", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Pareto(least, 2.0), obs=y)

    draws = cut_off_posterior(model, torch.tensor([1.5, 2.0, 4.0]))
    truth = quadrature(lambda x: -(x.log() ** 2) / 2 + 5 * x.log(), 1e-6, 1.5)
    assert_moments(draws["least"], *truth)


def test_a_parameter_outside_its_range_has_zero_density():
    def model(y):
        share = pyro.sample("share", dist.Normal(0.8, 0.5))
        pyro.sample("y", dist.Bernoulli(share), obs=y)  # Its log_prob would clamp the probability.

    truth = quadrature(lambda x: -2 * (x - 0.8) ** 2 + x.log(), 1e-9, 1)
    assert_moments(cut_off_posterior(model, torch.tensor(1.0))["share"], *truth)


def test_supports_that_a_distribution_does_not_state_exactly():
    def model():
        shift = dist.transforms.AffineTransform(3.0, 1.0)
        pyro.sample("shifted", dist.TransformedDistribution(dist.Gamma(4.0, 2.0), shift))
        pyro.sample("waiting", dist.TransformedDistribution(dist.Exponential(1.0), shift))
        parts = dist.Gamma(torch.tensor([3.0, 5.0]), 1.0)
        pyro.sample("mixed", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts))

    draws = posterior(model)
    assert_moments(draws["shifted"], 5, 1)
    assert_moments(draws["waiting"], 4, 1)
    assert_moments(draws["mixed"], 4, 5**0.5)


def test_a_slice_changed_in_place():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2, 3), 1.0).to_event(2))
        changed = x.T * 1
        changed[1] += 2 * x[:, 0]
        pyro.sample("y", dist.Normal(changed[1, 0], 1.0), obs=torch.tensor(6.0))

    assert_moments(posterior(model)["x"][..., 0, :], [2, 1, 0], np.sqrt([1 / 3, 5 / 6, 1]))


def test_a_python_loop_that_fills_a_tensor():
    def model():
        path = torch.zeros(4)
        for t in pyro.markov(range(1, 4)):
            path[t] = pyro.sample(f"x{t}", dist.Normal(path[t - 1].clone(), 1.0))
        pyro.sample("y", dist.Normal(path[3], 1.0), obs=torch.tensor(2.0))

    assert_moments(posterior(model)["x2"], 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [
        pytest.param(float, marks=pytest.mark.slow),
        pytest.param(lambda x: x.tolist(), marks=pytest.mark.slow),
        lambda x: x.detach().numpy(),
        pytest.param(lambda x: torch.Tensor([x])[0], marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_rarely_taken_python_branch_is_not_frozen(read):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", -20 * (x - 1) ** 2 if read(x) > 1 else 0 * x)

    truth = quadrature(lambda x: -(x**2) / 2 - 20 * (x - 1).clamp(min=0) ** 2, -8, 8)
    assert_moments(posterior(model, path="python")["x"], *truth)


def test_a_hidden_markov_model_with_enumeration_and_as_a_distribution():
    transition, y = torch.tensor([[0.8, 0.2], [0.3, 0.7]]), torch.tensor([0.1, 2.2, 1.7, -0.3])

    def enumerated():
        gap, state = pyro.sample("gap", dist.Normal(2.0, 0.5)), 0
        for t in pyro.markov(range(4)):
            state = pyro.sample(f"state{t}", dist.Categorical(transition[state]))
            pyro.sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=y[t])

    def as_distribution():
        means = pyro.sample("gap", dist.Normal(2.0, 0.5)) * torch.arange(2.0)
        start = torch.tensor([0.0, -1e3])
        pyro.sample("y", dist.DiscreteHMM(start, transition.log(), dist.Normal(means, 1.0)), obs=y)

    def log_density(gap):
        forward = torch.tensor([1.0, 0.0])
        for value in y:
            forward = (
                forward @ transition * (-((value - gap[:, None] * torch.arange(2)) ** 2) / 2).exp()
            )
        return forward.sum(-1).log() - 2 * (gap - 2) ** 2

    for model in (enumerated, as_distribution):
        assert_moments(posterior(model)["gap"], *quadrature(log_density, -2, 6))


def test_a_gaussian_hmm():
    def model(y):
        unit = dist.Normal(torch.zeros(1), 1.0).to_event(1)
        noise = dist.Normal(prior_loc()[None], 0.6).to_event(1)
        hmm = dist.GaussianHMM(
            unit, torch.zeros(1, 1), unit, torch.full((1, 1), 0.8), noise, duration=6
        )
        pyro.sample("y", hmm, obs=y[:, None])

    assert_moments(posterior(model, heights())["loc"], *TRUTH)


def test_a_gaussian_process_module():
    x, y = torch.linspace(0, 3, 6), heights()
    kernel = gp.kernels.RBF(1)
    kernel.variance = pyro.nn.PyroSample(dist.LogNormal(0.0, 0.5))
    process = gp.models.GPRegression(x, y, kernel, noise=torch.tensor(0.5), jitter=0.0)

    def log_density(log_variance):
        gram = log_variance.exp()[:, None, None] * (-((x - x[:, None]) ** 2) / 2).exp()
        likelihood = dist.MultivariateNormal(0 * y, gram + 0.5 * torch.eye(6)).log_prob(y)
        return likelihood - 2 * log_variance**2

    draws = posterior(process.model)
    assert_moments(draws["kernel.variance"].log(), *quadrature(log_density, -4, 4))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 40, 150])
def test_scales_a_million_apart_and_a_start_far_out(dtype, size):
    torch.set_default_dtype(dtype)
    sd = torch.tensor([1e-3, 1e3]).repeat(size)

    def model():
        pyro.sample("x", dist.Normal(5000 * sd, sd).to_event(1))

    assert_moments(posterior(model)["x"][..., :6], 5000 * sd[:6], sd[:6])


def test_a_far_start_with_an_exponential_link():
    def model(y):
        level = pyro.sample("level", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Poisson(level.exp()), obs=y)

    start = {"level": torch.tensor([-300.0, 60.0, 0.0, 200.0])}
    mcmc = run(HAMS(model), torch.tensor(1e6), initial_params=start)
    truth = quadrature(lambda x: 1e6 * x - x.exp() - x**2 / 200, 13.8, 13.83)
    assert_moments(by_chain(mcmc)["level"], *truth)


@pytest.mark.parametrize("use", [0.0, 1.0], ids=["unused", "only a sum is constrained"])
def test_a_flat_direction_spoils_nothing_else_and_is_named(use):
    def model(y):
        flat = dist.Normal(0.0, 1.0).mask(False)
        observe(pyro.sample("loc", flat) + use * pyro.sample("free", flat), y)

    runs = []
    messages = collect_sampling_warnings(lambda: runs.append(run(HAMS(model), heights())))
    draws = by_chain(runs[0])
    assert_moments(draws["loc"] + use * draws["free"], np.mean(HEIGHTS), 6**-0.5)
    assert len(messages) == 1 and "'free'" in messages[0]
    assert report(runs[0], "tuned settings")["steps_per_draw"] < 20
