"""The initial search reports the modes that exist, and no others."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, assert_moments, build, by_chain, collect_sampling_warnings, report, run

from pyro_hams import HAMS
from pyro_hams.adaptation import search


def mixture(means, sds):
    parts = dist.Normal(torch.as_tensor(means), torch.as_tensor(sds))
    parts = parts.to_event(len(parts.batch_shape) - 1)
    weights = dist.Categorical(torch.ones(len(means)))
    return lambda: pyro.sample("x", dist.MixtureSameFamily(weights, parts))


def collect_mode_warnings(model, reparameterize=False, **options):
    return [
        text
        for text in collect_sampling_warnings(
            lambda: run(HAMS(model, reparameterize=reparameterize), **options)
        )
        if "separate modes" in text
    ]


@pytest.mark.parametrize("seed", range(3))
def test_without_jumps_chains_in_two_modes_of_unlike_shapes_stay_apart(seed):
    sd = torch.logspace(-2, 0, 12)
    means, sds = (
        torch.stack([-torch.ones(12), torch.full([12], 1.4)]),
        torch.stack([sd, sd.flip(0)]),
    )
    start = {"x": (means + sds * torch.randn(2, 2, 12)).reshape(4, 12)}
    kernel = HAMS(mixture(means, sds), max_tree_depth=6, reparameterize=False)
    with pytest.warns(match="separate modes"):
        mcmc = run(kernel, initial_params=start, seed=seed, draws=50)
    assert (by_chain(mcmc)["x"].sum(-1).mean(1) > 0).tolist() == [False, True, False, True]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("seed", range(3))
def test_initial_params_leave_the_search_on(driver, seed):
    options = {"driver": driver, "chains": 1, "initial_params": {"x": torch.tensor(-1.0)}}
    assert collect_mode_warnings(mixture([-1.5, 1.5], [0.15, 0.15]), seed=seed, **options)
    assert not collect_mode_warnings(mixture([-1.5, -1.4], [0.15, 0.15]), seed=seed, **options)


def test_a_chain_that_moves_between_two_modes_is_told_of_a_third():
    options = {"chains": 1, "initial_params": {"x": torch.tensor(-1.0)}, "draws": 2000}
    assert collect_mode_warnings(mixture([-1.6, -0.6, 1.7], [0.2, 0.2, 0.1]), **options)
    assert not collect_mode_warnings(mixture([-1.0, 0.0, 1.0], [0.25] * 3), **options)
    assert not collect_mode_warnings(mixture([-1.0, 0.0, 1.0], [0.2] * 3), True, **options)


def test_a_chain_in_a_mode_with_no_mass_is_moved_and_nothing_is_said():
    def model():
        parts = dist.Normal(torch.tensor([-1.5, 1.5]), 0.1)
        pyro.sample(
            "x", dist.MixtureSameFamily(dist.Categorical(logits=torch.tensor([0.0, -20])), parts)
        )

    mcmc = run(HAMS(model), initial_params={"x": torch.tensor([1.5, 1.4, -1.5, 1.6])})
    assert not report(mcmc, "sampling warnings")
    assert_moments(by_chain(mcmc)["x"], -1.5, 0.1)


@pytest.mark.parametrize(("other", "are_named"), [([1.0, -0.3], True), ([1.7, -0.9], False)])
def test_relabellings_are_named(other, are_named):
    (text,) = collect_mode_warnings(mixture([[-0.3, 1.0], other], torch.full((2, 2), 0.05)))
    assert ("relabellings" in text) == are_named


def test_a_potential_that_fails_away_from_its_start_still_runs():
    def potential(params):
        assert params["x"] > 10
        return (params["x"] - 100) ** 2 / 2

    mcmc = run(
        HAMS(potential_fn=potential, jit_compile=False),
        chains=1,
        initial_params={"x": torch.tensor(99.0)},
    )
    assert_moments(by_chain(mcmc)["x"], 100.0, 1.0)


def cycle(t, y):
    period = pyro.sample("period", dist.Uniform(2.0, 30.0))
    size = pyro.sample("size", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
    sd, angle = pyro.sample("sd", dist.HalfNormal(3.0)), 2 * np.pi * t / period
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(size[0] * angle.sin() + size[1] * angle.cos(), sd), obs=y)


def fit_period(period, seed, **options):
    t = np.arange(300) - 149.5
    y = np.random.default_rng(1).normal(2 * np.sin(2 * np.pi * t / period + 1), 2.0)
    mcmc = build("vectorized", HAMS(cycle, **options), 200, 1000, seed=seed)
    messages = collect_sampling_warnings(lambda: mcmc.run(torch.tensor(t), torch.tensor(y)))
    return float((mcmc.get_samples()["period"] - period).abs().max()) < 0.2, messages


@pytest.mark.quick_one_in(10)
@pytest.mark.parametrize("seed", range(20))
def test_a_period_is_found_among_dozens_of_modes_and_nothing_is_said(seed):
    assert fit_period(11, seed) == (True, [])


@pytest.mark.quick_one_in(5)
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("period", "depth"), [(11, 5), (4.3, 6)])
def test_a_period_that_is_hard_to_find_is_found_or_the_run_warns(period, depth, seed):
    is_found, messages = fit_period(period, seed, max_tree_depth=depth)
    assert is_found or messages


def test_a_search_that_is_still_finding_modes_when_its_budget_ends_says_so(monkeypatch):
    monkeypatch.setattr(search, "_has_new_height", lambda *_: True)
    assert "still finding new ones" in fit_period(11, 0, max_tree_depth=4)[1][0]


def test_one_mode_takes_no_further_starts(monkeypatch):
    monkeypatch.setattr(search, "_find_peaks", lambda *_: pytest.fail("The search went on."))
    run(HAMS(lambda: pyro.sample("x", dist.Gamma(torch.full((5,), 3.0), 1.0).to_event(1))), draws=4)


def clusters(y, ordered):
    prior = dist.Normal(torch.tensor([-10.0, 0.0, 10.0]) * ordered, 2.0 if ordered else 10.0)
    centre = pyro.sample("centre", prior.to_event(1))
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    width = pyro.sample("width", dist.LogNormal(0.0, 0.7).expand([3]).to_event(1))
    mixed = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(centre, width))
    with pyro.plate("row", len(y)):
        pyro.sample("y", mixed, obs=y)


@pytest.mark.quick_one_in(3)
@pytest.mark.parametrize("seed", range(3))
def test_relabellings_do_not_lengthen_the_draws_and_are_all_that_is_reported(seed):
    rng = np.random.default_rng(1)
    y = torch.tensor(rng.normal(rng.choice([-10.0, 0.0, 10.0], 90, p=[0.1, 0.85, 0.05]), 1.5))
    free, pinned = (
        run(HAMS(clusters), y, ordered, draws=500, warmup=1000, seed=seed)
        for ordered in (False, True)
    )
    steps = [report(mcmc, "tuned settings")["steps_per_draw"] for mcmc in (free, pinned)]
    assert steps[0] <= 5 * steps[1]
    (said,) = report(free, "sampling warnings")
    assert "differ only in their labels" in said and not report(pinned, "sampling warnings")
