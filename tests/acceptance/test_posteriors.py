"""Ten posteriors from posteriordb, with defaults, against their reference moments."""

import pytest
from cases import posteriordb_models
from running import DRIVERS, assert_moments, az, build, by_chain, collect_sampling_warnings, columns

from pyro_hams import HAMS, to_arviz


def assert_matches_reference(mcmc, posterior, least_ess):
    for site, (mean, sd) in posterior.reference.items():
        draws = by_chain(mcmc)[site]
        assert_moments(draws, mean, sd, least_ess, reference_draws=10_000)
        assert max(az.rhat(series) for series in columns(draws)) < 1.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("name", posteriordb_models.NAMES)
def test_posterior_is_right_and_raises_no_warning(name, driver, seed):
    posterior = posteriordb_models.load(name)
    mcmc = build(driver, HAMS(posterior.model), 1000, 1000, seed=seed)
    messages = collect_sampling_warnings(
        lambda: (mcmc.run(*posterior.args), to_arviz(mcmc, log_likelihood=False))
    )
    assert_matches_reference(mcmc, posterior, least_ess=400)
    assert not messages
    reports = mcmc.diagnostics()
    for chain, rate in reports["acceptance rate"].items():
        at_cap = reports["tuned settings"][chain]["step_size"] > 0.9
        choices = {d["subject"]: d["choice"] for d in reports["warm-up decisions"][chain]}
        target = float(choices.get("target_accept_prob", 0.7))
        assert abs(rate - target) < 0.1 or (rate > target and at_cap)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("name", ["earnings-earn_height", "earnings-logearn_interaction"])
def test_raw_unit_regressions_converge_in_a_short_warmup(name, driver):
    posterior = posteriordb_models.load(name)
    mcmc = build(driver, HAMS(posterior.model), 500, 100)
    mcmc.run(*posterior.args)
    assert_matches_reference(mcmc, posterior, least_ess=400)
