"""Trajectories, the drifting uniform and step-size levels keep the target exactly invariant.

Chains start from exact draws, so after any number of steps they are independent exact draws.
"""

from math import inf

import pytest
import torch
from scheme_cases import CASES, scheme_of
from scipy import stats
from targets import AutogradPotential, chains_at

from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.mcmc.dynamics.step import Noise, init_trajectory
from pyro_hams.mcmc.loops.python import get_chains
from pyro_hams.mcmc.metrics.linear_maps import Dense
from pyro_hams.mcmc.tuning import Tuning, make_controls, make_kernel_spec

CHAINS = 40_000
FUNNEL = AutogradPotential(
    lambda x: x[:, 0] ** 2 / 2 + x[:, 0] + (x[:, 1] / x[:, 0].exp()) ** 2 / 2
)
OPTIONS = {
    "none": {},
    "drifting uniform": {"uniform_drift": 0.07},
    "jitter": {"min_mean_level": 1.0},
    "levels by gradient": {"min_mean_level": -0.5, "grad_norm_threshold": 0.5},
    "wide levels": {"min_mean_level": -0.3, "level_spread": 2.0, "grad_norm_threshold": 0.5},
    "all": {"uniform_drift": 0.07, "min_mean_level": 0.0, "grad_norm_threshold": 1.0},
    "trajectories": {"length": 3},
    "trajectories with levels": {
        "length": 3,
        "min_mean_level": -1,
        "level_spread": 2,
        "grad_norm_threshold": 1,
    },
}


def p_values(scheme, options, spoil=lambda noise: noise):
    options = (
        options if scheme.form.gradients_at == "ends" else {**options, "grad_norm_threshold": inf}
    )
    metric = Dense(torch.tensor([[1.0, 0.2], [-0.1, 0.8]]))
    log_scale, unit = torch.randn(2, CHAINS)
    position = torch.stack([log_scale, unit * log_scale.exp()], 1)
    chains = chains_at(FUNNEL, metric, position, torch.randn(CHAINS, 2))
    tuning = Tuning(0.5 if "length" in options else 0.9, 0.6, metric, **options)
    controls = make_controls(scheme, tuning, True, chains)
    spec = make_kernel_spec(scheme, tuning, True)
    state = (chains, init_trajectory(chains)) if spec.in_trajectories else chains
    for _ in range(25):
        uniforms = torch.rand(2, CHAINS)
        noise = Noise(
            torch.randn(spec.noises, CHAINS, 2), uniforms[0], torch.randn(CHAINS), uniforms[1]
        )
        state, _, accepted = spec.step(FUNNEL, metric, controls, state, spoil(noise))
    assert 0.2 < tuning.length * accepted.double().mean() < 0.99
    chains = get_chains(state)
    x = chains.position
    normals = [x[:, 0], x[:, 1] / x[:, 0].exp(), *chains.momentum.T]
    normals.append(torch.special.ndtri((chains.uniform + 1) / 2))
    return [stats.kstest(values, "norm").pvalue for values in normals]


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("scheme", [schemes.HamsK(), schemes.Aboba()], ids=repr)
def test_the_joint_distribution_is_invariant(scheme, options):
    assert min(p_values(scheme, OPTIONS[options])) > 1e-3


def test_the_check_would_notice_wrong_levels():
    def spoil(noise):
        return noise._replace(jitter=noise.jitter + 1)

    assert min(p_values(schemes.HamsK(), OPTIONS["levels by gradient"], spoil)) < 1e-6


@pytest.mark.quick_one_in(6)
@pytest.mark.parametrize("case", [case for case in CASES if "a1" not in case.options], ids=str)
def test_the_trajectories_of_every_scheme_are_invariant(case):
    assert min(p_values(scheme_of(*case), OPTIONS["trajectories"])) > 1e-4


@pytest.mark.parametrize("scheme", [schemes.HamsK(), schemes.Aboba()], ids=repr)
def test_a_trajectory_is_its_own_inverse_and_sums_to_the_change_in_energy(scheme):
    metric, count = Dense(torch.tensor([[1.0, 0.2], [-0.1, 0.8]])), 20
    start = chains_at(FUNNEL, metric, torch.randn(count, 2) / 2, torch.randn(count, 2))
    tuning, zeros = Tuning(0.1, 0.6, metric, length=50), torch.zeros(count)
    controls = make_controls(scheme, tuning, True, start)
    spec = make_kernel_spec(scheme, tuning, True)

    def integrate(chains):
        state = chains, init_trajectory(chains)._replace(energy_error=zeros, steps_left=zeros + 50)
        for _ in range(7):
            noise = Noise(torch.randn(spec.noises, count, 2), zeros, zeros, zeros)
            state, energy_error, accepted = spec.step(FUNNEL, metric, controls, state, noise)
        assert torch.equal(state[0].position, chains.position) and not accepted.any()
        return state[1].point, energy_error

    end, energy_error = integrate(start)
    back, reverse = integrate(end._replace(momentum=-end.momentum))
    torch.testing.assert_close(
        (back.position, -back.momentum, -reverse), (*start[:2], energy_error)
    )
    energies = [each.potential + each.momentum.square().sum(1) / 2 for each in (start, end)]
    torch.testing.assert_close(energy_error, energies[1] - energies[0])
