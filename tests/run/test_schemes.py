"""Every scheme, run through its public kernel, matches answers known in closed form.

Chains are independent, so the spread of their means gives each Monte Carlo standard error.
"""

from math import sqrt

import pyro
import pyro.distributions as dist
import pytest
import torch
from scheme_cases import CASES
from scipy.special import polygamma

from pyro_hams import (
    BP,
    HAMS,
    HAMSB,
    IL,
    VEC,
    FixedPreconditioner,
    GeneralHAMS,
    ShiftedHAMS,
    VectorizedMCMC,
    theory,
    to_arviz,
)

EPS, ETA, GAMMA = 0.6, 0.7, 2.5
TOLERANCE = 4  # The tolerance is in standard errors.
KERNELS = list(dict.fromkeys(case.kernel for case in CASES))
NO_CLOSED_ACCEPTANCE = ("VEC-modified", "ShiftedHAMS-position_friction")
# These runs are short, and their accuracy comes from the number of chains.
short_chains = pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")


def gaussian(params):
    return GAMMA * params["x"].square().sum() / 2


def log_gamma(params):
    """Return the potential of the logarithm of a Gamma(2) variable, whose skewness is -0.78."""
    return (params["x"].exp() - 2 * params["x"]).sum()


def run_papers_chain(case, potential_fn, start, burn_in, draws, **options):
    """Return the positions, and the statistics of the draws."""
    kernel = case.kernel(
        potential_fn=potential_fn,
        adapt_step_size=False,
        preconditioner="identity",
        steps_per_draw=1,
        keep_momentum=True,
        **case.with_step(EPS, ETA),
        **options,
    )
    mcmc = VectorizedMCMC(
        kernel, draws, burn_in, num_chains=len(start), seed=1, initial_params={"x": start}
    )
    mcmc.run()
    stats = {name: torch.as_tensor(v.values) for name, v in to_arviz(mcmc).sample_stats.items()}
    return mcmc.get_samples(group_by_chain=True)["x"], stats


def standard_errors_from(expected, values):
    means = values.flatten(1).double().mean(1)
    return float((means.mean() - expected).abs() / means.std() * sqrt(len(means)))


def errors_in_log_gamma_moments(x):
    centred = x - polygamma(0, 2).item()
    moments = {1: 0.0, 2: polygamma(1, 2).item(), 3: polygamma(2, 2).item()}
    return [standard_errors_from(moment, centred**power) for power, moment in moments.items()]


@pytest.mark.quick_one_in(6)
@short_chains
@pytest.mark.parametrize("case", [c for c in CASES if str(c) not in NO_CLOSED_ACCEPTANCE], ids=str)
def test_acceptance_rate_is_the_closed_form(case):
    _, stats = run_papers_chain(case, gaussian, torch.randn(1000) / sqrt(GAMMA), 0, 100)
    expected = theory.expected_acceptance(case.kernel, precision=GAMMA, **case.with_step(EPS, ETA))
    assert standard_errors_from(expected, stats["acceptance_rate"]) < TOLERANCE


@pytest.mark.quick_one_in(2)
@short_chains
@pytest.mark.parametrize("case", CASES, ids=str)
def test_unadjusted_covariance_is_the_closed_form(case):
    x, stats = run_papers_chain(case, gaussian, torch.zeros(200, 8), 60, 60, metropolis=False)
    expected = theory.stationary_covariance(
        case.kernel, precision=GAMMA, **case.with_step(EPS, ETA)
    )
    u = stats["momentum"]
    assert standard_errors_from(expected.position, x * x) < TOLERANCE
    assert standard_errors_from(expected.momentum, u * u) < TOLERANCE
    assert standard_errors_from(expected.cross, x * u) < TOLERANCE


@pytest.mark.quick_one_in(6)
@short_chains
@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_metropolized_scheme_recovers_a_skewed_target(case):
    x, stats = run_papers_chain(case, log_gamma, torch.zeros(1000), 120, 120)
    assert max(errors_in_log_gamma_moments(x)) < TOLERANCE
    assert standard_errors_from(1, stats["momentum"] ** 2) < TOLERANCE


@short_chains
def test_the_same_check_sees_the_bias_of_an_unadjusted_scheme():
    x, _ = run_papers_chain(CASES[0], log_gamma, torch.zeros(1000), 120, 120, metropolis=False)
    assert max(errors_in_log_gamma_moments(x)) > 2 * TOLERANCE


@pytest.mark.parametrize(
    ("kernel", "options", "reason"),
    [
        (GeneralHAMS, {"friction": 0, "phi": 0.1}, "only the default phi"),
        (GeneralHAMS, {"friction": 0, "phi": 0.1, "position_friction": 1}, "only the default phi"),
        (GeneralHAMS, {"a1": 1.0, "a2": 0.5, "a3": 1.75, "phi": 0.1}, "only the default phi"),
        (ShiftedHAMS, {"friction": 0, "shift": 0.1}, "only position_friction=0 and shift=None"),
        (ShiftedHAMS, {"friction": 0, "position_friction": 1}, "only position_friction=0"),
        (VEC, {"friction": 0, "modified": True}, "modified VEC has no reverse move"),
    ],
)
def test_a_setting_with_no_reverse_move_is_refused(kernel, options, reason):
    with pytest.raises(ValueError, match=f"cannot be Metropolized: .*{reason}.*metropolis=False"):
        kernel(potential_fn=gaussian, **options)
    kernel(potential_fn=gaussian, metropolis=False, **options)


@pytest.mark.parametrize("kernel", [HAMS, HAMSB, GeneralHAMS, ShiftedHAMS, IL, BP, VEC])
def test_no_friction_is_allowed_where_a_reverse_move_exists(kernel):
    kernel(potential_fn=gaussian, friction=0)


def correlated_and_skewed():
    rate = pyro.sample("rate", dist.Gamma(3.0, 100.0))
    level = pyro.sample("level", dist.Normal(5.0, 10.0))
    pyro.sample("shadow", dist.Normal(level + 100 * rate, 4.0))


def assert_tuned_kernel_is_right(kernel):
    mcmc = VectorizedMCMC(kernel, 60, 60, num_chains=128, seed=2)
    mcmc.run()
    draws = mcmc.get_samples(group_by_chain=True)
    moments = {"rate": (0.03, 3e-4), "level": (5, 100), "shadow": (8, 119)}
    for site, (mean, variance) in moments.items():
        assert standard_errors_from(mean, draws[site]) < TOLERANCE, site
        assert standard_errors_from(variance, (draws[site] - mean) ** 2) < TOLERANCE, site
        # Chains that hardly move would pass the above, with large standard errors.
        assert draws[site].mean(1).var() < variance / 8, site


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_is_right_with_its_defaults(kernel):
    assert_tuned_kernel_is_right(kernel(correlated_and_skewed))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["identity", "diagonal", "dense", "low_rank", "banded", "fixed"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_is_right_with_every_preconditioner(kernel, kind):
    fixed = FixedPreconditioner.from_covariance([[100, 0, 100], [0, 0.4, 1], [100, 1, 119]])
    preconditioner = fixed if kind == "fixed" else kind
    assert_tuned_kernel_is_right(kernel(correlated_and_skewed, preconditioner=preconditioner))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("seed", [4, 8, 9, 13])
def test_a_scheme_that_does_not_know_its_force_escapes_a_stiff_tail(seed):
    kernel = ShiftedHAMS(correlated_and_skewed, preconditioner="identity")
    mcmc = VectorizedMCMC(kernel, 60, 60, num_chains=128, seed=seed)
    mcmc.run()
    repeats = mcmc.get_samples(group_by_chain=True)["rate"].diff() == 0
    assert not repeats.unfold(1, 4, 1).all(-1).any()
