"""Models whose marginal likelihood is known. Each case returns a model and its exact logarithm."""

from itertools import product
from math import lgamma, log

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from scipy import linalg, special, stats

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def real(values):
    return torch.tensor(values, dtype=torch.get_default_dtype())


def integrate(log_density, low, high, count=4001):
    """The log integral of a function of an array, by the midpoint rule."""
    step = (high - low) / count
    return float(special.logsumexp(log_density(low + step * (np.arange(count) + 0.5))) + log(step))


def log_beta(counts):
    return float(special.gammaln(counts).sum() - special.gammaln(np.sum(counts)))


def normal_mean_evidence(y, prior=3.0, noise=1.0):
    return stats.multivariate_normal(cov=noise**2 * np.eye(len(y)) + prior**2).logpdf(y)


@case
def counts(rng, rows=8):
    y = rng.poisson(3.0, rows)

    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("day", rows):
            pyro.sample("y", dist.Poisson(rate), obs=real(y))

    total = 2 + y.sum()
    return model, lgamma(total) - total * log(1 + rows) - special.gammaln(y + 1).sum()


@case
def merged_counts(rng):
    """The compiler merges these rows into a few sufficient statistics."""
    return counts(rng, rows=20_000)


@case
def merged_binomials(rng):
    group, trials = np.arange(3000) % 3, rng.integers(1, 6, 3000)
    y = rng.binomial(trials, np.array([0.2, 0.5, 0.9])[group])

    def model():
        rate = pyro.sample("rate", dist.Beta(2.0, 3.0).expand([3]).to_event(1))
        with pyro.plate("row", len(y)):
            pyro.sample("y", dist.Binomial(real(trials), rate[group]), obs=real(y))

    totals = [(2 + y[group == g].sum(), 3 + (trials - y)[group == g].sum()) for g in range(3)]
    exact = sum(log_beta(each) - log_beta((2, 3)) for each in totals)
    return model, exact + np.log(special.comb(trials, y)).sum()


@case
def regression(rng, rows=2000, columns=6):
    """The prior is normal-gamma, and the compiler keeps only the Gram matrix of the rows."""
    x = rng.normal(size=(rows, columns)) + 1
    y = x @ rng.normal(size=columns) + 0.5 * rng.normal(size=rows)

    def model():
        noise = pyro.sample("precision", dist.Gamma(2.0, 1.0)).rsqrt()
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(columns), noise).to_event(1))
        with pyro.plate("row", rows):
            pyro.sample("y", dist.Normal(real(x) @ slopes, noise), obs=real(y))

    gram, shape = x.T @ x + np.eye(columns), 2 + rows / 2
    rate = 1 + (y @ y - y @ x @ np.linalg.solve(gram, x.T @ y)) / 2
    constant = rows * log(2 * np.pi) + np.linalg.slogdet(gram)[1]
    return model, lgamma(shape) - shape * log(rate) - constant / 2


@case
def simplex(rng):
    y, prior = rng.choice(4, 30), np.array([0.5, 1.0, 2.0, 3.0])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(real(prior)))
        with pyro.plate("row", len(y)):
            pyro.sample("y", dist.Categorical(shares), obs=torch.tensor(y))

    return model, log_beta(prior + np.bincount(y, minlength=4)) - log_beta(prior)


@case
def covariance(rng):
    y = rng.normal(size=(20, 3)) @ rng.normal(size=(3, 3))

    def model():
        precision = pyro.sample("precision", dist.Wishart(real(6.0), torch.eye(3)))
        with pyro.plate("row", len(y)):
            normal = dist.MultivariateNormal(torch.zeros(3), precision_matrix=precision)
            pyro.sample("y", normal, obs=real(y))

    gammas = special.multigammaln(13, 3) - special.multigammaln(3, 3)
    return model, gammas - 13 * np.linalg.slogdet(np.eye(3) + y.T @ y)[1] - 30 * log(np.pi)


@case
def priors_alone(rng):
    """Every proper prior integrates to one, whatever coordinates the sampler gives it."""

    def model():
        top = pyro.sample("top", dist.LogNormal(0.0, 0.3))
        pyro.sample("below", dist.Uniform(0.0, top))
        pyro.sample("wide", dist.Uniform(-1e6, 1e6))
        pyro.sample("factor", dist.LKJCholesky(3, real(2.0)))
        pyro.sample("angles", dist.VonMises(real([0.0, 2.0]), 2.0).to_event(1))
        pyro.sample("direction", dist.ProjectedNormal(real([1.0, 0.5, 2.0])))

    return model, 0.0


@case
def masked_padding(rng):
    """The masked latents are unused, and the masked rows are no data."""
    y, is_real = rng.normal(size=6), np.arange(6) < 4

    def model():
        with pyro.plate("row", 6), poutine.mask(mask=torch.tensor(is_real)):
            level = pyro.sample("level", dist.Normal(0.0, 2.0))
            kind = pyro.sample("kind", dist.Categorical(real([0.2, 0.3, 0.5])))
            pyro.sample("y", dist.Normal(level + kind / 2, 1.0), obs=real(y))

    terms = stats.norm.pdf(y[is_real, None], [0, 0.5, 1], 5**0.5) @ [0.2, 0.3, 0.5]
    return model, np.log(terms).sum()


@case
def censored(rng):
    lives = rng.exponential(size=40)
    time, has_ended = real(lives.clip(max=0.8)), torch.tensor(lives < 0.8)

    def model():
        rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
        with pyro.plate("row", 40):
            pyro.sample("time", dist.Exponential(rate).mask(has_ended), obs=time)
            pyro.factor("outlasted", -rate * time * ~has_ended)

    shape = 1 + int(has_ended.sum())
    return model, lgamma(shape) - shape * log(1 + float(time.sum()))


@case
def decentred(rng):
    y = rng.normal(size=5)

    @poutine.reparam(config={"mean": LocScaleReparam(0.0)})
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        with pyro.plate("row", 5):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=real(y))

    return model, normal_mean_evidence(y)


@case
def mixture(rng):
    y = rng.normal(2.0 * (rng.random(50) < 0.3))

    def model():
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("row", len(y)):
            kind = pyro.sample("kind", dist.Bernoulli(share))
            pyro.sample("y", dist.Normal(2 * kind, 1.0), obs=real(y))

    def log_joint(p):
        rows = np.outer(p, stats.norm.pdf(y, 2)) + np.outer(1 - p, stats.norm.pdf(y))
        return stats.beta.logpdf(p, 2, 2) + np.log(rows).sum(1)

    return model, integrate(log_joint, 0, 1)


@case
def hidden_chain(rng):
    y = rng.normal([0, 0, 2, 2, 2, 0])

    def model():
        stay, state = pyro.sample("stay", dist.Beta(3.0, 1.0)), 0.0
        for t in pyro.markov(range(len(y))):
            chance = state * stay + (1 - state) * (1 - stay)
            state = pyro.sample(f"state_{t}", dist.Bernoulli(chance))
            pyro.sample(f"y_{t}", dist.Normal(2 * state, 1.0), obs=real(y[t]))

    def log_joint(path):
        moves = np.count_nonzero(np.diff([0, *path]))
        prior = log_beta((3 + len(y) - moves, 1 + moves)) - log_beta((3, 1))
        return prior + stats.norm.logpdf(y, 2 * np.array(path)).sum()

    return model, special.logsumexp([log_joint(path) for path in product([0, 1], repeat=len(y))])


@case
def two_modes(rng):
    """The data give only the square, and the prior favours its positive root."""

    def model():
        root = pyro.sample("root", dist.Normal(0.5, 2.0))
        pyro.sample("y", dist.Normal(root**2, 0.3), obs=real(4.0))

    return model, integrate(
        lambda x: stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(4, x**2, 0.3), -4, 4
    )


@case
def hierarchy(rng, groups=300, size=3):
    y = rng.normal(0.4 * rng.normal(size=groups), 1.0, (size, groups))

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("group", groups):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
            with pyro.plate("row", size):
                pyro.sample("y", dist.Normal(effect, 1.0), obs=real(y))

    def log_joint(spread):
        rows = stats.multivariate_normal(cov=np.eye(size) + spread**2).logpdf(y.T).sum()
        return stats.halfnorm.logpdf(spread) + rows

    return model, integrate(np.vectorize(log_joint), 0, 4, 800)


@case
def series(rng, days=1000):
    y = rng.normal(np.cumsum(0.1 * rng.normal(size=days)), 0.5)

    def model():
        drift = pyro.sample("drift", dist.LogNormal(-2.0, 1.0))
        steps = dist.Normal(torch.zeros(days), drift).to_event(1)
        level = pyro.sample("steps", steps).cumsum(-1)
        with pyro.plate("day", days):
            pyro.sample("y", dist.Normal(level, 0.5), obs=real(y))

    def log_joint(drift):  # This is the Kalman filter.
        total, mean, variance = stats.lognorm.logpdf(drift, 1, scale=np.exp(-2)), 0.0, 0.0
        for value in y:
            variance = variance + drift**2
            total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + 0.25))
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        return total

    return model, integrate(log_joint, 0, 0.5, 1000)


@case
def correlated(rng, dim=400):
    """No reparameterization applies, and no diagonal Gaussian overlaps this posterior."""
    prior = linalg.toeplitz(0.95 ** np.arange(dim))
    y = rng.multivariate_normal(np.zeros(dim), prior + np.eye(dim))
    factor = real(np.linalg.cholesky(prior))

    def model():
        level = pyro.sample("level", dist.MultivariateNormal(torch.zeros(dim), scale_tril=factor))
        pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=real(y))

    return model, stats.multivariate_normal(cov=prior + np.eye(dim)).logpdf(y)
