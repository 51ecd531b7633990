"""The step for a target with both continuous and discrete coordinates.

It moves the continuous coordinates with the discrete ones held fixed, and then updates the discrete
ones with the continuous ones and the momentum held fixed. docs/mathematics.md shows that this is
exact, also within a trajectory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.updates import (
    adapt_proposal_scale,
    metropolis_sweep,
    order_groups,
    propose,
)
from pyro_hams.mcmc.dynamics.step import (
    Chains,
    Controls,
    LinearMap,
    Noise,
    Trajectory,
    select,
)
from pyro_hams.mcmc.metrics.linear_maps import IndicatorScaledMetric
from pyro_hams.model.layout import Layout
from pyro_hams.target.target import Target

NOISES = 3
"""A mixed step takes this many rows of normal noise.

That is enough for any scheme in the continuous columns. In the discrete columns, two rows make the
proposals and the third orders the blocks.
"""


class MixedState(NamedTuple):
    """The state that ``mixed_step`` carries from one step to the next."""

    chains: Chains
    trajectory: Trajectory | None
    proposal_scale: Tensor  # (chains, discrete entries)


class ContinuousPartMap(NamedTuple):
    """A metric of the continuous coordinates, extended to whole positions.

    ``forward`` gives the discrete coordinates a displacement of zero, and ``transpose`` drops them.
    """

    metric: LinearMap
    layout: Layout
    position: Tensor  # An ``IndicatorScaledMetric`` reads its discrete values.

    def forward(self, rows: Tensor) -> Tensor:
        rows = self._apply_scale_ratios(self.metric.forward(rows))
        return self.layout.replace_continuous(rows.new_zeros(self.layout.dim), rows)

    def transpose(self, rows: Tensor) -> Tensor:
        rows = self._apply_scale_ratios(self.layout.continuous_part(rows))
        return self.metric.transpose(rows) if rows.shape[-1] else rows

    def _apply_scale_ratios(self, rows: Tensor) -> Tensor:
        if not isinstance(self.metric, IndicatorScaledMetric):
            return rows
        return rows * self.metric.select_scale_ratios(self.layout.discrete_part(self.position))


def mixed_step(
    continuous_step: Callable[..., tuple[Any, Tensor, Tensor]] | None,
    potential: Target,
    metric: LinearMap,
    controls: Controls,
    state: MixedState,
    noise: Noise,
) -> tuple[MixedState, Tensor, Tensor]:
    """Take a continuous step, and then update the discrete entries.

    The arguments and results are like those of ``continuous_step``. If that is None, the continuous
    coordinates stay fixed.

    Within a trajectory, the updates act on its current point, and are accepted or rejected with it.
    They are reversible and come between every two steps, so the sum of the steps' energy errors
    still decides on the whole.
    """
    (chains, trajectory, proposal_scale), layout = state, potential.gibbs_blocks.layout
    start = chains if trajectory is None else trajectory.point
    continuous_noise = noise._replace(normal=layout.continuous_part(noise.normal))
    arguments = potential, ContinuousPartMap(metric, layout, start.position), controls
    if continuous_step is None:
        energy_error = torch.zeros_like(chains.potential)
        accepted = torch.ones_like(energy_error, dtype=torch.bool)
    elif trajectory is None:
        chains, energy_error, accepted = continuous_step(*arguments, chains, continuous_noise)
    else:
        ends = trajectory.steps_left <= 1
        (chains, trajectory), energy_error, accepted = continuous_step(
            *arguments, (chains, trajectory), continuous_noise
        )

    current = chains if trajectory is None else trajectory.point
    normal = layout.discrete_part(noise.normal)
    moved, proposal_scale = _discrete_step(
        potential, metric, controls, current, proposal_scale, normal
    )
    if trajectory is None:
        return MixedState(moved, None, proposal_scale), energy_error, accepted
    after = MixedState(
        select(ends, moved, chains), trajectory._replace(point=moved), proposal_scale
    )
    return after, energy_error, accepted


def _discrete_step(
    potential: Target,
    metric: LinearMap,
    controls: Controls,
    chains: Chains,
    proposal_scale: Tensor,
    normal: Tensor,
) -> tuple[Chains, Tensor]:
    """Update the discrete entries. Return the new chains and the adapted proposal scales.

    The updates hold the continuous coordinates fixed in the model's own parameterization. A
    reparameterization may depend on the discrete values, so it is applied again afterward.
    """
    gibbs_blocks = potential.gibbs_blocks
    position, log_det, _ = potential.to_model(chains.position)
    energy = chains.potential + log_det

    def terms_at(at: Tensor) -> Tensor:
        return (
            gibbs_blocks.merge_terms(gibbs_blocks.terms(at)[0])
            if gibbs_blocks.terms
            else potential.model.energy(at)[:, None]
        )

    terms = terms_at(position) if gibbs_blocks.terms else energy[:, None]
    proposal = propose(
        gibbs_blocks, gibbs_blocks.layout.discrete_part(position), proposal_scale, normal
    )
    # One uniform number chooses the order of the blocks. The digits that this choice leaves unused
    # make a second one, for the final accept step.
    uniform = torch.special.ndtr(normal[2, :, 0].to(energy.dtype))
    groups = order_groups(gibbs_blocks, uniform)
    spare = (uniform * 2 * gibbs_blocks.num_groups).frac()
    outcome = metropolis_sweep(gibbs_blocks, terms_at, position, terms, proposal, groups)

    position = potential.from_model(outcome.position)
    new_energy, gradient = potential(position)
    # The updates are reversible with respect to the sum of the terms. One more accept step makes
    # them so with respect to the energy. It passes unless the two differ, as they do where the
    # Python model departs from its graph.
    rise = new_energy + potential.to_model(position).log_det - energy
    gap = rise - (outcome.terms - terms).sum(-1)
    passes = gap.isfinite() & (spare < (-gap).exp())
    whitened_grad = ContinuousPartMap(metric, gibbs_blocks.layout, position).transpose(gradient)
    moved = Chains(position, chains.momentum, new_energy, gradient, whitened_grad, chains.uniform)
    assert controls.jump_tuning_rate is not None
    chains = select(passes, moved, chains)
    return chains, adapt_proposal_scale(
        gibbs_blocks, proposal_scale, outcome, controls.jump_tuning_rate
    )
