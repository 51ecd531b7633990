"""A model that is slow in Python is run few times, and its user is told when that cannot be."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmark.workloads import WORKLOADS
from densities import prepare_target
from pyro.infer.autoguide import init_to_sample
from running import DRIVERS, assert_moments, by_chain, quadrature, report, run

from pyro_hams import HAMS
from pyro_hams.compiler.backends.llvm import jit
from pyro_hams.diagnostics import slow_path
from pyro_hams.run.sampler import Sampler


def count_runs(model):
    runs = []
    return runs, lambda *args: (runs.append(1), model(*args))[1]


def test_a_long_markov_loop_is_run_once_to_check_its_draws(monkeypatch):
    workload = WORKLOADS["regimes"]()
    runs, model = count_runs(workload.model)
    before_sampling, sample = [], Sampler._sample
    monkeypatch.setattr(
        Sampler, "_sample", lambda *args: (before_sampling.append(len(runs)), sample(*args))[1]
    )
    mcmc = run(HAMS(model), workload.args[0][:250], draws=20, warmup=100, chains=1)
    assert report(mcmc, "execution path")["name"] == "compiled"
    # One more run checks that the data have not changed.
    assert before_sampling[0] <= 18 and len(runs) - before_sampling[0] == 2


def test_a_quick_model_is_checked_at_many_draws():
    runs, model = count_runs(
        lambda: pyro.sample("x", dist.Normal(torch.zeros(30), 1.0).to_event(1))
    )
    counts = []
    run(HAMS(model), draws=1000, hook_fn=lambda *_: counts.append(len(runs)))
    assert len(runs) - counts[0] > 15


@pytest.mark.parametrize("chains", [1, 3])
def test_an_init_strategy_is_called_once_for_each_chain(chains):
    calls, strategy = count_runs(init_to_sample)
    kernel = HAMS(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), init_strategy=strategy)
    run(kernel, draws=5, chains=chains)
    assert len(calls) == chains


def test_the_iterations_of_a_loop_share_their_kernels(monkeypatch):
    programs, compile_functions = [], jit.compile_functions
    monkeypatch.setattr(
        jit, "compile_functions", lambda keys: (programs.append(keys), compile_functions(keys))[1]
    )
    workload = WORKLOADS["dosing"]()
    prepare_target(workload.model, *workload.args, traced=True)
    kernels = max(programs, key=len)
    assert len(set(kernels)) < len(kernels) / 5


def test_a_costly_model_with_no_field_has_its_long_tail_shortened():
    x = torch.randn(200_000)

    def log_likelihood(scale):
        return -(scale**2) / 2

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        pyro.factor("y", log_likelihood(scale) + 1e-12 * (scale * x).sin().sum())

    mcmc = run(HAMS(model), draws=300, warmup=500, chains=2)
    assert report(mcmc, "tuned settings")["steps_per_draw"] <= 3
    assert_moments(by_chain(mcmc)["scale"], *quadrature(lambda s: 2 * log_likelihood(s), 0, 9))


def collect_notices(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(w.message) for w in caught if w.category is UserWarning]


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_solver_that_picks_its_steps_is_explained_before_the_first_step(driver, monkeypatch):
    workload = WORKLOADS["adaptive_growth"]()
    monkeypatch.setattr(Sampler, "advance", None)
    monkeypatch.setattr(slow_path, "LONG_RUN_SECONDS", 10.0)
    monkeypatch.setattr(slow_path, "_time_gradient", lambda *_: 0.01)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="This run will be slow")
        with pytest.raises(UserWarning, match=r"nonlinear\.py:\d+.* fixed step"):
            run(HAMS(workload.model), *workload.args, driver=driver, chains=1, draws=1000)


def in_python():
    x = pyro.sample("x", dist.Normal(torch.zeros(2, 2), 1.0).to_event(2))
    pyro.factor("y", -torch.linalg.svdvals(x).sum())


def masked():
    z = torch.linspace(-3, 3, 40) - pyro.sample("shift", dist.Normal(0.0, 1.0))
    loss, inside = z.abs() - 0.5, z.abs() < 1
    loss[inside] = z[inside] ** 2 / 2
    pyro.factor("fit", -loss.sum() / 20)


@pytest.mark.parametrize(("model", "is_told"), [(in_python, True), (masked, False)])
def test_time_back_in_python_is_reported_with_its_line(model, is_told, monkeypatch):
    monkeypatch.setattr(slow_path, "LONG_RUN_SECONDS", 0.0)
    monkeypatch.setattr(
        slow_path.time, "monotonic", iter(torch.arange(1e4).mul(1e-6).tolist()).__next__
    )
    line = f"{__file__}:{in_python.__code__.co_firstlineno + 2}"
    said = collect_notices(lambda: run(HAMS(model), draws=10, warmup=20))
    assert [line in text for text in said] == [True] * is_told
