"""This model reads a global variable of its module, which a worker imports afresh."""

import pyro
import pyro.distributions as dist

PRIOR_MEAN = 0.0


def model(y):
    loc = pyro.sample("loc", dist.Normal(PRIOR_MEAN, 1.0))
    pyro.sample("y", dist.Normal(loc, 1.0).expand(y.shape).to_event(1), obs=y)
