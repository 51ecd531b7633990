"""A step of the continuous coordinates, and then updates of the discrete ones."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.updates import in_turn, proposed, tuned_jumps, updated
from pyro_hams.mcmc.dynamics.step import (
    Chains,
    Controls,
    Flight,
    LinearMap,
    Noise,
    Potential,
    chosen,
)
from pyro_hams.mcmc.metrics.linear_maps import Switched
from pyro_hams.model.layout import Layout
from pyro_hams.target.gibbs_blocks import Scan

NOISES = 3
"""Rows of normal noise. The continuous columns serve any scheme, and the discrete ones these."""


class Mixed(Potential, Protocol):
    """A potential whose coordinates may be whitened. The discrete ones are always the model's."""

    @property
    def scan(self) -> Scan: ...
    @property
    def own(self) -> Potential: ...
    def own_coordinates(self, positions: Tensor) -> tuple[Tensor, Tensor | float]:
        """The model's own positions, and what its energy has beyond this potential's."""

    def from_model(self, positions: Tensor) -> Tensor: ...


class MixedState(NamedTuple):
    chains: Chains
    flight: Flight | None
    jumps: Tensor  # The scale of each chain's proposals for each discrete entry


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
        if not isinstance(self.linear, Switched):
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
    (chains, flight, jumps), layout = state, potential.scan.layout
    start = chains if flight is None else flight.point
    own_noise = noise._replace(normal=layout.continuous_part(noise.normal))
    given = potential, OnContinuous(linear, layout, start.position), controls
    if continuous_step is None:
        delta = torch.zeros_like(chains.potential)
        accepted = torch.ones_like(delta, dtype=torch.bool)
    elif flight is None:
        chains, delta, accepted = continuous_step(*given, chains, own_noise)
    else:
        ends = flight.steps_left <= 1
        (chains, flight), delta, accepted = continuous_step(*given, (chains, flight), own_noise)

    moving = chains if flight is None else flight.point
    normal = layout.discrete_part(noise.normal)
    moved, jumps = _discrete_step(potential, linear, controls, moving, jumps, normal)
    if flight is None:
        return MixedState(moved, None, jumps), delta, accepted
    after = MixedState(chosen(ends, moved, chains), flight._replace(point=moved), jumps)
    return after, delta, accepted


def _discrete_step(
    potential: Mixed,
    linear: LinearMap,
    controls: Controls,
    chains: Chains,
    jumps: Tensor,
    normal: Tensor,
) -> tuple[Chains, Tensor]:
    """The updates hold the model's own continuous coordinates, which whitened ones then follow."""
    scan = potential.scan
    position, excess = potential.own_coordinates(chains.position)
    energy = chains.potential + excess

    def terms_at(at: Tensor) -> Tensor:
        return scan.merged(scan.terms(at)[0]) if scan.terms else potential.own.energy(at)[:, None]

    terms = terms_at(position) if scan.terms else energy[:, None]
    proposal = proposed(scan, scan.layout.discrete_part(position), jumps, normal)
    # Where in the order to begin, and from the digits that this leaves, one more uniform number
    uniform = torch.special.ndtr(normal[2, :, 0].to(energy.dtype))
    groups, spare = in_turn(scan, uniform), (uniform * 2 * scan.num_groups).frac()
    outcome = updated(scan, terms_at, position, terms, proposal, groups)

    position = potential.from_model(outcome.position)
    after, gradient = potential(position)
    # The updates are reversible for the terms, so one more accept step makes them so for the
    # energy. It passes unless the two differ, as where the Python model is not its graph.
    rise = after + potential.own_coordinates(position)[1] - energy
    gap = rise - (outcome.terms - terms).sum(-1)
    passes = gap.isfinite() & (spare < (-gap).exp())
    force = OnContinuous(linear, scan.layout, position).transpose(gradient)
    moved = Chains(position, chains.momentum, after, gradient, force, chains.uniform)
    assert controls.jump_rate is not None
    return chosen(passes, moved, chains), tuned_jumps(scan, jumps, outcome, controls.jump_rate)
