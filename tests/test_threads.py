"""Native code gets the cores, the user's settings are restored, and the draws do not change."""

import threading
import time

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from pyro_hams import HAMS, VectorizedMCMC, threads
from pyro_hams.threads import (
    claim_threads,
    count_available_threads,
    release_threads,
    use_torch_threads,
)
from pyro_hams.turns import is_another_thread_waiting


def get_thread_counts():
    return torch.get_num_threads(), {
        each["num_threads"] for each in threads.get_blas_controller().info()
    }


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    import scipy.linalg  # noqa: F401 (it loads a second BLAS)

    before = torch.get_num_threads()
    monkeypatch.setattr(threads, "_read_cpu_quota", lambda: 64)
    with threads.get_blas_controller().limit(limits=2):
        torch.set_num_threads(3)
        yield
    torch.set_num_threads(before)


def test_native_code_borrows_torchs_threads_and_gives_them_back():
    with pytest.raises(KeyboardInterrupt), claim_threads(), claim_threads():
        assert get_thread_counts() == (1, {1}) and count_available_threads() == 3
        with use_torch_threads():
            assert torch.get_num_threads() == 3
        assert torch.get_num_threads() == 1
        raise KeyboardInterrupt
    assert get_thread_counts() == (3, {2})


def test_a_thread_that_starts_during_a_fit_gets_the_users_settings():
    started, seen = threading.Event(), []

    def second():
        torch.get_num_threads()  # The thread now keeps the number that the first one has set.
        started.set()
        with claim_threads():
            seen.append((count_available_threads(), torch.get_num_threads()))
        seen.append(get_thread_counts())

    with claim_threads():
        (thread := threading.Thread(target=second)).start()
        started.wait()
        while not is_another_thread_waiting():
            time.sleep(0.001)
        assert not seen
    thread.join()
    assert seen == [(3, 1), (3, {2})] and get_thread_counts() == (3, {2})


def test_an_interrupt_cannot_leave_gradients_off():
    with pytest.raises(KeyboardInterrupt), claim_threads():
        torch.no_grad().__enter__()
        raise KeyboardInterrupt
    assert torch.is_grad_enabled()


def test_a_pause_gives_the_settings_back_for_a_while():
    with claim_threads(2):
        with release_threads():
            assert get_thread_counts() == (3, {2})
        assert get_thread_counts() == (1, {1}) and count_available_threads() == 2
    assert get_thread_counts() == (3, {2})


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "max 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 3),
        ({}, 3),
    ],
)
def test_a_containers_quota_limits_the_threads(monkeypatch, tmp_path, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.undo()
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(threads, "_read_cpu_quota", threads._read_cpu_quota.__wrapped__)
    with claim_threads():
        assert count_available_threads() == expected


def logistic(X, y):
    weights = pyro.sample("weights", dist.Normal(X.new_zeros(X.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=X @ weights), obs=y)


@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("chains", [1, 4])
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(chains):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(40_000, 5, generator=generator)
    y = torch.bernoulli(X.sum(1).sigmoid(), generator=generator)
    draws = []
    for count in (1, 3):
        torch.set_num_threads(count)
        pyro.set_rng_seed(0)
        driver = MCMC if chains == 1 else VectorizedMCMC
        mcmc = driver(HAMS(logistic), 20, 20, num_chains=chains, disable_progbar=True)
        mcmc.run(X, y)
        draws.append(mcmc.get_samples()["weights"])
        assert get_thread_counts() == (count, {2})
    assert torch.equal(*draws) and (draws[0] - 1).abs().max() < 0.1
