"""Native code works with other builds of BLAS, after a fork, and after the main thread ends."""

import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
import torch

from pyro_hams import threads
from pyro_hams.compiler import Function
from pyro_hams.compiler.backends.llvm import jit, runtime, symbols


def factorize(x):
    return (torch.linalg.cholesky(torch.eye(30) + x[:, None] * x),)


@pytest.mark.parametrize("name", [kind + name for name in symbols._ROUTINES for kind in "sd"])
def test_a_routine_is_called_only_with_the_integers_that_it_takes(name, monkeypatch):
    assert symbols.find_blas_routine.__wrapped__(name)
    signature = symbols._get_signature
    monkeypatch.setattr(
        symbols, "_get_signature", lambda c: signature(c).replace(b"int", b"int64_t")
    )
    with pytest.raises(LookupError, match="32-bit"):
        symbols.find_blas_routine.__wrapped__(name)


def test_with_64_bit_integers_there_is_no_native_code_for_linear_algebra(monkeypatch):
    signature = symbols._get_signature
    monkeypatch.setattr(
        symbols, "_get_signature", lambda c: signature(c).replace(b"int", b"int64_t")
    )
    monkeypatch.setattr(jit, "_ADDRESSES", {})
    monkeypatch.setattr(jit, "_NAMES", {i: "" for i in range(2 * 10**5)})
    symbols.find_blas_routine.cache_clear()
    function = Function(factorize, torch.ones(30))
    torch.testing.assert_close(function(torch.ones(2, 30))[0][1], factorize(torch.ones(30))[0])
    assert not function.is_native and "32-bit" in function.fallback.reason


class OpenMPBlas:
    """A mock of a BLAS built on OpenMP.

    Its thread limit belongs to the calling thread, and torch reads the same one. When a limit ends,
    it restores its own number of threads, not torch's.
    """

    def __init__(self):
        self.limited, self.lib_controllers, self.num_threads = set(), [self], 3

    def select(self, **_):
        return self

    def limit(self, limits):
        self.limited.add(threading.get_ident())
        torch.set_num_threads(limits)
        return self._restoring()

    @contextmanager
    def _restoring(self):
        yield
        torch.set_num_threads(3)


def test_a_blas_built_on_openmp_leaves_the_chains_their_threads(monkeypatch):
    blas, before = OpenMPBlas(), torch.get_num_threads()
    monkeypatch.setattr(threads, "_find_blas_libraries", lambda _: blas)
    monkeypatch.setattr(runtime, "_SHORTEST_SHARED_CALL", 0.0)
    torch.set_num_threads(2)
    try:
        Function(factorize, torch.ones(30))(torch.ones(4, 30))
        assert len(blas.limited) > 1
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


AFTER_THE_MAIN_THREAD = """
import threading
import pyro, pyro.distributions as dist, torch
from pyro_hams import HAMS, VectorizedMCMC, to_arviz

def work():
    threading.main_thread().join()
    torch.set_num_threads(2)
    model = lambda: pyro.sample("x", dist.Normal(torch.zeros(50), 1.0).to_event(1))
    mcmc = VectorizedMCMC(HAMS(model), 200, seed=0)
    mcmc.run()
    print(to_arviz(mcmc).posterior.attrs["execution_path"])

threading.Thread(target=work).start()
"""
IN_A_FORKED_WORKER = """
import os, signal
import pyro, pyro.distributions as dist, torch
from pyro_hams import HAMS, VectorizedMCMC, to_arviz

def fit_and_report():
    model = lambda: pyro.sample("x", dist.Normal(torch.zeros(100), 1.0).to_event(1))
    mcmc = VectorizedMCMC(HAMS(model), 100, 30, seed=0)
    mcmc.run()
    mcmc.diagnostics(), mcmc.summary(), mcmc.get_samples(1000)
    return to_arviz(mcmc, prior=True).posterior.attrs["execution_path"]

torch.set_num_threads(2)
fit_and_report()
if not os.fork():
    signal.alarm(300)  # Ends a worker that hangs
    print(fit_and_report(), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(
    "script", [AFTER_THE_MAIN_THREAD, IN_A_FORKED_WORKER], ids=["thread", "fork"]
)
def test_a_fit_and_its_reports_finish(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split()[-1:] == ["compiled"], done.stderr
