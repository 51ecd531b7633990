import pytest
import torch

from pyro_hams.adaptation.barriers import are_joined
from pyro_hams.mcmc.metrics.linear_maps import Diagonal


class Ridge:
    """An energy with a steep valley along a parabola, and a hump of this height on its floor."""

    def __init__(self, hump):
        self.hump = hump

    def energy(self, positions):
        a, b = positions.T
        return 50 * (b - a**2) ** 2 + self.hump * (-8 * (a - 0.3) ** 2).exp()

    def __call__(self, positions):
        positions = positions.detach().requires_grad_()
        energy = self.energy(positions)
        return energy.detach(), torch.autograd.grad(energy.sum(), positions)[0]


@pytest.mark.parametrize(("hump", "joined"), [(0.0, True), (0.3, True), (5.0, False)])
def test_a_bend_in_a_ridge_is_no_barrier_and_a_dip_is_one(hump, joined):
    ends, ones = torch.tensor([[-1.0, 1.0], [1.0, 1.0]]), torch.ones(2)
    assert are_joined(Ridge(hump), *ends, Diagonal(ones), ones) == joined
