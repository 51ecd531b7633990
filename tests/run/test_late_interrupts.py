"""Ctrl-C after the last draw loses nothing, and the user learns if the checks did not finish."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, assert_same_draws, build, collect_sampling_warnings, report, run

from pyro_hams import HAMS, to_arviz
from pyro_hams.run import executors, reports
from pyro_hams.run.checkpoint.store import Checkpoint
from pyro_hams.run.sampler import Sampler

SHORT = {"draws": 25, "warmup": 10, "chains": 1}
UNCHECKED = "before the checks on its draws finished"


def model():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(0.5))


def raise_in(monkeypatch, owner, name, error=KeyboardInterrupt, times=1):
    original, calls = getattr(owner, name), count()

    def raising(*args):
        if next(calls) < times:
            raise error
        return original(*args)

    monkeypatch.setattr(owner, name, raising)


def saved_draws(path):
    return json.loads((path / "manifest.json").read_text())["draws"]


@pytest.mark.parametrize("driver", DRIVERS)
def test_interrupted_checks_keep_the_draws_and_say_so(driver, monkeypatch):
    whole = build(driver, HAMS(model), **SHORT)
    assert UNCHECKED not in "".join(collect_sampling_warnings(whole.run))
    raise_in(monkeypatch, Sampler, "collect_run_facts")
    cut = build(driver, HAMS(model), **SHORT)
    assert UNCHECKED in "".join(collect_sampling_warnings(cut.run))
    assert_same_draws(cut, whole)
    assert UNCHECKED in report(cut, "sampling warnings")[0]
    exported = to_arviz(cut)
    assert UNCHECKED in exported.posterior.attrs["sampling_warnings"]
    assert exported.log_likelihood.equals(to_arviz(whole).log_likelihood)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(executors, "_release"), (Checkpoint, "save_last"), (Checkpoint, "wait")],
)
def test_an_interrupt_outside_the_checks_loses_neither_them_nor_the_last_save(
    owner, name, monkeypatch, tmp_path
):
    whole = run(HAMS(model), **SHORT)
    raise_in(monkeypatch, owner, name)
    with ThreadPoolExecutor(1) as pool:
        cut = build("vectorized", HAMS(model), checkpoint=tmp_path, executor=pool, **SHORT)
        assert UNCHECKED not in "".join(collect_sampling_warnings(cut.run))
    assert_same_draws(cut, whole)
    assert saved_draws(tmp_path) == [35]


def test_an_interrupt_at_any_call_after_the_last_draw_keeps_the_draws(tmp_path):
    def run_until(last_call):
        """Return the run, and the number of calls that the package made after the last draw."""
        calls = count()

        def interrupt(frame, event, _):
            is_ours = frame.f_globals.get("__name__", "").startswith("pyro_hams.")
            if event == "call" and is_ours and next(calls) == last_call:
                raise KeyboardInterrupt

        def hook(kernel, samples, stage, i):
            if (stage, i) == ("Sample", 24):
                sys.setprofile(interrupt)

        path = tmp_path / str(last_call)
        mcmc = build("vectorized", HAMS(model), hook_fn=hook, checkpoint=path, **SHORT)
        try:
            mcmc.run()
        except KeyboardInterrupt:
            # The interrupt escapes only while the run releases its locks, when all else is done.
            assert report(mcmc, "acceptance rate") > 0
        finally:
            sys.setprofile(None)
        assert saved_draws(path) == [35]
        return mcmc, next(calls)

    whole, total = run_until(None)
    for last_call in np.linspace(0, total - 1, 12).round():
        cut, _ = run_until(last_call)
        assert_same_draws(cut, whole)
        assert dist.is_validation_enabled()


@pytest.mark.parametrize(
    ("name", "error"), [("record_chains", KeyboardInterrupt), ("check_draws", MemoryError)]
)
def test_an_error_or_a_second_interrupt_passes_on_and_leaves_the_draws(name, error, monkeypatch):
    whole, cut = run(HAMS(model), **SHORT), build("vectorized", HAMS(model), **SHORT)
    raise_in(monkeypatch, reports, name, error, times=2)
    with pytest.raises(error):
        cut.run()
    assert_same_draws(cut, whole)
    assert cut.diagnostics()["mean"] == whole.diagnostics()["mean"]
    with pytest.raises(ValueError, match="get_samples has its draws"):
        to_arviz(cut)
