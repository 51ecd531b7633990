"""What a script written for NUTS relies on, besides the draws."""

import multiprocessing
import pickle
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from driver import module_global
from pyro.infer.mcmc.util import initialize_model
from running import DRIVERS, assert_same_draws, run
from small_models import eight_schools, heights, location_scale, schools_data

from pyro_hams import HAMS, ModelError
from pyro_hams.diagnostics import slow_path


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


def test_a_spawned_chain_with_another_copy_of_the_model_is_refused(monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
    monkeypatch.setattr(module_global, "PRIOR_MEAN", 0.1)
    with pytest.raises(ModelError, match=r"worker's copy.*'loc' differs"):
        run(HAMS(module_global.model), heights(), driver="pyro", chains=2, mp_context="spawn")


def threads_after_a_run(pickled):
    torch.set_num_threads(2)
    run(pickle.loads(pickled), heights(), driver="pyro", chains=1, draws=20, warmup=20)
    return torch.get_num_threads()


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
    monkeypatch.setattr("pyro_hams.sampler.Sampler.advance", None)
    monkeypatch.setattr(slow_path, "LONG_RUN_SECONDS", 10.0)
    monkeypatch.setattr(slow_path, "_seconds_of_a_gradient", lambda *_: 1e-3)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="jit_compile=False")
        with pytest.raises(UserWarning, match="long run"):
            kernel = HAMS(location_scale, jit_compile=False)
            run(kernel, heights(), driver=driver, chains=1, draws=100_000)
