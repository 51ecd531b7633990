"""A group of the export is right, or is left out with a warning."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, run

from pyro_hams import HAMS, to_arviz

Y = torch.tensor([0.5, -1.0, 0.25], dtype=torch.float64)


def export(model, *args, driver="vectorized", transforms=None, **options):
    """Return the export, and the text of its warnings about what it left out."""
    kernel = HAMS(model, transforms=transforms)
    mcmc = run(kernel, *args, driver=driver, chains=2, draws=30, warmup=30)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = to_arviz(mcmc, **options)
    return result, " ".join(str(w.message) for w in caught if "leaves out" in str(w.message))


def effects(y=Y):
    x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)
    return x


@pytest.mark.parametrize(
    ("onto", "narrows"),
    [
        (dist.transforms.OrderedTransform(), True),
        (dist.transforms.ExpTransform(), True),
        (dist.transforms.SigmoidTransform(), True),
        (dist.transforms.AffineTransform(1.0, 3.0), False),
    ],
)
def test_the_prior_is_left_out_if_a_transform_narrows_it(onto, narrows):
    result, said = export(effects, transforms={"x": onto.inv}, prior=True)
    assert hasattr(result, "prior") != narrows
    assert ("site 'x'" in said) == narrows


@pytest.mark.filterwarnings("ignore:The density of .x. is piecewise constant")
@pytest.mark.parametrize(
    ("value", "is_data"),
    [
        (lambda x: x.sum(), False),
        (lambda x: x, False),
        (lambda x: x.square().sum(), False),
        (lambda x: (x > 0).double().sum(), False),
        (lambda x: Y.sum(), True),
        (lambda x: Y.sum() * pyro.param("unit", torch.tensor(2.0)), True),
    ],
)
def test_an_observed_function_of_latents_is_no_data(value, is_data):
    def model():
        pyro.sample("soft", dist.Normal(0.0, 1.0), obs=value(effects()))

    result, said = export(model, prior=True, posterior_predictive=True)
    for group in (result.log_likelihood, result.observed_data, result.posterior_predictive):
        assert set(group.data_vars) == ({"y", "soft"} if is_data else {"y"})
    assert hasattr(result, "prior") == is_data
    assert ("the prior" in said and "'soft'" in said) != is_data


@pytest.mark.parametrize("centre", [1.0, 30.0])
def test_the_prior_is_left_out_if_the_sampler_would_reject_some_of_it(centre):
    def model():
        scale = pyro.sample("scale", dist.Normal(centre, 2.0))
        pyro.sample("x", dist.Normal(0.0, scale))

    result, said = export(model, prior=True)
    assert hasattr(result, "prior") == (centre > 10) == ("'scale' of site 'x'" not in said)


def test_a_deterministic_site_that_mixes_enumerated_values_is_left_out():
    def model():
        x = effects()
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.9))
        pyro.deterministic("all_on", z.min())
        pyro.deterministic("twice", 2 * x)

    result, said = export(model)
    assert set(result.posterior.data_vars) == {"x", "twice"} and "'all_on'" in said


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_observed_data_are_a_copy_in_a_dtype_that_can_be_stored(dtype):
    def model(y):
        pyro.deterministic("short", effects(y).to(dtype))

    y = Y.to(dtype, copy=True)
    result, said = export(model, y, prior=True, posterior_predictive=True)
    y += 1
    np.testing.assert_array_equal(result.observed_data["y"], Y)
    assert not said and result.posterior["short"].dtype.itemsize >= 4


def hidden(kind, noise):
    step, one = dist.Normal(torch.zeros(1), 1.0).to_event(1), torch.eye(1)
    reading = dist.Normal(torch.zeros(1), noise).to_event(1)
    if kind == "discrete":
        states = dist.Normal(torch.tensor([[-1.0], [1.0]]), noise).to_event(1)
        return dist.DiscreteHMM(torch.zeros(2), torch.zeros(2, 2), states)
    series = dist.GaussianHMM(step, one, step, one, reading)
    return dist.IndependentHMM(series.expand([1])) if kind == "independent" else series


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("kind", ["gaussian", "discrete", "independent"])
def test_a_hidden_markov_model_predicts_as_many_steps_as_its_data_have(kind):
    def model():
        pyro.sample(
            "y", hidden(kind, pyro.sample("noise", dist.LogNormal(0.0, 0.5))), obs=Y[:, None]
        )

    result, said = export(model, posterior_predictive=True)
    predictions = result.posterior_predictive["y"].values
    assert not said and predictions.shape == (2, 30, 3, 1)
    assert (predictions[:, :, 0] != predictions[:, :, 1]).all()


def test_predictions_that_fail_are_left_out():
    class Unsampled(dist.Normal):
        def sample(self, shape=()):
            raise AssertionError("no sampler")

    def model():
        pyro.sample("z", Unsampled(effects()[0], 1.0), obs=Y[0])

    result, said = export(model, posterior_predictive=True)
    assert not hasattr(result, "posterior_predictive") and "no sampler" in said


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_site_of_size_zero(driver):
    def model():
        pyro.sample("none", dist.Normal(torch.zeros(0), 1.0).to_event(1))
        effects()

    mcmc = run(HAMS(model), driver=driver, chains=2, draws=30, warmup=30)
    assert mcmc.get_samples()["x"].shape == (60, 3) and len(mcmc.get_samples(7)["x"]) == 7
    assert "x" in mcmc.diagnostics()
    mcmc.summary()
    result = to_arviz(mcmc)
    assert result.posterior["none"].shape == (2, 30, 0) and "y" in result.log_likelihood
