"""Traced and compiled code gives the Python model's numbers, or is not used."""

import os
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from running import DRIVERS, assert_moments, assert_same_draws, by_chain, quadrature, report, run
from small_models import HEIGHTS, heights, normal_mean, normal_mean_truth

from pyro_hams import HAMS
from pyro_hams.compiler.backends.llvm import jit
from pyro_hams.mcmc.dynamics.schemes import HamsK
from pyro_hams.mcmc.loops.llvm import NativeLoop
from pyro_hams.mcmc.metrics.linear_maps import Diagonal
from pyro_hams.mcmc.stepper import ChainState, Stepper, make_chains
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.run.preparation import Source, prepare
from pyro_hams.target.backend import Backend

# Each takes a real and a positive number, which depend on the earlier sites.
LATENTS = [
    lambda m, s: dist.Normal(m, s),
    lambda m, s: dist.StudentT(2 + s, m, s),
    lambda m, s: dist.Laplace(m, s),
    lambda m, s: dist.LogNormal(m, s),
    lambda m, s: dist.Gamma(1 + s, s),
    lambda m, s: dist.HalfCauchy(s),
    lambda m, s: dist.Beta(1 + s, 2.0),
    lambda m, s: dist.Uniform(-1.0, 3.0),
    lambda m, s: dist.Pareto(2.0, 1 + s),
    lambda m, s: dist.Dirichlet(s * torch.tensor([1.0, 2.0, 3.0])),
    lambda m, s: dist.LKJCholesky(3, s),
    lambda m, s: dist.MultivariateNormal(m.expand(2), s * torch.eye(2) + 0.5),
    lambda m, s: dist.MultivariateNormal(m.expand(2), torch.eye(2) + 0.5),
    lambda m, s: dist.Normal(m, s).expand([2]).to_event(1),
]
OBSERVATIONS = [
    (lambda m, s: dist.Normal(m, s), 0.3),
    (lambda m, s: dist.Poisson(s), 2.0),
    (lambda m, s: dist.Bernoulli(logits=m), 1.0),
    (lambda m, s: dist.Binomial(7, logits=m), 3.0),
    (lambda m, s: dist.NegativeBinomial(s, logits=m), 4.0),
    (lambda m, s: dist.Weibull(s, 1 + s), 0.7),
    (lambda m, s: dist.ZeroInflatedPoisson(s, gate_logits=m), 0.0),
    (lambda m, s: dist.Categorical(logits=m[..., None] * torch.arange(3)), 2),
    (lambda m, s: dist.OrderedLogistic(m, torch.tensor([-1.0, 1.0])), 1),
]
PLATES = st.lists(st.integers(1, 3), max_size=2)
RECIPES = st.tuples(
    st.lists(st.tuples(st.sampled_from(LATENTS), PLATES), min_size=1, max_size=4),
    st.sampled_from(OBSERVATIONS),
    st.booleans(),
    st.sampled_from([1.0, 0.4]),
)


def random_model(latents, observation, mixture, scale):
    def model():
        total = torch.tensor(0.2)
        for i, (make, sizes) in enumerate(latents):
            with pyro.plate_stack(f"plate{i}", sizes):
                value = pyro.sample(f"site{i}", make(total.sin(), 1.5 + total.cos()))
            total = total + value.tanh().mean()
        with pyro.plate("rows", 3):
            if mixture:
                total = total + pyro.sample("kind", dist.Categorical(torch.tensor([0.2, 0.3, 0.5])))
            with pyro.poutine.scale(scale=scale), pyro.poutine.mask(mask=torch.arange(3) > 0):
                make, value = observation
                pyro.sample(
                    "y", make(total.sin(), 1.5 + total.cos()), obs=torch.tensor([value] * 3)
                )

    return model


def make_target(model, *args):
    return prepare(Source(model, None, None, None, None), args, {}, None, 3, traced=True)


def assert_equal_to_pyro(model, layout, positions, energies, gradients):
    potential_fn = initialize_model(model)[1]
    for position, energy, gradient in zip(positions, energies, gradients, strict=True):
        params = {name: value.clone() for name, value in layout.split_position(position).items()}
        expected_gradient, expected_energy = potential_grad(potential_fn, params)
        torch.testing.assert_close(energy, expected_energy)
        torch.testing.assert_close(gradient, layout.join(expected_gradient))


def check_compiled(recipe):
    torch.manual_seed(0)
    model = random_model(*recipe)
    target, starts = make_target(model)
    metric = Diagonal(torch.ones_like(starts[0]))
    chain_state = ChainState(
        make_chains(target, metric, starts, torch.randn_like(starts), torch.zeros(3)), 0
    )
    stepper = Stepper(target, 0)
    chain_state, _ = stepper.run(HamsK(), Tuning(0.05, 1.0, metric), chain_state, 5)
    assert target.backend.name == "compiled"
    position, _, energy, gradient, *_ = chain_state.chains
    assert (position != starts).all()
    assert_equal_to_pyro(model, target.layout, position, energy, gradient)


SEEDED = {"deadline": None, "derandomize": True, "suppress_health_check": list(HealthCheck)}


@settings(max_examples=40, **SEEDED)
@given(RECIPES)
@pytest.mark.slow
def test_python_and_traced_potentials_equal_pyros(recipe):
    torch.manual_seed(0)
    model = random_model(*recipe)
    target, starts = make_target(model)
    assert target.traced, target.backend
    assert not target.traced.get_runner(0, (0, 1)).program.needs_python
    for name in ("compiled", "traced", "python"):
        target.fall_back(Backend(name))
        assert_equal_to_pyro(model, target.layout, starts, *target(starts))


@settings(max_examples=8, **SEEDED)
@given(RECIPES)
def test_compiled_steps_carry_pyros_potential(recipe):
    check_compiled(recipe)


@pytest.mark.parametrize(
    "index", [0, -1, 50, slice(1, None), slice(-3), slice(-90, 40), slice(5, 500), slice(9, 2)]
)
def test_parts_of_a_long_vector_have_pyros_gradient(index):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2, 100), 1.0).to_event(2))
        pyro.factor("part", x[:, index].sin().sum() + x.T[index].cos().sum())

    target, starts = make_target(model)
    assert target.traced, target.backend
    assert_equal_to_pyro(model, target.layout, starts, *target(starts))


def test_rounding_in_float32_is_told_from_a_wrong_energy():
    torch.set_default_dtype(torch.float32)

    def model():
        fraction = pyro.sample("share", dist.Beta(2.0, 2.0))
        pyro.sample("count", dist.Binomial(4e6, fraction), obs=torch.tensor(1.2e6))

    target, _ = make_target(model)
    near_the_mode = torch.tensor(0.3).logit() + 1e-3 * torch.randn(300, 1)
    energy = target.energy(near_the_mode)
    assert target.backend.name == "compiled" and target.model.agrees(near_the_mode, energy)
    assert not any(target.model.agrees(near_the_mode[[i]], energy[[i]] + 3) for i in range(5))


def test_other_data_of_the_same_shape_need_no_new_code():
    first = make_target(normal_mean, heights())[0]
    compiled = len(jit._ADDRESSES)
    second = make_target(normal_mean, heights() + 1)[0]
    assert len(jit._ADDRESSES) == compiled
    assert first.energy(torch.zeros(1, 1)) != second.energy(torch.zeros(1, 1))


def hidden_chain(y):
    stay = pyro.sample("stay", dist.Beta(5.0, 2.0))
    means = pyro.sample("means", dist.Normal(torch.tensor([-1.0, 1.0]), 0.5).to_event(1))
    moves, state = stay * torch.eye(2) + (1 - stay) * (1 - torch.eye(2)), 0
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state{t}", dist.Categorical(moves[state]))
        pyro.sample(f"y{t}", dist.Normal(means[state], 1.0), obs=y[t])


def test_a_hidden_markov_chain_that_is_marginalized_compiles():
    y = torch.randn(30)
    target, starts = make_target(hidden_chain, y)
    assert target.backend.name == "compiled"
    assert not target.traced.get_runner(0, (0, 1)).program.needs_python
    assert_equal_to_pyro(lambda: hidden_chain(y), target.layout, starts, *target(starts))


def retrying(y):
    rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
    try:
        torch.linalg.cholesky((1 - rho) * torch.eye(3) + rho)
        scale = 1.0
    except torch.linalg.LinAlgError:
        scale = 0.3
    pyro.sample("y", dist.Normal(rho, scale), obs=y)


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_branch_that_handles_an_error_is_sampled_too(driver):
    def log_density(rho):
        return dist.Normal(rho, torch.where(rho > -0.5, 1.0, 0.3)).log_prob(torch.tensor(-0.6))

    mcmc = run(HAMS(retrying), torch.tensor(-0.6), driver=driver)
    assert report(mcmc, "execution path")["name"] == "compiled"
    assert_moments(by_chain(mcmc)["rho"], *quadrature(log_density, -1, 1))


def reads_a_number():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("nothing", 0 * x * round(x.item()))


def branches_often():
    x = pyro.sample("x", dist.Normal(torch.zeros(12), 1.0).to_event(1))
    pyro.factor("nothing", sum(0 * each if each > 0 else 0 * x[0] for each in x))


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("model", [reads_a_number, branches_often])
def test_the_reason_for_the_python_back_end_gives_the_users_line(model):
    mcmc = run(HAMS(model, steps_per_draw=1), draws=150, warmup=10, chains=2)
    path = report(mcmc, "execution path")
    assert path["name"] == "python"
    assert f"{__file__}:{model.__code__.co_firstlineno + 2}" in path["reason"]


@pytest.mark.filterwarnings("ignore:The density of .x. is piecewise constant")
def test_an_index_that_leaves_its_table_raises_as_in_python():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
        pyro.factor("table", torch.arange(3.0)[(x.abs() - 2).relu().long()[None]].sum() * 1e-3)

    with pytest.raises(IndexError, match="out of bounds"):
        run(HAMS(model), chains=1, initial_params={"x": torch.tensor(0.0)})


def test_a_trace_that_goes_stale_is_dropped_at_the_end_of_warmup():
    offset = [0.0]

    def hook(*_):
        offset[0] = 5.0

    def model(y):
        normal_mean(y + offset[0])

    mcmc = run(HAMS(model), heights(), driver="pyro", chains=1, draws=600, hook_fn=hook)
    assert "end of warm-up" in report(mcmc, "execution path")["reason"]
    assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(heights() + 5))


def test_draws_do_not_depend_on_the_code_already_compiled(monkeypatch):
    warm = run(HAMS(normal_mean), heights())
    monkeypatch.setattr(jit, "_ADDRESSES", {})
    monkeypatch.setattr(jit, "_NAMES", {i: "" for i in range(10**5)})
    cold = run(HAMS(normal_mean), heights())
    assert report(cold, "execution path")["name"] == "compiled"
    assert_same_draws(cold, warm)


def test_wrongly_compiled_code_is_not_used(monkeypatch):
    right = NativeLoop.__call__

    def wrong(*args):
        chains, record = right(*args)
        return chains, record._replace(energy_error=record.energy_error + 1)

    monkeypatch.setattr(NativeLoop, "__call__", wrong)
    with pytest.warns(UserWarning, match="compiled step disagrees"):
        mcmc = run(HAMS(normal_mean, jit_compile=True), heights())
    assert report(mcmc, "execution path")["name"] == "traced"
    assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(HEIGHTS))


SCRIPT = """
import sys
import pyro
{spoil}
from small_models import *
from pyro_hams import HAMS, VectorizedMCMC
mcmc = VectorizedMCMC(HAMS(normal_mean, steps_per_draw=2), 100, 20, num_chains=2, seed=0)
mcmc.run(heights())
assert abs(mcmc.get_samples()["loc"].mean() - normal_mean_truth(HEIGHTS)[0]) < 0.2
assert "torch._inductor" not in sys.modules and "filelock" not in sys.modules
print(mcmc.diagnostics()["execution path"]["chain 0"]["name"])
"""


@pytest.mark.quick_one_in(3)
@pytest.mark.parametrize(
    ("missing", "path"),
    [(None, "compiled"), ("llvmlite", "traced"), ("torch.utils._python_dispatch", "python")],
)
def test_a_machine_with_no_compiler(missing, path):
    spoil = f"sys.modules[{missing!r}] = None" if missing else ""
    env = {**os.environ, "PATH": "", "CXX": "none", "CC": "none"}
    command, folder = [sys.executable, "-c", SCRIPT.format(spoil=spoil)], Path(__file__).parents[1]
    done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True)
    assert done.stdout.strip() == path, done.stderr
