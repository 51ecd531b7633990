"""Hessian-vector products are those of the model, from its graph and from differences alike."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target

from pyro_hams.adaptation.mass_matrix import hessian_products as products


def quartic():
    """The Hessian is diagonal, with the entries 1 + count + x²."""
    count = pyro.sample("count", dist.Poisson(2.0))
    x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    pyro.factor("well", -(count * x.square() / 2 + x**4 / 12).sum())


def make_points():
    points = torch.cat([torch.arange(4.0)[:, None], torch.randn(4, 3)], 1)
    return points, 1 + points[:, :1] + points[:, 1:].square()


@pytest.mark.parametrize(("traced", "tolerance"), [(True, 1e-12), (False, 1e-2)])
def test_each_point_is_multiplied_by_its_own_direction(traced, tolerance):
    target, (points, curvatures) = prepare_target(quartic, traced=traced)[0], make_points()
    for directions in (torch.randn(4, 3), torch.randn(3)):
        found = products.multiply_hessian(target, points, directions)
        torch.testing.assert_close(found, curvatures * directions, atol=tolerance, rtol=0)


@pytest.mark.parametrize("elements", [1, 1000])
def test_the_errors_of_differences_cancel_in_the_mean(elements, monkeypatch):
    monkeypatch.setattr(products, "ELEMENTS_PER_BATCH", elements)
    target, points = prepare_target(quartic)[0], torch.ones(2, 4)
    found = products.hessian_products(target, points, torch.eye(3))
    torch.testing.assert_close(found, 3 * torch.eye(3), atol=1e-7, rtol=0)
