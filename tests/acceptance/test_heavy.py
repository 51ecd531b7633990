"""Posteriors that keep NUTS busy for minutes, with defaults, against long reference runs."""

import numpy as np
import pytest
from benchmark.workloads import judged
from cases.real_data import load_workload
from running import (
    assert_moments,
    az,
    build,
    by_chain,
    collect_sampling_warnings,
    columns,
    compute_min_ess,
    report,
)
from shared_data import read_or_skip

from pyro_hams import HAMS

# These are the fewest effective draws that 1,000 gradients may give.
EFFICIENCY = {"slopes": 50, "latent_gp": 50, "trend": 50, "bym2": 30, "ratings": 70}
EFFICIENCY |= {"ovarian": 5, "factors": 8, "wide_horseshoe": 2.5, "network": 0.8}
# A sweep of these factors their covariance once, as one joint gradient would, and that is nearly
# all of its cost. So their floor is for 1,000 sweeps.
PER_SWEEP = {"latent_gp": 150}
NOT_IDENTIFIED = ("factors", "network")

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", EFFICIENCY)
def test_it_is_right_and_efficient(name, seed):
    workload = load_workload(name)
    mcmc = build("vectorized", HAMS(workload.model), 1000, 1000, seed=seed)
    messages = collect_sampling_warnings(lambda: mcmc.run(*workload.args))
    draws = judged(name, {site: each.numpy() for site, each in by_chain(mcmc).items()})
    series = [column for values in draws.values() for column in columns(values)]
    least = min(map(compute_min_ess, series))
    tuned = report(mcmc, "tuned settings")
    rate = 1000 * least / (4000 * tuned["steps_per_draw"] * (1 + tuned.get("field_steps", 0)))
    r_hat = max(map(az.rhat, series))
    print(f"{name}, seed {seed}: ESS {least:.0f}, {rate:.3g} per 1,000, R-hat {r_hat:.3f}")
    print(*report(mcmc, "warm-up decisions"), sep="\n")
    assert name in NOT_IDENTIFIED or not messages
    assert least > 400 and r_hat < 1.02
    if name in PER_SWEEP and "field_steps" in tuned:
        assert rate * (1 + tuned["field_steps"]) >= PER_SWEEP[name]
    else:
        assert rate >= EFFICIENCY[name]
    # The reference is read last, so that the checks above are made even where it is missing.
    reference = read_or_skip("benchmarks/heavy_reference.json")[name]
    for site, (mean, sd) in reference["sites"].items():
        values = np.log(draws[site[4:]]) if site.startswith("log ") else draws[site]
        assert_moments(values, np.squeeze(mean), np.squeeze(sd), reference_draws=reference["ess"])


@pytest.mark.parametrize("seed", range(2))
def test_one_chain_of_a_network_mixes_in_its_predictions(seed):
    # A dense mass matrix, which suits only the weights that warm-up saw, gives about 100.
    workload = load_workload("network")
    mcmc = build("vectorized", HAMS(workload.model), 1000, 500, chains=1, seed=seed)
    collect_sampling_warnings(lambda: mcmc.run(*workload.args))
    assert report(mcmc, "tuned settings")["preconditioner"] != "dense"
    draws = judged("network", {site: each.numpy() for site, each in by_chain(mcmc).items()})
    series = [column for values in draws.values() for column in columns(values)]
    assert min(map(compute_min_ess, series)) > 200
