"""``diagnostics()`` and ``summary()`` give Pyro's figures, a block of entries at a time."""

import pytest
import torch
from pyro.infer.mcmc import util

from pyro_hams import autocorrelation
from pyro_hams.diagnostics import summary
from pyro_hams.diagnostics.summary import diagnose_sites, print_summary


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(summary, "_ELEMENTS_PER_BLOCK", 500)


def correlated_sites(chains, draws):
    noise = torch.randn(chains, draws + 3, 2, 11)
    smooth = noise.unfold(1, 4, 1).sum(-1)
    return {
        "smooth": smooth,
        "a_scalar_with_a_long_name": noise[:, 3:, 0, 0].cumsum(1),
        "antithetic": noise.diff(dim=1)[:, 2:, 0] + 0.5 * smooth[:, :, 1],
    }


@pytest.mark.parametrize(("chains", "draws"), [(1, 100), (4, 51), (2, 4), (3, 5)])
def test_the_diagnostics_are_pyros(chains, draws):
    samples = correlated_sites(chains, draws)
    torch.testing.assert_close(diagnose_sites(samples), util.diagnostics(samples))


@pytest.mark.parametrize("names", [["smooth"], ["a_scalar_with_a_long_name", "antithetic"], []])
def test_the_table_is_pyros(names, capsys):
    samples = {name: correlated_sites(3, 60)[name] for name in names}
    util.print_summary(samples, 0.8)
    expected = capsys.readouterr().out
    print_summary(samples, 0.8)
    assert capsys.readouterr().out == expected


def test_blocks_change_no_autocorrelation_time(monkeypatch):
    draws = torch.randn(100, 4, 7).cumsum(0)
    whole = autocorrelation.estimate_autocorrelation_time(draws, pooled=True)
    monkeypatch.setattr(autocorrelation, "_ELEMENTS_PER_BLOCK", 1200)
    torch.testing.assert_close(
        autocorrelation.estimate_autocorrelation_time(draws, pooled=True), whole
    )


def test_a_long_chain_is_diagnosed():
    """A matrix with a row and a column for each pair of these draws would take 2 TB."""
    size = diagnose_sites({"x": torch.randn(1, 10**6)})["x"]["n_eff"]
    assert size == pytest.approx(10**6, rel=0.05)


def test_a_constant_entry_spoils_no_other():
    labels = torch.randint(3, (2, 100, 2))
    labels[..., 0] = 1
    sizes = diagnose_sites({"label": labels})["label"]["n_eff"]
    expected = util.diagnostics({"label": labels[..., 1].float()})["label"]["n_eff"]
    assert sizes[0].isnan() and sizes[1] == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize("draws", [0, 3])
def test_too_few_draws_give_no_figures(draws):
    figures = diagnose_sites({"x": torch.randn(2, draws, 5)})["x"]
    assert all(each.shape == (5,) and each.isnan().all() for each in figures.values())
