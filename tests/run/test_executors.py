"""Executors give the same draws as a local run, survive lost workers, and free the run's data."""

import gc
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pytest
import torch
from run import module_global
from running import assert_same_draws, by_chain
from small_models import heights, location_scale, with_parameter

from pyro_hams import HAMS, ModelError, VectorizedMCMC
from pyro_hams.run import executors, worker

pytestmark = pytest.mark.filterwarnings("ignore:jit_compile=False makes")


def sample(executor, model=location_scale, draws=80, groups=2, **options):
    in_python = options.pop("jit_compile", None) is False
    kernel = HAMS(model, jit_compile=False, max_tree_depth=2) if in_python else HAMS(model)
    mcmc = VectorizedMCMC(
        kernel, draws, 50, seed=9, num_groups=groups, executor=executor, **options
    )
    mcmc.run(heights())
    return mcmc


def make_fatal_model(marker):
    """Return a model that kills the first worker to run it 300 times."""
    home, runs = os.getpid(), []

    def model(y):
        if os.getpid() != home:
            runs.append(None)
            if len(runs) > 300 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        location_scale(y)

    return model


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("dask.distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.quick_one_in(6)
@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("context", ["threads", "fork", "spawn"])
def test_draws_do_not_depend_on_the_executor(context, groups, monkeypatch):
    monkeypatch.setattr(executors, "_TASK_SECONDS", 0.05)
    expected = sample(None, groups=groups)
    pool = (
        ThreadPoolExecutor(2)
        if context == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(context))
    )
    with pool:
        assert_same_draws(sample(pool, lambda y: location_scale(y), groups=groups), expected)


@pytest.mark.slow
def test_dask_gives_the_same_draws_and_checkpoints(client, tmp_path):
    assert_same_draws(sample(client, groups=None, checkpoint=tmp_path), sample(None, groups=4))
    longer = sample(None, draws=120, groups=4, checkpoint=tmp_path)
    assert_same_draws(longer, sample(client, draws=120, groups=4))


@pytest.mark.slow
def test_workers_get_the_parameter_store(client):
    pyro.param("centre", torch.tensor(7.0))
    assert by_chain(sample(client, with_parameter))["loc"].mean() == pytest.approx(7, abs=0.1)


@pytest.mark.slow
def test_a_killed_dask_worker_costs_only_time(client, tmp_path):
    model = make_fatal_model(tmp_path / "died")
    survived = sample(client, model, jit_compile=False)
    assert (tmp_path / "died").exists()
    assert_same_draws(survived, sample(None, model, jit_compile=False))


@pytest.mark.slow
def test_a_broken_process_pool_costs_only_time(tmp_path):
    model = make_fatal_model(tmp_path / "died")
    with ProcessPoolExecutor(1) as pool, pytest.warns(UserWarning, match="worker died"):
        survived = sample(pool, model, groups=1, jit_compile=False)
    assert_same_draws(survived, sample(None, model, groups=1, jit_compile=False))


def test_errors_come_before_any_task():
    lock = threading.Lock()

    def unpicklable(y):
        with lock:
            location_scale(y)

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(ValueError, match="pickled"):
            sample(pool, unpicklable)
        with pytest.raises(ModelError, match="no latent site"):
            sample(pool, lambda y: None)


def test_a_worker_with_another_copy_of_the_model_is_refused(client, monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        sample(pool, module_global.model, draws=5)  # The fork now has the first value.
        monkeypatch.setattr(module_global, "PRIOR_MEAN", 0.1)
        for executor in (pool, client):
            with pytest.raises(ModelError, match=r"worker's copy.*'loc' differs"):
                sample(executor, module_global.model)


class Marked:
    """The copies of this data object can be counted."""

    def __init__(self):
        self.y = heights()


def count_copies(linger=0.0):
    time.sleep(linger)
    return os.getpid(), sum(type(item) is Marked for item in gc.get_objects())


def run_marked(executor):
    kernel = HAMS(lambda data: location_scale(data.y))
    VectorizedMCMC(kernel, 20, 20, seed=0, executor=executor).run(Marked())


@pytest.mark.slow
def test_workers_keep_no_data_after_a_run(client):
    run_marked(client)
    assert [count for _, count in client.run(count_copies).values()] == [0, 0]
    gc.collect()
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        before = dict(pool.map(count_copies, [0.3] * 2))
        run_marked(pool)
        assert dict(pool.map(count_copies, [0.3] * 2)) == before


@pytest.mark.slow
def test_a_worker_that_hears_no_more_drops_the_data(monkeypatch):
    monkeypatch.setattr(worker, "_IDLE_SECONDS", 0.01)
    monkeypatch.setattr(executors, "_release", lambda *args: None)
    with ThreadPoolExecutor(1) as pool:
        assert_same_draws(sample(pool), sample(None))
    for timer in threading.enumerate():
        if getattr(timer, "function", None) is worker.release_run:
            timer.join()
    assert not worker._RUNS
