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
from running import assert_moments, assert_same_draws, by_chain, report, run
from small_models import HEIGHTS, heights, normal_mean, normal_mean_truth

from pyro_hams import HAMS
from pyro_hams.dynamics.schemes import HamsK
from pyro_hams.engine import compiling
from pyro_hams.engine.stepper import Stepper, Walk, chains_at
from pyro_hams.engine.tuning import Tuning
from pyro_hams.model import recording
from pyro_hams.model.preparation import Source, prepare
from pyro_hams.preconditioners.maps import Diagonal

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


def target_of(model, *args):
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
    target, starts = target_of(model)
    whitening = Diagonal(torch.ones_like(starts[0]))
    walk = Walk(chains_at(target, whitening, starts, torch.randn_like(starts), torch.zeros(3)), 0)
    stepper = Stepper(target, 0, jit_compile=True, expected_steps=0)
    walk, _ = stepper.run(HamsK(), Tuning(0.05, 1.0, whitening), walk, 5)
    assert stepper.path(walk).name == "compiled"
    position, _, energy, gradient, *_ = walk.chains
    assert (position != starts).all()
    assert_equal_to_pyro(model, target.layout, position, energy, gradient)


SEEDED = {"deadline": None, "derandomize": True, "suppress_health_check": list(HealthCheck)}


@settings(max_examples=60, **SEEDED)
@given(RECIPES)
def test_python_and_traced_potentials_equal_pyros(recipe):
    torch.manual_seed(0)
    model = random_model(*recipe)
    target, starts = target_of(model)
    assert target.traced, target.why_python
    assert target.traced.batched
    for potential in (target.python, target.traced):
        assert_equal_to_pyro(model, target.layout, starts, *potential(starts))


@pytest.mark.slow
@settings(max_examples=8, **SEEDED)
@given(RECIPES)
def test_compiled_potentials_equal_pyros(recipe):
    check_compiled(recipe)


def test_one_compiled_potential_equals_pyros():
    check_compiled(([(LATENTS[4], [2]), (LATENTS[11], [])], OBSERVATIONS[2], False, 0.4))


@pytest.mark.parametrize(
    "index", [0, -1, 50, slice(1, None), slice(-3), slice(-90, 40), slice(5, 500), slice(9, 2)]
)
def test_parts_of_a_long_vector_have_pyros_gradient(index):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2, 100), 1.0).to_event(2))
        pyro.factor("part", x[:, index].sin().sum() + x.T[index].cos().sum())

    target, starts = target_of(model)
    assert target.traced, target.why_python
    assert_equal_to_pyro(model, target.layout, starts, *target.traced(starts))


def test_a_large_model_is_compiled_for_a_short_run():
    def model(size):
        pyro.sample("x", dist.Normal(torch.zeros(size), 1.0).to_event(1))

    for size, path in ((10, "traced"), (100_000, "compiled")):
        target, starts = target_of(model, size)
        chains = chains_at(target, Diagonal(starts[0]), starts, starts, torch.zeros(3))
        assert Stepper(target, 0, None, expected_steps=1000).path(Walk(chains, 0)).name == path


def test_other_data_of_the_same_shape_share_a_program():
    first, second = (target_of(normal_mean, y)[0] for y in (heights(), heights() + 1))
    assert first.traced.program is second.traced.program
    assert first.energy(torch.zeros(1, 1)) != second.energy(torch.zeros(1, 1))


def test_a_shared_matrix_is_not_copied_for_each_chain():
    def model(factor):
        x = pyro.sample("x", dist.MultivariateNormal(torch.zeros(50), scale_tril=factor))
        pyro.factor("products", -(factor @ x).square().sum() - (factor @ x[:, None]).square().sum())

    target, _ = target_of(model, torch.eye(50))
    graph = recording.record(target.traced, torch.randn(7, 50)).graph
    assert max(node.meta.get("size", 0) for node in graph.nodes) == 50 * 50


def test_a_trace_that_goes_stale_is_dropped_at_the_end_of_warmup():
    offset = [0.0]

    def hook(*_):
        offset[0] = 5.0

    def model(y):
        normal_mean(y + offset[0])

    mcmc = run(HAMS(model), heights(), driver="pyro", chains=1, draws=600, hook_fn=hook)
    assert "end of warm-up" in report(mcmc, "execution path")["reason"]
    assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(heights() + 5))


def test_compiled_draws_do_not_depend_on_the_cache():
    compiling._LOOPS.clear()
    cold, warm = (run(HAMS(normal_mean, jit_compile=True), heights()) for _ in range(2))
    assert report(cold, "execution path")["name"] == "compiled"
    assert_same_draws(cold, warm)
    assert_moments(by_chain(cold)["loc"], *normal_mean_truth(HEIGHTS))


def test_wrongly_compiled_code_is_not_used(monkeypatch):
    def miscompile(form, traced, block, chains):
        return lambda chains, span, inputs: chains

    compiling._LOOPS.clear()
    monkeypatch.setattr(compiling, "_compile_loop", miscompile)
    monkeypatch.setattr(compiling, "_compile_step", miscompile)
    with pytest.warns(UserWarning, match="compiled step disagrees"):
        mcmc = run(HAMS(normal_mean, jit_compile=True), heights())
    assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(HEIGHTS))


def test_the_step_alone_is_compiled_if_the_loop_cannot_be(monkeypatch):
    """This is also the path that a GPU takes."""
    compiling._LOOPS.clear()
    monkeypatch.setattr(compiling, "_compile_loop", None)
    mcmc = run(HAMS(normal_mean, jit_compile=True), heights())
    compiling._LOOPS.clear()
    assert report(mcmc, "execution path")["name"] == "compiled"
    assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(HEIGHTS))


def test_a_machine_with_no_compiler(tmp_path):
    script = """
from running import *
from small_models import *
from pyro_hams import HAMS
mcmc = run(HAMS(normal_mean, jit_compile=True), heights())
assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(HEIGHTS))
print(report(mcmc, "execution path"))
"""
    env = {**os.environ, "CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command, env=env, cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert "'traced'" in done.stdout and "no C++ compiler" in done.stdout, done.stderr
    assert "jit_compile=True, but" in done.stderr
