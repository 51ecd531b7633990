"""A run notices a reparameterization that fails, and then samples the model as it is written."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from gated_posteriors import CASES
from hierarchies import funnel
from reparam_cases import plan_stages, prepare_model, reparameterize
from running import DRIVERS, assert_moments, build, by_chain, collect_sampling_warnings, report, run

from pyro_hams import HAMS, tuned_settings
from pyro_hams.mcmc.metrics.linear_maps import Diagonal
from pyro_hams.reparam import series_transform
from pyro_hams.reparam.transform import FieldTransform
from pyro_hams.reparam.verification import find_failing_sites
from pyro_hams.run import sampler

WALK = CASES["rectified"]
fail_on_sampling_warning = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")


def is_reparameterized(mcmc):
    return "reparameterized" in report(mcmc, "tuned settings")


def remove_floors(monkeypatch):
    """Make the transform use the unfloored weights, so that it divides by zero."""
    floor_weights = series_transform.SeriesTransform.floor_weights

    def leave_as_they_are(self, position, parameters):
        weights = floor_weights(self, position, parameters)
        for program in self._programs:
            ones = position.full(1, (program.num_coefficients,))
            own, _ = program.evaluate(position, weights.floored, ones)
            weights.floored[program.pivots.floored.node] = own
        return weights

    monkeypatch.setattr(series_transform.SeriesTransform, "floor_weights", leave_as_they_are)


def check_at(model, hyperparameter, deviation):
    """Check the map near positions at which the model's one hyperparameter has this value."""
    base, points = prepare_model(model)
    target = reparameterize(base, plan_stages(base, points)[0], points)
    positions = torch.where(target.is_field, points, hyperparameter)
    metric = Diagonal(torch.full_like(points[0], deviation))
    return find_failing_sites(target, positions, metric, 64, np.random.default_rng(0))


def test_the_check_finds_a_failure_beyond_the_chains_positions(monkeypatch):
    assert not check_at(WALK.model, hyperparameter=1.0, deviation=0.5)
    remove_floors(monkeypatch)
    assert "moves" in check_at(WALK.model, hyperparameter=1.0, deviation=0.5)


def test_the_check_ignores_an_overflow_that_no_chain_could_reach():
    assert not check_at(funnel, hyperparameter=0.0, deviation=1000.0)


@pytest.mark.parametrize(("driver", "chains"), [("pyro", 1), ("vectorized", 4)])
@fail_on_sampling_warning
def test_a_map_that_cuts_off_a_region_is_dropped_before_the_first_draw(driver, chains, monkeypatch):
    remove_floors(monkeypatch)
    mcmc = run(HAMS(WALK.model), driver=driver, chains=chains, draws=3000 // chains)
    assert not is_reparameterized(mcmc)
    assert_moments(by_chain(mcmc)["knob"], *WALK.compute_moments())


@fail_on_sampling_warning
def test_an_inverse_that_does_not_invert_is_dropped(monkeypatch):
    inverse = FieldTransform.inverse

    def shift_the_field(self, position, parameters):
        return inverse(self, position, parameters) + (position - self._blank(position)) / 2

    monkeypatch.setattr(FieldTransform, "inverse", shift_the_field)
    mcmc = run(HAMS(WALK.model), draws=300)
    assert not is_reparameterized(mcmc)


def test_a_failure_among_the_kept_draws_loses_none_and_blames_the_package(monkeypatch, tmp_path):
    check, calls = sampler.find_failing_sites, []

    def fail_once_sampling(*args):
        calls.append(None)
        return ["moves"] if len(calls) == 3 else check(*args)

    monkeypatch.setattr(sampler, "find_failing_sites", fail_once_sampling)
    monkeypatch.setattr(sampler, "_STEPS_PER_CALL", 256)
    options = {"draws": 600, "checkpoint": tmp_path / "run"}
    mcmc = build("vectorized", HAMS(WALK.model), **options)
    (warning,) = collect_sampling_warnings(mcmc.run)
    assert "fault of the package, and not of the model" in warning and "'moves'" in warning
    assert not is_reparameterized(mcmc) and by_chain(mcmc)["knob"].shape == (4, 600)
    assert_moments(by_chain(mcmc)["knob"], *WALK.compute_moments())

    longer = build("vectorized", HAMS(WALK.model), **options | {"draws": 650})
    assert collect_sampling_warnings(longer.run) == [warning]
    assert torch.equal(by_chain(longer)["knob"][:, :600], by_chain(mcmc)["knob"])


@fail_on_sampling_warning
def test_a_carried_map_that_fails_gives_way_to_a_new_warmup(monkeypatch):
    tuned = tuned_settings(run(HAMS(WALK.model), draws=20))
    remove_floors(monkeypatch)
    kernel = HAMS(WALK.model, preconditioner=tuned.preconditioner, step_size=tuned.step_size)
    mcmc = run(kernel, draws=600)
    assert not is_reparameterized(mcmc)
    assert_moments(by_chain(mcmc)["knob"], *WALK.compute_moments())


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_boundary_of_the_model_itself_is_not_blamed_on_the_map(driver):
    def model():
        variance = pyro.sample("variance", dist.Normal(0.05, 0.1))
        moves = pyro.sample("moves", dist.Normal(0.0, 1.0).expand([20]).to_event(1))
        level = (variance.sqrt() * moves).cumsum(0)
        pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=torch.zeros(20))

    assert is_reparameterized(run(HAMS(model), driver=driver, chains=1, draws=100))
