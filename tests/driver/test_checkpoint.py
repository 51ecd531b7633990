import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import assert_moments, assert_same_draws, by_chain
from small_models import heights, location_scale, normal_mean, random_walk, random_walk_truth

from pyro_hams import HAMS, CheckpointError, SamplingWarning, VectorizedMCMC, to_arviz
from pyro_hams.driver import checkpoint
from pyro_hams.sampler import Sampler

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
import os, signal, sys, torch
from pyro_hams.driver import checkpoint
from driver.test_checkpoint import sample
torch.set_default_dtype(torch.float64)
checkpoint.SECONDS_BETWEEN_SAVES = 0
fsync, left = os.fsync, [int(sys.argv[2])]
def dying(descriptor):
    left[0] -= 1
    if not left[0]:
        os.ftruncate(descriptor, 20)
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(descriptor)
os.fsync = dying
sample(sys.argv[1], draws=3000)
"""


def test_a_run_killed_in_the_middle_of_saves_ends_with_the_same_draws(tmp_path):
    """A save writes three files, and each kill tears another of them."""
    for writes in (1, 6, 7, 11):
        command = [sys.executable, "-c", KILLED_RUN, tmp_path / "run", str(writes)]
        assert subprocess.run(command, cwd=HERE.parent).returncode == -9
    assert json.loads((tmp_path / "run/manifest.json").read_text())["saves"] == 6
    assert_same_draws(sample(tmp_path / "run", draws=3000), sample(None, draws=3000))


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


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 6}, "seed"),
        ({"warmup": 41}, "warmup_steps"),
        ({"num_chains": 3}, "num_chains"),
        ({"save_params": ["loc"]}, "save_params"),
        ({"kernel": {"target_accept_prob": 0.9}}, "target_accept_prob"),
        ({"kernel": {"k": 1}}, "scheme"),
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


def flipped(data):
    middle = len(data) // 2
    return (
        data[:middle] + bytes(byte ^ 1 for byte in data[middle : middle + 64]) + data[middle + 64 :]
    )


@pytest.mark.parametrize("damage", [None, lambda data: data[:-40], lambda data: b"", flipped])
@pytest.mark.parametrize("name", ["manifest.json", "state-1.npz", "draws-1.npz"])
def test_a_damaged_checkpoint_is_refused_and_untouched(tmp_path, monkeypatch, name, damage):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 1e9)  # One save, however slow the run
    sample(tmp_path)
    file = tmp_path / name
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    before = contents(tmp_path)
    with pytest.raises(CheckpointError, match=f"damaged.*{name}"):
        sample(tmp_path)
    assert contents(tmp_path) == before


def test_a_newer_version_or_a_strangers_file_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": "pyro_hams checkpoint", "version": 2}')
    with pytest.raises(CheckpointError, match="version 2, newer"):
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
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 1e9)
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
