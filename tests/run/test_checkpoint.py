"""A checkpoint resumes its own run exactly, survives crashes, and refuses any other run."""

import errno
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import assert_moments, assert_same_draws, by_chain, report
from small_models import (
    eight_schools,
    heights,
    location_scale,
    normal_mean,
    random_walk,
    random_walk_truth,
    schools_data,
)

from pyro_hams import HAMS, CheckpointError, SamplingWarning, VectorizedMCMC, to_arviz
from pyro_hams.run.checkpoint import files, store
from pyro_hams.run.checkpoint.fingerprint import digest
from pyro_hams.run.sampler import Sampler

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("error:Could not save")


def sample(path, model=location_scale, y=None, draws=60, warmup=40, kernel=(), **options):
    options = {"seed": 5, "num_chains": 2, **options}
    mcmc = VectorizedMCMC(HAMS(model, **dict(kernel)), draws, warmup, checkpoint=path, **options)
    mcmc.run(heights() if y is None else y)
    return mcmc


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def interrupt_at(monkeypatch, call):
    advance, calls = Sampler.advance, []

    def interrupting(*args):
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return advance(*args)

    monkeypatch.setattr(Sampler, "advance", interrupting)


KILLED_RUN = """
import os, signal, stat, sys, torch
from pyro_hams.run.checkpoint import store
from run.test_checkpoint import sample
torch.set_default_dtype(torch.float64)
store.SECONDS_BETWEEN_SAVES = 0
fsync, left = os.fsync, [int(sys.argv[2])]
def dying(descriptor):
    left[0] -= stat.S_ISREG(os.fstat(descriptor).st_mode)
    if not left[0]:
        os.ftruncate(descriptor, 20)
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(descriptor)
os.fsync = dying
sample(sys.argv[1], draws=3000)
"""


@pytest.mark.slow
def test_a_run_killed_in_the_middle_of_saves_ends_with_the_same_draws(tmp_path):
    """A save writes three files, and each kill tears another of them."""
    for writes in (1, 6, 7, 11):
        command = [sys.executable, "-c", KILLED_RUN, tmp_path / "run", str(writes)]
        assert subprocess.run(command, cwd=HERE.parent).returncode == -9
    assert json.loads((tmp_path / "run/manifest.json").read_text())["saves"] == 6
    assert_same_draws(sample(tmp_path / "run", draws=3000), sample(None, draws=3000))


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize("kind", ["auto", "dense", "low_rank", "diagonal"])
def test_a_run_interrupted_again_and_again_ends_with_the_same_results(tmp_path, monkeypatch, kind):
    kernel = {
        "preconditioner": kind,
        "keep_warmup": True,
        "keep_momentum": True,
        "steps_per_draw": 2,
    }
    options = {"model": random_walk, "y": torch.randn(300), "kernel": kernel, "num_groups": 2}
    whole = sample(None, **options)
    for call in (2, 3, 3, 3, 3):
        with monkeypatch.context() as patch, pytest.warns(SamplingWarning, match="interrupted"):
            interrupt_at(patch, call)
            sample(tmp_path, **options)
    resumed = sample(tmp_path, **options)
    assert_same_draws(resumed, whole)
    for group in ("sample_stats", "warmup_posterior", "warmup_sample_stats"):
        assert to_arviz(resumed)[group].equals(to_arviz(whole)[group])


@pytest.mark.filterwarnings("ignore:The run was interrupted")
def test_a_whitened_run_resumes_from_every_piece_of_its_warmup(tmp_path, monkeypatch):
    y, sd = schools_data()
    options = {"model": lambda y: eight_schools(y, sd, centred=True), "y": y, "warmup": 200}
    whole = sample(None, **options)
    assert "reparameterized" in report(whole, "tuned settings")
    interruptions = 0
    while True:
        with monkeypatch.context() as patch:
            interrupt_at(patch, 2)
            resumed = sample(tmp_path, **options)
        if by_chain(resumed)["mu"].shape[1] == 60:
            break
        interruptions += 1
    assert interruptions > 3
    assert_same_draws(resumed, whole)


def test_a_finished_run_extends_with_its_own_seed_and_warmup(tmp_path):
    first = sample(tmp_path)
    before = contents(tmp_path)
    shorter = sample(tmp_path, draws=25)
    assert torch.equal(by_chain(shorter)["loc"], by_chain(first)["loc"][:, :25])
    assert contents(tmp_path) == before
    assert_same_draws(sample(tmp_path, draws=700, warmup=None, seed=None), sample(None, draws=700))
    assert contents(tmp_path)["draws-1.npz"] == before["draws-1.npz"]


def wider_prior(y):
    location_scale(y)
    pyro.factor("extra", dist.Normal(0.0, 1.0).log_prob(y[0]) * 1e-4)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 6}, "seed"),
        ({"warmup": 41}, "warmup_steps"),
        ({"num_chains": 3}, "num_chains"),
        ({"save_params": ["loc"]}, "save_params"),
        ({"kernel": {"target_accept_prob": 0.9}}, "target_accept_prob"),
        ({"kernel": {"k": 1}}, "scheme"),
        ({"kernel": {"reparameterize": False}}, "reparameterize"),
        ({"y": torch.ones(6, dtype=torch.float64)}, "data"),
        ({"model": normal_mean}, "model"),
        ({"model": wider_prior}, "model"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_untouched(tmp_path, change, cause):
    sample(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(CheckpointError, match=f"other {cause}"):
        sample(tmp_path, **change)
    assert contents(tmp_path) == before


def large_regression(prior_mean=0.0, prior_sd=1.0, noise=1.0, as_one_term=False):
    def model(y):
        prior = dist.Normal(y.new_tensor(prior_mean), prior_sd)
        loc = pyro.sample("loc", prior.mask(not as_one_term))
        fit = dist.Normal(loc, noise).log_prob(y).sum()
        pyro.factor("fit", fit + prior.log_prob(loc) if as_one_term else fit)

    return model


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"prior_mean": 2.0}, "density of 'loc' differs"),
        ({"prior_sd": 1.01}, "density of 'loc' differs"),
        ({"noise": 1.001}, "density of 'fit' differs"),
        ({"prior_mean": 2.0, "as_one_term": True}, "density of 'fit' differs"),
    ],
)
def test_large_data_do_not_hide_an_edit(tmp_path, edit, cause):
    y = torch.randn(100_000, dtype=torch.float32)
    original = large_regression(as_one_term=edit.get("as_one_term", False))
    first = sample(tmp_path, original, y, draws=5, warmup=5)
    with pytest.raises(CheckpointError, match=cause):
        sample(tmp_path, large_regression(**edit), y, draws=5, warmup=5)
    assert_same_draws(sample(tmp_path, original, y, draws=5, warmup=5), first)


def test_a_moved_bound_is_an_edit_though_nothing_depends_on_the_site(tmp_path):
    def bounded_by(high):
        return lambda y: pyro.sample("x", dist.Uniform(0.0, high))

    sample(tmp_path, bounded_by(1e-9))
    with pytest.raises(CheckpointError, match="density of 'x' differs"):
        sample(tmp_path, bounded_by(2e-9))


def test_a_model_that_only_rounds_differently_goes_on(tmp_path):
    y = 1000 + torch.randn(10_000, dtype=torch.float32)

    def written(log_likelihood):
        def model(y):
            loc = pyro.sample("loc", dist.Normal(y.new_tensor(1000.0), 10.0))
            pyro.factor("fit", -log_likelihood(loc).sum() / 2)

        return model

    first = sample(tmp_path, written(lambda loc: ((y - loc) / 3) ** 2), y)
    assert_same_draws(sample(tmp_path, written(lambda loc: (y - loc).flip(0) ** 2 / 9), y), first)


def test_a_model_whose_rounding_is_coarse_opens_its_own_checkpoint(tmp_path):
    def model(y):
        rate = pyro.sample("rate", dist.Beta(y.new_ones(()), 1.0))
        pyro.sample("y", dist.Binomial(8_000_000, rate), obs=y)

    y = torch.tensor(3e6, dtype=torch.float32)
    for seed in range(3):
        first = sample(tmp_path / str(seed), model, y, seed=seed)
        assert_same_draws(sample(tmp_path / str(seed), model, y, seed=seed), first)


@pytest.mark.parametrize("form", ["series", "sparse"])
def test_tables_and_sparse_data_resume_and_are_compared(tmp_path, form):
    import pandas as pd

    def model(y):
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        total = torch.sparse.sum(y) if form == "sparse" else y.iloc[0]
        pyro.sample("y", dist.Normal(loc, 1.0), obs=total)

    def data(value):
        if form == "series":
            return pd.Series([1.0, value])
        return torch.sparse_coo_tensor([[0], [5]], [value], (10**6,) * 2, check_invariants=True)

    sample(tmp_path, model, data(2.0), draws=20)
    assert_same_draws(sample(tmp_path, model, data(2.0)), sample(None, model, data(2.0)))
    with pytest.raises(CheckpointError, match="other data"):
        sample(tmp_path, model, data(3.0))


def test_the_digest_reads_tables_and_sparse_data_without_making_them_dense():
    import pandas as pd
    from scipy import sparse

    def variants(value):
        huge = (10**6, 10**6)
        with torch.sparse.check_sparse_tensor_invariants():
            coo = torch.sparse_coo_tensor([[0, 7], [3, 5]], [1.0, value], huge)
        return [
            coo,
            sparse.csr_array(([1.0, value], ([0, 7], [3, 5])), shape=huge),
            pd.Series([1.0, value]),
            pd.Series([str(value)], dtype="category"),
            pd.DataFrame({"name": ["a", "b"], "y": [1.0, value]}),
            pd.DataFrame({"name": ["a", str(value)], "day": pd.to_datetime(["2020-01-01"] * 2)}),
            torch.tensor([value], dtype=torch.bfloat16),
            np.full((2, 3), value).T,
        ]

    for one, same, other in zip(variants(2.0), variants(2.0), variants(3.0), strict=True):
        assert digest(one) == digest(same) != digest(other)


def test_a_second_run_on_one_checkpoint_is_refused_while_the_first_lasts(tmp_path, monkeypatch):
    advance, refusals = Sampler.advance, []

    def with_an_intruder(*args):
        monkeypatch.setattr(Sampler, "advance", advance)
        with pytest.raises(CheckpointError, match="in use") as refusal:
            sample(tmp_path)
        refusals.append(refusal)
        return advance(*args)

    monkeypatch.setattr(Sampler, "advance", with_an_intruder)
    assert_same_draws(sample(tmp_path), sample(tmp_path))
    assert refusals


def test_a_failed_start_leaves_no_directory_and_no_lock(tmp_path):
    with pytest.raises(ZeroDivisionError):
        sample(tmp_path / "run", lambda y: 1 / 0)
    assert not contents(tmp_path)
    sample(tmp_path / "run")


@pytest.mark.parametrize("table", ["samples", "stats", "warmup_samples"])
def test_a_gap_among_the_draws_is_refused(tmp_path, monkeypatch, table):
    monkeypatch.setattr(store, "SECONDS_BETWEEN_SAVES", 1e9)
    for draws in (20, 40):
        sample(tmp_path, draws=draws, kernel={"keep_warmup": True})
    file, run = tmp_path / "draws-1.npz", json.loads(contents(tmp_path)["manifest.json"])["run"]
    with files.open_archive(file, run) as (header, stored):
        arrays = {k: stored[k][:, : 19 if t == table else None] for k, _, t, *_ in header["blocks"]}
    files.write_archive(file, run, header, arrays)
    with pytest.raises(CheckpointError, match=f"damaged.*row 19 of its {table}"):
        sample(tmp_path, kernel={"keep_warmup": True})


def test_the_new_manifest_is_on_disk_before_the_old_state_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "SECONDS_BETWEEN_SAVES", 1e9)
    sample(tmp_path)
    seen = []

    def noting(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            now = contents(tmp_path)
            seen.append((json.loads(now["manifest.json"])["saves"], "state-1.npz" in now))

    monkeypatch.setattr(os, "fsync", noting)
    sample(tmp_path, draws=80)
    assert seen == [(1, True), (2, True)]
    assert "state-1.npz" not in contents(tmp_path)


def flip_bits(data):
    middle = len(data) // 2
    return (
        data[:middle] + bytes(byte ^ 1 for byte in data[middle : middle + 64]) + data[middle + 64 :]
    )


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("damage", [None, lambda data: data[:-40], lambda data: b"", flip_bits])
@pytest.mark.parametrize("name", ["manifest.json", "state-1.npz", "draws-1.npz"])
def test_a_damaged_checkpoint_is_refused_and_untouched(tmp_path, monkeypatch, name, damage):
    # The run saves once, however slow it is.
    monkeypatch.setattr(store, "SECONDS_BETWEEN_SAVES", 1e9)
    sample(tmp_path)
    file = tmp_path / name
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    before = contents(tmp_path)
    with pytest.raises(CheckpointError, match=f"damaged.*{name}"):
        sample(tmp_path)
    assert contents(tmp_path) == before


def test_a_newer_version_or_a_strangers_file_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": "pyro_hams checkpoint", "version": 5}')
    with pytest.raises(CheckpointError, match="version 5, newer"):
        sample(tmp_path)
    with pytest.raises(CheckpointError, match="is a file"):
        sample(tmp_path / "manifest.json")


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    sample(tmp_path)
    before, whole = contents(tmp_path), sample(None, draws=200)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left"):
        patch.setattr(os, "fsync", full)
        assert_same_draws(sample(tmp_path, draws=200), whole)
    assert contents(tmp_path) == before


def test_saves_are_spaced_out(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "SECONDS_BETWEEN_SAVES", 1e9)
    sample(tmp_path)
    assert sorted(contents(tmp_path)) == ["draws-1.npz", "manifest.json", "state-1.npz"]


def version_1_run(path, draws):
    y = torch.arange(70.0) % 7 / 4
    return sample(path, random_walk, y, draws, num_groups=2), y


@pytest.mark.parametrize("stage", ["warmup", "finished"])
def test_version_1_checkpoints_open_and_go_on(tmp_path, stage):
    """These files were written by the first release. Never regenerate them."""
    shutil.copytree(HERE / "checkpoints" / f"version-1-{stage}", tmp_path / "run")
    mcmc, y = version_1_run(tmp_path / "run", 400)
    assert_moments(by_chain(mcmc)["x"][..., :5], *(t[:5] for t in random_walk_truth(y)))
    if stage == "finished":
        stored = json.loads((HERE / "checkpoints/version-1-draws.json").read_text())
        assert by_chain(mcmc)["x"][:, :5, 0].tolist() == stored
