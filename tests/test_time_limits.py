"""A user's time limit stops a run, wherever it strikes. A fault of our own still falls back."""

import ast
import errno
import itertools
import signal
from functools import partial
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import report, run

import pyro_hams
from pyro_hams import HAMS, to_arviz
from pyro_hams.compiler import is_recording
from pyro_hams.errors import raise_if_interruption

needs_signals = pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs SIGUSR1")


class SoftLimit(Exception):
    pass


def hierarchy():
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("groups", 5):
        side = pyro.sample("side", dist.Bernoulli(0.5))
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        pyro.sample("y", dist.Normal(effect + side, 1.0), obs=torch.arange(5.0))


@pytest.fixture
def install_handler():
    before = signal.getsignal(signal.SIGUSR1)
    yield partial(signal.signal, signal.SIGUSR1)
    signal.signal(signal.SIGUSR1, before)


def raise_alarm(kind, *_):
    raise kind("time is up")


@pytest.mark.slow
@needs_signals
@pytest.mark.parametrize("kind", [TimeoutError, SoftLimit, RuntimeError])
def test_an_alarm_in_any_run_of_the_model_reaches_the_user(kind, install_handler, monkeypatch):
    # The search for hidden randomness would repeat the model as often as the clock allows.
    monkeypatch.setattr("pyro_hams.model.checks._REPEATS_IF_RANDOM", 1)
    install_handler(partial(raise_alarm, kind))

    def model():
        if next(runs) == alarm:
            signal.raise_signal(signal.SIGUSR1)
        hierarchy()

    def fit():
        to_arviz(run(HAMS(model), draws=3, warmup=3, chains=1))

    runs, alarm = itertools.count(), None
    fit()
    total = next(runs)
    assert total > 10
    for alarm in range(total):  # noqa: B007
        runs = itertools.count()
        with pytest.raises(kind, match="time is up"):
            fit()


def test_an_error_that_only_recording_meets_still_falls_back():
    def model():
        if is_recording():
            raise SoftLimit
        pyro.sample("x", dist.Normal(0.0, 1.0))

    assert (
        report(run(HAMS(model), draws=3, warmup=3, chains=1), "execution path")["name"] == "python"
    )


@needs_signals
def test_any_kind_of_handler_is_known(install_handler):
    class Alarm:
        def __call__(self, *_):
            raise SoftLimit

    for handler in (Alarm(), Alarm().__call__, lambda *_: raise_alarm(SoftLimit)):
        install_handler(handler)
        with pytest.raises(SoftLimit) as caught:
            signal.raise_signal(signal.SIGUSR1)
        with pytest.raises(SoftLimit):
            raise_if_interruption(caught.value)


def test_a_file_system_that_times_out_is_no_time_limit():
    assert raise_if_interruption(OSError(errno.ETIMEDOUT, "no answer")) is None


def test_every_broad_handler_lets_an_interruption_pass():
    passes_it_on = ("raise_if_interruption(", ".fail(error)", "if not means_zero_density(")
    for file in Path(pyro_hams.__file__).parent.rglob("*.py"):
        source = file.read_text()
        assert "suppress(Exception" not in source, file
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ExceptHandler) and ast.unparse(node.type) == "Exception":
                raises_again = ast.unparse(node.body[-1]) == "raise"
                is_handled = any(call in ast.unparse(node) for call in passes_it_on)
                assert raises_again or is_handled or file.name == "check_gpu.py", (
                    file,
                    node.lineno,
                )
