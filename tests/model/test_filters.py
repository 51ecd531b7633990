"""The compiled filters give Pyro's densities, and stay accurate where its own scan does not."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target

from pyro_hams.compiler.ir.graph import toposort

STEPS = 9


def noise(kind, loc, scale):
    if kind == "diagonal":
        return dist.Normal(loc, scale).to_event(1)
    covariance = (scale.square() * torch.ones_like(loc)).diag_embed() + 0.3
    return dist.MultivariateNormal(loc, covariance)


def gaussian(x, kind="diagonal", reads=2, batch=(), varies=False):
    time = torch.linspace(0.5, 1, STEPS)[:, None] if varies else torch.ones(1)
    move = (x[:9].view(3, 3) / 3) * time[..., None]
    read = torch.linspace(-1, 2, 3 * reads).view(3, reads) + x[9]
    first = noise(kind, x[:3].expand(*batch, 3), x[10].exp())
    shocks = noise(kind, x[3:6] * time, x[11].exp() * time)
    errors = noise(kind, x[6].expand(reads) * time, x[12].exp())
    return dist.GaussianHMM(first, move, shocks, read, errors, duration=STEPS)


def discrete(x, batch=(), varies=False, is_banded=False):
    moves = x[:9].view(3, 3) * (torch.linspace(0.5, 1, STEPS)[:, None, None] if varies else 1)
    moves = moves.masked_fill(torch.ones(3, 3).tril(-1).bool() & is_banded, -torch.inf)
    states = dist.Normal(x[9:12, None].expand(3, 2), x[12].exp()).to_event(1)
    return dist.DiscreteHMM(x[:3].expand(*batch, 3), moves, states, duration=STEPS)


def updated(x):
    return gaussian(x).conjugate_update(dist.Normal(x[:2].expand(STEPS, 2), 1.0).to_event(2))[0]


SERIES = {
    "diagonal": gaussian,
    "correlated": lambda x: gaussian(x, "correlated"),
    "varying": lambda x: gaussian(x, varies=True),
    "correlated and varying": lambda x: gaussian(x, "correlated", varies=True),
    "many readings": lambda x: gaussian(x, reads=11),
    "batch": lambda x: gaussian(x, batch=(4,)),
    "independent": lambda x: dist.IndependentHMM(gaussian(x, reads=1, batch=(2,))),
    "updated": updated,
    "discrete, short rows": discrete,
    "discrete batch": lambda x: discrete(x, batch=(4,), varies=True),
    "left to right, short rows": lambda x: discrete(x, is_banded=True),
    "left to right": lambda x: discrete(x, batch=(4,), is_banded=True),
}


def trace_series(make, y, has_loop=True):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(13), 1.0).to_event(1))
        pyro.sample("y", make(x).to_event(), obs=y)

    target, _ = prepare_target(model, traced=True)
    assert target.backend.name == "compiled"
    operations = {node.op for node in toposort(target.traced.traces[0].results)}
    assert ("loop" in operations) == has_loop
    return target


@pytest.mark.parametrize("name", SERIES)
def test_a_filter_gives_pyros_density_and_gradient(name):
    points = torch.randn(3, 13) / 2
    y = torch.randn(SERIES[name](points[0]).shape())
    energies, gradients = trace_series(SERIES[name], y, "short" not in name)(points)
    for x, energy, gradient in zip(points.requires_grad_(), energies, gradients, strict=True):
        expected = -SERIES[name](x).log_prob(y).sum() - dist.Normal(0.0, 1.0).log_prob(x).sum()
        torch.testing.assert_close(energy, expected.detach())
        torch.testing.assert_close(gradient, torch.autograd.grad(expected, x)[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gradient_stays_accurate_as_a_shock_vanishes(dtype):
    torch.set_default_dtype(dtype)
    y, one = 5 + torch.randn(100, 1), torch.ones(1, 1)

    def level(x):
        first, shocks, errors = (noise("diagonal", 0 * one[0], s) for s in (10.0, *x[:2].exp()))
        return dist.GaussianHMM(first, one, shocks, one, errors, duration=len(y))

    x = torch.zeros(13).index_fill(0, torch.tensor(0), -16.0)
    found = trace_series(level, y)(x[None])[1][0, :2].double()
    # The dense covariance of the series gives an independent answer.
    free, days = x[:2].double().requires_grad_(), torch.arange(1.0, 101).double()
    shock, error = (2 * free).exp()
    covariance = 100 + shock * days.minimum(days[:, None]) + error * torch.eye(100)
    density = dist.MultivariateNormal(0 * days, covariance).log_prob(y[:, 0].double())
    expected = free.detach() - torch.autograd.grad(density, free)[0]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("batch", [(), (9,)], ids=["pairwise", "sequential"])
def test_a_chain_that_cannot_go_back_keeps_its_density_far_from_the_data(batch):
    y = torch.tensor([30.0, -30.0]).repeat_interleave(8)

    def make(x):
        moves = torch.tensor([[0.0, 0.0], [-torch.inf, 0.0]])
        states = dist.Normal(torch.tensor([-30.0, 30.0]) + x[0], 1.0)
        return dist.DiscreteHMM(torch.tensor([0.0, -torch.inf]).expand(*batch, 2), moves, states)

    def by_change_point(x):
        states = make(x).observation_dist.log_prob(y[:, None])
        paths = [states[:k, 0].sum() + states[k:, 1].sum() for k in range(17)]
        return (torch.stack(paths) + torch.arange(1, 18).clamp(max=16) * math.log(0.5)).logsumexp(0)

    x = torch.zeros(13, requires_grad=True)
    expected = -math.prod(batch) * by_change_point(x) - dist.Normal(0.0, 1.0).log_prob(x).sum()
    energy, gradient = trace_series(make, y.expand(*batch, -1), bool(batch))(x.detach()[None])
    torch.testing.assert_close(energy[0], expected.detach())
    torch.testing.assert_close(gradient[0], torch.autograd.grad(expected, x)[0])
