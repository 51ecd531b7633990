"""Models that several test files use. They live here so that workers can import them."""

import pyro
import pyro.distributions as dist
import torch

HEIGHTS = [0.8, 2.1, 1.4, 0.2, 1.9, 1.1]
SCHOOLS = [28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]


def heights():
    return torch.tensor(HEIGHTS)


def schools_data():
    return tuple(torch.tensor(column) for column in SCHOOLS)


def normal_mean(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(loc, 1.0), obs=y)


def normal_mean_truth(y, weight=1.0):
    precision = 0.25 + weight * len(y)
    return weight * float(sum(y)) / precision, precision**-0.5


def location_scale(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    pyro.deterministic("ratio", loc / scale)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(loc, scale), obs=y)


def with_parameter(y):
    centre = pyro.param("centre", lambda: torch.tensor(0.0))
    loc = pyro.sample("loc", dist.Normal(centre, 0.1))
    pyro.sample("y", dist.Normal(loc, 100.0).expand(y.shape).to_event(1), obs=y)


def eight_schools(y, sd, centred=False):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        if centred:
            theta = pyro.sample("theta", dist.Normal(mu, tau))
        else:
            offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
            theta = pyro.deterministic("theta", mu + tau * offset)
        pyro.sample("y", dist.Normal(theta, sd), obs=y)


def random_walk(y):
    x = pyro.sample("x", dist.Normal(torch.zeros_like(y), 1.0).to_event(1).mask(False))
    pyro.factor("steps", dist.Normal(x[:-1], 0.1).log_prob(x[1:]).sum())
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)


def random_walk_truth(y):
    differences = torch.eye(len(y)).diff(dim=0)
    covariance = (100 * differences.T @ differences + torch.eye(len(y))).inverse()
    return covariance @ y, covariance.diagonal().sqrt()


def standard_normal(params):
    return params["x"].square().sum() / 2
