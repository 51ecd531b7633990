"""Whole runs on the stand-in device, for ``test_stand_in_device.py`` to start in a new process.

``python runs_on_device.py RULES [NAME ...]`` prints a line of JSON with each run's traceback, which
is empty if the run passed. RULES is "cuda" or "mps".
"""

import json
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pyro
import pyro.distributions as dist
import pytest
import torch
from mcmc import stand_in_device, step_cases
from pyro.infer import MCMC
from small_models import (
    eight_schools,
    heights,
    location_scale,
    normal_mean,
    normal_mean_truth,
    random_walk,
    schools_data,
)

from pyro_hams import HAMS, FixedPreconditioner, VectorizedMCMC, check_gpu, to_arviz, tuned_settings
from pyro_hams.compiler import Function
from pyro_hams.mcmc.loops import inductor, python
from pyro_hams.reparam.tail_transforms import fit_scale_transform
from pyro_hams.target import backend

BRIEF = {"max_tree_depth": 3}  # An operation on the stand-in costs a hundred on the CPU.


def vectorized(kernel, args, draws=24, warmup=30, **options):
    mcmc = VectorizedMCMC(kernel, draws, warmup, **{"num_chains": 2, "seed": 1, **options})
    mcmc.run(*args)
    return mcmc


def under_pyro(kernel, args, draws=24, warmup=30, **options):
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def on_device(*tensors):
    return [tensor.to(stand_in_device.device()) for tensor in tensors]


def check(mcmc, backend_name="traced", **export):
    assert mcmc.diagnostics()["execution path"]["chain 0"]["name"] == backend_name
    for draws in mcmc.get_samples().values():
        assert draws.device.type == stand_in_device.NAME and draws.isfinite().all()
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"] > 0
    mcmc.summary()
    return to_arviz(mcmc, **export)


def same(a, b):
    first, second = a.get_samples(), b.get_samples()
    return all(torch.equal(first[name], second[name]) for name in first)


def plain_priors_give_the_right_posterior():
    mean, sd = normal_mean_truth(heights())
    for driver in (vectorized, under_pyro):
        mcmc = driver(HAMS(normal_mean, **BRIEF), on_device(heights()), 200)
        draws = check(mcmc).posterior["loc"].values
        assert abs(draws.mean() - mean) < 0.45 * sd  # 4.5 standard errors of 100 draws
        assert 0.7 < draws.std() / sd < 1.3


def everything_is_exported():
    for driver, jit_compile in [(vectorized, None), (under_pyro, False)]:
        kept = {"keep_warmup": True, "keep_momentum": True}
        kernel = HAMS(location_scale, jit_compile=jit_compile, **kept, **BRIEF)
        mcmc = driver(kernel, on_device(heights()))
        backend_name = "python" if jit_compile is False else "traced"
        result = check(mcmc, backend_name, prior=True, posterior_predictive=True)
        assert result.log_likelihood["y"].shape[1:] == (24, 6)
        assert result.posterior_predictive["y"].shape[1:] == (24, 6)


def a_seed_fixes_the_draws_and_a_checkpoint_resumes():
    kernel, data = HAMS(location_scale, **BRIEF), on_device(heights())
    generator = stand_in_device.Module.generator
    before = generator.get_state()
    whole = vectorized(kernel, data)
    assert torch.equal(generator.get_state(), before)
    generator.manual_seed(99)
    with tempfile.TemporaryDirectory() as path:
        vectorized(kernel, data, 5, checkpoint=path)
        assert same(vectorized(kernel, data, checkpoint=path), whole)


def a_hierarchy_resumes_and_lends_its_tuning():
    data = [*on_device(*schools_data()), True]
    kernel = HAMS(eight_schools, max_tree_depth=4)
    with tempfile.TemporaryDirectory() as path:
        vectorized(kernel, data, 5, 100, checkpoint=path)
        mcmc = vectorized(kernel, data, 24, 100, checkpoint=path)
    assert "theta" in mcmc.diagnostics()["tuned settings"]["chain 0"]["reparameterized"]
    check(mcmc)
    check(under_pyro(HAMS(eight_schools, **tuned_settings(mcmc)._asdict()), data, warmup=0))


def learnt_walk(y):
    step = pyro.sample("step", dist.LogNormal(-2.0, 1.0))
    x = pyro.sample("x", dist.Normal(torch.zeros_like(y), 1.0).to_event(1).mask(False))
    pyro.factor("steps", dist.Normal(x[:-1], step).log_prob(x[1:]).sum())
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)


def a_series_with_a_learnt_scale_is_reparameterized():
    mcmc = vectorized(HAMS(learnt_walk, max_tree_depth=5), on_device(torch.randn(70)), 24, 100)
    assert "x" in mcmc.diagnostics()["tuned settings"]["chain 0"]["reparameterized"]
    check(mcmc)


def every_preconditioner_fits():
    data = on_device(torch.arange(70.0).sin())
    fixed = FixedPreconditioner.from_banded_precision([[201.0] * 70, [-100.0] * 69])
    for preconditioner in ("diagonal", "dense", "low_rank", "banded", fixed):
        check(vectorized(HAMS(random_walk, preconditioner=preconditioner, **BRIEF), data))


def mixture(y):
    weights = pyro.sample("weights", dist.Dirichlet(y.new_ones(2)))
    means = pyro.sample("means", dist.Normal(y.new_tensor([0.0, 2.0]), 0.3).to_event(1))
    with pyro.plate("rows", len(y), device=y.device):
        component = pyro.sample("component", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(means[component], 1.0), obs=y)


def discrete_sites_are_marginalized():
    check(vectorized(HAMS(mixture, **BRIEF), on_device(heights())), discrete=True)


def counts_and_indicators(x, y):
    with pyro.plate("inputs", x.shape[1]):
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0))
        is_in = pyro.sample("is_in", dist.Bernoulli(0.5))
    with pyro.plate("rows", len(y)):
        count = pyro.sample("count", dist.Poisson((x @ (is_in * slopes)).exp()))
        pyro.sample("y", dist.Binomial(count, 0.5), obs=y)


def discrete_sites_are_sampled():
    data = on_device(torch.arange(16.0).sin().reshape(8, 2), torch.arange(8.0) % 3)
    check(vectorized(HAMS(counts_and_indicators, **BRIEF), data))


def a_potential_runs_on_an_executor():
    (start,) = on_device(torch.ones(2, 3))
    kernel = HAMS(potential_fn=lambda params: params["x"].square().sum() / 2, **BRIEF)
    with ThreadPoolExecutor(1) as pool:
        check(vectorized(kernel, [], initial_params={"x": start}, executor=pool))


def the_stand_in_keeps_its_rules():
    (x,) = on_device(torch.ones(2))
    assert (x * torch.tensor(2.0))[torch.tensor([0])].tolist() == [2]
    broken = [lambda: x + torch.ones(2), lambda: torch.stack([x[0], torch.ones(())]), x.numpy]
    for action in broken + [x.double] * (not stand_in_device.Module.has_float64):
        with pytest.raises((RuntimeError, TypeError)):
            action()
    with stand_in_device.counting() as counts:
        float((x + 1)[x > 0][0]), x.cpu(), x.tolist(), on_device(torch.ones(2))
    assert (counts["waits"], counts["add"]) == (5, 1)


def case_on_device(name):
    return step_cases.case(name, stand_in_device.device())


def count_operations(case, steps):
    with stand_in_device.counting() as counts:
        step_cases.run(case, steps)
    return counts


def a_block_of_steps_waits_once_if_it_has_guards_and_else_never():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(python, "_LONGEST_BLOCK", 4)
        for name, waits in [
            ("trajectories", 0),
            ("reparameterized", 0),
            ("sweeps", 0),
            ("cholesky", 1),
        ]:
            case = case_on_device(name)
            _, one, two = (count_operations(case, steps) for steps in (1, 4, 8))
            assert two["waits"] - one["waits"] == waits, (name, two - one)


def a_step_launches_nothing_for_its_noise_or_for_more_chains():
    case = case_on_device("plain")
    _, one, two = (count_operations(case, steps) for steps in (1, 1, 2))
    assert one["cos"] == two["cos"] == 1 and 0 < two["launches"] - one["launches"] <= 200, two - one
    many = step_cases.case("plain", stand_in_device.device(), chains=512)
    assert [count_operations(many, 2) for _ in range(2)][-1]["launches"] == two["launches"]


def a_batch_is_larger_than_the_cpus():
    (data,) = on_device(torch.randn(2**16))
    function = Function(lambda x: [(x * data).sin().sum()], *on_device(torch.ones(())))
    for rows, batches in [(256, 1), (257, 2)]:
        with stand_in_device.counting() as counts:
            function(*on_device(torch.ones(rows)))
        assert counts["sin"] == batches


@contextmanager
def as_if_fused():
    """Run the graph that Inductor would get, uncompiled: Inductor has no code for this device."""
    from torch.fx.experimental import proxy_tensor

    with pytest.MonkeyPatch.context() as patch:
        plain = (*proxy_tensor.HANDLED_TYPES, stand_in_device.OnDevice)
        patch.setattr(proxy_tensor, "HANDLED_TYPES", plain)
        patch.setattr(backend, "FUSED_DEVICES", (stand_in_device.NAME,))
        patch.setattr(inductor, "_compile_with_inductor", lambda module, arguments: module)
        yield


def a_fused_block_waits_once():
    with as_if_fused():
        case = case_on_device("cholesky")
        _, short, long = (count_operations(case, steps) for steps in (1, 1, 6))
    assert case.stepper.target.backend.name == "compiled", case.stepper.target.backend
    assert long["waits"] == short["waits"]


def captured_steps_are_the_uncaptured_ones_and_a_replay_waits_once():
    with as_if_fused():
        expected = step_cases.run(case_on_device("cholesky"), 40)
        with step_cases.pretend_to_capture() as replays:
            found = step_cases.run(case := case_on_device("cholesky"), 40)
            short, long = (count_operations(case, steps) for steps in (8, 32))
    torch.testing.assert_close(*map(step_cases.on_cpu, (found, expected)))
    assert len(replays) == 4 + 1 + 4 and long["waits"] == short["waits"]
    assert case.stepper.target.backend == ("compiled", "")


def deferring_guards_changes_no_draw():
    step_cases.assert_deferring_guards_changes_nothing(
        lambda: case_on_device("failing cholesky"), 24
    )


@contextmanager
def deterministic():
    torch.set_deterministic_debug_mode("error")
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode("default")


def deterministic_mode_makes_scattered_sums_and_scans_repeat():
    case = case_on_device("scattered")
    usual, again = (step_cases.run(case, 4)[1].gradient for _ in range(2))
    assert not torch.equal(usual, again)
    with deterministic(), stand_in_device.counting() as counts:
        first, second = (step_cases.run(case, 4)[1].gradient for _ in range(2))
        fit_scale_transform(*on_device(torch.arange(2), *torch.randn(2, 50, 2)), None, 50)
    assert torch.equal(first, second) and not counts["cumsum"]
    torch.testing.assert_close(first.cpu(), usual.cpu(), rtol=1e-3, atol=1e-3)


def a_reparameterized_run_repeats_in_deterministic_mode():
    data = [*on_device(*schools_data()), True]
    with deterministic():
        first, second = (vectorized(HAMS(eight_schools, **BRIEF), data, 8, 60) for _ in range(2))
        assert same(first, second)
        assert "theta" in first.diagnostics()["tuned settings"]["chain 0"]["reparameterized"]
        check(first)


def the_command_finds_the_device_and_the_cpus_posteriors():
    sizes = ["--chains", "48", "--warmup", "60", "--draws", "40", "--rows", "1000"]
    models = ["regression", "hierarchy", "gaussian_process"]
    assert check_gpu.main([*sizes, "--models", *models]) == 0


QUICK_RUNS = [
    the_stand_in_keeps_its_rules,
    a_block_of_steps_waits_once_if_it_has_guards_and_else_never,
    a_step_launches_nothing_for_its_noise_or_for_more_chains,
    a_batch_is_larger_than_the_cpus,
    deterministic_mode_makes_scattered_sums_and_scans_repeat,
]
RUNS = [
    *QUICK_RUNS,
    deferring_guards_changes_no_draw,
    plain_priors_give_the_right_posterior,
    a_seed_fixes_the_draws_and_a_checkpoint_resumes,
    everything_is_exported,
    a_fused_block_waits_once,
    captured_steps_are_the_uncaptured_ones_and_a_replay_waits_once,
    a_reparameterized_run_repeats_in_deterministic_mode,
    a_hierarchy_resumes_and_lends_its_tuning,
    a_series_with_a_learnt_scale_is_reparameterized,
    every_preconditioner_fits,
    discrete_sites_are_marginalized,
    discrete_sites_are_sampled,
    a_potential_runs_on_an_executor,
    the_command_finds_the_device_and_the_cpus_posteriors,
]


def capture_failure(run):
    pyro.set_rng_seed(0)
    try:
        run()
    except Exception:
        return traceback.format_exc()
    return ""


if __name__ == "__main__":
    rules, *names = sys.argv[1:]
    stand_in_device.install(float64=rules == "cuda")
    print(
        json.dumps(
            {r.__name__: capture_failure(r) for r in RUNS if r.__name__ in names or not names}
        )
    )
