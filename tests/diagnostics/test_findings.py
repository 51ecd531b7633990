"""Each check is run on synthetic draws, whose faults are known exactly."""

import numpy as np
import pytest
import torch

from pyro_hams.diagnostics.findings import RunFacts, diagnose_chains, diagnose_run
from pyro_hams.diagnostics.gradients import misses_curved_tail
from pyro_hams.diagnostics.outcomes import (
    count_non_boundary_failures,
    flag_divergences,
    summarize_steps,
)

FACTS = RunFacts(("a", "b"), True, True, 1, (), (), 0.0, True)
SHAPE = 1000, 4


def statistics(positions, gradients, steps=10, **counts):
    zeros = np.zeros(SHAPE, dtype=np.int64)
    return {
        "lp": zeros * 1.0,
        "step_size": zeros + 0.5,
        "n_steps": zeros + steps,
        "n_accepted": zeros + steps,
        "n_impossible": zeros,
        "n_divergent": counts.get("n_impossible", zeros),
        "watched": np.stack(positions, -1),
        "watched_gradient": np.stack(gradients, -1),
        **counts,
    }


def normals(seed, limit=np.inf):
    draws = np.random.default_rng(seed).standard_normal(20_000)
    return draws[abs(draws) < limit][: np.prod(SHAPE)].reshape(SHAPE)


def gaussian(limit=np.inf, **counts):
    draws = normals(0, limit), normals(1)
    return statistics(draws, draws, **counts)


def ridge(seed, limit=np.inf, bend=3.0):
    a, z = normals(seed, limit), normals(seed + 100)
    return statistics((a, bend * a**2 + z / 10), (a - 2 * bend * a * 10 * z, 10 * z))


def diagnose(stats, **facts):
    return {f.kind: f.text for f in diagnose_chains(stats, FACTS._replace(**facts))}


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("bend", [1.0, 3.0])
def test_a_ridge_is_reported_only_if_its_ends_are_missing(seed, bend):
    assert not diagnose(ridge(seed, bend=bend))
    assert "'a' follows a narrow, curved" in diagnose(ridge(seed, 2.5, bend))["curved tail"]


def test_a_trajectory_meets_a_boundary_once_and_not_by_overflowing():
    inf = torch.inf
    energy_error = torch.tensor([[0.1, inf, inf, inf, 0.2], [0.1, 1e4, 1e30, inf, inf]])[..., None]
    assert count_non_boundary_failures(energy_error).flatten().tolist() == [2, 2]


def test_overflows_excuse_no_missing_tail_and_feign_no_boundary():
    lost = np.full(SHAPE, 3)
    stats = ridge(0, 2.5) | {"n_impossible": lost, "n_divergent": lost}
    assert set(diagnose(stats)) == {"zero density"}
    assert set(diagnose(stats | {"n_lost_otherwise": lost})) == {"curved tail"}


@pytest.mark.parametrize("seed", range(10))
def test_one_long_excursion_does_not_feign_a_ridge(seed):
    generator = np.random.default_rng(seed)
    draws = generator.standard_normal((1000, 1, 16))
    gradients = draws.copy()
    draws[..., 0] = np.log(generator.exponential(size=(1000, 1)))
    draws[7:22, 0, 0] = -generator.uniform(8, 16, 15)
    gradients[..., 0] = np.exp(draws[..., 0]) - 1
    assert not misses_curved_tail(torch.from_numpy(draws), torch.from_numpy(gradients), 0).any()


def test_one_step_at_a_boundary_leaves_the_identities_on():
    once = np.zeros(SHAPE, dtype=np.int64)
    once[5, 0] = 1
    assert list(diagnose(gaussian(1.5, n_impossible=once))) == ["identity"]
    assert not diagnose(gaussian(n_impossible=once))


def test_a_boundary_that_is_often_met_explains_the_identities_and_is_reported_in_most_draws():
    chance = np.random.default_rng(0).random(SHAPE)
    assert not diagnose(gaussian(1.5, n_impossible=1 * (chance < 0.3)))
    assert list(diagnose(gaussian(1.5, n_impossible=1 * (chance < 0.7)))) == ["zero density"]


def test_overflows_among_steps_that_are_far_too_long_are_no_boundary():
    ones = np.ones(SHAPE, dtype=np.int64)
    assert not diagnose(gaussian(steps=500, n_impossible=ones, n_divergent=5 * ones))


def test_the_advice_fits_the_run():
    stuck = gaussian(n_accepted=np.zeros(SHAPE))
    for is_float64 in (False, True):
        found = diagnose(stuck, coarse_sites=("a",), is_float64=is_float64)
        assert ["float64" in found[kind] for kind in ("stuck", "precision")] == [not is_float64] * 2
    reparameterized = diagnose(gaussian(1.5), reparameterized_sites=("b",))["identity"]
    assert "already reparameterized 'b'" in reparameterized and "centre" not in reparameterized
    fixed = diagnose(gaussian(1.5), arguments_against_reparam=("reparameterize=False",))
    assert "Leave out reparameterize=False" in fixed["identity"]
    assert "max_tree_depth" in diagnose({}, warmup_cut_short=True)["budget"]


@pytest.mark.parametrize("shape", [(4, 1000, 3000), (256, 1000, 2)])
def test_one_slow_series_is_found_in_a_large_run(shape):
    samples = {"wide": torch.randn(shape), "other": torch.randn(shape[:2])}
    assert not diagnose_run(samples)
    samples["wide"][..., -1] = samples["wide"][..., -1].cumsum(1)
    assert "disagree about 'wide':" in diagnose_run(samples)[-1].text


def test_a_piecewise_constant_density_has_no_identities():
    assert list(diagnose(gaussian(1.5), piecewise_constant_sites=("a",))) == ["staircase"]


@pytest.mark.parametrize("steps_per_draw", [1, 8, 100])
def test_a_divergence_is_a_window_in_which_most_steps_diverge(steps_per_draw):
    energy_error = torch.zeros(8000)
    energy_error[::7], energy_error[3::50] = 1e4, torch.nan
    energy_error[4000:4200] = 1e4
    by_draw = energy_error.view(-1, steps_per_draw, 1)
    stats = {k: v[:, 0].numpy() for k, v in summarize_steps(by_draw, by_draw < 1).items()}
    steps = np.flatnonzero(flag_divergences(stats, steps_per_draw)["diverging"]) * steps_per_draw
    assert set(range(4000, 4200, steps_per_draw)) <= set(steps)
    assert steps.min() > 3980 and steps.max() < 4220
