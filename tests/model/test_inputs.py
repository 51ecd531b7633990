"""Test data in any container, models that differentiate, and errors that mean zero density."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pyro.ops.integrator
import pytest
import torch
from densities import density_of, gradient, log_density, prepare_target
from pyro import poutine
from pyro.infer.autoguide import init_to_value
from running import DRIVERS, assert_moments, by_chain, quadrature, run
from scipy import stats

from pyro_hams import HAMS, ModelError, to_arviz
from pyro_hams.model import checks
from pyro_hams.run.preparation import Source, prepare

pytestmark = pytest.mark.filterwarnings("error", "ignore:Sparse CSR")
EPOCH = 2460000.31


def epoch(seen):
    centre = pyro.sample(
        "x", dist.Normal(torch.tensor(EPOCH, dtype=torch.float64), 1.0).mask(False)
    )
    pyro.sample("y", dist.Normal(centre, 0.01), obs=seen)


@pytest.mark.parametrize(
    "seen", [EPOCH, [EPOCH], ((EPOCH,),), np.float64(EPOCH), [np.array(EPOCH)]], ids=repr
)
def test_python_numbers_meet_a_float64_site_unrounded(seen):
    torch.set_default_dtype(torch.float32)
    for model in (lambda: epoch(seen), poutine.condition(lambda: epoch(None), {"y": seen})):
        assert log_density(density_of(model), EPOCH) == pytest.approx(stats.norm.logpdf(0, 0, 0.01))


def test_python_integers_and_starting_values_are_not_rounded_either():
    torch.set_default_dtype(torch.float32)

    def model():
        loc = pyro.sample("x", dist.Normal(torch.zeros((), dtype=torch.float64), 1.0).mask(False))
        pyro.sample("y", dist.LogNormal(loc, 1e-8), obs=[123456789])

    assert float(gradient(density_of(model), np.log(123456789))) == pytest.approx(0, abs=100)
    assert float(prepare_target(epoch, EPOCH, given={"x": EPOCH})[1]) == EPOCH
    source = Source(epoch, None, init_to_value(values={"x": EPOCH}), None, None)
    assert float(prepare(source, (EPOCH,), {}, None, 1, False)[1]) == EPOCH


def test_a_list_of_latents_keeps_its_gradient():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
        pyro.sample("y", dist.Normal(torch.zeros(2), 1.0), obs=[x, 0.5])

    assert float(gradient(density_of(model), 2.0)) == -2


FRAME = pd.DataFrame({"a": [1.0, 0.0, 3.0], "b": [2, 0, 1]}, index=[7, 5, 9])


@pytest.mark.parametrize("family", [lambda x: dist.Normal(x, 1.0), lambda x: dist.Poisson(x.exp())])
@pytest.mark.parametrize(
    "data",
    [FRAME, FRAME["a"], FRAME["b"], FRAME.convert_dtypes(), FRAME["b"].astype("category")[::-1]],
    ids=["frame", "floats", "integers", "nullable", "categorical"],
)
def test_pandas_observations(data, family):
    def model(y):
        pyro.sample("y", family(pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))), obs=y)

    expected = family(torch.tensor(0.3)).log_prob(torch.tensor(data.to_numpy(float).copy())).sum()
    target, _ = prepare_target(model, data, traced=True)
    assert target.backend.name == "compiled"
    assert float(target.energy(torch.tensor([[0.3]]))) == pytest.approx(-expected)


def test_pandas_observations_are_exported():
    result = to_arviz(run(HAMS(epoch), FRAME["a"] + EPOCH, draws=30), posterior_predictive=True)
    np.testing.assert_array_equal(result.observed_data["y"], FRAME["a"] + EPOCH)
    assert result.posterior_predictive["y"].shape == result.log_likelihood["y"].shape == (4, 30, 3)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pd.Series(["a", "b"]), "'y' are not an array of numbers"),
        ([[1.0], [1.0, 2.0]], "'y' are not an array of numbers"),
        (pd.Series([1, None], dtype="Int64"), r"'y' hold NaN.*args\[0\] holds NaN"),
    ],
)
def test_observations_that_are_no_numbers(data, words):
    with pytest.raises(ModelError, match=words):
        density_of(epoch, data)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_argument_that_holds_nan_is_named(layout):
    def model(fine, data):
        x = pyro.sample("x", dist.Normal(torch.zeros(2, 1), 1.0).to_event(2))
        pyro.factor("field", torch.sparse.mm(data["spoilt"], x).sum())

    perturb = torch.tensor([[torch.nan, 0.0]]).to_sparse(layout=layout)
    with pytest.raises(ModelError, match=r"The model's args\[1\]\['spoilt'\] holds NaN"):
        density_of(model, torch.eye(2).to_sparse(layout=layout), {"spoilt": perturb})


def differentiates_by_a_latent():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    (slope,) = torch.autograd.grad(x.square(), x, create_graph=True)
    pyro.sample("y", dist.Normal(pyro.deterministic("slope", slope), 1.0), obs=torch.tensor(1.0))


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("jit_compile", [None, False])
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_model_that_differentiates_is_sampled_and_exported(driver, jit_compile):
    with torch.no_grad():
        kernel = HAMS(differentiates_by_a_latent, jit_compile=jit_compile)
        mcmc = run(kernel, driver=driver, chains=1, draws=300)
        result = to_arviz(mcmc, prior=True, posterior_predictive=True)
    assert_moments(result.posterior["x"].values, 0.4, 5**-0.5, least_ess=50)
    for group in (result.posterior, result.prior):
        np.testing.assert_allclose(group["slope"], 2 * group["x"])
    assert result.posterior_predictive["y"].shape == result.log_likelihood["y"].shape == (1, 300)


def test_a_potential_that_differentiates():
    def potential_fn(params):
        (slope,) = torch.autograd.grad(params["x"].square(), params["x"], create_graph=True)
        return slope.square() / 2

    mcmc = run(HAMS(potential_fn=potential_fn), initial_params={"x": torch.ones(4)})
    assert_moments(by_chain(mcmc)["x"], 0, 0.5)


class NoSolution(Exception):
    pass


def solver(limit):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    if x > limit:
        raise NoSolution


@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("jit_compile", [None, False])
def test_an_exception_of_any_class_may_be_registered(jit_compile, monkeypatch):
    with pytest.raises(NoSolution):
        density_of(solver, -1e9)
    monkeypatch.setattr(pyro.ops.integrator, "_EXCEPTION_HANDLERS", {})
    pyro.ops.integrator.register_exception_handler("mine", lambda e: isinstance(e, NoSolution))
    mcmc = run(HAMS(solver, jit_compile=jit_compile), 1.0, chains=2)
    assert_moments(by_chain(mcmc)["x"], *quadrature(lambda x: -x * x / 2, -8, 1), least_ess=50)
    with pytest.raises(ModelError, match="raises NoSolution"):
        density_of(solver, -1e9)


@pytest.mark.parametrize("uses_a_generator", [False, True])
def test_a_slow_model_is_checked_for_randomness_in_few_runs(uses_a_generator, monkeypatch):
    runs = []

    def model():
        runs.append(torch.rand(()) if uses_a_generator else None)
        pyro.sample("x", dist.Normal(0.0, 1.0))

    monkeypatch.setattr(checks.time, "thread_time", lambda: len(runs))  # Each run takes a second.
    density_of(model)
    assert len(runs) > 30 if uses_a_generator else len(runs) <= 6


def test_a_large_likelihood_does_not_hide_a_random_prior():
    torch.set_default_dtype(torch.float32)
    y = torch.randn(100_000)

    def model():
        x = pyro.sample("x", dist.Normal(0.01 * torch.rand(()), 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    with pytest.raises(ModelError, match="site 'x' is random"):
        density_of(model)
