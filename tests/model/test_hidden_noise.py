"""Noise in a density is refused even if it has no effect at the initial point."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of

from pyro_hams import ModelError

HAS_DATA = torch.tensor([True, True, False])


def observing(mean):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean(x), 1.0).mask(HAS_DATA).to_event(1), obs=torch.ones(3))

    return model


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: (x - 3).relu() * torch.randn(3),
        lambda x: torch.where(x > 3, torch.rand(3), x),
        lambda x: torch.nn.functional.dropout((x - 3).relu().expand(3)),
    ],
    ids=["hinge", "switch", "dropout"],
)
def test_noise_that_is_off_at_the_start_is_refused(mean):
    with pytest.raises(ModelError, match="site 'y' is random"):
        density_of(observing(mean))


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: torch.where(HAS_DATA, x, torch.randn(3)),
        lambda x: x + 0.0 * torch.randn(3),
        lambda x: x + pyro.param("shift", torch.randn(3)),
    ],
    ids=["masked", "no scale", "initial value"],
)
def test_noise_that_reaches_no_density_is_allowed(mean):
    assert density_of(observing(mean)).layout.dim == 1


def test_noise_may_fill_the_gaps_in_positive_data():
    def model():
        rate = pyro.sample("rate", dist.Exponential(1.0))
        with pyro.plate("rows", 3), pyro.poutine.mask(mask=HAS_DATA):
            pyro.sample("y", dist.Exponential(rate), obs=torch.where(HAS_DATA, 1.0, torch.rand(3)))

    assert density_of(model).layout.dim == 1
