"""The kernels follow the protocol that Pyro's drivers expect."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, Predictive
from pyro.infer.mcmc.api import StreamingMCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.infer.mcmc.util import initialize_model
from running import DRIVERS, assert_moments, assert_same_draws, build, by_chain, report, run
from small_models import (
    HEIGHTS,
    heights,
    location_scale,
    normal_mean,
    normal_mean_truth,
    standard_normal,
    with_parameter,
)

from pyro_hams import HAMS, to_arviz

TRUTH = normal_mean_truth(HEIGHTS)
FROZEN = {"step_size": 1e-8, "adapt_step_size": False}


def test_the_bar_and_the_summary(capsys, monkeypatch):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # Either makes Pyro hide its bar.
        monkeypatch.delenv(name, raising=False)
    kernel = HAMS(location_scale)
    assert isinstance(kernel, MCMCKernel)
    mcmc = MCMC(kernel, 100)
    mcmc.run(heights())
    mcmc.summary()
    out, err = capsys.readouterr()
    assert "step size=" in err and "acc. prob=0." in err and "Traceback" not in err
    assert "scale" in out and "Number of divergences" in out
    assert sorted(mcmc.get_samples()) == ["loc", "scale"]
    assert mcmc.diagnostics()["scale"]["n_eff"] > 10


def test_a_hook_written_for_nuts_sees_every_draw():
    seen = []

    def hook(kernel, params, stage, i):
        seen.append((stage, kernel.transforms["scale"].inv(params["scale"]), kernel.step_size))

    mcmc = run(HAMS(location_scale), heights(), driver="pyro", chains=1, draws=130, hook_fn=hook)
    stages, scales, step_sizes = zip(*seen, strict=True)
    assert stages == ("Warmup",) * 150 + ("Sample",) * 130
    assert torch.equal(torch.stack(scales[150:]), mcmc.get_samples()["scale"])
    assert len(set(step_sizes[150:])) == 1


@pytest.mark.parametrize("driver", DRIVERS)
def test_initial_params_are_unconstrained_and_may_be_partial(driver):
    start = {"scale": torch.tensor([-1.0, 2.0])}
    kernel = HAMS(location_scale, **FROZEN)
    mcmc = run(kernel, heights(), driver=driver, chains=2, warmup=0, draws=4, initial_params=start)
    torch.testing.assert_close(by_chain(mcmc)["scale"][:, 0], start["scale"].exp())
    assert by_chain(mcmc)["loc"][:, 0].diff().abs() > 1e-3


@pytest.mark.parametrize("driver", DRIVERS)
def test_save_params_in_any_order(driver):
    everything = run(HAMS(location_scale), heights(), driver=driver, chains=1, draws=20)
    for names in (["scale", "loc"], ["scale"]):
        some = run(
            HAMS(location_scale), heights(), driver=driver, chains=1, draws=20, save_params=names
        )
        torch.testing.assert_close(by_chain(some), {n: by_chain(everything)[n] for n in names})
    with pytest.raises(ValueError, match=r"save_params has \['ratio'\]"):
        run(HAMS(location_scale), heights(), driver=driver, save_params=["ratio"])


def test_streaming_and_predictive():
    streaming = StreamingMCMC(HAMS(location_scale), 300, 100, disable_progbar=True)
    pyro.set_rng_seed(0)
    streaming.run(heights())
    mcmc = run(HAMS(location_scale), heights(), driver="pyro", chains=1, draws=300, warmup=100)
    draws = mcmc.get_samples()
    mean = streaming.get_statistics(group_by_chain=False)["scale"]["mean"]
    torch.testing.assert_close(mean, draws["scale"].mean())
    ratio = Predictive(location_scale, draws)(heights())["ratio"]
    torch.testing.assert_close(ratio.flatten(), draws["loc"] / draws["scale"])


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_second_run_on_other_data(driver):
    mcmc = run(HAMS(normal_mean), heights(), driver=driver, chains=2)
    for y in (heights() + 30, torch.ones(20)):
        mcmc.run(y)
        assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(y))


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_seed_fixes_the_draws_and_chains_differ(driver):
    first, again, other = (
        run(HAMS(location_scale), heights(), driver=driver, chains=2, draws=30, seed=seed)
        for seed in (1, 1, 2)
    )
    assert_same_draws(first, again)
    assert len(torch.cat([by_chain(first)["loc"], by_chain(other)["loc"]])[:, 0].unique()) == 4
    assert_same_draws(pickle.loads(pickle.dumps(first)), first)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_worker_processes_get_the_parameter_store(context, monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
    torch.randn(600, 600).square().sum()  # Start OpenMP's threads, which a fork does not copy.
    pyro.param("centre", torch.tensor(7.0))
    mcmc = run(
        HAMS(with_parameter),
        torch.full((100_000,), 7.0),
        driver="pyro",
        chains=2,
        draws=200,
        mp_context=context,
    )
    assert_moments(by_chain(mcmc)["loc"], 7, 110**-0.5)
    assert to_arviz(mcmc, log_likelihood=False).sample_stats["lp"].shape == (2, 200)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_potential_fn_with_transforms(driver):
    def model():
        pyro.sample("rate", dist.Gamma(5.0, 2.0))

    start, potential_fn, transforms, _ = initialize_model(model, num_chains=2)
    kernel = HAMS(potential_fn=potential_fn, transforms=transforms)
    mcmc = run(kernel, driver=driver, chains=2, initial_params=start)
    assert_moments(by_chain(mcmc)["rate"], 2.5, 5**0.5 / 2)
    with pytest.raises(ValueError, match="initial_params"):
        run(HAMS(potential_fn=potential_fn), driver=driver)


def test_the_drivers_transforms_are_not_applied_twice():
    transforms = {"scale": dist.transforms.ExpTransform().inv}
    with pytest.raises(ValueError, match="transforms to the kernel"):
        run(HAMS(location_scale), heights(), driver="pyro", transforms=transforms)


def test_sample_starts_from_the_params_it_is_given():
    kernel = HAMS(location_scale, **FROZEN)
    kernel.setup(0, heights())
    params = kernel.sample(kernel.initial_params)
    params = kernel.sample({**params, "scale": torch.tensor(9.0)})
    assert params["scale"].item() == pytest.approx(9)


def test_a_step_costs_one_run_of_the_potential():
    calls, marks = [], []

    def potential_fn(params):
        calls.append(None)
        return standard_normal(params)

    kernel = HAMS(potential_fn=potential_fn, jit_compile=False, steps_per_draw=3)
    options = {
        "initial_params": {"x": torch.zeros(2)},
        "hook_fn": lambda *_: marks.append(len(calls)),
    }
    mcmc = build("pyro", kernel, draws=30, warmup=0, chains=1, **options)
    mcmc.run()
    assert set(torch.tensor(marks).diff().tolist()) == {3}
    assert report(mcmc, "execution path") == {"name": "python", "reason": "jit_compile=False"}


@pytest.mark.parametrize(
    "options",
    [
        {"adapt_step_size": False},
        {"adapt_mass_matrix": False},
        {"adapt_step_size": False, "adapt_mass_matrix": False, "step_size": 0.2},
        {"full_mass": True, "max_tree_depth": 6, "step_size": 1, "ignore_jit_warnings": True},
    ],
)
def test_scripts_written_for_nuts_arrive(options):
    y = heights() + 400
    mcmc = run(HAMS(normal_mean, **options), y, driver="pyro", chains=2, warmup=100)
    assert_moments(by_chain(mcmc)["loc"], *normal_mean_truth(y))
