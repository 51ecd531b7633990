"""Warm-up stays within the work that the user allowed, counted in runs of the Python model."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hierarchies import growth_in_raw_units
from running import az, by_chain, collect_sampling_warnings, columns, report, run
from small_models import eight_schools, heights, location_scale, schools_data

from pyro_hams import HAMS, thresholds
from pyro_hams.adaptation import schedule

pytestmark = pytest.mark.filterwarnings("ignore:jit_compile=False makes")


class Counted:
    def __init__(self, model):
        self.model, self.runs = model, 0

    def __call__(self, *args):
        self.runs += 1
        return self.model(*args)


@pytest.mark.parametrize("jit_compile", [None, False])
@pytest.mark.parametrize(("driver", "chains"), [("pyro", 1), ("vectorized", 4)])
def test_a_smoke_test_is_short_and_says_so(driver, chains, jit_compile):
    model = Counted(growth_in_raw_units)
    kernel = HAMS(model, max_tree_depth=2, jit_compile=jit_compile)
    messages = collect_sampling_warnings(
        lambda: run(kernel, driver=driver, chains=chains, draws=2, warmup=2)
    )
    assert model.runs < 300
    assert "max_tree_depth" in messages[0]


@pytest.mark.parametrize(("warmup", "depth"), [(1, 1), (30, 3), (90, 4)])
def test_a_draw_costs_at_most_two_to_the_depth(warmup, depth):
    model = Counted(eight_schools)
    kernel = HAMS(model, max_tree_depth=depth, jit_compile=False)
    mcmc = run(kernel, *schools_data(), chains=1, warmup=warmup, draws=10)
    assert report(mcmc, "tuned settings")["steps_per_draw"] <= 2**depth
    assert model.runs < (warmup + 10) * 2**depth + 150


def test_a_small_allowance_that_suffices_raises_no_doubt():
    kernel = HAMS(location_scale, max_tree_depth=3)
    assert not collect_sampling_warnings(lambda: run(kernel, heights(), warmup=80))


def test_a_longer_warmup_gets_longer_windows(windows):
    def count_steps(warmup):
        windows.clear()
        run(HAMS(location_scale), heights(), chains=1, warmup=warmup, draws=4)
        return sum(window.steps for window in windows)

    assert count_steps(4000) > 2 * count_steps(250)


def test_windows_do_not_grow_for_a_fixed_step_that_is_always_rejected(windows):
    kernel = HAMS(location_scale, step_size=1.0, adapt_step_size=False, preconditioner="identity")
    run(kernel, heights().repeat(500), draws=4, warmup=1000)
    assert sum(window.steps for window in windows) < 1000


@pytest.mark.slow
def test_on_the_python_path_a_run_of_the_model_is_worth_more_than_in_nuts():
    """With these counts NumPyro's NUTS gets 28 effective draws from 1,000 gradients."""
    model = Counted(eight_schools)
    mcmc = run(HAMS(model, jit_compile=False), *schools_data(), chains=1, warmup=500, draws=1000)
    series = [column for draws in by_chain(mcmc).values() for column in columns(draws)]
    least = min(az.ess(x) for s in series for x in (s, (s - s.mean()) ** 2))
    assert 1000 * least / model.runs > 28


def test_a_last_window_that_is_cut_short_does_not_shorten_the_draws(monkeypatch):
    choose = schedule._choose_length

    def cut_the_last_short(context, progress, state, is_last, *rest):
        return 8 if is_last else choose(context, progress, state, is_last, *rest)

    def model():
        pyro.sample("x", dist.Normal(0.0, torch.tensor([1.0, 30.0])).to_event(1))

    monkeypatch.setattr(schedule, "_choose_length", cut_the_last_short)
    mcmc = run(HAMS(model, preconditioner="identity", friction=0.1), draws=4)
    assert report(mcmc, "tuned settings")["steps_per_draw"] > 30


def test_a_spent_budget_still_leaves_whole_rounds_of_trajectories(monkeypatch):
    """The last refit changes the best step size, so the last window must be able to tune it."""
    reserves = []
    count_steps_left = schedule._count_steps_left

    def count_with_long_trajectories(context, progress, state, time):
        long = state._replace(tuning=state.tuning._replace(length=100))
        budget = context.budget._replace(steps=10**9)
        spent = progress._replace(steps_used=10**8)
        reserves.append(count_steps_left(context._replace(budget=budget), spent, long, time))
        return count_steps_left(context, progress, state, time)

    monkeypatch.setattr(schedule, "_count_steps_left", count_with_long_trajectories)
    run(HAMS(location_scale), heights(), draws=4)
    assert min(reserves) >= 100 * thresholds.LAST_WINDOW.rounds * thresholds.TRAJECTORIES_PER_ROUND
