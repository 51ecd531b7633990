"""Each sign of varying curvature gets its remedy, and a Gaussian gets none."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmark.workloads import WORKLOADS
from cases.hard_targets import HARD_TARGETS
from densities import prepare_target
from running import assert_moments, by_chain, report, run
from scipy import special

from pyro_hams import ABOBA, HAMS
from pyro_hams.adaptation import schedule, window_stats
from pyro_hams.adaptation.adapters.dynamics import _tune_dynamics
from pyro_hams.adaptation.curvature import Rejections, apply_remedies
from pyro_hams.adaptation.initialize import init_chain_state
from pyro_hams.adaptation.mass_matrix.selection import Structure, WindowDraws, fit_window
from pyro_hams.adaptation.window import acceptance_probability
from pyro_hams.mcmc.dynamics.schemes import HamsK, ShiftedHams
from pyro_hams.mcmc.metrics.linear_maps import Diagonal
from pyro_hams.mcmc.stepper import Stepper
from pyro_hams.mcmc.tuning import Tuning


def exact_omega_moments(captures):
    """Return the mean and standard deviation of ``omega`` in the capture model, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    omega = mean = (np.arange(200) + 0.5) / 200
    logits = special.logit(mean)[:, None, None, None] + 5 * mean[:, None, None] * nodes[:, None]
    times, counts = np.arange(6), np.bincount(captures, minlength=6)
    each = special.log_expit(logits) * times + special.log_expit(-logits) * (5 - times)
    chances = weights / weights.sum() @ (special.comb(5, times) * np.exp(each))
    exists = omega[:, None, None]
    log_density = np.log(chances[..., 1:]) @ counts[1:] + counts[1:].sum() * np.log(exists)
    log_density += counts[0] * np.log1p(exists * (chances[..., 0] - 1))
    mass = special.softmax(special.logsumexp(log_density, (1, 2)))
    return mass @ omega, np.sqrt(mass @ (omega - mass @ omega) ** 2)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
def test_a_tail_where_steps_are_rejected_has_its_mass(seed):
    workload = WORKLOADS["capture"]()
    mcmc = run(HAMS(workload.model), *workload.args, draws=1000, warmup=1000, seed=seed)
    assert_moments(by_chain(mcmc)["omega"], *exact_omega_moments(workload.args[0].long().numpy()))
    assert report(mcmc, "acceptance rate") > 0.78


@pytest.mark.parametrize("has_room", [True, False])
def test_the_last_window_is_repeated_once_if_it_is_the_first_to_show_such_a_tail(
    has_room, monkeypatch
):
    close_window = schedule._close_window
    last_targets = []

    def show_a_tail_if_last(context, progress, *rest):
        monkeypatch.setattr(window_stats, "has_low_tail_acceptance", lambda *_: progress.is_last)
        if progress.is_last:
            last_targets.append(progress.target_accept_prob)
            if not has_room:
                monkeypatch.setattr(schedule, "_count_steps_left", lambda *_: 8)
        return close_window(context, progress, *rest)

    def model():
        pyro.sample("x", dist.Logistic(torch.zeros(400), 1.0).to_event(1))

    monkeypatch.setattr(schedule, "_close_window", show_a_tail_if_last)
    assert (report(run(HAMS(model), warmup=1000), "acceptance rate") > 0.78) == has_room
    assert last_targets == pytest.approx([0.7, 0.85] if has_room else [0.7], abs=0.001)


def test_without_such_a_tail_the_acceptance_rate_is_the_users():
    def model():
        pyro.sample("x", dist.Logistic(torch.zeros(400), 1.0).to_event(1))

    assert report(run(HAMS(model), warmup=1000), "acceptance rate") == pytest.approx(0.7, abs=0.05)


def warm_up(name, kernel=HAMS, **options):
    target = HARD_TARGETS[name]
    return run(kernel(target.model, **target.options), **{"draws": 4, "warmup": 500, **options})


def test_a_gaussian_gets_full_steps_and_nothing_else(tunings):
    run(HAMS(lambda: pyro.sample("x", dist.Normal(torch.zeros(10), 2.0).to_event(1))), draws=4)
    assert tunings[-1].min_mean_level is None and tunings[-1].length == 1


def test_steps_are_accepted_in_a_neck_a_hundredth_as_wide_as_the_bulk(tunings):
    warm_up("mild funnel")
    target, _ = prepare_target(HARD_TARGETS["mild funnel"].model, traced=True)
    position = torch.cat([torch.full((64, 1), -9.0), torch.randn(64, 9) * np.exp(-4.5)], 1)
    tuning, generator = tunings[-1], np.random.default_rng(0)
    chain_state = init_chain_state(target, position, tuning.preconditioner, generator)
    _, record = Stepper(target, 0).run(HamsK(0.0), tuning, chain_state, 1, 100)
    assert acceptance_probability(record.energy_error).mean() > 0.5


@pytest.mark.parametrize(("name", "kernel"), [("log gammas", HAMS), ("mild funnel", ABOBA)])
def test_a_step_that_cannot_react_to_a_neck_varies_more_widely(tunings, name, kernel):
    warm_up(name, kernel)
    assert tunings[-1].length > 1 or kernel is ABOBA
    assert tunings[-1].level_spread > 1


def test_a_boundary_keeps_single_steps(tunings):
    """A trajectory that crosses a boundary is rejected whole, at any step size."""
    warm_up("ordered")
    assert tunings[-1].step_size < 0.25 and tunings[-1].length == 1


def test_a_few_steps_are_not_joined_into_a_trajectory(tunings):
    """Single steps keep their momentum, and can shorten on the way back from a far tail."""
    warm_up("students")
    assert all(tuning.length == 1 or tuning.length >= 6 for tuning in tunings)
    assert any(tuning.length == 1 and tuning.step_size < 0.6 for tuning in tunings[-10:])


def test_with_trajectories_a_heavy_tail_is_given_its_whole_width():
    draws = dist.StudentT(3.0).sample((20_000, 2))
    gradients = 4 * draws / (3 + draws**2)
    window = WindowDraws(draws, draws, gradients, len(draws), len(draws))
    ones = torch.ones(2)
    single, joined = (
        fit_window(
            Structure("diagonal"), None, window, ones, Diagonal(ones), for_trajectories
        ).scale
        for for_trajectories in (False, True)
    )
    torch.testing.assert_close(joined, draws.square().mean(0).sqrt())
    assert (single < 0.9 * joined).all()


def test_a_slow_coordinate_is_damped_critically_and_its_rejections_are_clustered(tunings):
    scale = torch.tensor([1.0] * 9 + [12.0])
    kernel = HAMS(
        lambda: pyro.sample("x", dist.Normal(0.0, scale).to_event(1)), preconditioner="identity"
    )
    run(kernel, draws=4, warmup=1000)
    assert tunings[-1].friction == pytest.approx(2 / 12, rel=0.2)
    assert tunings[-1].uniform_drift == pytest.approx(1 / 12, rel=0.25)


def test_friction_is_lower_where_rejections_damp_the_motion_too():
    def tune(acceptance):
        draws, ones = 10 * torch.randn(4000, 2), torch.ones(2)
        window = WindowDraws(draws, draws, draws / 100, len(draws), len(draws))
        tuning, rejections = Tuning(0.5, 1.0, Diagonal(ones)), Rejections(acceptance, False, False)
        return _tune_dynamics(tuning, HamsK(0.0), window, rejections, torch.arange(2), 1, None)

    assert tune(1.0).friction == pytest.approx(0.2, rel=0.05)
    assert tune(0.7).friction < 0.15


def test_the_uniform_of_a_fast_chain_does_not_alternate_between_two_sizes(tunings):
    run(HAMS(lambda: pyro.sample("x", dist.Normal(torch.zeros(10), 2.0).to_event(1))), draws=4)
    assert 0 < tunings[-1].uniform_drift < 0.5


@pytest.mark.parametrize("are_in_tail", [True, False])
def test_rejections_in_a_tail_widen_the_levels(are_in_tail):
    tuning, norms = Tuning(0.7, 1.0, Diagonal(torch.ones(400))), 400 + torch.randn(100)
    rejections = Rejections(0.7, are_in_tail, are_at_boundary=False)
    assert (
        apply_remedies(tuning, HamsK(), rejections, norms, 400, 1).level_spread > 1
    ) == are_in_tail


@pytest.mark.parametrize(
    ("scheme", "step_size", "length"),
    [(HamsK(), 0.85, 30), (ShiftedHams(), 0.85, 1), (ShiftedHams(), 0.3, 30)],
)
def test_a_scheme_that_cannot_see_a_stiff_tail_keeps_long_single_steps(scheme, step_size, length):
    tuning, norms = Tuning(step_size, 0.1, Diagonal(torch.ones(9))), torch.randn(500).exp() ** 2
    rejections = Rejections(0.7, are_in_tail=False, are_at_boundary=False)
    assert apply_remedies(tuning, scheme, rejections, norms, 9, 30).length == length
