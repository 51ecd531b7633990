"""A step of the continuous coordinates, and then updates of the discrete ones."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.updates import in_turn, metropolis_sweep, propose, tuned_jumps
from pyro_hams.mcmc.dynamics.step import (
    Chains,
    Controls,
    LinearMap,
    Noise,
    Potential,
    Trajectory,
    select,
)
from pyro_hams.mcmc.metrics.linear_maps import IndicatorScaledMetric
from pyro_hams.model.layout import Layout
from pyro_hams.target.gibbs_blocks import GibbsBlocks

NOISES = 3
"""Rows of normal noise. The continuous columns serve any scheme, and the discrete ones these."""


class Mixed(Potential, Protocol):
    """A potential whose coordinates may be whitened. The discrete ones are always the model's."""

    @property
    def gibbs_blocks(self) -> GibbsBlocks: ...
    @property
    def base(self) -> Potential: ...
    def own_coordinates(self, positions: Tensor) -> tuple[Tensor, Tensor | float]:
        """The model's own positions, and what its energy has beyond this potential's."""

    def from_model(self, positions: Tensor) -> Tensor: ...


class MixedState(NamedTuple):
    chains: Chains
    trajectory: Trajectory | None
    proposal_scale: Tensor  # The scale of each chain's proposals for each discrete entry


class OnContinuous(NamedTuple):
    """A map of the continuous coordinates, as one that leaves the discrete ones where they are."""

    linear: LinearMap
    layout: Layout
    position: Tensor  # The map may follow its discrete values.

    def forward(self, rows: Tensor) -> Tensor:
        rows = self._with_gains(self.linear.forward(rows))
        return self.layout.with_continuous(rows.new_zeros(self.layout.dim), rows)

    def transpose(self, rows: Tensor) -> Tensor:
        rows = self._with_gains(self.layout.continuous_part(rows))
        return self.linear.transpose(rows) if rows.shape[-1] else rows

    def _with_gains(self, rows: Tensor) -> Tensor:
        if not isinstance(self.linear, IndicatorScaledMetric):
            return rows
        return rows * self.linear.gains_at(self.layout.discrete_part(self.position))


def mixed_step(
    continuous_step: Callable[..., tuple[Any, Tensor, Tensor]] | None,
    potential: Mixed,
    linear: LinearMap,
    controls: Controls,
    state: MixedState,
    noise: Noise,
) -> tuple[MixedState, Tensor, Tensor]:
    """Has the interface of ``continuous_step``. Without one, the continuous coordinates are held.

    In a trajectory the updates act on the point in flight, and share its fate. They are
    reversible and come between any two steps, so the sum of dG still decides on the whole.
    """
    (chains, trajectory, proposal_scale), layout = state, potential.gibbs_blocks.layout
    start = chains if trajectory is None else trajectory.point
    own_noise = noise._replace(normal=layout.continuous_part(noise.normal))
    given = potential, OnContinuous(linear, layout, start.position), controls
    if continuous_step is None:
        energy_error = torch.zeros_like(chains.potential)
        accepted = torch.ones_like(energy_error, dtype=torch.bool)
    elif trajectory is None:
        chains, energy_error, accepted = continuous_step(*given, chains, own_noise)
    else:
        ends = trajectory.steps_left <= 1
        (chains, trajectory), energy_error, accepted = continuous_step(
            *given, (chains, trajectory), own_noise
        )

    moving = chains if trajectory is None else trajectory.point
    normal = layout.discrete_part(noise.normal)
    moved, proposal_scale = _discrete_step(
        potential, linear, controls, moving, proposal_scale, normal
    )
    if trajectory is None:
        return MixedState(moved, None, proposal_scale), energy_error, accepted
    after = MixedState(
        select(ends, moved, chains), trajectory._replace(point=moved), proposal_scale
    )
    return after, energy_error, accepted


def _discrete_step(
    potential: Mixed,
    linear: LinearMap,
    controls: Controls,
    chains: Chains,
    proposal_scale: Tensor,
    normal: Tensor,
) -> tuple[Chains, Tensor]:
    """The updates hold the model's own continuous coordinates, which whitened ones then follow."""
    gibbs_blocks = potential.gibbs_blocks
    position, excess = potential.own_coordinates(chains.position)
    energy = chains.potential + excess

    def terms_at(at: Tensor) -> Tensor:
        return (
            gibbs_blocks.merged(gibbs_blocks.terms(at)[0])
            if gibbs_blocks.terms
            else potential.base.energy(at)[:, None]
        )

    terms = terms_at(position) if gibbs_blocks.terms else energy[:, None]
    proposal = propose(
        gibbs_blocks, gibbs_blocks.layout.discrete_part(position), proposal_scale, normal
    )
    # Where in the order to begin, and from the digits that this leaves, one more uniform number
    uniform = torch.special.ndtr(normal[2, :, 0].to(energy.dtype))
    groups, spare = in_turn(gibbs_blocks, uniform), (uniform * 2 * gibbs_blocks.num_groups).frac()
    outcome = metropolis_sweep(gibbs_blocks, terms_at, position, terms, proposal, groups)

    position = potential.from_model(outcome.position)
    after, gradient = potential(position)
    # The updates are reversible for the terms, so one more accept step makes them so for the
    # energy. It passes unless the two differ, as where the Python model is not its graph.
    rise = after + potential.own_coordinates(position)[1] - energy
    gap = rise - (outcome.terms - terms).sum(-1)
    passes = gap.isfinite() & (spare < (-gap).exp())
    whitened_grad = OnContinuous(linear, gibbs_blocks.layout, position).transpose(gradient)
    moved = Chains(position, chains.momentum, after, gradient, whitened_grad, chains.uniform)
    assert controls.jump_rate is not None
    return select(passes, moved, chains), tuned_jumps(
        gibbs_blocks, proposal_scale, outcome, controls.jump_rate
    )
