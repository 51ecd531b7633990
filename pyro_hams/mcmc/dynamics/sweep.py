"""A blocked sweep: one step on the hyperparameters θ, and then several on the latent field z.

A joint step factors the field's precision matrix and differentiates that factorization. A sweep
factors it once, and never differentiates it:

- With θ held the factor does not change, so a step on z costs one gradient and two solves.
- A step is exact with any force, if the same function gives it at both ends and the accept step has
  the true energy. Given z, θ is close to its marginal posterior. So the step on θ takes its force
  from a regression on warm-up's gradients, and evaluates the model only at its end.
- Any correlation between θ and z would slow the two blocks down. So the step on θ moves z as well,
  along its regression on θ. That is a step in sheared coordinates, with a Jacobian of one.

Each block has its own momentum and step size. docs/mathematics.md shows that the sweep is exact.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.schemes import Form
from pyro_hams.mcmc.dynamics.step import (
    Chains,
    Controls,
    LinearMap,
    Noise,
    accept_or_reject,
    compute_energy_error,
    look_up_coefficients,
    propose,
    select_rows,
    transition,
)
from pyro_hams.mcmc.metrics.linear_maps import Dense
from pyro_hams.mcmc.noise import advance_counters, make_noise
from pyro_hams.target.conditional import FieldPotential, condition_on_hyperparameters
from pyro_hams.target.target import Target


class FittedForce(NamedTuple):
    """A fit to the energy's derivative along the ``directions`` of θ, as a ``Potential``.

    It is a sum of piecewise linear functions of one coordinate each, so it can follow a skewed
    posterior. Beyond the outermost knots it is constant. A force that kept growing would throw a
    chain so far back from a heavy tail that no step into or out of that tail were accepted. As a
    potential it gives zero energy, and leaves the true change in energy to be added.
    """

    knots: Tensor  # (knots, coordinates)
    slopes: Tensor  # The gradient is ``intercept + compute_ramps(knots, θ) @ slopes``.
    intercept: Tensor
    root: Tensor  # The inverse mass matrix is ``root @ root.T``.
    # Row i is the change in the whole position for a unit change in hyperparameter i.
    directions: Tensor

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        gradient = self.intercept + compute_ramps(self.knots, positions) @ self.slopes
        return self.energy(positions), gradient

    def energy(self, positions: Tensor) -> Tensor:
        return positions.new_zeros(len(positions))


def compute_ramps(knots: Tensor, positions: Tensor) -> Tensor:
    """Return how far each coordinate has come through each interval between its knots."""
    return torch.minimum(
        (positions[..., None, :] - knots[:-1]).relu(), knots[1:] - knots[:-1]
    ).flatten(-2)


class FieldMap(NamedTuple):
    """A metric of all the coordinates, whose displacements are cut down to the field."""

    metric: LinearMap
    is_field: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return torch.where(self.is_field, self.metric.forward(rows), 0)

    def transpose(self, rows: Tensor) -> Tensor:
        return self.metric.transpose(torch.where(self.is_field, rows, 0))


class SweepControls(NamedTuple):
    """The tensors that a sweep reads. Each pair has the field's entry and then θ's."""

    blocks: tuple[Controls, Controls]
    noise_offsets: tuple[Tensor, Tensor]
    force: FittedForce


class SweepState(NamedTuple):
    """The state that ``sweep`` carries. The momentum in ``chains`` is the field's."""

    chains: Chains
    # These are the chains' ``ModelCoordinates``, which are cheap while the factor is at hand.
    in_model: tuple[Tensor, ...]
    hyperparameter_momentum: Tensor
    factor: tuple[Tensor, ...]


def init_sweep_state(target: Target, chains: Chains, momentum: Tensor | None) -> SweepState:
    """Factorize at the chains' hyperparameters. Without a ``momentum``, they start at rest."""
    if momentum is None:
        momentum = torch.zeros_like(chains.position[:, target.hyperparameters])
    factor = condition_on_hyperparameters(target, chains.position).factor
    # A sweep writes the model's coordinates without reading them, so only their shapes matter.
    return SweepState(chains, (chains.position, *[chains.potential] * 2), momentum, factor)


def sweep(
    form: Form,
    field_steps: int,
    target: Target,
    metric: LinearMap,
    controls: SweepControls,
    state: SweepState,
    noise: Noise,
) -> tuple[SweepState, Tensor, Tensor]:
    """Take one sweep. Return the new state, and the energy errors and decisions of its steps.

    Those are shaped ``(chains, 1 + field_steps)``. Only the ``key`` of the noise is used.
    """

    def make_own_noise(number: int, like: Tensor, offsets: Tensor) -> Noise:
        assert noise.key is not None
        counters = advance_counters(noise.key, number)
        return make_noise(counters, form.noises, like, state.chains.potential.dtype, offsets)

    own = make_own_noise(0, state.hyperparameter_momentum, controls.noise_offsets[1])
    state, *first = step_hyperparameters(
        form, target, controls.force, controls.blocks[1], state, own
    )
    potential, outcomes = FieldPotential(target, state.factor), [first]
    field_metric = FieldMap(metric, target.is_largest_field)
    chains = state.chains._replace(whitened_grad=field_metric.transpose(state.chains.gradient))
    for number in range(1, 1 + field_steps):
        own = make_own_noise(number, chains.position, controls.noise_offsets[0])
        chains, *outcome = transition(
            form, potential, field_metric, controls.blocks[0], chains, own
        )
        outcomes.append(outcome)
    energy_errors, decisions = (torch.stack(each, -1) for each in zip(*outcomes, strict=True))
    state = state._replace(chains=chains, in_model=potential.to_model(chains.position))
    return state, energy_errors, decisions


def step_hyperparameters(
    form: Form,
    target: Target,
    force: FittedForce,
    controls: Controls,
    state: SweepState,
    noise: Noise,
) -> tuple[SweepState, Tensor, Tensor]:
    """Take one Metropolis step on θ. The field's whitened gradient is left stale."""
    chains, indices = state.chains, target.hyperparameters
    values, zeros = chains.position[:, indices], torch.zeros_like(chains.potential)
    pull, metric = force(values)[1], Dense(force.root)
    # This step draws a fresh uniform for its decision. The field's drifts at a steady rate, so it
    # could come round to the same large value at every sweep.
    start = Chains(
        values, state.hyperparameter_momentum, zeros, pull, metric.transpose(pull), zeros
    )
    coefficients = look_up_coefficients(start, controls, noise.jitter)
    end, work = propose(form, force, metric, start, coefficients, noise.normal)

    position = chains.position + (end.position - values) @ force.directions
    position = position.index_copy(1, indices, end.position)
    potential = condition_on_hyperparameters(target, position)
    energy, gradient = potential(position)
    if form.gradients_at == "ends":
        # No step on the field could leave a point where its gradient is not finite.
        work = work + 0 * gradient.sum(-1)
    energy_error = compute_energy_error(energy - chains.potential, work)
    after, energy_error, accepted = accept_or_reject(
        controls, start, end, energy_error, noise.jitter, noise.uniform
    )

    choose = partial(select_rows, accepted)
    chains = chains._replace(
        position=choose(position, chains.position),
        potential=choose(energy, chains.potential),
        gradient=choose(gradient, chains.gradient),
    )
    factor = tuple(map(choose, potential.factor, state.factor))
    return SweepState(chains, state.in_model, after.momentum, factor), energy_error, accepted
