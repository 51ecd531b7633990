"""Fits in several threads take turns, give the draws that they give alone, and never deadlock."""

import gc
import multiprocessing
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.poutine.runtime import _PYRO_STACK
from running import DRIVERS, assert_same_draws, build, by_chain

from pyro_hams import HAMS, VectorizedMCMC, predict, to_arviz

PATIENCE = 120  # A wait of this many seconds counts as a deadlock.


def effects(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("row", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mean, 1.0)), 1.0), obs=y)
    pyro.deterministic("double", 2 * mean)


def fit(size=3, model=effects, **options):
    mcmc = VectorizedMCMC(HAMS(model), 30, 20, seed=size, disable_progbar=True, **options)
    mcmc.run(torch.linspace(-1, 1, size))
    return mcmc


def run_together(*jobs):
    """Return the jobs' results. A thread that hangs fails the test and does not block the exit."""
    futures, start = [Future() for _ in jobs], threading.Barrier(len(jobs))

    def work(job, future):
        start.wait()
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    for pair in zip(jobs, futures, strict=True):
        threading.Thread(target=work, args=pair, daemon=True).start()
    return [future.result(PATIENCE) for future in futures]


def global_state():
    return dist.is_validation_enabled(), list(_PYRO_STACK), gc.isenabled(), list(warnings.filters)


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


def test_fits_and_exports_in_threads_equal_those_made_alone():
    def analyse(size):
        mcmc = fit(size)
        replicated = to_arviz(mcmc, posterior_predictive=True).posterior_predictive["y"]
        doubles = predict(mcmc, *mcmc._args)["double"]
        return by_chain(mcmc), torch.from_numpy(replicated.values), doubles

    expected = [analyse(size) for size in (2, 3, 4)]
    before = global_state()
    found = run_together(*(partial(analyse, size) for size in (2, 3, 4)))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert global_state() == before


def test_seeded_fits_leave_torchs_generator_as_it_was():
    before = torch.get_rng_state()
    run_together(fit, fit)
    assert torch.equal(torch.get_rng_state(), before)


def test_pyros_driver_takes_turns_with_itself_and_with_ours():
    def fit_with_pyro():
        mcmc = pyro.infer.MCMC(HAMS(effects), 30, 20, disable_progbar=True)
        mcmc.run(torch.zeros(3))
        return mcmc

    def order(runs):
        """Either run may be the first to take its seed from torch's generator."""
        return sorted(runs, key=lambda mcmc: float(by_chain(mcmc)["mean"].sum()))

    pyro.set_rng_seed(0)
    expected = [fit(), *order([fit_with_pyro(), fit_with_pyro()])]
    pyro.set_rng_seed(0)
    before = global_state()
    ours, *pyros = run_together(fit, fit_with_pyro, fit_with_pyro)
    for pair in zip([ours, *order(pyros)], expected, strict=True):
        assert_same_draws(*pair)
    assert global_state() == before


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_hook_may_wait_for_a_fit_in_another_thread(driver):
    inner = []

    def hook(kernel, samples, stage, i):
        if stage.startswith("Sample") and not inner:
            inner.extend(run_together(fit))

    build(driver, HAMS(effects), 5, 5, chains=1, hook_fn=hook).run(torch.zeros(3))
    assert_same_draws(inner[0], fit())


def test_a_long_fit_lets_another_thread_in_between_its_batches():
    has_begun, other_is_done = threading.Event(), threading.Event()

    def endless(y):
        has_begun.set()
        if other_is_done.is_set():
            raise InterruptedError
        effects(y)

    def long_fit():
        with pytest.raises(InterruptedError):
            VectorizedMCMC(HAMS(endless, jit_compile=False), 10**5, 0).run(torch.zeros(3))

    def short_fit():
        has_begun.wait()
        fit()
        other_is_done.set()

    try:
        run_together(long_fit, short_fit)
    finally:
        other_is_done.set()


def test_an_error_gives_the_turn_up():
    with pytest.raises(ZeroDivisionError):
        fit(model=lambda y: 1 / 0)
    run_together(fit)


class InlineExecutor(Executor):
    def submit(self, task, *args):
        (future := Future()).set_result(task(*args))
        return future


EXECUTORS = {
    "threads": partial(ThreadPoolExecutor, 2),
    "inline": InlineExecutor,
    "fork": partial(ProcessPoolExecutor, 1, multiprocessing.get_context("fork")),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", EXECUTORS)
def test_fits_in_threads_may_share_an_executor(kind):
    expected = fit(num_groups=2)
    with EXECUTORS[kind]() as pool:
        on_the_pool = partial(fit, executor=pool, num_groups=2)
        for mcmc in run_together(on_the_pool, on_the_pool, partial(fit, num_groups=2)):
            assert_same_draws(mcmc, expected)


def fit_and_list_means():
    return by_chain(fit(hook_fn=lambda *_: None))["mean"].tolist()


def test_a_process_forked_during_another_threads_turn_can_fit():
    expected, is_inside, has_forked = fit_and_list_means(), threading.Event(), threading.Event()

    def waiting(y):
        is_inside.set()
        has_forked.wait(PATIENCE)
        effects(y)

    def fit_in_a_fork():
        is_inside.wait()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            has_forked.set()
            return pool.apply_async(fit_and_list_means).get(PATIENCE)

    assert run_together(partial(fit, model=waiting), fit_in_a_fork)[1] == expected


def test_a_worker_that_a_fit_forked_can_run_fits_of_its_own():
    with EXECUTORS["fork"]() as pool:
        first = fit(executor=pool, num_groups=1)
        assert pool.submit(fit_and_list_means).result(PATIENCE) == by_chain(first)["mean"].tolist()
        assert_same_draws(*run_together(partial(fit, executor=pool, num_groups=1)), first)


def test_an_executor_that_is_already_shut_down_is_refused():
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(RuntimeError, match="after shutdown"):
        fit(executor=pool)


AFTER_THE_MAIN_THREAD = """
import sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import pyro, pyro.distributions as dist, torch
from pyro_hams import HAMS, VectorizedMCMC

def fit(draws, **options):
    model = lambda: pyro.sample("x", dist.Normal(0.0, 1.0))
    mcmc = VectorizedMCMC(HAMS(model), draws, 20, seed=0, num_groups=1, **options)
    mcmc.run()
    return mcmc.get_samples()["x"]

def work():
    threading.main_thread().join()
    fit(20, checkpoint=sys.argv[1])
    print(torch.equal(fit(40, checkpoint=sys.argv[1]), fit(40, executor=pool)))

pool = ThreadPoolExecutor(1)
threading.Thread(target=work).start()
"""


def test_checkpoints_and_executors_outlive_the_main_thread(tmp_path):
    command = [sys.executable, "-c", AFTER_THE_MAIN_THREAD, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.stdout.split() == ["True"], done.stderr
    assert "The executor has shut down" in done.stderr
    assert (tmp_path / "state-2.npz").exists()
