"""Small posteriors that are far from a Gaussian, on which warm-up's heuristics are judged.

Each has a statistic whose mean is known exactly, and which a chain gets wrong if it misses a tail
or a neck. ``options`` go to the kernel. They switch the reparameterization off where it would
remove the difficulty, since a user's model may have the same shape in a form that it cannot read.
"""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch


class HardTarget(NamedTuple):
    model: Callable
    statistic: Callable  # It maps the draws by site to a (chains, draws) tensor.
    truth: float
    options: dict
    args: tuple = ()


def sample_flat(name, *shape):
    return pyro.sample(name, dist.Normal(torch.zeros(shape), 1.0).to_event(len(shape)).mask(False))


def make_funnel(width, size, bystanders=0):
    def model():
        v = pyro.sample("v", dist.Normal(0.0, width))
        pyro.sample("x", dist.Normal(torch.zeros(size), (v / 2).exp()).to_event(1))
        if bystanders:
            pyro.sample("z", dist.Normal(torch.zeros(bystanders), 1.0).to_event(1))

    # A standard normal is below -1.645 with probability 0.05.
    return HardTarget(model, lambda d: d["v"] < -1.645 * width, 0.05, {"reparameterize": False})


def make_banana(bend, noise, bystanders=0):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(bend * a**2, noise))
        if bystanders:
            pyro.sample("z", dist.Normal(torch.zeros(bystanders), 1.0).to_event(1))

    return HardTarget(model, lambda d: d["a"] ** 2, 1.0, {"reparameterize": False})


def ring():
    """A thin spherical shell. No mass matrix fits it, so steps must be as short as it is thin."""
    pyro.factor("ring", -(((sample_flat("x", 3).norm() - 1) / 0.03) ** 2) / 2)


def ring_with_jumps():
    ring()
    y = pyro.sample("y", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    pyro.factor("jumps", 1.5 * ((5 * y).sin() > 0).sum() - y.square().sum() / 100)


def make_student(freedom, size):
    def model():
        pyro.sample("x", dist.StudentT(torch.full((size,), freedom)).to_event(1))

    beyond = {1.0: 12.706, 3.0: 3.182}[freedom]  # These are the quantiles at 0.975.
    return HardTarget(model, lambda d: (d["x"].abs() > beyond).double().mean(-1), 0.05, {})


def make_log_gamma(size):
    """The density of log x has a long tail on one side, and a steep wall on the other."""

    def model():
        pyro.sample("x", dist.Gamma(torch.full((size,), 0.3), 1.0).to_event(1))

    return HardTarget(model, lambda d: d["x"].mean(-1), 0.3, {})


def ordered_by_rejection():
    """Four normals that must be in order, so that many proposals have zero density."""
    x = pyro.sample("x", dist.Normal(torch.zeros(4), 1.0).to_event(1))
    pyro.factor("order", torch.where((x.diff() > 0).all(), 0.0, -torch.inf))


def flat_direction():
    """Only the difference of the two coordinates is identified."""
    pyro.factor("difference", -sample_flat("x", 2).diff().square().sum() / 2)


def change_point():
    """The likelihood is piecewise constant in the day, and symmetric about day 20."""
    day = pyro.sample("day", dist.Uniform(0.0, 40.0))
    days = torch.arange(40.0) + 0.5
    mean = torch.where(days < day, -0.4, 0.4)
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=0.4 * (days - 20).sign())


def shells():
    """Forty thin shells, whose narrow directions turn as a chain moves."""
    pyro.factor("shells", -(((sample_flat("x", 40, 3).norm(dim=-1) - 1) / 0.05) ** 2).sum() / 2)


def is_positive(draws):
    return draws["x"].flatten(2)[..., 0] > 0


HARD_TARGETS = {
    "mild funnel": make_funnel(1.0, 9),
    "funnel": make_funnel(2.0, 4),
    "funnel among many": make_funnel(1.5, 3, bystanders=100),
    "mild banana": make_banana(0.5, 0.5),
    "banana": make_banana(1.0, 0.2),
    "banana among many": make_banana(0.7, 0.4, bystanders=100),
    "ring": HardTarget(ring, is_positive, 0.5, {}),
    "ring with jumps": HardTarget(ring_with_jumps, is_positive, 0.5, {}),
    "shells": HardTarget(shells, is_positive, 0.5, {}),
    "cauchy": make_student(1.0, 1),
    "students": make_student(3.0, 100),
    "log gamma": make_log_gamma(2),
    "log gammas": make_log_gamma(100),
    # The largest of four standard normals has this mean.
    "ordered": HardTarget(ordered_by_rejection, lambda d: d["x"][..., -1], 1.02938, {}),
    "flat direction": HardTarget(flat_direction, lambda d: d["x"].diff()[..., 0] ** 2, 1.0, {}),
    "change point": HardTarget(change_point, lambda d: d["day"], 20.0, {}),
}
