"""Two regressions whose many rows hold far less than their size, with simulated data."""

from functools import partial

import numpy as np

from .ppl import simulate_workload
from .simulating import draw_bernoulli, draw_correlated


def survey(ppl, region, age, is_urban, y):
    """One row for each person, although there are only 800 kinds of person."""
    dist = ppl.dist
    mean, urban = (ppl.sample(name, dist.Normal(0.0, 2.0)) for name in ("mean", "urban"))
    spread = ppl.sample("spread", dist.HalfNormal(1.0))
    with ppl.plate("regions", 50):
        by_region = ppl.sample("by_region", dist.Normal(0.0, spread))
    with ppl.plate("ages", 8):
        by_age = ppl.sample("by_age", dist.Normal(0.0, 1.0))
    with ppl.plate("people", len(y)):
        logits = mean + urban * is_urban + by_region[region] + by_age[age]
        ppl.sample("y", dist.Bernoulli(logits=logits), obs=y)


def big_linear(ppl, X, y):
    """Twenty features, whose sums of squares and products say all that the rows do."""
    dist = ppl.dist
    sd = ppl.sample("sd", dist.HalfNormal(2.0))
    with ppl.plate("features", X.shape[1]):
        weights = ppl.sample("weights", dist.Normal(0.0, 1.0))
    with ppl.plate("rows", len(y)):
        ppl.sample("y", dist.Normal(X @ weights, sd), obs=y)


def _survey(rng, rows=300_000):
    region, age, is_urban = (rng.integers(count, size=rows) for count in (50, 8, 2))
    logits = 0.4 * is_urban + rng.normal(0, 0.5, 50)[region] + np.linspace(-1, 1, 8)[age]
    return region, age, is_urban.astype(float), draw_bernoulli(rng, logits)


def _big_linear(rng, rows=300_000):
    X = draw_correlated(rng, rows, 20, 0.7)
    return X, rng.normal(X @ rng.normal(0, 0.5, 20), 1.5)


_POSTERIORS = {"survey": (survey, _survey), "big_linear": (big_linear, _big_linear)}
WORKLOADS = {name: partial(simulate_workload, *each) for name, each in _POSTERIORS.items()}
