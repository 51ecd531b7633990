"""A blocked sweep keeps the target invariant with any force, and carries a consistent state."""

from functools import cache, partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmark.workloads import WORKLOADS, generated
from densities import prepare_target
from scheme_cases import CASES, scheme_of
from scipy import stats

from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.initialize import init_chain_state
from pyro_hams.mcmc.dynamics import schemes, sweep
from pyro_hams.mcmc.dynamics.sweep import FittedForce
from pyro_hams.mcmc.metrics.linear_maps import Dense
from pyro_hams.mcmc.noise import make_noise
from pyro_hams.mcmc.stepper import Stepper
from pyro_hams.mcmc.tuning import SweepTuning, Tuning, make_controls
from pyro_hams.target.backend import Backend
from pyro_hams.target.conditional import condition_on_hyperparameters, split_model_work

METRIC = torch.eye(5, dtype=torch.float64) + 0.15
FORCES = {
    "near the truth": ([0.0, 0.0], [[0.4, 0.0], [0.0, 0.6]]),
    "wrong on purpose": ([0.7, -0.4], [[0.3, 0.0], [0.5, 0.6]]),
}


def model():
    """The field is not Gaussian, so the map leaves it dependent on both hyperparameters."""
    scale = pyro.sample("a_scale", dist.LogNormal(0.0, 0.5))
    other = pyro.sample("b_scale", dist.LogNormal(0.0, 0.5))
    scales = torch.stack([scale, other, scale * other])
    pyro.sample("x", dist.Logistic(0.0, scales).to_event(1))


def draw_exactly(count):
    logs = torch.randn(count, 2) / 2
    scales = torch.cat([logs, logs.sum(1, keepdim=True)], 1).exp()
    return torch.cat([logs, scales * torch.rand(count, 3).logit()], 1)


@cache
def make_target(backend):
    base, starts = prepare_target(model, traced=backend != "python")
    if backend == "traced":
        base.fall_back(Backend("traced"))
    coordinates = Coordinates(base, starts[:2], 0)
    target = coordinates.target(coordinates.make_reparam([draw_exactly(8), draw_exactly(8)]))
    assert target.hyperparameters.tolist() == [0, 1] and target.backend.name == backend
    return target


def start(target, count, force="wrong on purpose", **options):
    mean, root = map(torch.tensor, FORCES[force])
    knots = mean + torch.tensor([[-1.0], [0.0], [1.5]])
    slopes = (root @ root.T).inverse().repeat(2, 1)
    directions = torch.cat([torch.eye(2), torch.tensor([[0.5, 0.0, -0.3], [0.2, 0.4, 0.0]])], 1)
    own = SweepTuning(2, 0.8, FittedForce(knots, slopes, -slopes[:2].sum(0), root, directions))
    tuning = Tuning(0.7, 0.6, Dense(METRIC), sweep=own, **options)
    position, generator = target.from_model(draw_exactly(count)), np.random.default_rng(0)
    state = init_chain_state(target, position, tuning.preconditioner, generator)
    return tuning, state._replace(hyperparameter_momentum=torch.randn(count, 2))


def compute_p_values(scheme, *args, **options):
    """Chains start from exact draws, so after any number of sweeps they are exact draws."""
    target = make_target("traced")
    tuning, state = start(target, 20_000, *args, **options)
    state, record = Stepper(target, 0).run(scheme, tuning, state, 1, 6)
    assert all(0.1 < record.accepted[block::3].double().mean() < 0.98 for block in range(3))
    logs, x = target.to_model(state.chains.position).position.split([2, 3], 1)
    units = (x / torch.cat([logs, logs.sum(1, keepdim=True)], 1).exp()).sigmoid()
    uniforms = torch.cat([units, (state.chains.uniform[:, None] + 1) / 2], 1)
    normals = torch.cat([2 * logs, torch.special.ndtri(uniforms), state.hyperparameter_momentum], 1)
    return [stats.kstest(values, "norm").pvalue for values in normals.T]


@pytest.mark.parametrize("force", FORCES)
def test_the_target_is_invariant_with_levels_and_a_drifting_uniform(force):
    options = {"uniform_drift": 0.1, "min_mean_level": -0.5, "grad_norm_threshold": 2.0}
    assert min(compute_p_values(schemes.HamsK(), force, **options)) > 1e-3


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=() if number in (1, 9, 17) else pytest.mark.slow)
        for number, case in enumerate(CASES)
        if "a1" not in case.options
    ],
    ids=str,
)
def test_the_sweeps_of_every_scheme_are_invariant(case):
    assert min(compute_p_values(scheme_of(*case))) > 1e-4


def test_the_check_would_notice_an_accept_step_that_trusted_the_force(monkeypatch):
    monkeypatch.setattr(sweep, "compute_energy_error", lambda rise, work: 0.6 * rise + work)
    assert min(compute_p_values(schemes.HamsK())) < 1e-6


def test_without_friction_the_step_is_its_own_inverse_and_has_the_true_change_in_energy():
    target, scheme = make_target("compiled"), schemes.Bp()
    tuning, chain_state = start(target, 20)
    own = tuning._replace(step_size=0.3, friction=0.0, sweep=None)
    controls = make_controls(scheme, own, False, chain_state.chains)
    noise = make_noise(torch.arange(20), 2, torch.zeros(2), torch.float64)

    def step_and_flip(state):
        state, energy_error, _ = sweep.step_hyperparameters(
            scheme.form, target, tuning.sweep.force, controls, state, noise
        )
        return state._replace(hyperparameter_momentum=-state.hyperparameter_momentum), energy_error

    def compute_hamiltonian(state):
        return target(state.chains.position)[0] + state.hyperparameter_momentum.square().sum(1) / 2

    first = sweep.init_sweep_state(target, chain_state.chains, torch.randn(20, 2))
    second, energy_error = step_and_flip(first)
    third, _ = step_and_flip(second)
    moves = second.chains.position - first.chains.position
    torch.testing.assert_close(moves, moves[:, :2] @ tuning.sweep.force.directions)
    assert (moves != 0).all()
    torch.testing.assert_close(
        energy_error, compute_hamiltonian(second) - compute_hamiltonian(first)
    )
    torch.testing.assert_close(third.chains.position, first.chains.position)
    torch.testing.assert_close(third.hyperparameter_momentum, first.hyperparameter_momentum)


@pytest.mark.parametrize("backend", ["compiled", "traced", "python"])
def test_what_a_sweep_records_is_the_targets_however_the_run_is_divided(backend):
    target = make_target(backend)
    (tuning, state), stepper = start(target, 3), Stepper(target, 0)
    whole, record = stepper.run(schemes.HamsK(), tuning, state, 4, 2)
    assert target.backend.name == backend and record.energy_error.shape == (4 * 2 * 3, 3)
    assert 0 < record.accepted[::3].sum() < 4 * 2 * 3
    positions = record.position.flatten(0, 1)
    energy, gradient = target(positions)
    torch.testing.assert_close(record.potential.flatten(), energy)
    torch.testing.assert_close(record.gradient.flatten(0, 1), gradient * target.is_field)
    for found, wanted in zip(record.in_model, target.to_model(positions), strict=True):
        torch.testing.assert_close(found.flatten(0, 1), wanted)
    for sweeps in (1, 4, 3):
        state, _ = stepper.run(schemes.HamsK(), tuning, state, 1, sweeps)
    assert state.chains.position.equal(whole.chains.position)


def reparameterize(model):
    base, _ = prepare_target(model, traced=True)
    points = torch.randn(2, 4, base.layout.dim) / 4
    coordinates = Coordinates(base, points[0, :2], 0)
    return coordinates.target(coordinates.make_reparam(points)), points


def assert_field_potential_is_the_targets(target, first, second):
    positions = torch.where(target.is_largest_field, second, first)
    potential, (energy, gradient) = condition_on_hyperparameters(target, first), target(positions)
    torch.testing.assert_close(potential(positions), (energy, gradient * target.is_largest_field))
    torch.testing.assert_close(potential.energy(positions), energy)


@pytest.mark.quick_one_in(6)
@pytest.mark.parametrize("seed", range(12))
def test_work_hoisted_from_a_generated_model_leaves_its_energy_and_gradient(seed):
    workload = generated.generate(seed)
    target, points = reparameterize(partial(workload.model, *workload.args))
    if not target.is_field.any():
        pytest.skip("This model is not reparameterized.")
    assert_field_potential_is_the_targets(target, *points)


def test_a_step_on_a_gaussian_process_does_not_factor_its_covariance_again():
    workload = WORKLOADS["latent_gp"]()
    target, points = reparameterize(partial(workload.model, *workload.args))
    assert split_model_work(target)[1] < target.model.work / 20
    assert_field_potential_is_the_targets(target, *points)


@pytest.mark.parametrize("read", ["scale", "x"])
def test_hoisted_work_is_not_used_on_another_python_branch(read):
    def branching():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        x = pyro.sample("x", dist.Normal(0.0, scale).expand([6]).to_event(1))
        noise = scale.sqrt() if (scale.log() if read == "scale" else x[0]) > 0 else 2 + scale
        pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=torch.linspace(-1, 1, 6))

    target, _ = reparameterize(branching)
    assert_field_potential_is_the_targets(target, *torch.randn(2, 40, 7))
    assert len(target.traced.traces) == 2 and target.is_native


def test_some_steps_are_accepted_on_a_plateau_where_the_fitted_force_is_strong():
    """At this width the true density is flat, and the force is that of three deviations out."""
    target, width = make_target("compiled"), 1e-3
    tuning, state = start(target, 400)
    knots, root = torch.tensor([[-9.0, -9.0], [-8.0, -8.0]]), width * torch.eye(2)
    force = tuning.sweep.force._replace(
        knots=knots, slopes=0 * root, intercept=torch.tensor([3 / width, 0.0]), root=root
    )
    tuning = tuning._replace(sweep=tuning.sweep._replace(force=force, step_size=0.95))
    _, record = Stepper(target, 0).run(schemes.HamsK(), tuning, state, 1, 20)
    # With the usual spread of levels it is 0.05.
    assert record.accepted[::3].double().mean() > 0.09
