"""What the third release stored opens whole, and its checkpoints go on as valid chains."""

import json
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from run import version_3_cases as models
from run.stored_files import read_archive, read_draws
from run.version_3_cases import CASES, FOLDER, KEPT, sample
from running import assert_moments, assert_same_draws, by_chain, columns, report, run

from pyro_hams import HAMS, to_arviz, tuned_settings

QUICK = ("plain", "centred-warmup", "trend", "rectified-walk", "allocation", "summed")
stored_draws = partial(read_draws, FOLDER)


def test_the_files_hold_every_kind_of_record():
    assert {path.name for path in FOLDER.iterdir() if path.is_dir()} == set(CASES)
    text = "".join(json.dumps(read_archive(FOLDER, name, "state-1.npz")[0]) for name in CASES)
    kinds = "Flight Diagonal Dense LowRank Banded Switched FieldWhitening Warp Progress Decision"
    assert [kind for kind in kinds.split() if f'"type": "{kind}"' not in text] == []


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_a_run_keeps_its_draws_and_goes_on(tmp_path, name):
    path = models.copy_of(name, tmp_path)
    mcmc = sample(name, path, 800)
    draws = by_chain(mcmc)
    if name.endswith("warmup"):
        kept, table = to_arviz(mcmc, log_likelihood=False)["warmup_posterior"], "warmup_samples"
    else:
        kept, table = draws, "samples"
    assert set(stored_draws(name, table)) == set(draws)
    for site, values in stored_draws(name, table).items():
        assert values.shape[1] >= KEPT and draws[site].shape[:2] == (2, 800)
        np.testing.assert_array_equal(kept[site][:, : values.shape[1]], values)

    # The reference shares no stored tuning and no reparameterization with the resumed run.
    reference = by_chain(run(HAMS(CASES[name].model, reparameterize=False), draws=2000))
    site = min(draws, key=lambda site: draws[site][0, 0].numel())
    series = columns(reference[site]).reshape(-1, 8000)
    moments = (each.reshape(draws[site].shape[2:]) for each in (series.mean(1), series.std(1)))
    assert_moments(draws[site], *moments, least_ess=80, reference_draws=1000)
    assert_same_draws(sample(name, path, 800), mcmc)


def test_a_series_goes_on_with_its_stored_tuning(tmp_path):
    header, _ = read_archive(FOLDER, "trend", "state-1.npz")
    stored = header["states"][0]["fields"]["tuning"]["fields"]
    mcmc = sample("trend", models.copy_of("trend", tmp_path), 20)
    assert report(mcmc, "tuned settings")["step_size"] == stored["step_size"]
    assert len(report(mcmc, "warm-up decisions")) == len(header["states"][0]["fields"]["decisions"])


def test_saved_diagnostics_and_settings_still_serve(tmp_path):
    mcmc = sample("trend", models.copy_of("trend", tmp_path), KEPT)
    expected = to_arviz(mcmc)
    mcmc._diagnostics = torch.load(FOLDER / "trend-diagnostics.pt")
    found = to_arviz(mcmc)
    for group in ("sample_stats", "log_likelihood"):
        assert found[group].equals(expected[group])

    settings = pickle.loads((FOLDER / "trend-settings.pickle").read_bytes())
    assert settings.step_size == tuned_settings(mcmc).step_size
    again = run(HAMS(models.trend, **settings._asdict()), draws=20)
    assert report(again, "tuned settings")["reparameterized"]
