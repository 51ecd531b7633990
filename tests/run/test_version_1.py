"""Checkpoints that the first release wrote open whole, and go on as valid chains."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
import torch
from run.stored_files import read_archive, read_draws
from run.version_1_cases import FOLDER, KEPT, cases, gaussian, many_rows, probe_rows, sample
from running import assert_moments, assert_same_draws, by_chain, quadrature
from small_models import schools_data

from pyro_hams import HAMS, CheckpointError, FixedPreconditioner, to_arviz
from pyro_hams.run.checkpoint.legacy.upgrades import upgrade_state
from pyro_hams.run.checkpoint.schema import decode

NAMES = sorted(path.name for path in FOLDER.iterdir() if path.is_dir())
GAUSSIANS = [name for name in NAMES if not name.startswith(("hierarchy", "many"))]
archive, stored_draws = partial(read_archive, FOLDER), partial(read_draws, FOLDER)


def read_preconditioner(name):
    return archive(name, "state-1.npz")[0]["states"][0]["fields"]["tuning"]["fields"][
        "preconditioner"
    ]


def copy_checkpoint(name, tmp_path):
    return shutil.copytree(FOLDER / name, tmp_path / name)


def test_the_files_hold_every_kind_of_map():
    assert set(NAMES) == set(cases())
    maps = [read_preconditioner(name) for name in NAMES]
    assert {m["type"] for m in maps} == {"Diagonal", "Dense", "Triangular", "LowRank", "Banded"}
    banded = [m["fields"] for m in maps if m["type"] == "Banded"]
    parts = {tuple(bool(m[part]) for part in ("global_factor", "order", "runs")) for m in banded}
    assert parts >= {(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 1)}
    assert {len(m["levels"]) for m in banded} == {0, 1, 2}


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_map_acts_as_it_did(name):
    header, arrays = archive(name, "state-1.npz")
    state = decode(*upgrade_state(1, header["states"][0], arrays), "cpu")
    position = state.chain_state.chains.position
    mapped = state.tuning.preconditioner.forward(probe_rows(position.shape[1]).to(position))
    expected = position.new_tensor(json.loads((FOLDER / f"{name}.json").read_text()))
    torch.testing.assert_close(mapped[0], expected)


@pytest.mark.parametrize("name", GAUSSIANS)
def test_a_finished_run_keeps_its_draws_and_goes_on(tmp_path, name):
    case, path = cases()[name], copy_checkpoint(name, tmp_path)
    mcmc = sample(case, path, 400)
    draws = by_chain(mcmc)["x"]
    np.testing.assert_array_equal(draws[:, :KEPT], stored_draws(name, "samples")["x"])
    sd = case.args[0].to_dense().inverse().diagonal().sqrt()
    assert_moments(draws[..., :5], 1.0, sd[:5])
    assert json.loads((path / "manifest.json").read_text())["version"] == 4
    assert_same_draws(sample(case, path, 400), mcmc)


@pytest.mark.parametrize("stage", ["warmup", "finished"])
def test_a_hierarchy_keeps_its_draws_and_goes_on(tmp_path, stage):
    name = f"hierarchy-{stage}"
    mcmc = sample(cases()[name], copy_checkpoint(name, tmp_path), 300)
    exported = to_arviz(mcmc, log_likelihood=False)
    tables = {"warmup_samples": "warmup_posterior", "samples": "posterior"}
    assert stored_draws(name, "warmup_samples")
    for table, group in tables.items():
        for site, values in stored_draws(name, table).items():
            np.testing.assert_array_equal(exported[group][site][:, : values.shape[1]], values)
    assert (exported["warmup_posterior"]["tau"] > 0).all()

    y, sd = schools_data()

    def log_density(mu):
        tau = torch.linspace(0.0, 60.0, 120)[:, None, None]
        variance = sd.square() + tau.square()
        fit = -((y - mu[::500, None]).square() / variance + variance.log()).sum(-1) / 2
        marginal = (fit - (tau[..., 0] / 5).square().log1p()).logsumexp(0)
        return torch.from_numpy(np.interp(mu, mu[::500], marginal)) - mu.square() / 50

    assert_moments(by_chain(mcmc)["mu"], *quadrature(log_density, -25, 35), least_ess=30)


def test_opening_alone_changes_nothing(tmp_path):
    path = copy_checkpoint("dense", tmp_path)
    sample(cases()["dense"], path, KEPT)
    assert {f.name: f.read_bytes() for f in path.iterdir()} == {
        f.name: f.read_bytes() for f in (FOLDER / "dense").iterdir()
    }


def test_another_run_is_still_refused(tmp_path):
    case, path = cases()["fixed-triangular"], copy_checkpoint("fixed-triangular", tmp_path)
    (precision,), given = case.args, FixedPreconditioner.from_precision(case.args[0])
    other = FixedPreconditioner.from_precision(precision + 0.01 * torch.eye(5))
    for change, cause in [
        ({"args": (precision * 1.001,)}, "other data"),
        ({"kernel": HAMS(gaussian, preconditioner=other)}, "other preconditioner"),
        ({"kernel": HAMS(lambda p: gaussian(p * 1.001), preconditioner=given)}, "another model"),
    ]:
        with pytest.raises(CheckpointError, match=cause):
            sample(case._replace(**change), path, KEPT)


def test_large_data_do_not_hide_an_edit(tmp_path):
    case, path = cases()["many-rows"], copy_checkpoint("many-rows", tmp_path)
    with pytest.raises(CheckpointError, match="another model"):
        sample(case._replace(kernel=HAMS(lambda y: many_rows(y, 2.0))), path, KEPT)
    draws = by_chain(sample(case, path, 2 * KEPT))["x"]
    np.testing.assert_array_equal(draws[:, :KEPT], stored_draws("many-rows", "samples")["x"])
