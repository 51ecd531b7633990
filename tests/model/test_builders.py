"""A tensor that a model builds from a list of latents has torch's values, and their gradients."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target

from pyro_hams.model.numerics.mode import StableNumericsMode
from pyro_hams.target.backend import Backend

pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor")
POINT = torch.tensor([[0.3, -0.8]], dtype=torch.float64)


def scored(term):
    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0).mask(False)) for name in "ab")
        pyro.factor("term", -term(a, b).square().sum())

    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: torch.tensor([[a, 1], (2.5, b)]),
        lambda a, b: torch.tensor(data=[a[None], b[None]], dtype=torch.float32),
        lambda a, b: torch.tensor([a.float(), b.float()]),
        lambda a, b: torch.full((2,), 3 * b, dtype=torch.int64),
        lambda a, b: torch.tensor([a, b > 0, np.float32(2)]),
        lambda a, b: torch.as_tensor([a, b]),
        lambda a, b: a.float().new_tensor([[a], [b]]),
        lambda a, b: torch.full((2, 3), a.float()),
        lambda a, b: torch.full_like(torch.ones(2).float(), fill_value=b),
        lambda a, b: a.new_full((0, 2), b),
    ],
)
def test_the_values_are_torchs(build):
    with StableNumericsMode():
        found = build(*POINT[0])
    torch.testing.assert_close(found, build(*POINT[0]), rtol=0, atol=0)


def test_a_matrix_of_latents_compiles_with_its_gradient():
    target, _ = prepare_target(scored(lambda a, b: torch.tensor([[a, 1], [a * b, b]])), traced=True)
    assert target.backend.name == "compiled"
    a, b = POINT[0]
    for path in ("compiled", "python"):
        target.fall_back(Backend(path))
        expected = torch.stack([2 * a * (1 + b**2), 2 * b * (1 + a**2)])
        torch.testing.assert_close(target(POINT)[1][0], expected)


def test_a_filling_compiles():
    target, _ = prepare_target(
        scored(lambda a, b: torch.full((3,), a.detach()) + a + b), traced=True
    )
    assert target.backend.name == "compiled"


def through_numpy(a, b):
    return torch.from_numpy(np.sin(torch.tensor([a, b]).numpy())) + a + b


def as_a_leaf(a, b):
    leaf = torch.tensor([a, b]).requires_grad_()
    leaf.sin().sum().backward()
    return leaf.grad + a + b


@pytest.mark.parametrize("term", [through_numpy, as_a_leaf])
def test_a_model_may_count_on_having_left_autograd(term):
    target, _ = prepare_target(scored(term), traced=True)
    assert "Python reads a real number" in target.backend.reason
    torch.testing.assert_close(target(POINT)[0][0], term(*POINT[0]).square().sum())
