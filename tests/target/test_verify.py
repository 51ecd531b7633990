"""A trace that differs from the Python model is detected, before the run or during it."""

from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from running import DRIVERS, build, by_chain, collect_sampling_warnings, report

from pyro_hams import HAMS
from pyro_hams.run.extreme_draws import MAX_CHECKED_DRAWS, ExtremeDrawSelector
from pyro_hams.target.model_potential import DISPROVED


def unseen(function, x):
    """Call the function in another thread, where the tracer cannot see it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, x.detach()).result()


def seen(function, x):
    """Call the function where the tracer can see it."""
    return function(x.detach())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("route", "backend"), [(unseen, "python"), (seen, "compiled")])
def test_a_large_term_does_not_hide_an_error_in_a_small_one(route, backend, dtype):
    torch.set_default_dtype(dtype)
    prices = 5e4 * torch.randn(500_000)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        pyro.sample(
            "prices", dist.Normal(200 * level, 5e4).expand([len(prices)]).to_event(1), obs=prices
        )
        pyro.factor("small", 0.5 * route(torch.tanh, 1e4 * level))

    assert prepare_target(model, given={"level": 0.0}, traced=True)[0].backend.name == backend


def test_a_large_term_is_allowed_only_its_own_rounding_error():
    def model():
        pyro.factor("large", 1e8 + pyro.sample("x", dist.Normal(0.0, 1.0)))

    target, start = prepare_target(model, traced=True)
    energy = target.energy(start[None])
    assert target.model.agrees(start[None], energy + 1e-6)
    assert not target.model.agrees(start[None], energy + 0.01)


def make_cliff_model(route, size=1):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        pyro.factor("cliff", -40 * route(torch.relu, x[-1] - 2.5))

    return model


def test_verification_abandons_a_trace_only_where_it_is_wrong():
    target, _ = prepare_target(
        make_cliff_model(unseen), given={"x": torch.tensor([-2.0])}, traced=True
    )
    assert not target.model.verify_draws(torch.tensor([[-3.0], [2.4]])).is_disproved
    assert target.backend.name == "compiled"
    assert target.model.verify_draws(torch.tensor([[0.0], [2.6]])).is_disproved
    assert target.backend == DISPROVED


@pytest.mark.quick_one_in(4)
@pytest.mark.filterwarnings("ignore:The density of .x. is piecewise constant")
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("route", [unseen, seen])
def test_an_error_that_only_the_extreme_draws_meet_is_caught(route, driver):
    kernel = HAMS(make_cliff_model(route, size=2), steps_per_draw=2)
    mcmc = build(driver, kernel, 1500, 50, chains=1, initial_params={"x": -torch.ones(2)})
    messages = collect_sampling_warnings(mcmc.run)
    assert by_chain(mcmc)["x"][..., -1].max() < 2.9
    assert report(mcmc, "execution path")["name"] == ("python" if route is unseen else "compiled")
    assert any("no longer matches" in message for message in messages) == (route is unseen)


def test_the_chosen_draws_hold_the_extremes_of_the_coordinates_and_of_the_energy():
    draws, energies = torch.randn(1000, 2), torch.randn(1000)
    chosen = ExtremeDrawSelector().select(draws, energies)
    assert torch.equal(chosen.amax(0), draws.amax(0)) and torch.equal(chosen.amin(0), draws.amin(0))
    assert (chosen == draws[energies.argmax()]).all(-1).any()


def test_few_draws_are_chosen_and_a_late_excursion_is_among_them():
    extremes = ExtremeDrawSelector()
    count = sum(len(extremes.select(torch.randn(100, 300), torch.randn(100))) for _ in range(200))
    assert count < MAX_CHECKED_DRAWS
    late = torch.randn(100, 300)
    late[7, 123] = -30.0
    assert torch.equal(extremes.select(late, torch.randn(100))[0], late[7])
