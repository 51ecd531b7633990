"""If the bulk's step size fails in a tail, warm-up shortens it so that the tail is sampled."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmark.workloads import WORKLOADS
from running import assert_moments, by_chain, report, run
from scipy import special

from pyro_hams import HAMS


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
def test_a_stiff_tail_among_many_coordinates_has_its_mass(seed):
    workload = WORKLOADS["capture"]()
    mcmc = run(HAMS(workload.model), *workload.args, draws=1000, warmup=1000, seed=seed)
    assert_moments(by_chain(mcmc)["omega"], *exact_omega_moments(workload.args[0].long().numpy()))
    assert report(mcmc, "acceptance rate") > 0.78


def test_without_one_the_acceptance_rate_is_the_users():
    def model():
        pyro.sample("x", dist.Logistic(torch.zeros(400), 1.0).to_event(1))

    assert report(run(HAMS(model), warmup=1000), "acceptance rate") == pytest.approx(0.7, abs=0.05)
