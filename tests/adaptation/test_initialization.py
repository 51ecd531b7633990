"""Warm-up's first steps bring the chains into the bulk, from starts that would trap them."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from densities import prepare_target
from running import report, run

from pyro_hams import HAMS
from pyro_hams.adaptation import first_reparam
from pyro_hams.adaptation.adapters.reparam import fit_to_positions
from pyro_hams.adaptation.budget import make_budget
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.mass_matrix.selection import Structure, WindowDraws
from pyro_hams.adaptation.modes import optimize


def get_first_positions(windows):
    return windows[0].opening[0].chains


def test_no_chain_starts_far_up_a_steep_tail(windows):
    """The logarithm has a long tail on one side, and its Gaussian reaches far up the other."""

    def model():
        pyro.sample("x", dist.Gamma(torch.full((20,), 0.05), 1.0).to_event(1))

    run(HAMS(model), draws=4)
    assert get_first_positions(windows).position.max() < 5


def test_a_field_under_a_log_link_is_not_left_far_out(windows):
    """From a random start the walk's logarithmic rate reaches about a hundred."""
    counts = torch.poisson(torch.full((1000,), 5.0))

    def model():
        step = pyro.sample("step", dist.LogNormal(0.0, 1.0))
        steps = pyro.sample("steps", dist.Normal(torch.zeros(1000), 1.0).to_event(1))
        rate = (1.6 + 4 * step * steps.cumsum(0)).exp()
        pyro.sample("counts", dist.Poisson(rate).to_event(1), obs=counts)

    run(HAMS(model), draws=4, warmup=300)
    assert get_first_positions(windows).potential.max() < 1e4
    assert sum(window.steps for window in windows) < 3000


def test_a_large_latent_count_is_near_its_posterior_before_the_first_window(windows):
    def model():
        total = pyro.sample("total", dist.Geometric(0.01))
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(total + level, 5.0), obs=torch.tensor(1000.0))

    run(HAMS(model), draws=4)
    assert ((get_first_positions(windows).position.amax(1) - 1000).abs() < 100).all()


def test_a_field_with_kinks_starts_within_its_width(windows):
    """Between the kinks of a Laplace density there is no curvature to show its width."""
    y = torch.randn(30, 3)

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
        effects = pyro.sample("effects", dist.Laplace(torch.zeros(30, 1), spread).to_event(2))
        pyro.sample("y", dist.Laplace(effects, 1.0).expand([30, 3]).to_event(2), obs=y)

    run(HAMS(model, preconditioner="diagonal"), draws=4)
    assert windows[0].opening[1].preconditioner.scale[:30].max() <= 1


def test_rounding_error_in_the_energy_does_not_shrink_the_step_without_end():
    torch.set_default_dtype(torch.float32)

    def potential(params):
        large = 1000 * params["x"]
        return params["x"].square().sum() / 2 + ((large + 1e7) - 1e7 - large).sum()

    kernel = HAMS(potential_fn=potential)
    mcmc = run(kernel, initial_params={"x": torch.randn(4, 10)}, draws=4)
    assert report(mcmc, "tuned settings")["step_size"] > 0.1


def test_the_first_reparameterization_is_refitted_though_mixing_seems_fast():
    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 0.3))
        pyro.sample("effects", dist.Normal(torch.zeros(5), spread).to_event(1))

    subjects = [each["subject"] for each in report(run(HAMS(model), draws=4), "warm-up decisions")]
    assert subjects[subjects.index("window") + 1] == "reparameterization"


def test_an_expensive_gradient_gets_fewer_extra_starts():
    def count_starts(rows):
        x = torch.randn(rows, 20)

        def model():
            weights = pyro.sample("weights", dist.Normal(torch.zeros(20), 1.0).to_event(1))
            pyro.factor("fit", -(x @ weights).tanh().square().sum())

        target, _ = prepare_target(model, traced=True)
        return make_budget(HAMS(model)._settings, target, 1000, 1).min_starts

    assert count_starts(50_000) < count_starts(50)


def make_count_hierarchy():
    counts = torch.poisson((0.2 * torch.randn(200, 1) - 1).exp().expand(200, 20))

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 2.0))
        effects = pyro.sample("effects", dist.Normal(torch.zeros(200, 1), spread).to_event(2))
        pyro.sample("y", dist.Poisson((effects - 1).exp().expand(200, 20)).to_event(2), obs=counts)

    return model


def test_the_first_reparameterization_is_fitted_where_the_hyperparameters_will_be(monkeypatch):
    fits, fit = [], first_reparam._fit_first_reparam
    monkeypatch.setattr(
        first_reparam, "_fit_first_reparam", lambda *args: fits.append(fit(*args)) or fits[0]
    )
    start = {"spread": torch.full((8,), 3.0), "effects": torch.zeros(8, 200, 1)}
    run(HAMS(make_count_hierarchy()), chains=8, initial_params=start, draws=4)
    assert fits[0][0].pairs[..., -1].exp().max() < 0.5


def test_a_refit_does_not_reflect_a_long_tail_beyond_the_draws():
    target, start = prepare_target(make_count_hierarchy(), traced=True)
    coordinates = Coordinates(target, torch.stack([start, start + 0.1]), 0)
    old = coordinates.make_reparam([start[None]] * 2)
    positions = -torch.empty(64, 4, 201).exponential_()
    positions[..., -1] = 0.1 * torch.randn(64, 4)
    points = positions.flatten(0, 1)
    window_draws = WindowDraws(points, points, 0 * points, effective=256, cost=256)
    pairs = fit_to_positions(coordinates, old, positions, window_draws).pairs.flatten(0, 1)
    assert coordinates.convert(pairs, None, old)[:, :200].max() < 1e-6


def centred_hierarchy():
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    effects = pyro.sample("effects", dist.Normal(torch.full((30,), 3.0), spread).to_event(1))
    y = 3 + 2**0.5 * torch.special.ndtri(torch.linspace(0.02, 0.98, 30))  # The spread is 1.
    pyro.sample("y", dist.Normal(effects, 1.0).to_event(1), obs=y)


def test_the_spike_of_a_centred_hierarchy_does_not_attract_the_optimizer(windows):
    run(HAMS(centred_hierarchy, reparameterize=False, max_tree_depth=5), draws=4)
    assert get_first_positions(windows).position[:, -1].exp().min() > 0.1


def test_an_optimum_as_narrow_as_the_rounding_error_is_not_believed():
    def has_converged(width):
        torch.set_default_dtype(torch.float32)
        target, _ = prepare_target(lambda: pyro.sample("x", dist.Normal(1.0, width)), traced=True)
        budget = make_budget(HAMS(potential_fn=sum)._settings, target, 1000, 1)
        generator = np.random.default_rng(0)
        return optimize(
            target, torch.ones(1, 1), Structure("diagonal"), budget, generator
        ).has_converged

    assert has_converged(1e-3) and not has_converged(2e-6)
