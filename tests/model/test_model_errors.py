"""A model that cannot be sampled gets an error that names the site."""

import random
import traceback

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, run

from pyro_hams import HAMS, ModelError
from pyro_hams.model import checks

COIN = np.random.default_rng(0)
VALIDATING = dist.Exponential(1.0, validate_args=True)


@pytest.fixture(autouse=True)
def lift_time_limit(monkeypatch):
    """Lift the time limit, which gives a slow model fewer runs to show that it is random."""
    monkeypatch.setattr(checks, "_SECONDS_FOR_REPEATS", float("inf"))


def loc():
    return pyro.sample("loc", dist.Normal(0.0, 1.0))


def observing(make, values):
    return lambda: pyro.sample("culprit", make(loc()), obs=torch.tensor(values))


def subsampled(**options):
    def model():
        centre, y = loc(), torch.arange(10.0)
        with pyro.plate("culprit_rows", 10, **{k: v() for k, v in options.items()}) as rows:
            pyro.sample("culprit", dist.Normal(centre, 1.0), obs=y[rows])

    return model


def sometimes(threshold, extra):
    def model():
        if pyro.sample("loc", dist.Normal(3.0, 1.0)) > threshold:
            pyro.sample("culprit", extra)

    return model


def changes_shape():
    size = 1 + int(pyro.sample("loc", dist.Normal(3.0, 1.0)) > 4)
    pyro.sample("culprit", dist.Normal(torch.zeros(size), 1.0).to_event(1))


def latent(fn):
    return lambda: (loc(), pyro.sample("culprit", fn))


def dropout(x):
    return dist.Normal(torch.nn.functional.dropout(x.expand(3), 0.2).sum(), 1.0)


FAULTS = {
    "negative count": (observing(lambda x: dist.Poisson(x.exp()), [1.0, -1.0]), "support"),
    "fractional count": (observing(lambda x: dist.Poisson(x.exp()), 1.5), "support"),
    "label 2": (observing(lambda x: dist.Bernoulli(logits=x), 2.0), "support"),
    "class 3 of 3": (observing(lambda x: dist.Categorical(logits=x.expand(3)), 3), "support"),
    "too many successes": (observing(lambda x: dist.Binomial(5, logits=x), 6.0), "support"),
    "validated": (observing(lambda x: VALIDATING, -1.0), "support"),
    "nan": (observing(lambda x: dist.Normal(x, 1.0), [1.0, torch.nan]), "NaN"),
    "infinity": (observing(lambda x: dist.Normal(x, 1.0), torch.inf), "infinite"),
    "nan covariate": (observing(lambda x: dist.Normal(x * torch.nan, 1.0), 0.0), "not finite"),
    "negative scale": (observing(lambda x: dist.Normal(x, -1.0), 0.0), "'scale'"),
    "nan gradient": (observing(lambda x: dist.Normal((0 * x).sqrt(), 1.0), 1.0), "gradient"),
    "impossible": (lambda: pyro.factor("culprit", loc() - torch.inf), "not finite"),
    "symmetric": (
        latent(dist.ImproperUniform(dist.constraints.symmetric, (), (2, 2))),
        "bijection",
    ),
    "subsample_size": (subsampled(subsample_size=lambda: 3), "subsample"),
    "random indices": (subsampled(subsample=lambda: torch.randperm(10)[:3]), "random"),
    "dropout": (observing(dropout, 1.0), "random"),
    "python random": (observing(lambda x: dist.Normal(x + random.random(), 1.0), 1.0), "random"),
    "own generator": (observing(lambda x: dist.Normal(x + COIN.integers(2), 1.0), 1.0), "random"),
    "appears": (sometimes(4.0, dist.Normal(0.0, 1.0)), "some runs"),
    "vanishes": (sometimes(1.5, dist.Normal(0.0, 1.0)), "some runs"),
    "discrete appears": (sometimes(4.0, dist.Bernoulli(0.5)), "some runs"),
    "changes shape": (changes_shape, "shape"),
}


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("jit_compile", [None, False])
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("fault", FAULTS)
def test_the_error_names_the_site_and_the_fault(fault, driver, jit_compile):
    model, word = FAULTS[fault]
    with pytest.raises(ModelError, match="culprit") as error:
        run(HAMS(model, jit_compile=jit_compile), driver=driver)
    assert word in str(error.value)


@pytest.mark.parametrize("seed", range(20))
def test_rare_randomness_from_a_private_generator_is_found_before_warmup(seed):
    generator = np.random.default_rng(seed)
    model = observing(lambda x: dist.Normal(x + float(generator.random() < 0.2), 1.0), 1.0)
    with pytest.raises(ModelError, match=r"'culprit' is random"):
        HAMS(model).setup(10)


def test_a_model_needs_a_latent():
    with pytest.raises(ModelError, match="no latent site"):
        run(HAMS(lambda: None))


def test_the_argument_that_holds_nan_is_named():
    def model(x, y):
        pyro.sample("y", dist.Normal(x * loc(), 1.0), obs=y)

    with pytest.raises(ModelError, match=r"args\[0\] holds NaN"):
        run(HAMS(model), torch.tensor(torch.nan), torch.tensor(1.0))


def test_a_covariance_that_never_factorises():
    model = observing(lambda x: dist.MultivariateNormal(x.expand(2), -torch.eye(2)), [0.0, 0.0])
    with pytest.raises(ModelError, match="jitter"):
        run(HAMS(model))


@pytest.mark.parametrize("threshold", [-100, 2.5])
@pytest.mark.parametrize("driver", DRIVERS)
def test_an_error_in_the_users_code_keeps_its_traceback(driver, threshold):
    def faulty():
        if loc() > threshold:
            raise RuntimeError("mine")

    with pytest.raises(RuntimeError, match="mine") as error:
        run(HAMS(faulty), driver=driver)
    assert traceback.extract_tb(error.value.__traceback__)[-1].name == "faulty"
