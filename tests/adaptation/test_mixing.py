"""The estimator of the autocorrelation time, on series whose time is known."""

from unittest.mock import patch

import pyro
import pyro.distributions as dist
import pytest
import torch
from cases.hard_targets import flat_direction
from running import report, run
from scipy.signal import lfilter

from pyro_hams import HAMS, autocorrelation
from pyro_hams.adaptation.mixing import estimate_mixing
from pyro_hams.adaptation.window import Window


def simulate(time, rows, dim=1):
    """Return four stationary AR(1) chains with this integrated autocorrelation time."""
    memory = (time - 1) / (time + 1)
    noise = torch.randn(rows + 20 * time, 4, dim) * (1 - memory**2) ** 0.5
    return torch.from_numpy(lfilter([1], [1, -memory], noise, axis=0))[-rows:]


def estimate(draws, acceptance=1.0, is_piecewise=None, reliable_time=None, counted=None, **fields):
    acceptances = (torch.full(draws.shape[:2], acceptance),)
    window = Window(1, len(draws), 1, None, 0.7, acceptances=acceptances)._replace(**fields)
    counted = torch.ones(draws.shape[2], dtype=torch.bool) if counted is None else counted
    return estimate_mixing(window, draws, counted, is_piecewise, 30, reliable_time)


@pytest.mark.parametrize(("rows", "is_reliable"), [(100, False), (4000, True)])
def test_the_estimate_says_whether_the_window_was_long_enough(rows, is_reliable):
    assert estimate(simulate(20, rows)).is_reliable == is_reliable


@pytest.mark.parametrize("rows", [2, 3, 8, 9, 37, 101])
def test_the_autocovariance_is_the_mean_of_lagged_products_at_any_length(rows):
    draws = torch.randn(rows, 3, 2, dtype=torch.float64)
    sums = [(draws[lag:] * draws[: rows - lag]).sum(0).mean(0) for lag in range(rows)]
    torch.testing.assert_close(autocorrelation.autocovariance(draws), torch.stack(sums) / rows)


def test_a_window_computes_its_autocovariance_once():
    with patch.object(
        autocorrelation, "autocovariance", wraps=autocorrelation.autocovariance
    ) as spy:
        estimate(simulate(2, 100, 3))
    assert spy.call_count == 1


def test_the_slowest_coordinate_is_found_among_many():
    draws = simulate(2, 2000, 1000)
    draws[..., 617] = simulate(20, 2000)[..., 0]
    found = estimate(draws)
    assert found.slowest[0] == 617 and found.autocorrelation_time == pytest.approx(20, rel=0.3)


def test_a_slow_distance_from_the_mean_counts_though_the_sign_is_fresh():
    draws = simulate(100, 4000) * torch.randn(4000, 4, 1).sign()
    assert estimate(draws).autocorrelation_time > 20


def test_the_largest_of_many_equal_times_is_not_overstated():
    times = [estimate(simulate(3, 240, 1000)).autocorrelation_time for _ in range(8)]
    assert 3 < sum(times) / len(times) < 4.8


def test_chains_that_disagree_in_a_short_window_count_as_slow():
    times = [estimate(simulate(200, 48)).autocorrelation_time for _ in range(8)]
    assert sum(times) / len(times) > 15


def test_chains_in_separate_modes_do_not_count_as_never_mixing():
    draws = simulate(3, 2000) + torch.tensor([-20.0, -20.0, 20.0, 20.0])[:, None]
    assert estimate(draws).autocorrelation_time < 8


def test_a_chain_that_hardly_moved_takes_at_least_the_wait_for_an_acceptance():
    draws = torch.zeros(48, 1, 1)
    draws[-1] = 1
    assert estimate(draws, acceptance=0.025).autocorrelation_time == pytest.approx(40)


def test_one_slow_excursion_does_not_undo_a_reliable_estimate():
    draws = simulate(4, 1000)
    draws[300:500, 0] = 3
    assert estimate(draws).autocorrelation_time > 20
    assert estimate(draws, reliable_time=4).autocorrelation_time < 8


def test_a_coordinate_that_cannot_converge_is_left_out():
    draws = torch.cat([simulate(2, 1000), torch.randn(1000, 4, 1).cumsum(0)], -1)
    assert estimate(draws, counted=torch.tensor([True, False])).autocorrelation_time < 4


@pytest.mark.parametrize("is_tracked", [False, True])
def test_a_piecewise_constant_coordinate_does_not_set_the_pace(is_tracked):
    draws = torch.cat([simulate(2, 4000), simulate(400, 4000)], -1)
    tracking = {"tracked": torch.arange(2), "series": (draws,)} if is_tracked else {}
    assert estimate(draws, **tracking).autocorrelation_time > 150
    capped = estimate(draws, is_piecewise=torch.tensor([False, True]), **tracking)
    assert capped.autocorrelation_time <= 64


def wander_without_gradient():
    pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("flat", 0 * pyro.sample("y", dist.Normal(0.0, 1.0).mask(False)))


@pytest.mark.parametrize(
    ("model", "structure"), [(flat_direction, "auto"), (wander_without_gradient, "diagonal")]
)
def test_a_flat_direction_does_not_lengthen_the_draws(model, structure):
    mcmc = run(HAMS(model, preconditioner=structure, max_tree_depth=6), draws=4)
    assert report(mcmc, "tuned settings")["steps_per_draw"] <= 4
