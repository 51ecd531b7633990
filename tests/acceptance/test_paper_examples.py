"""The paper's three experiments: their models against the definitions, and each at a tiny size."""

import importlib
from math import exp, log
from pathlib import Path

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson

from pyro_hams import theory


@pytest.fixture
def example(monkeypatch):
    """Import a script as running it would, with its neighbours on the path."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "paper")
    return importlib.import_module


def rows_of(table):
    lines = [line.strip("| ").split(" | ") for line in table.splitlines() if line.startswith("|")]
    return {name: cells for name, *cells in lines[2:]}


def assert_differ_by_a_constant(first, second):
    difference = torch.stack(first) - torch.stack(second)
    assert difference.max() - difference.min() < 1e-8


def test_double_well_runs(example, tmp_path):
    sizes = ["--repetitions", "32", "--draws", "100", "--step-sizes", "2"]
    example("double_well").main([*sizes, "--output", str(tmp_path / "new")])
    acceptance = rows_of((tmp_path / "new/double-well.md").read_text().split("## Acceptance")[1])
    assert len(acceptance) == 8
    assert all(1 > float(small) > float(large) > 0.3 for small, large in acceptance.values())
    assert (tmp_path / "new/double-well.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "size"), [("volatility", "--length"), ("cox", "--half-side")])
@pytest.mark.slow
def test_latent_experiment_runs(example, tmp_path, monkeypatch, name, size):
    monkeypatch.setattr(example("latent"), "TUNING_ROUNDS", 2)
    sizes = [size, "3", "--repetitions", "3", "--burn-in", "10", "--draws", "40"]
    example(name).main([*sizes, "--output", str(tmp_path)])
    table = (tmp_path / f"{name}.md").read_text()
    assert len(rows_of(table)) == 11
    assert {"HAMS-A", "BP", "BP, matched"} < rows_of(table).keys()
    assert "nan" not in table
    for figure in ("ess", "traces"):
        assert (tmp_path / f"{name}-{figure}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_cox_variants_run(example, tmp_path, monkeypatch):
    monkeypatch.setattr(example("latent"), "TUNING_ROUNDS", 2)
    sizes = ["--half-side", "3", "--burn-in", "10", "--draws", "40"]
    example("cox_sensitivity").main([*sizes, "--output", str(tmp_path)])
    rows = rows_of((tmp_path / "cox-sensitivity.md").read_text())
    assert len({tuple(cells) for cells in rows.values()}) == 4


def test_double_well_derivatives_and_bins(example):
    well, x = example("double_well"), torch.linspace(-4, 4, 80_001)
    slope = torch.func.grad(well.energy)
    torch.testing.assert_close(well.slope(x), torch.vmap(slope)(x))
    torch.testing.assert_close(well.curvature(x), torch.vmap(torch.func.grad(slope))(x))
    cumulative = (-well.energy(x)).softmax(0).cumsum(0)
    quantiles = x[torch.searchsorted(cumulative, (torch.arange(10_000) + 0.5) / 10_000)]
    fractions = well.compute_bin_fractions(quantiles[None])[0]
    torch.testing.assert_close(fractions, well.bin_probabilities(), atol=3e-4, rtol=0)


def test_volatility_potential_is_the_papers_posterior(example):
    returns = example("volatility").simulate(7, seed=0)
    problem = example("volatility").volatility_problem(returns)
    lags = (torch.arange(7) - torch.arange(7)[:, None]).abs()
    prior = MultivariateNormal(torch.zeros(7), 0.98**lags * 0.15**2 / (1 - 0.98**2))
    points = torch.randn(5, 7)
    assert_differ_by_a_constant(
        [problem.potential_fn({"x": x}) for x in points],
        [
            -prior.log_prob(x) - Normal(0, 0.65 * (x / 2).exp()).log_prob(returns).sum()
            for x in points
        ],
    )


def test_cox_potential_is_the_papers_posterior_in_rotated_coordinates(example):
    cox, side = example("cox"), 10
    basis = cox.prior_eigenbasis(side // 2)
    rotation = basis.field(torch.eye(side**2))
    torch.testing.assert_close(rotation @ rotation.T, torch.eye(side**2))

    cells = (side * cox.cell_centres(side // 2).flatten(0, 1) + (side - 1) / 2).round()
    assert sorted(cells.tolist()) == [[i, j] for i in range(side) for j in range(side)]
    covariance = 1.91 * (-(cells[:, None] - cells).norm(dim=-1) * 33 / side).exp()
    prior, counts = MultivariateNormal(torch.zeros(side**2), covariance), cox.simulate(basis, 0)
    problem, weights = cox.cox_problem(basis, counts, torch.float64), torch.randn(5, side**2)
    assert_differ_by_a_constant(
        [problem.potential_fn({"x": w}) for w in weights],
        [
            -prior.log_prob(x)
            - Poisson((x + log(126) - 0.955).exp() / side**2).log_prob(counts).sum()
            for x in problem.to_latents(weights)
        ],
    )


def test_matched_friction_squares_the_carryover(example):
    problem = example("volatility").volatility_problem(torch.ones(3))
    for sampler in example("paper_samplers").MATCHED_SAMPLERS:
        spy = sampler._replace(kernel=dict)
        options = example("latent").kernel_for(problem, spy, 0.4, 1)
        assert exp(-0.4 * options["friction"]) == pytest.approx(theory.optimal_carryover(0.4) ** 2)


def test_only_stuck_chains_are_moved(example):
    x, rates = torch.randn(4, 3), torch.tensor([0.3, 1e-9, 0.8, 0.6])
    assert torch.equal(example("latent").replace_stuck_chains(x, rates), x[[0, 2, 2, 3]])


def test_a_bad_count_is_refused_by_name(example, capsys):
    with pytest.raises(SystemExit):
        example("cox").main(["--repetitions", "1"])
    assert "--repetitions: must be at least 2" in capsys.readouterr().err
