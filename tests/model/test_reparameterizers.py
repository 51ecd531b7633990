"""Test models under Pyro's reparameterizers, above all those that draw an untraced site."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from pyro import poutine
from pyro.infer import Predictive, reparam
from pyro.infer.autoguide import init_to_value
from pyro.infer.reparam import ConjugateReparam
from running import DRIVERS, assert_moments, run

from pyro_hams import HAMS, predict, to_arviz


def counts():
    return torch.tensor([3.0, 0.0, 7.0])


def gamma_poisson():
    shape = pyro.sample("hyper", dist.LogNormal(0.5, 0.7))
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Gamma(shape, 0.5))), obs=counts())


def beta_binomial():
    pyro.sample("y", dist.Binomial(10, pyro.sample("x", dist.Beta(0.5, 1.5))), obs=counts()[0])


def dirichlet_multinomial():
    shares = pyro.sample("x", dist.Dirichlet(pyro.sample("hyper", dist.Gamma(2.0, 1.0)).expand(3)))
    pyro.sample("y", dist.Multinomial(10, shares), obs=counts())


def hidden_series():
    matrix, noise = torch.eye(1), dist.Normal(torch.zeros(1), 1.0).to_event(1)
    step = dist.Normal(torch.zeros(1), pyro.sample("hyper", dist.Gamma(2.0, 1.0))).to_event(1)
    x = pyro.sample("x", dist.GaussianHMM(noise, matrix, step, matrix, noise, duration=3))
    pyro.sample("y", dist.Normal(x, 0.5).to_event(2), obs=counts()[:, None])


def marginalized_shape():
    with pyro.plate("rows", 3):
        shape = 1 + 2 * pyro.sample("is_large", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Gamma(shape, 0.5))), obs=counts())


def observed_rate():
    pyro.sample("x", dist.Gamma(pyro.sample("hyper", dist.Gamma(2.0, 1.0)), 1.0), obs=counts()[0])


def in_a_plate(model):
    return pyro.plate("copies", 2, dim=-2)(model)


def unchanged(model):
    return model


def poisson_guide():
    return dist.Gamma(1 + counts(), 1.0)


# Each case is a model, its guide, and a wrapper for the reparameterized model.
CONJUGATE = {
    "gamma": (gamma_poisson, poisson_guide, unchanged),
    "inexact guide": (gamma_poisson, lambda: dist.Gamma(9.0, 0.1), unchanged),
    "beta": (beta_binomial, lambda: dist.Beta(4.0, 8.0), unchanged),
    "dirichlet": (dirichlet_multinomial, lambda: dist.Dirichlet(1 + counts()), unchanged),
    "series": (hidden_series, lambda: dist.Normal(counts()[:, None], 0.5).to_event(2), unchanged),
    "summed-out parent": (marginalized_shape, poisson_guide, unchanged),
    "observed": (observed_rate, lambda: dist.Gamma(2.0, 1.0), unchanged),
    "plate outside": (gamma_poisson, poisson_guide, in_a_plate),
    "conditioned": (
        gamma_poisson,
        poisson_guide,
        lambda m: poutine.condition(m, {"x": 1 + counts()}),
    ),
}


@pytest.mark.parametrize("kind", CONJUGATE)
def test_a_conjugate_update_leaves_the_density_as_it_was(kind):
    model, guide, wrap = CONJUGATE[kind]
    updated = wrap(poutine.reparam(model, {"x": ConjugateReparam(guide)}))
    target, plain = prepare_target(updated, traced=True)[0], prepare_target(wrap(model))[0]
    assert target.layout.shapes == plain.layout.shapes and target.backend.name == "compiled"
    points = torch.randn(3, plain.layout.dim)
    torch.testing.assert_close(target(points), plain(points))
    torch.testing.assert_close(target.model.python(points), plain(points))


@pytest.mark.quick_one_in(2)
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("driver", DRIVERS)
def test_the_prior_and_predictions_do_not_come_from_the_guide(driver):
    def rates(y):
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Gamma(2.0, 0.5))), obs=y)

    model = poutine.reparam(rates, {"x": ConjugateReparam(dist.Gamma(9.0, 0.1))})
    mcmc = run(HAMS(model), counts(), driver=driver, draws=600, chains=1)
    mean, variance = (2 + counts()) / 1.5, (2 + counts()) / 1.5**2
    result = to_arviz(mcmc, posterior_predictive=True, prior=True)
    assert list(result.posterior) == ["x"] and list(result.log_likelihood) == ["y"]
    assert_moments(result.posterior["x"].values, mean, variance.sqrt())
    assert_moments(result.prior["x"].values, 4, 8**0.5)
    by_pyro = Predictive(model, mcmc.get_samples())(None)["y"][None]
    ours = predict(mcmc, None)["y"].reshape(by_pyro.shape)
    for new in (result.posterior_predictive["y"].values, ours, by_pyro):
        assert_moments(new, mean, (mean + variance).sqrt())


def test_any_other_untraced_site_is_an_ordinary_latent():
    def model(infer):
        x = pyro.sample("x", dist.Gamma(2.0, 1.0), infer=infer)
        pyro.sample("y", dist.Poisson(x), obs=counts()[0])

    untraced = prepare_target(model, {"is_auxiliary": True, "_do_not_trace": True})[0]
    points = torch.randn(3, 1)
    torch.testing.assert_close(untraced(points), prepare_target(model, {})[0](points))


def vector():
    return dist.Normal(torch.arange(4.0), 2.0).to_event(1)


OTHERS = {
    "cosine": lambda: (vector(), reparam.DiscreteCosineReparam()),
    "Haar": lambda: (vector(), reparam.HaarReparam()),
    "split": lambda: (vector(), reparam.SplitReparam([1, 3], -1)),
    "transform": lambda: (dist.LogNormal(0.0, 0.3), reparam.TransformReparam()),
    "Student": lambda: (dist.StudentT(12.0, 1.0, 2.0), reparam.StudentTReparam()),
    "projected": lambda: (dist.ProjectedNormal(torch.ones(3)), reparam.ProjectedNormalReparam()),
    "softmax": lambda: (
        dist.RelaxedOneHotCategorical(torch.tensor(1.0), logits=torch.arange(3.0)),
        reparam.GumbelSoftmaxReparam(),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", OTHERS)
def test_a_site_keeps_its_distribution_under_any_other_reparameterizer(kind):
    fn, reparameterizer = OTHERS[kind]()
    mcmc = run(HAMS(poutine.reparam(lambda: pyro.sample("x", fn), {"x": reparameterizer})))
    draws, truth = to_arviz(mcmc).posterior["x"].values, fn.sample((100_000,))
    assert_moments(draws, truth.mean(0), truth.std(0), reference_draws=len(truth))


def find_start(model, strategy):
    options = dict(step_size=1e-6, adapt_step_size=False, adapt_mass_matrix=False)
    mcmc = run(HAMS(model, init_strategy=strategy, **options), draws=1, warmup=0, chains=2)
    return {name: draws[-1] for name, draws in mcmc.get_samples().items()}


def shifted_walk():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    pyro.sample("path", dist.Normal(torch.ones(8), scale).to_event(1))


@pytest.mark.parametrize("fallback", [{}, {"fallback": None}], ids=str)
@pytest.mark.parametrize(
    "config",
    [
        {"path": reparam.LocScaleReparam(0.0)},
        {"path": reparam.LocScaleReparam(1.0)},
        {"path": reparam.HaarReparam(), "scale": reparam.TransformReparam()},
        {"path": reparam.HaarReparam(), "path_haar": reparam.SplitReparam([3, 5], dim=-1)},
    ],
    ids=["decentred", "unchanged", "two sites", "nested"],
)
def test_initial_values_pass_through_a_reparameterizer(config, fallback):
    model = poutine.reparam(shifted_walk, config)
    values = {"scale": torch.tensor(3.0), "path": torch.arange(8.0)}
    start = find_start(model, init_to_value(values=values, **fallback))
    sites = poutine.trace(poutine.condition(model, start)).get_trace().nodes
    found = {name: sites[name]["value"] for name in values}
    torch.testing.assert_close(found, values, atol=1e-3, rtol=0)


def test_initial_values_may_name_the_auxiliary_sites():
    model = poutine.reparam(shifted_walk, {"path": reparam.LocScaleReparam(0.0)})
    values = {"scale": torch.tensor(3.0), "path_decentered": torch.arange(8.0)}
    start = find_start(model, init_to_value(values=values, fallback=None))
    torch.testing.assert_close(start, values, atol=1e-3, rtol=0)
