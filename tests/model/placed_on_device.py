"""Run models written for the CPU with their data on the stand-in GPU, in a separate process."""

import pyro
import pyro.distributions as dist
import torch
from densities import prepare_target
from mcmc import stand_in_device
from pyro.distributions import constraints
from pyro.distributions import transforms as T

from pyro_hams.export import predictive
from pyro_hams.export.replay import Replay
from pyro_hams.model.density import evaluation_mode

MADE_BEFORE = dist.TransformedDistribution(
    dist.Gamma(torch.ones(3), 1.0), [T.ExpTransform().inv, T.AffineTransform(torch.ones(3), 2.0)]
)


def observe(loc, y):
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(loc, 1.0), obs=y)


def in_a_plate(y):
    scale = pyro.sample("scale", dist.Uniform(0.0, 5.0))
    with pyro.plate("units", 3):
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
    observe(scale * effect, y)


def weights(y):
    w = pyro.sample("w", dist.MultivariateNormal(torch.zeros(3), torch.eye(3)))
    pyro.sample("z", dist.Normal(y.diag() @ w, 1.0).to_event(1), obs=[0.5, 1.0, 2.0])


def own_constants(y):
    observe(pyro.sample("slope", dist.Normal(0.0, 1.0)) * torch.arange(3.0) + y.mean(), y)


def made_before(y):
    flat = pyro.sample("flat", dist.ImproperUniform(constraints.positive, (), (3,)))
    observe(pyro.sample("x", MADE_BEFORE) + flat, y)


def marginalized(y):
    gap = pyro.sample("gap", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 3), pyro.poutine.scale(scale=torch.tensor([1.0, 2.0, 3.0])):
        pyro.sample("y", dist.Normal(gap * pyro.sample("z", dist.Bernoulli(0.3)), 1.0), obs=y)


def curved_and_imputed(y):
    matrix = pyro.sample("matrix", dist.Wishart(4.0, torch.eye(3)))
    direction = pyro.sample("direction", dist.ProjectedNormal(torch.ones(3)))
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(matrix @ direction, 1.0), obs=y, obs_mask=y > 0)


def check(model, y):
    """The data are in a closure, so only running the model shows their device."""
    there = y.to(stand_in_device.device())
    target, start = prepare_target(lambda: model(there))
    on_cpu, _ = prepare_target(model, y)
    assert start.device == there.device
    for found, expected in zip(target(start[None]), on_cpu(start[None].cpu()), strict=True):
        torch.testing.assert_close(found.cpu(), expected.float(), rtol=1e-4, atol=1e-4)
    with evaluation_mode(gradient=False):
        replay = Replay.at(target.density, start, discrete=True)
        samples = {name: value[None, None] for name, value in replay.values.items()}
        assert replay.evaluate_at_draws(samples, likelihood=True)
        assert predictive.simulate_posterior_predictive(replay, samples)["posterior_predictive"]


if __name__ == "__main__":
    stand_in_device.install(float64=False)
    for each in (in_a_plate, weights, own_constants, made_before, marginalized, curved_and_imputed):
        check(each, torch.tensor([0.3, 1.2, -0.5]))
