"""Warm-up draws are copied out only for those who read them, and then a batch at a time."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, run

from pyro_hams import HAMS, to_arviz
from pyro_hams.run import draws
from pyro_hams.run.draws import Draws
from pyro_hams.run.results import read_records


def model():
    pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("effects", dist.Normal(torch.zeros(4), 1.0).to_event(1))


def test_a_long_warmup_that_nobody_keeps_is_never_expanded(monkeypatch):
    expand_rows, expanded = Draws.expand_rows, []

    def noting(self):
        expanded.append(self.length)
        return expand_rows(self)

    monkeypatch.setattr(Draws, "expand_rows", noting)
    run(HAMS(model), draws=10, warmup=100_000)
    assert sum(expanded) == 10


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_size_of_a_batch_changes_no_warmup_draw(driver, monkeypatch):
    def warmup_draws():
        seen = []
        hook = lambda kernel, samples, stage, i: seen.append((i, samples["mean"]))  # noqa: E731
        kernel = HAMS(model, keep_warmup=True)
        result = to_arviz(run(kernel, driver=driver, draws=5, warmup=600, chains=1, hook_fn=hook))
        return seen, result.warmup_posterior, result.warmup_sample_stats

    seen, posterior, stats = warmup_draws()
    monkeypatch.setattr(draws, "_ELEMENTS_PER_BATCH", 35)
    seen_in_batches, posterior_in_batches, stats_in_batches = warmup_draws()
    assert seen == seen_in_batches and [i for i, _ in seen] == [*range(600), *range(5)]
    assert posterior.equals(posterior_in_batches) and stats.equals(stats_in_batches)


@pytest.mark.parametrize("driver", DRIVERS)
def test_kept_warmup_draws_hold_only_the_saved_sites(driver):
    kernel = HAMS(model, keep_warmup=True)
    mcmc = run(kernel, driver=driver, draws=5, warmup=10, chains=1, save_params=["mean"])
    assert list(read_records(mcmc)[0].warmup_samples) == ["mean"]
