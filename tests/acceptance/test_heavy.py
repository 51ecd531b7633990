"""Posteriors that keep NUTS busy for minutes, with defaults, against long reference runs."""

import json

import numpy as np
import pytest
from benchmark.workloads import WORKLOADS, judged
from running import assert_moments, az, build, by_chain, columns, doubts_of, report
from shared_data import shared_module, shared_path

from pyro_hams import HAMS

APPLIED = shared_module("benchmarks/applied.py")  # It has the real data behind the reference.
REFERENCE = json.loads(shared_path("benchmarks/heavy_reference.json").read_text())
# The least effective draws from 1,000 gradients
EFFICIENCY = {"slopes": 50, "latent_gp": 50, "trend": 50, "bym2": 30, "ratings": 70}
EFFICIENCY |= {"ovarian": 5, "factors": 8, "wide_horseshoe": 2.5, "network": 0.8}
NOT_IDENTIFIED = ("factors", "network")

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", EFFICIENCY)
def test_it_is_right_and_efficient(name, seed):
    workload = APPLIED.load(name) if name in APPLIED.NAMES else WORKLOADS[name]()
    mcmc = build("vectorized", HAMS(workload.model), 1000, 1000, seed=seed)
    doubts = doubts_of(lambda: mcmc.run(*workload.args))
    draws = judged(name, {site: each.numpy() for site, each in by_chain(mcmc).items()})
    series = [column for values in draws.values() for column in columns(values)]
    least = min(az.ess(x) for s in series for x in (s, (s - s.mean()) ** 2))
    rate = 1000 * least / (4000 * report(mcmc, "tuned settings")["steps_per_draw"])
    r_hat = max(map(az.rhat, series))
    print(f"{name}, seed {seed}: ESS {least:.0f}, {rate:.3g} per 1,000, R-hat {r_hat:.3f}")
    assert name in NOT_IDENTIFIED or not doubts
    assert least > 400 and r_hat < 1.02
    for site, (mean, sd) in REFERENCE[name]["sites"].items():
        values = np.log(draws[site[4:]]) if site.startswith("log ") else draws[site]
        assert_moments(
            values, np.squeeze(mean), np.squeeze(sd), reference_draws=REFERENCE[name]["ess"]
        )
    assert rate >= EFFICIENCY[name]
