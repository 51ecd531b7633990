"""Metropolis updates of discrete entries, as pure functions on ``(chains, entries)`` tensors.

Nothing here branches on a value or leaves the device.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.transfers import (
    Transfers,
    draw_transfers,
    has_transfers,
    include_partners,
    mark_tuned_entries,
    propose_transfers,
)
from pyro_hams.target.gibbs_blocks import GibbsBlocks

Terms = Callable[[Tensor], Tensor]
"""From positions to the terms of their energies, as ``Scan.merged`` leaves them."""

# Of a Cauchy variable. Below the first, one time in eight, an entry rests: a switch that is free
# to flip would otherwise alternate for ever. The second keeps absurd values from the model.
_RESTING, _FARTHEST = 0.2, 64.0
_TARGET_ACCEPTANCE = 0.35
_SHORTEST_JUMP = 0.3  # One jump in six is then longer than one, so that a gap can be crossed.
_LONGEST_JUMP = 1000.0  # Beyond the entry's own size. It bounds the tuning where a density is flat.
# Labels have no order, so no run of rejections may confine them to their neighbours.
_SHORTEST_CYCLIC_JUMP = 4.0


class Proposal(NamedTuple):
    values: Tensor
    accept_threshold: Tensor  # The rise in energy up to which each is accepted
    # For multinomials, whose new values depend on the turns before theirs, and replace ``values``
    transfers: Transfers | None = None


class Updated(NamedTuple):
    position: Tensor
    terms: Tensor
    is_tried: Tensor
    is_accepted: Tensor


def propose(
    gibbs_blocks: GibbsBlocks, values: Tensor, proposal_scale: Tensor, normal: Tensor
) -> Proposal:
    """A symmetric jump for each entry, from two rows of standard normal noise.

    The ratio of two normals is Cauchy, and is independent of half their squared norm, which is
    exponential. An entry with a fixed number of values wraps round, and so never leaves them.
    """
    ratio = (normal[0] / normal[1]).nan_to_num()
    reach = ratio.abs().clamp(max=_FARTHEST) - _RESTING
    beyond_one, is_cyclic = (proposal_scale * reach).floor(), gibbs_blocks.periods > 0
    beyond_one = torch.where(is_cyclic, _wrapped(beyond_one, gibbs_blocks.periods - 1), beyond_one)
    moved = values + torch.where(reach > 0, ratio.sign() * (1 + beyond_one), 0)
    return Proposal(
        torch.where(is_cyclic, _wrapped(moved, gibbs_blocks.periods), moved),
        (normal[0].square() + normal[1].square()) / 2,
        draw_transfers(gibbs_blocks.layout, ratio, proposal_scale)
        if has_transfers(gibbs_blocks.layout)
        else None,
    )


def in_turn(gibbs_blocks: GibbsBlocks, uniform: Tensor) -> list[Tensor]:
    """The groups of one step, from a number in [0, 1) for each chain.

    They run up or down from a random one. Every order is then as likely as its reverse, which
    makes the whole sequence reversible.
    """
    count = gibbs_blocks.num_groups
    choice = (uniform * 2 * count).floor().clamp(max=2 * count - 1)
    direction = torch.where(choice < count, 1.0, -1.0)
    turns = [choice + direction * turn for turn in range(gibbs_blocks.groups_per_step)]
    return [turn - count * (turn / count).floor() for turn in turns]


def metropolis_sweep(
    gibbs_blocks: GibbsBlocks,
    terms_at: Terms,
    position: Tensor,
    terms: Tensor,
    proposal: Proposal,
    groups: list[Tensor],
) -> Updated:
    """Decide on the proposals of each group in turn, with one pass over the terms for each.

    The entries of a group share no term, so each is accepted or rejected on its own.
    """
    layout, transfers = gibbs_blocks.layout, proposal.transfers
    first = values = layout.discrete_part(position)
    is_tried = is_accepted = torch.zeros_like(values, dtype=torch.bool)
    for group in groups:
        is_member = gibbs_blocks.groups == group[:, None]
        trial, accept_threshold = (
            torch.where(is_member, proposal.values, values),
            proposal.accept_threshold,
        )
        if transfers:
            trial, log_ratio = propose_transfers(layout, transfers, values, trial, is_member)
            accept_threshold = accept_threshold + log_ratio
        found = terms_at(layout.with_discrete(position, trial))
        if gibbs_blocks.term_to_entry is None:
            accept_threshold = torch.where(is_member, accept_threshold, 0).sum(-1, keepdim=True)
            takes_term = passes = _passes(found - terms, accept_threshold)
        else:
            owners = gibbs_blocks.term_to_entry[
                group.nan_to_num().clamp(0, gibbs_blocks.num_groups - 1).long()
            ]
            rise = found.new_zeros(values.shape).scatter_add(1, owners, found - terms)
            passes = _passes(rise, accept_threshold)
            takes_term = (passes | ~is_member).gather(1, owners)
        if transfers:
            is_accepted = is_accepted | (passes & is_member)
            passes = include_partners(layout, passes & is_member)
        values, terms = torch.where(passes, trial, values), torch.where(takes_term, found, terms)
        is_tried = is_tried | is_member
    is_new = proposal.values != first
    if transfers:
        is_new = mark_tuned_entries(layout, transfers, is_new)
    else:  # Without partners, an entry changes only in its own turn.
        is_accepted = values != first
    return Updated(layout.with_discrete(position, values), terms, is_tried & is_new, is_accepted)


def first_jumps(gibbs_blocks: GibbsBlocks, values: Tensor) -> Tensor:
    """A count's own square root, as for a Poisson, and a quarter of any fixed range."""
    guess = torch.where(gibbs_blocks.periods > 0, gibbs_blocks.periods / 4, values.abs().sqrt())
    return _within_limits(gibbs_blocks, guess, values)


def tuned_jumps(
    gibbs_blocks: GibbsBlocks, proposal_scale: Tensor, outcome: Updated, rate: Tensor
) -> Tensor:
    """Lengthen those that were accepted and shorten the others. At a ``rate`` of zero, keep all."""
    rate = rate.to(proposal_scale.dtype)
    longer, shorter = ((rate * (hit - _TARGET_ACCEPTANCE)).exp() for hit in (1, 0))
    changed = proposal_scale * torch.where(outcome.is_accepted, longer, shorter)
    changed = _within_limits(
        gibbs_blocks, changed, gibbs_blocks.layout.discrete_part(outcome.position)
    )
    return torch.where(outcome.is_tried & (rate > 0), changed, proposal_scale)


def _within_limits(gibbs_blocks: GibbsBlocks, proposal_scale: Tensor, values: Tensor) -> Tensor:
    is_cyclic = gibbs_blocks.periods > 0
    longest = torch.where(is_cyclic, gibbs_blocks.periods, _LONGEST_JUMP + values.abs())
    shortest = torch.where(is_cyclic, _SHORTEST_CYCLIC_JUMP, _SHORTEST_JUMP).to(
        proposal_scale.dtype
    )
    return proposal_scale.minimum(longest).maximum(shortest)


def _passes(rise: Tensor, accept_threshold: Tensor) -> Tensor:
    return (rise < accept_threshold) & (rise > -torch.inf)


def _wrapped(values: Tensor, periods: Tensor) -> Tensor:
    periods = periods.clamp(min=1)
    return values - periods * ((values + 0.5) / periods).floor()
