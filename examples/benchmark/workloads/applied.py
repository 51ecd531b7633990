"""Applied posteriors in their authors' parameterizations, so a centred hierarchy stays centred.

All but ``growth`` and ``sparse_gp`` follow models of posteriordb (Magnusson, Bürkner and Vehtari).
All the data are simulated: for those models, at about the sizes and scales of the real ones.
"""

import math
from functools import partial

import numpy as np

from .ppl import simulate_workload
from .simulating import draw_bernoulli


def radon(ppl, county, floor, y):
    """Log radon in 85 counties, each with its own intercept and slope. Centred."""
    dist = ppl.dist
    mu_alpha = ppl.sample("mu_alpha", dist.Normal(0.0, 10.0))
    mu_beta = ppl.sample("mu_beta", dist.Normal(0.0, 10.0))
    sigma_alpha = ppl.sample("sigma_alpha", dist.HalfNormal(1.0))
    sigma_beta = ppl.sample("sigma_beta", dist.HalfNormal(1.0))
    sigma_y = ppl.sample("sigma_y", dist.HalfNormal(1.0))
    with ppl.plate("counties", 85):
        alpha = ppl.sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
        beta = ppl.sample("beta", dist.Normal(mu_beta, sigma_beta))
    with ppl.plate("homes", len(y)):
        ppl.sample("y", dist.Normal(alpha[county] + beta[county] * floor, sigma_y), obs=y)


def pilots(ppl, group, scenario, y):
    """Rates of success, with crossed effects of five groups and eight scenarios. Centred."""
    dist = ppl.dist
    mu_a = ppl.sample("mu_a", dist.Normal(0.0, 1.0))
    mu_b = ppl.sample("mu_b", dist.Normal(0.0, 1.0))
    sigma_a = ppl.sample("sigma_a", dist.Uniform(0.0, 100.0))
    sigma_b = ppl.sample("sigma_b", dist.Uniform(0.0, 100.0))
    sigma_y = ppl.sample("sigma_y", dist.Uniform(0.0, 100.0))
    with ppl.plate("groups", 5):
        a = ppl.sample("a", dist.Normal(10 * mu_a, sigma_a))
    with ppl.plate("scenarios", 8):
        b = ppl.sample("b", dist.Normal(10 * mu_b, sigma_b))
    with ppl.plate("data", len(y)):
        ppl.sample("y", dist.Normal(a[group] + b[scenario], sigma_y), obs=y)


def irt_2pl(ppl, y):
    """Items by people, with learnt spreads of ability, difficulty and discrimination. Centred."""
    dist = ppl.dist
    items, people = ppl.plate("items", y.shape[0], dim=-2), ppl.plate("people", y.shape[1], dim=-1)
    sigma_theta = ppl.sample("sigma_theta", dist.HalfCauchy(2.0))
    sigma_a = ppl.sample("sigma_a", dist.HalfCauchy(2.0))
    sigma_b = ppl.sample("sigma_b", dist.HalfCauchy(2.0))
    mu_b = ppl.sample("mu_b", dist.Normal(0.0, 5.0))
    with people:
        theta = ppl.sample("theta", dist.Normal(0.0, sigma_theta))
    with items:
        a = ppl.sample("a", dist.LogNormal(0.0, sigma_a))
        b = ppl.sample("b", dist.Normal(mu_b, sigma_b))
    with items, people:
        ppl.sample("y", dist.Bernoulli(logits=a * (theta - b)), obs=y)


def bym2(ppl, left, right, scaling, exposure, y):
    """Counts by area: a mix of independent effects and an intrinsic autoregression on a graph."""
    dist, xp = ppl.dist, ppl.xp
    areas = ppl.plate("areas", len(y))
    beta0 = ppl.sample("beta0", dist.Normal(0.0, 1.0))
    sigma = ppl.sample("sigma", dist.HalfNormal(1.0))
    rho = ppl.sample("rho", dist.Beta(0.5, 0.5))
    with areas:
        theta = ppl.sample("theta", dist.Normal(0.0, 1.0))
        phi = ppl.sample("phi", dist.Normal(0.0, 1.0).mask(False))
    ppl.factor("neighbours", -0.5 * ((phi[left] - phi[right]) ** 2).sum())
    ppl.factor("zero_mean", dist.Normal(0.0, 0.001 * len(y)).log_prob(phi.sum()))
    effect = sigma * (xp.sqrt(1 - rho) * theta + xp.sqrt(rho / scaling) * phi)
    with areas:
        ppl.sample("y", dist.Poisson(exposure * xp.exp(beta0 + effect)), obs=y)


def drivers(ppl, month, petrol, law, y):
    """Log road casualties: a random-walk level, a fixed season and two regressors. Centred."""
    dist, xp = ppl.dist, ppl.xp
    months = ppl.plate("months", len(y))
    scale_prior = dist.FoldedDistribution(dist.StudentT(4.0, 0.0, 1.0))
    sigma_level = ppl.sample("sigma_level", scale_prior)
    sigma_y = ppl.sample("sigma_y", scale_prior)
    beta_petrol = ppl.sample("beta_petrol", dist.Normal(0.0, 10.0))
    beta_law = ppl.sample("beta_law", dist.Normal(0.0, 10.0))
    with ppl.plate("seasons", 11):
        season = ppl.sample("season", dist.Normal(0.0, 1.0))
    season = xp.concatenate([season, -season.sum()[None]])
    with months:
        level = ppl.sample("level", dist.Normal(0.0, 1.0).mask(False))
    ppl.factor("first", dist.Normal(0.0, 10.0).log_prob(level[0]))
    ppl.factor("walk", dist.Normal(level[:-1], sigma_level).log_prob(level[1:]).sum())
    with months:
        mean = level + season[month] + beta_petrol * petrol + beta_law * law
        ppl.sample("y", dist.Normal(mean, sigma_y), obs=y)


def horseshoe(ppl, X, y):
    """Logistic regression under the regularised horseshoe, expecting five effects. Non-centred."""
    dist, xp = ppl.dist, ppl.xp
    n, d = X.shape
    intercept = ppl.sample("intercept", dist.Normal(0.0, 5.0))
    tau = ppl.sample("tau", dist.HalfCauchy(2 * 5 / (d - 5) / math.sqrt(n)))
    slab_variance = 4 * ppl.sample("slab", dist.InverseGamma(50.0, 50.0))
    with ppl.plate("genes", d):
        local = ppl.sample("local", dist.HalfCauchy(1.0))
        z = ppl.sample("z", dist.Normal(0.0, 1.0))
    scale = tau * local
    beta = z * scale / xp.sqrt(1 + scale**2 / slab_variance)
    with ppl.plate("patients", n):
        ppl.sample("y", dist.Bernoulli(logits=intercept + X @ beta), obs=y)


def capture(ppl, y):
    """Captures in five tries, with individual catchability. Existence is marginalized."""
    dist, xp = ppl.dist, ppl.xp
    omega = ppl.sample("omega", dist.Uniform(0.0, 1.0))
    mean_p = ppl.sample("mean_p", dist.Uniform(0.0, 1.0))
    sigma = ppl.sample("sigma", dist.Uniform(0.0, 5.0))
    with ppl.plate("animals", len(y)):
        z = ppl.sample("z", dist.Normal(0.0, 1.0))
        logits = xp.log(mean_p) - xp.log1p(-mean_p) + sigma * z
        exists = xp.log(omega) + dist.Binomial(5.0, logits=logits).log_prob(y)
        ppl.factor("y", xp.where(y > 0, exists, xp.logaddexp(exists, xp.log1p(-omega))))


def lotka_volterra(ppl, y):
    """Hares and lynxes by year. One Runge-Kutta step a year, in a Python loop for Pyro."""
    dist, xp = ppl.dist, ppl.xp
    species = ppl.plate("species", 2, dim=-1)
    with species:
        rate = ppl.sample("rate", dist.HalfNormal(1.0).mask(False))
        coupling = ppl.sample("coupling", dist.HalfNormal(1.0).mask(False))
        start = ppl.sample("start", dist.LogNormal(math.log(10), 1.0))
        sigma = ppl.sample("sigma", dist.LogNormal(-1.0, 1.0))
    # Normal priors, truncated at zero.
    ppl.factor("rate_prior", dist.Normal(1.0, 0.5).log_prob(rate).sum())
    ppl.factor("coupling_prior", dist.Normal(0.05, 0.05).log_prob(coupling).sum())
    growth, meeting = xp.stack([rate[0], -rate[1]]), xp.stack([-coupling[0], coupling[1]])

    def slope(z):
        return z * (growth + meeting * xp.flip(z, (0,)))

    def next_year(z):
        k1 = slope(z)
        k2 = slope(z + k1 / 2)
        k3 = slope(z + k2 / 2)
        k4 = slope(z + k3)
        return z + (k1 + 2 * (k2 + k3) + k4) / 6

    path = ppl.iterate(next_year, start, len(y) - 1)
    with ppl.plate("years", len(y), dim=-2), species:
        # Far from the posterior the steps overflow, which NumPyro's validation would refuse.
        ppl.sample("y", dist.Normal(xp.log(path), sigma, validate_args=False), obs=xp.log(y))


def growth(ppl, child, age, y):
    """Heights in centimetres, with a line for each of 40 children and vague priors. Centred."""
    dist = ppl.dist
    mu_height = ppl.sample("mu_height", dist.Normal(0.0, 200.0))
    mu_gain = ppl.sample("mu_gain", dist.Normal(0.0, 200.0))
    sigma_height = ppl.sample("sigma_height", dist.HalfNormal(50.0))
    sigma_gain = ppl.sample("sigma_gain", dist.HalfNormal(50.0))
    sigma_y = ppl.sample("sigma_y", dist.HalfNormal(50.0))
    with ppl.plate("children", 40):
        height = ppl.sample("height", dist.Normal(mu_height, sigma_height))
        gain = ppl.sample("gain", dist.Normal(mu_gain, sigma_gain))
    with ppl.plate("visits", len(y)):
        ppl.sample("y", dist.Normal(height[child] + gain[child] * age, sigma_y), obs=y)


def sparse_gp(ppl, squared_gaps, identity, y):
    """A Gaussian process on 20 inputs, of which few matter: Eriksson and Jankowiak's SAAS prior."""
    dist, xp = ppl.dist, ppl.xp
    variance = ppl.sample("variance", dist.Gamma(2.0, 0.15))
    noise = ppl.sample("noise", dist.Gamma(0.9, 10.0))
    mean = ppl.sample("mean", dist.Normal(0.0, 1.0))
    shrinkage = ppl.sample("shrinkage", dist.HalfCauchy(0.1))
    with ppl.plate("inputs", squared_gaps.shape[-1]):
        relevance = ppl.sample("relevance", dist.HalfCauchy(1.0))
    r = xp.sqrt(5 * (squared_gaps @ (shrinkage * relevance)) + 1e-12)
    covariance = variance * (1 + r + r**2 / 3) * xp.exp(-r) + (noise + 1e-4) * identity
    ppl.sample("y", dist.MultivariateNormal(mean + xp.zeros_like(y), covariance), obs=y)


def _growth(rng):
    child, age = np.repeat(np.arange(40), 5), np.tile(12.0 * np.arange(-2, 3), 40)
    height, gain = rng.normal(135, 7, 40), rng.normal(0.5, 0.06, 40)
    return child, age, rng.normal(height[child] + gain[child] * age, 1.5)


def _sparse_gp(rng, points=40):
    x = rng.random((200, 20))[:points]
    y = np.sin(5 * x[:, 0]) + 3 * x[:, 1] * x[:, 2] + 0.05 * rng.normal(size=points)
    return (x[:, None] - x) ** 2, np.eye(points), (y - y.mean()) / y.std()


def _radon(rng):
    """Every county has a home, and a few have most of them."""
    size = rng.lognormal(0, 1.1, 85)
    county = np.sort(np.r_[np.arange(85), rng.choice(85, 834, p=size / size.sum())])
    floor = (rng.random(919) < 0.17).astype(float)
    alpha, beta = rng.normal(1.5, 0.3, 85), rng.normal(-0.65, 0.25, 85)
    return county, floor, rng.normal(alpha[county] + beta[county] * floor, 0.7)


def _pilots(rng):
    """The groups hardly differ, which makes a funnel."""
    group, scenario = np.divmod(np.arange(40), 8)
    rate = rng.normal(0, 0.02, 5)[group] + rng.normal(0.45, 0.35, 8)[scenario]
    return group, scenario, rng.normal(rate, 0.22)


def _irt_2pl(rng):
    sharpness, difficulty = rng.lognormal(0, 0.5, (20, 1)), rng.normal(-1, 2, (20, 1))
    return (draw_bernoulli(rng, sharpness * (rng.normal(size=100) - difficulty)),)


def _bym2(rng, areas=250, edges=630):
    """The map is a triangulation of random points, less its longest edges."""
    from scipy.spatial import Delaunay

    place = rng.random((areas, 2))
    corners = np.sort(Delaunay(place).simplices.astype(np.int64))
    pairs = np.unique(corners[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2), axis=0)
    lengths = np.linalg.norm(place[pairs[:, 0]] - place[pairs[:, 1]], axis=-1)
    left, right = pairs[np.sort(lengths.argsort()[:edges])].T.copy()
    differences = np.eye(areas)[left] - np.eye(areas)[right]
    covariance = np.linalg.pinv(differences.T @ differences, 1e-10, hermitian=True)
    scaling = np.exp(np.log(covariance.diagonal()).mean())
    phi = covariance @ differences.T @ rng.normal(size=edges)
    effect = 1.2 * (0.6**0.5 * rng.normal(size=areas) + (0.4 / scaling) ** 0.5 * phi)
    exposure = rng.gamma(3.5, 1100, areas).round()
    counts = rng.poisson(exposure * np.exp(effect - 7)).astype(float)
    return left, right, np.array(scaling), exposure, counts


def _drivers(rng):
    month, law = np.arange(96) % 12, (np.arange(96) >= 73).astype(float)
    petrol, level = np.cumsum(rng.normal(0, [[0.03], [0.01]], (2, 96)), 1)
    petrol -= petrol.mean()
    season = 0.13 * np.cos(2 * np.pi * (month + 1) / 12)
    return month, petrol, law, rng.normal(7.4 + level + season - 0.3 * petrol - 0.24 * law, 0.06)


def _ovarian(rng):
    """Genes with heavy tails and some common factors. Three of them nearly decide the outcome."""
    X = rng.standard_t(3, (54, 8)) @ rng.normal(0, 0.45, (8, 96)) + rng.standard_t(3, (54, 96))
    X = (X - X.mean(0)) / X.std(0)
    return X, draw_bernoulli(rng, 1 + X[:, [10, 40, 70]] @ [4.0, -3.0, 3.0])


def _capture(rng):
    """The animals that were caught, and then 300 that may or may not exist."""
    chance = 1 / (1 + np.exp(-rng.normal(-0.9, 1.2, 120)))
    captures = rng.binomial(5, chance)
    return (np.r_[captures[captures > 0], np.zeros(300)],)


def _lotka_volterra(rng):
    from scipy.integrate import odeint

    def slope(z, _):
        return z * [0.55 - 0.028 * z[1], 0.024 * z[0] - 0.8]

    return (odeint(slope, [33.0, 6.0], np.arange(21.0)) * rng.lognormal(0, 0.25, (21, 2)),)


_POSTERIORS = {
    "radon": (radon, _radon),
    "growth": (growth, _growth),
    "pilots": (pilots, _pilots),
    "irt_2pl": (irt_2pl, _irt_2pl),
    "drivers": (drivers, _drivers),
    "capture": (capture, _capture),
    "lotka_volterra": (lotka_volterra, _lotka_volterra),
    "sparse_gp": (sparse_gp, _sparse_gp),
    "bym2": (bym2, _bym2),
    "ovarian": (horseshoe, _ovarian),
}
WORKLOADS = {name: partial(simulate_workload, *each) for name, each in _POSTERIORS.items()}
