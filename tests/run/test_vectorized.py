"""These tests cover the options, the output and the interrupts of ``VectorizedMCMC``."""

import io
import time
from collections import defaultdict

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import assert_moments, assert_same_draws, build, by_chain, run
from small_models import HEIGHTS, heights, location_scale, normal_mean, normal_mean_truth

from pyro_hams import HAMS, SamplingWarning, VectorizedMCMC, to_arviz, tuned_settings
from pyro_hams.run.storage import Storage


def test_results_are_shaped_as_pyros(capsys):
    mcmc = VectorizedMCMC(HAMS(location_scale), 50, num_chains=3)
    with pytest.raises(RuntimeError, match="run"):
        mcmc.get_samples()
    mcmc.run(y=heights())
    assert mcmc.get_samples()["loc"].shape == (150,)
    assert mcmc.get_samples(7)["loc"].shape == (7,)
    assert mcmc.get_samples(7, group_by_chain=True)["loc"].shape == (3, 7)
    assert set(mcmc.diagnostics()["loc"]) == {"n_eff", "r_hat"}
    assert list(mcmc.diagnostics()["divergences"]) == ["chain 0", "chain 1", "chain 2"]
    mcmc.summary(prob=0.5)
    out, err = capsys.readouterr()
    assert "25.0%" in out and "Number of divergences" in out
    assert not err  # A log file gets no progress bar.


def test_a_terminal_gets_one_bar_with_the_phases(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    VectorizedMCMC(HAMS(normal_mean), 50).run(heights())
    shown = terminal.getvalue()
    assert all(
        word in shown
        for word in (
            "Set-up",
            "Start",
            "Warm-up",
            "Sampling",
            "100%",
            "step size",
            "acceptance",
            "left",
        )
    )
    assert "divergences=0, steps/draw=" in shown
    assert shown.count("\n") == 1


@pytest.mark.parametrize("kind", [VectorizedMCMC, pyro.infer.MCMC])
def test_the_bar_moves_while_the_model_is_set_up(kind, monkeypatch):
    terminal, has_moved = io.StringIO(), []
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # Pyro hides its bar if either is set.
        monkeypatch.delenv(name, raising=False)

    def model(y):
        while not has_moved and "Set-up /" not in terminal.getvalue():
            time.sleep(0.05)
        has_moved.append(True)
        normal_mean(y)

    kind(HAMS(model), 20).run(heights())
    assert "Start |" in terminal.getvalue()


def test_a_seed_leaves_the_global_generator_alone():
    runs = [VectorizedMCMC(HAMS(normal_mean), 20, seed=3) for _ in range(2)]
    for mcmc in runs:
        torch.rand(1)
        before = torch.get_rng_state()
        mcmc.run(heights())
        assert torch.equal(torch.get_rng_state(), before)
    assert_same_draws(*runs)


def test_groups_tune_apart_and_chains_within_them_together():
    mcmc = run(HAMS(location_scale), heights(), chains=5, num_groups=2, draws=20)
    frictions = [tuned_settings(mcmc, chain).friction for chain in range(5)]
    assert frictions[0] == frictions[1] != frictions[2] == frictions[3] == frictions[4]


def test_many_chains_are_independent():
    mcmc = run(HAMS(normal_mean), heights(), chains=4096, draws=4)
    assert_moments(by_chain(mcmc)["loc"][None, :, -1], *normal_mean_truth(HEIGHTS), least_ess=3000)


def test_draws_that_would_not_fit_are_refused_before_warmup():
    runs = []

    def model():
        runs.append(None)
        pyro.sample("x", dist.Normal(torch.zeros(1000), 1.0).to_event(1))

    with pytest.raises(MemoryError, match=r"33,400\.0 GB.*save_params"):
        run(HAMS(model, jit_compile=False), draws=10**9)
    assert len(runs) < 50


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("writes", [2, 45])
def test_an_interrupt_keeps_the_draws_so_far(writes, monkeypatch):
    kernel = HAMS(normal_mean, jit_compile=False)
    whole, write, calls = run(kernel, heights(), chains=1, draws=900), Storage.write, []

    def interrupting(*args):
        calls.append(None)
        if len(calls) == writes:
            raise KeyboardInterrupt
        write(*args)

    monkeypatch.setattr(Storage, "write", interrupting)
    cut = build("vectorized", kernel, chains=1, draws=900)
    with pytest.warns(SamplingWarning, match="interrupted"):
        cut.run(heights())
    kept = by_chain(cut)["loc"]
    assert (0 < kept.shape[1] < 900) if writes > 2 else kept.shape == (1, 0)
    assert torch.equal(kept, by_chain(whole)["loc"][:, : kept.shape[1]])
    if writes > 2:
        assert to_arviz(cut).sample_stats["lp"].shape == kept.shape


@pytest.mark.parametrize("chains", [1, 2])
def test_initial_values_in_lists_are_not_rounded_to_the_default_dtype(chains):
    torch.set_default_dtype(torch.float32)
    epoch = 1.7e9 + 0.5

    def model():
        pyro.sample("time", dist.Normal(torch.tensor(epoch, dtype=torch.float64), 1.0))

    start = {"time": epoch if chains == 1 else [epoch, epoch]}
    kernel = HAMS(model, step_size=1e-6)
    mcmc = VectorizedMCMC(kernel, 1, 0, num_chains=chains, initial_params=start)
    mcmc.run()
    assert (mcmc.get_samples()["time"] - epoch).abs().max() < 1e-3


@pytest.mark.parametrize(("chains", "groups"), [(1, 1), (3, 1), (3, 2)])
def test_a_hook_sees_every_draw_as_under_pyros_driver(chains, groups):
    seen = defaultdict(list)

    def hook(kernel, samples, stage, i):
        assert i == len(seen[stage])
        seen[stage].append([samples["scale"], -kernel.potential_energy, kernel.step_size])

    options = {"chains": chains, "num_groups": groups, "draws": 20, "warmup": 30}
    kernel = HAMS(location_scale, keep_warmup=True)
    mcmc = run(kernel, heights(), hook_fn=hook, **options)
    assert kernel.potential_energy is None and len(seen) == 2 * chains
    assert_same_draws(mcmc, run(kernel, heights(), **options))
    result = to_arviz(mcmc)
    for stage, prefix in (("Warmup", "warmup_"), ("Sample", "")):
        draws, stats = (getattr(result, prefix + name) for name in ("posterior", "sample_stats"))
        expected = np.stack([draws["scale"], stats["lp"], stats["step_size"]], -1)
        names = [stage] if chains == 1 else [f"{stage} [{chain}]" for chain in range(chains)]
        np.testing.assert_array_equal(torch.tensor([seen[name] for name in names]), expected)


def test_a_hook_can_end_the_run_and_keep_its_draws():
    def hook(kernel, samples, stage, i):
        if stage.startswith("Sample"):
            raise KeyboardInterrupt

    with pytest.warns(SamplingWarning, match="interrupted"):
        mcmc = run(HAMS(normal_mean), heights(), draws=100_000, hook_fn=hook)
    assert 0 < by_chain(mcmc)["loc"].shape[1] < 100_000
