"""Posteriors that keep a user of NUTS waiting for minutes, with simulated data."""

from functools import partial

import numpy as np

from .applied import horseshoe
from .ppl import simulate_workload
from .simulating import draw_bernoulli, draw_correlated


def big_logistic(ppl, X, y):
    """100,000 rows of 30 correlated features."""
    dist = ppl.dist
    with ppl.plate("features", X.shape[1]):
        weights = ppl.sample("weights", dist.Normal(0.0, 1.0))
    with ppl.plate("rows", len(y)):
        ppl.sample("y", dist.Bernoulli(logits=X @ weights), obs=y)


def ratings(ppl, student, lecturer, evening, y):
    """50,000 ratings, with crossed effects of 3,000 students and 1,000 lecturers. Centred."""
    dist = ppl.dist
    mean, slope = (ppl.sample(name, dist.Normal(0.0, 5.0)) for name in ("mean", "slope"))
    sd_student, sd_lecturer, sd = (
        ppl.sample(name, dist.HalfNormal(1.0)) for name in ("sd_student", "sd_lecturer", "sd")
    )
    with ppl.plate("students", 3000):
        leniency = ppl.sample("leniency", dist.Normal(0.0, sd_student))
    with ppl.plate("lecturers", 1000):
        quality = ppl.sample("quality", dist.Normal(0.0, sd_lecturer))
    with ppl.plate("rows", len(y)):
        expected = mean + slope * evening + leniency[student] + quality[lecturer]
        ppl.sample("y", dist.Normal(expected, sd), obs=y)


def slopes(ppl, shop, X, y):
    """Sales in 300 shops, each with four correlated coefficients. Non-centred, as in brms."""
    dist = ppl.dist
    with ppl.plate("terms", 4):
        mean = ppl.sample("mean", dist.Normal(0.0, 2.0))
        spread = ppl.sample("spread", dist.HalfNormal(1.0))
    root = ppl.sample("root", dist.LKJCholesky(4, 2.0))
    z = ppl.sample("z", dist.Normal(0.0, 1.0).expand([300, 4]).to_event(2))
    coefficients = mean + (z @ root.T) * spread
    with ppl.plate("rows", len(y)):
        ppl.sample("y", dist.Poisson(ppl.xp.exp((coefficients[shop] * X).sum(-1))), obs=y)


def trend(ppl, y):
    """A local linear trend over 500 days, as cumulative sums of innovations. Non-centred."""
    dist, xp = ppl.dist, ppl.xp
    sd_level, sd_slope, sd = (
        ppl.sample(name, dist.HalfNormal(scale))
        for name, scale in (("sd_level", 0.5), ("sd_slope", 0.05), ("sd", 1.0))
    )
    first = ppl.sample("first", dist.Normal(0.0, 5.0))
    with ppl.plate("days", len(y)):
        level_steps = ppl.sample("level_steps", dist.Normal(0.0, 1.0))
        slope_steps = ppl.sample("slope_steps", dist.Normal(0.0, 1.0))
        level = first + xp.cumsum(xp.cumsum(sd_slope * slope_steps, 0) + sd_level * level_steps, 0)
        ppl.sample("y", dist.Normal(level, sd), obs=y)


def exact_gp(ppl, squared_gaps, identity, y):
    """Regression on 300 points in four dimensions, with a length scale for each."""
    dist, xp = ppl.dist, ppl.xp
    variance = ppl.sample("variance", dist.LogNormal(0.0, 1.0))
    noise = ppl.sample("noise", dist.LogNormal(-3.0, 1.5))
    with ppl.plate("inputs", squared_gaps.shape[-1]):
        length = ppl.sample("length", dist.LogNormal(0.0, 1.0))
    covariance = variance * xp.exp(-0.5 * (squared_gaps @ length**-2)) + (noise + 1e-6) * identity
    ppl.sample("y", dist.MultivariateNormal(xp.zeros_like(y), covariance), obs=y)


def latent_gp(ppl, gaps, identity, y):
    """Counts at 120 places, under a field whose range is learnt. Non-centred."""
    dist, xp = ppl.dist, ppl.xp
    mean = ppl.sample("mean", dist.Normal(0.0, 3.0))
    spread = ppl.sample("spread", dist.HalfNormal(1.0))
    reach = ppl.sample("reach", dist.InverseGamma(4.0, 1.0))
    r = 3**0.5 * gaps / reach
    root = xp.linalg.cholesky((1 + r) * xp.exp(-r) + 1e-6 * identity)
    with ppl.plate("places", len(y)):
        z = ppl.sample("z", dist.Normal(0.0, 1.0))
        ppl.sample("y", dist.Poisson(xp.exp(mean + spread * (root @ z))), obs=y)


def _network(xp, X, w1, b1, w2, b2, w3):
    return (xp.tanh(xp.tanh(X @ w1 + b1) @ w2 / 4 + b2) @ w3 / 4)[..., 0]


_LAYERS = {"w1": (4, 16), "b1": (1, 16), "w2": (16, 16), "b2": (1, 16), "w3": (16, 1)}


def network(ppl, X, y):
    """A neural network with two hidden layers of 16 units, on 200 rows."""
    dist = ppl.dist
    weights = [
        ppl.sample(name, dist.Normal(0.0, 1.0).expand(list(shape)).to_event(2))
        for name, shape in _LAYERS.items()
    ]
    sd = ppl.sample("sd", dist.HalfNormal(0.5))
    with ppl.plate("rows", len(y)):
        ppl.sample("y", dist.Normal(_network(ppl.xp, X, *weights), sd), obs=y)


def factors(ppl, y):
    """Three factors behind 20 measurements of 200 people. Any rotation of them fits as well."""
    dist = ppl.dist
    loadings = ppl.sample("loadings", dist.Normal(0.0, 1.0).expand([3, y.shape[1]]).to_event(2))
    scores = ppl.sample("scores", dist.Normal(0.0, 1.0).expand([len(y), 3]).to_event(2))
    sd = ppl.sample("sd", dist.HalfNormal(1.0).expand([y.shape[1]]).to_event(1))
    ppl.sample("y", dist.Normal(scores @ loadings, sd).to_event(2), obs=y)


def _big_logistic(rng, rows=100_000):
    X = draw_correlated(rng, rows, 30, 0.7)
    return X, draw_bernoulli(rng, X @ rng.normal(0, 0.3, 30))


def _ratings(rng):
    popularity = rng.gamma(1.0, size=1000)
    student = rng.integers(3000, size=50_000)
    lecturer = rng.choice(1000, size=50_000, p=popularity / popularity.sum())
    evening = (rng.random(50_000) < 0.4).astype(float)
    effects = rng.normal(0, 0.3, 3000)[student] + rng.normal(0, 0.5, 1000)[lecturer]
    return student, lecturer, evening, rng.normal(3.2 - 0.1 * evening + effects, 1.2)


def _slopes(rng):
    shop = rng.integers(300, size=12_000)
    X = np.c_[np.ones(12_000), rng.normal(0.5, 1, (12_000, 3))]
    coefficients = [2.0, -0.3, 0.2, 0.0] + draw_correlated(rng, 300, 4, 0.5) * [0.6, 0.2, 0.1, 0.02]
    return shop, X, rng.poisson(np.exp((coefficients[shop] * X).sum(-1))).astype(float)


def _wide_horseshoe(rng):
    X = draw_correlated(rng, 100, 1000, 0.3)
    return X, draw_bernoulli(rng, X[:, [10, 300, 700]] @ [2.5, -2.0, 1.5])


def _trend(rng):
    level = np.cumsum(np.cumsum(rng.normal(0, 0.01, 500)) + rng.normal(0, 0.15, 500))
    return (rng.normal(2 + level, 0.4),)


def _surface(X):
    return np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2


def _exact_gp(rng):
    X = rng.normal(size=(300, 4))
    return (X[:, None] - X) ** 2, np.eye(300), rng.normal(_surface(X), 0.15)


def _latent_gp(rng):
    place = rng.random((120, 2))
    gaps = np.linalg.norm(place[:, None] - place, axis=-1)
    r = 3**0.5 * gaps / 0.3
    field = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-6 * np.eye(120)) @ rng.normal(size=120)
    return gaps, np.eye(120), rng.poisson(np.exp(2.5 + field)).astype(float)


def _network_data(rng):
    X = rng.normal(size=(200, 4))
    return X, rng.normal(_surface(X), 0.15)


def _factors(rng):
    return (
        rng.normal(rng.normal(size=(200, 3)) @ rng.normal(size=(3, 20)), rng.uniform(0.3, 1, 20)),
    )


_POSTERIORS = {
    "big_logistic": (big_logistic, _big_logistic),
    "ratings": (ratings, _ratings),
    "slopes": (slopes, _slopes),
    "wide_horseshoe": (horseshoe, _wide_horseshoe),
    "trend": (trend, _trend),
    "exact_gp": (exact_gp, _exact_gp),
    "latent_gp": (latent_gp, _latent_gp),
    "network": (network, _network_data),
    "factors": (factors, _factors),
}
WORKLOADS = {name: partial(simulate_workload, *each) for name, each in _POSTERIORS.items()}


def judged(name, draws):
    """From NumPy draws shaped (chain, draw, ...), the identified quantities in the same form."""
    if name == "network":
        new = np.random.default_rng(2).normal(size=(20, 4))
        return {"sd": draws["sd"], "prediction": _network(np, new, *(draws[k] for k in _LAYERS))}
    if name == "factors":
        return {"sd": draws["sd"], "fitted": draws["scores"][:, :, :5] @ draws["loadings"]}
    if name == "clusters":
        order = draws["centre"].argsort(-1)
        return {site: np.take_along_axis(values, order, -1) for site, values in draws.items()}
    if name == "slopes":  # The factor's upper triangle and first entry never vary.
        return draws | {"root": draws["root"][..., *np.tril_indices(4, -1)]}
    return draws
