"""Small targets, and the means to step on them without a Pyro model."""

import torch

from pyro_hams.mcmc.dynamics.step import Chains


class AutogradPotential:
    """A batched energy function as a potential that counts its gradients."""

    whole_graph = None  # Hessian products then come from finite differences.

    def __init__(self, energy):
        self.energy = energy
        self.gradient_calls = 0

    def __call__(self, positions):
        self.gradient_calls += 1
        gradient, energy = torch.func.grad(self._sum_energies, has_aux=True)(positions)
        return energy, gradient

    def _sum_energies(self, positions):
        energy = self.energy(positions)
        return energy.sum(), energy


def gaussian(precision):
    return AutogradPotential(lambda x: 0.5 * (x @ precision * x).sum(-1))


def chains_at(potential, preconditioner, position, momentum):
    energy, gradient = potential(position)
    uniform = 2 * torch.rand(len(position)) - 1
    return Chains(position, momentum, energy, gradient, preconditioner.transpose(gradient), uniform)
