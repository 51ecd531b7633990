"""The drifting uniform and the ladder of step sizes leave the target exactly invariant.

Chains start from exact draws, so after any number of steps they are independent exact draws.
"""

from math import inf

import pytest
import torch
from scipy import stats
from targets import AutogradPotential, chains_at

from pyro_hams.dynamics import schemes
from pyro_hams.dynamics.step import Noise, transition
from pyro_hams.engine.tuning import Tuning, controls_for
from pyro_hams.preconditioners.maps import Dense

CHAINS = 40_000
FUNNEL = AutogradPotential(
    lambda x: x[:, 0] ** 2 / 2 + x[:, 0] + (x[:, 1] / x[:, 0].exp()) ** 2 / 2
)
AIDS = {
    "none": {},
    "drifting uniform": {"uniform_drift": 0.07},
    "jitter": {"top_level": 1.0},
    "ladder by force": {"top_level": -0.5, "steep_force": 0.5},
    "ladder by position": {"top_level": -0.5, "stiffening": [-3.0, 0.5, 1.0]},
    "wide ladder": {"top_level": -0.3, "level_spread": 2.0, "stiffening": [-3.0, 0.5, 1.0]},
    "all": {
        "uniform_drift": 0.07,
        "top_level": 0.0,
        "steep_force": 1.0,
        "stiffening": [-2.0, 0, 0],
    },
}


def p_values(scheme, aids, spoil=lambda noise: noise):
    aids = {k: torch.tensor(v) if isinstance(v, list) else v for k, v in aids.items()}
    if scheme.form.gradients_at != "ends":
        aids["steep_force"] = inf
    whitening = Dense(torch.tensor([[1.0, 0.2], [-0.1, 0.8]]))
    log_scale, unit = torch.randn(2, CHAINS)
    position = torch.stack([log_scale, unit * log_scale.exp()], 1)
    chains = chains_at(FUNNEL, whitening, position, torch.randn(CHAINS, 2))
    controls = controls_for(scheme, Tuning(0.9, 0.6, whitening, **aids), True, chains)
    for _ in range(25):
        noise = Noise(torch.randn(2, CHAINS, 2), torch.rand(CHAINS), torch.randn(CHAINS))
        chains, _, accepted = transition(
            scheme.form, FUNNEL, whitening, controls, chains, spoil(noise)
        )
    assert 0.2 < accepted.double().mean() < 0.97
    x = chains.position
    normals = [x[:, 0], x[:, 1] / x[:, 0].exp(), *chains.momentum.T]
    normals.append(torch.special.ndtri((chains.uniform + 1) / 2))
    return [stats.kstest(values, "norm").pvalue for values in normals]


@pytest.mark.parametrize("aids", AIDS)
@pytest.mark.parametrize("scheme", [schemes.HamsK(), schemes.Aboba()], ids=repr)
def test_the_joint_distribution_is_invariant(scheme, aids):
    assert min(p_values(scheme, AIDS[aids])) > 1e-3


def test_the_check_would_notice_a_wrong_ladder():
    def spoil(noise):
        return noise._replace(jitter=noise.jitter + 1)

    assert min(p_values(schemes.HamsK(), AIDS["ladder by position"], spoil)) < 1e-6
