"""A script that was written for NUTS finds what it relies on, besides the draws."""

import inspect
import multiprocessing
import pickle
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from run import module_global
from running import DRIVERS, assert_same_draws, report, run
from small_models import eight_schools, heights, location_scale, schools_data

from pyro_hams import BAOAB, HAMS, VEC, GeneralHAMS, ModelError, to_arviz
from pyro_hams.diagnostics import slow_path
from pyro_hams.run.kernels.options import KernelOptions


@pytest.mark.quick_one_in(2)
@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("jit_compile", [None, False])
def test_a_hook_reads_the_potential_energy_of_the_draw_that_it_is_given(jit_compile):
    data, seen = (*schools_data(), True), []
    _, potential_fn, transforms, _ = initialize_model(eight_schools, data)

    def hook(kernel, params, stage, i):
        assert kernel._potential_energy_last == kernel.potential_energy
        expected = potential_fn({name: transforms[name](value) for name, value in params.items()})
        seen.append(float(kernel.potential_energy - expected))

    kernel = HAMS(eight_schools, jit_compile=jit_compile, steps_per_draw=1, max_tree_depth=3)
    run(kernel, *data, driver="pyro", chains=1, draws=60, warmup=30, hook_fn=hook)
    assert seen == pytest.approx([0] * 90, abs=1e-6)
    assert kernel.potential_energy is None


@pytest.mark.slow
def test_a_spawned_chain_with_another_copy_of_the_model_is_refused(monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
    monkeypatch.setattr(module_global, "PRIOR_MEAN", 0.1)
    with pytest.raises(ModelError, match=r"worker's copy.*'loc' differs"):
        run(HAMS(module_global.model), heights(), driver="pyro", chains=2, mp_context="spawn")


def threads_after_a_run(pickled):
    torch.set_num_threads(2)
    run(pickle.loads(pickled), heights(), driver="pyro", chains=1, draws=20, warmup=20)
    return torch.get_num_threads()


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_an_unpickled_kernel_leaves_the_threads_alone(context):
    with multiprocessing.get_context(context).Pool(1) as pool:
        assert pool.apply(threads_after_a_run, [pickle.dumps(HAMS(location_scale))]) == 2


def notices(kernel, driver):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mcmc = run(kernel, heights(), driver=driver, chains=2, draws=10, warmup=0)
    return mcmc, [w for w in caught if "jit_compile" in str(w.message)]


def through_numpy(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
    pyro.factor("stairs", torch.tensor(1e-3 * loc.detach().numpy().round(3)))


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_long_python_run_is_told_once_that_it_could_compile(driver, monkeypatch):
    short, said = notices(HAMS(location_scale, jit_compile=False), driver)
    assert not said
    monkeypatch.setattr(slow_path, "LONG_RUN_SECONDS", 0.0)
    long, said = notices(HAMS(location_scale, jit_compile=False), driver)
    assert [w.filename for w in said] == [run.__code__.co_filename]
    assert "leave jit_compile out" in str(said[0].message)
    assert_same_draws(long, short)
    assert not notices(HAMS(location_scale), driver)[1]
    assert not notices(HAMS(through_numpy, jit_compile=False), driver)[1]


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_notice_comes_before_the_first_step(driver, monkeypatch):
    monkeypatch.setattr("pyro_hams.run.sampler.Sampler.advance", None)
    monkeypatch.setattr(slow_path, "LONG_RUN_SECONDS", 10.0)
    monkeypatch.setattr(slow_path, "_time_gradient", lambda *_: 1e-3)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="jit_compile=False")
        with pytest.raises(UserWarning, match="long run"):
            kernel = HAMS(location_scale, jit_compile=False)
            run(kernel, heights(), driver=driver, chains=1, draws=100_000)


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_kernel_keeps_its_tuned_step_size_and_the_next_run_is_the_same(driver):
    kernel = HAMS(location_scale)
    first = run(kernel, heights(), driver=driver, chains=1, draws=20)
    assert kernel.step_size == report(first, "tuned settings")["step_size"]
    assert_same_draws(run(kernel, heights(), driver=driver, chains=1, draws=20), first)


def constrained_sites(y):
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    angle = pyro.sample("angle", dist.VonMises(0.0, 1.0))
    scale = pyro.sample("scale", dist.Uniform(0.1, 3.0))
    with pyro.plate("rows", len(y)):
        kind = pyro.sample("kind", dist.Categorical(shares))
        pyro.sample("y", dist.Normal(kind + angle.sin(), scale), obs=y)


@pytest.mark.parametrize("driver", DRIVERS)
def test_after_a_run_the_kernel_has_the_potential_of_nuts(driver):
    start, expected, transforms, _ = initialize_model(constrained_sites, (heights(),))
    seen = []

    def hook(kernel, params, stage, i):
        free = {name: transforms[name](value) for name, value in params.items()}
        seen.append(float(kernel.potential_fn(params) - expected(free)))

    kernel = HAMS(constrained_sites)
    mcmc = run(kernel, heights(), driver=driver, chains=1, draws=3, warmup=0, hook_fn=hook)
    assert seen == pytest.approx([0] * 3, abs=1e-6)
    torch.testing.assert_close(*(potential_grad(f, start) for f in (kernel.potential_fn, expected)))
    for_us, for_nuts = (
        {name: maps[name](values)[1] for name, values in mcmc.get_samples().items()}
        for maps in (kernel.transforms, transforms)
    )
    torch.testing.assert_close(kernel.potential_fn(for_us), expected(for_nuts))
    with pytest.raises(ValueError, match="every continuous latent site"):
        kernel.potential_fn({"scale": start["scale"]})
    with pytest.raises(ValueError, match="gradient only in unconstrained"):
        potential_grad(kernel.potential_fn, for_us)


@pytest.mark.parametrize("driver", DRIVERS)
def test_saved_diagnostics_load_and_a_saved_run_exports(driver, tmp_path):
    kernel = HAMS(eight_schools, keep_warmup=True)
    mcmc = run(kernel, *schools_data(), True, driver=driver, chains=2, draws=30)
    torch.save(before := mcmc.diagnostics(), tmp_path / "report.pt")
    after = torch.load(tmp_path / "report.pt")
    assert after.keys() == before.keys()
    assert all(after[key] == before[key] for key in ("tuned settings", "warm-up decisions"))
    if driver == "vectorized":  # Pyro's driver holds a closure.
        torch.save(mcmc, tmp_path / "run.pt")
        loaded = to_arviz(torch.load(tmp_path / "run.pt", weights_only=False))
        assert loaded.sample_stats.equals(to_arviz(mcmc).sample_stats)


@pytest.mark.parametrize("kernel", [HAMS, GeneralHAMS, BAOAB, VEC])
def test_the_signature_and_the_help_list_every_option(kernel):
    parameters = inspect.signature(kernel).parameters
    assert parameters.keys() >= KernelOptions.__annotations__.keys()
    assert parameters["target_accept_prob"].default == 0.7
    assert all(name in kernel.__init__.__doc__ for name in KernelOptions.__annotations__)
    kernel(**{name: p.default for name, p in parameters.items()} | {"model": location_scale})


def test_the_bar_gets_the_steps_and_the_divergences():
    seen = []
    kernel = HAMS(location_scale, step_size=1.0, adapt_step_size=False, steps_per_draw=3)
    hook = lambda kernel, *_: seen.append(kernel.logging())  # noqa: E731
    mcmc = run(kernel, 1e3 * heights(), driver="pyro", chains=1, draws=50, warmup=0, hook_fn=hook)
    assert seen[-1]["steps/draw"] == "3"
    assert int(seen[-1]["divergences"]) == len(report(mcmc, "divergences")) > 0
