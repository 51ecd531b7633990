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
from pyro_hams.target.gibbs_blocks import Scan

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
    allowance: Tensor  # The rise in energy up to which each is accepted
    # For multinomials, whose new values depend on the turns before theirs, and replace ``values``
    transfers: Transfers | None = None


class Updated(NamedTuple):
    position: Tensor
    terms: Tensor
    is_tried: Tensor
    is_accepted: Tensor


def proposed(scan: Scan, values: Tensor, jumps: Tensor, normal: Tensor) -> Proposal:
    """A symmetric jump for each entry, from two rows of standard normal noise.

    The ratio of two normals is Cauchy, and is independent of half their squared norm, which is
    exponential. An entry with a fixed number of values wraps round, and so never leaves them.
    """
    ratio = (normal[0] / normal[1]).nan_to_num()
    reach = ratio.abs().clamp(max=_FARTHEST) - _RESTING
    beyond_one, is_cyclic = (jumps * reach).floor(), scan.periods > 0
    beyond_one = torch.where(is_cyclic, _wrapped(beyond_one, scan.periods - 1), beyond_one)
    moved = values + torch.where(reach > 0, ratio.sign() * (1 + beyond_one), 0)
    return Proposal(
        torch.where(is_cyclic, _wrapped(moved, scan.periods), moved),
        (normal[0].square() + normal[1].square()) / 2,
        draw_transfers(scan.layout, ratio, jumps) if has_transfers(scan.layout) else None,
    )


def in_turn(scan: Scan, uniform: Tensor) -> list[Tensor]:
    """The groups of one step, from a number in [0, 1) for each chain.

    They run up or down from a random one. Every order is then as likely as its reverse, which
    makes the whole sequence reversible.
    """
    count = scan.num_groups
    choice = (uniform * 2 * count).floor().clamp(max=2 * count - 1)
    direction = torch.where(choice < count, 1.0, -1.0)
    turns = [choice + direction * turn for turn in range(scan.groups_per_step)]
    return [turn - count * (turn / count).floor() for turn in turns]


def updated(
    scan: Scan,
    terms_at: Terms,
    position: Tensor,
    terms: Tensor,
    proposal: Proposal,
    groups: list[Tensor],
) -> Updated:
    """Decide on the proposals of each group in turn, with one pass over the terms for each.

    The entries of a group share no term, so each is accepted or rejected on its own.
    """
    layout, transfers = scan.layout, proposal.transfers
    first = values = layout.discrete_part(position)
    is_tried = is_accepted = torch.zeros_like(values, dtype=torch.bool)
    for group in groups:
        is_member = scan.groups == group[:, None]
        trial, allowance = torch.where(is_member, proposal.values, values), proposal.allowance
        if transfers:
            trial, log_ratio = propose_transfers(layout, transfers, values, trial, is_member)
            allowance = allowance + log_ratio
        found = terms_at(layout.with_discrete(position, trial))
        if scan.owners is None:
            allowance = torch.where(is_member, allowance, 0).sum(-1, keepdim=True)
            takes_term = passes = _passes(found - terms, allowance)
        else:
            owners = scan.owners[group.nan_to_num().clamp(0, scan.num_groups - 1).long()]
            rise = found.new_zeros(values.shape).scatter_add(1, owners, found - terms)
            passes = _passes(rise, allowance)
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


def first_jumps(scan: Scan, values: Tensor) -> Tensor:
    """A count's own square root, as for a Poisson, and a quarter of any fixed range."""
    guess = torch.where(scan.periods > 0, scan.periods / 4, values.abs().sqrt())
    return _within_limits(scan, guess, values)


def tuned_jumps(scan: Scan, jumps: Tensor, outcome: Updated, rate: Tensor) -> Tensor:
    """Lengthen those that were accepted and shorten the others. At a ``rate`` of zero, keep all."""
    rate = rate.to(jumps.dtype)
    longer, shorter = ((rate * (hit - _TARGET_ACCEPTANCE)).exp() for hit in (1, 0))
    changed = jumps * torch.where(outcome.is_accepted, longer, shorter)
    changed = _within_limits(scan, changed, scan.layout.discrete_part(outcome.position))
    return torch.where(outcome.is_tried & (rate > 0), changed, jumps)


def _within_limits(scan: Scan, jumps: Tensor, values: Tensor) -> Tensor:
    is_cyclic = scan.periods > 0
    longest = torch.where(is_cyclic, scan.periods, _LONGEST_JUMP + values.abs())
    shortest = torch.where(is_cyclic, _SHORTEST_CYCLIC_JUMP, _SHORTEST_JUMP).to(jumps.dtype)
    return jumps.minimum(longest).maximum(shortest)


def _passes(rise: Tensor, allowance: Tensor) -> Tensor:
    return (rise < allowance) & (rise > -torch.inf)


def _wrapped(values: Tensor, periods: Tensor) -> Tensor:
    periods = periods.clamp(min=1)
    return values - periods * ((values + 0.5) / periods).floor()
