"""Three latent fields of the size for which people turn to INLA, with simulated data.

``WORKLOADS[name](scale=10)`` has about ten times the latents.
"""

from functools import partial

import numpy as np

from .ppl import simulate_workload


def _flat(ppl, name, size):
    return ppl.sample(name, ppl.dist.Normal(ppl.xp.zeros(size), 1.0).to_event(1).mask(False))


def trees(ppl, eigenvalues, y):
    """A Cox process on a grid, like the paper's, but with a learnt mean, spread and range."""
    dist, xp, side = ppl.dist, ppl.xp, len(y)
    mean = ppl.sample("mean", dist.Normal(0.0, 3.0))
    precision = ppl.sample("precision", dist.LogNormal(1.0, 1.5))
    decay = ppl.sample("decay", dist.LogNormal(-2.0, 1.0))
    x = _flat(ppl, "x", side * side).reshape(side, side)
    roughness = ((x[1:] - x[:-1]) ** 2).sum() + ((x[:, 1:] - x[:, :-1]) ** 2).sum()
    log_det = xp.log(precision * (decay + eigenvalues)).sum()
    ppl.factor("field", (log_det - precision * (roughness + decay * (x**2).sum())) / 2)
    ppl.sample("y", dist.Poisson(xp.exp(mean + x)).to_event(2), obs=y)


def _trees(rng, scale=1):
    side = round(64 * scale**0.5)
    step = np.diff(np.eye(side), axis=0)
    values, vectors = np.linalg.eigh(step.T @ step)
    eigenvalues = values[:, None].clip(0) + values.clip(0)
    x = vectors @ (rng.normal(size=(side, side)) / np.sqrt(1.5 * (0.05 + eigenvalues))) @ vectors.T
    return eigenvalues, rng.poisson(np.exp(0.7 + x)).astype(float)


def space_time(ppl, left, right, expected, y):
    """Cases by area and year: a smooth map, a random walk, and an effect for each cell."""
    dist, xp, (areas, years) = ppl.dist, ppl.xp, y.shape
    mean = ppl.sample("mean", dist.Normal(0.0, 2.0))
    sd_area, sd_year, sd_cell = (
        ppl.sample(name, dist.HalfNormal(0.5)) for name in ("sd_area", "sd_year", "sd_cell")
    )
    area = _flat(ppl, "area", areas)
    ppl.factor("neighbours", -0.5 * ((area[left] - area[right]) ** 2).sum())
    ppl.factor("zero_mean", dist.Normal(0.0, 0.001 * areas).log_prob(area.sum()))
    year = xp.cumsum(ppl.sample("year", dist.Normal(xp.zeros(years), 1.0).to_event(1)), 0)
    cell = ppl.sample("cell", dist.Normal(xp.zeros((areas, years)), 1.0).to_event(2))
    effect = mean + sd_area * area[:, None] + sd_year * year + sd_cell * cell
    ppl.sample("y", dist.Poisson(expected * xp.exp(effect)).to_event(2), obs=y)


def _space_time(rng, scale=1):
    from scipy.spatial import Delaunay

    places = rng.uniform(size=(round(300 * scale), 2))
    corners = Delaunay(places).simplices
    left, right = np.unique(
        np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0
    ).T
    area = 0.4 * np.sin(5 * places[:, 0]) * np.cos(4 * places[:, 1]) + 0.1 * rng.normal(
        size=len(places)
    )
    effect = (
        area[:, None]
        + 0.06 * rng.normal(size=20).cumsum()
        + 0.15 * rng.normal(size=(len(places), 20))
    )
    expected = rng.lognormal(2.0, 0.8, (len(places), 1))
    return (
        left.astype(np.int64),
        right.astype(np.int64),
        expected,
        rng.poisson(expected * np.exp(effect)).astype(float),
    )


def returns(ppl, y):
    """Twenty years of daily returns under stochastic volatility, whose parameters are learnt."""
    dist, xp = ppl.dist, ppl.xp
    level = ppl.sample("level", dist.Normal(0.0, 3.0))
    memory = ppl.sample("memory", dist.Beta(20.0, 1.5))
    step = ppl.sample("step", dist.HalfNormal(0.5))
    x = _flat(ppl, "x", len(y))
    ppl.factor("first", dist.Normal(level, step / xp.sqrt(1 - memory**2)).log_prob(x[0]))
    ppl.factor("rest", dist.Normal(level + memory * (x[:-1] - level), step).log_prob(x[1:]).sum())
    ppl.sample("y", dist.Normal(0.0, xp.exp(x / 2)).to_event(1), obs=y)


def _returns(rng, scale=1):
    x = 0.2 * rng.normal(size=round(5000 * scale))
    for t in range(1, len(x)):
        x[t] += 0.97 * x[t - 1]
    return (np.exp(x / 2) * rng.normal(size=len(x)),)


_POSTERIORS = {
    "trees": (trees, _trees),
    "space_time": (space_time, _space_time),
    "returns": (returns, _returns),
}
WORKLOADS = {name: partial(simulate_workload, *each) for name, each in _POSTERIORS.items()}
