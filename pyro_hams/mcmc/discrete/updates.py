"""Metropolis updates of discrete entries, as pure functions on ``(chains, entries)`` tensors.

An entry is one discrete coordinate. Each proposes a symmetric jump of whole length, drawn from a
discretized Cauchy distribution whose scale warm-up tunes. The entries of a Gibbs block, or *group*,
share no term of the energy, so one evaluation of the terms decides on all their proposals.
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
"""This maps positions to the terms of their energies, after ``GibbsBlocks.merge_terms``."""

# These are limits on the size of a standard Cauchy variable. Below the first, one time in eight, an
# entry stays where it is: an indicator that is free to flip would otherwise alternate for ever. The
# second keeps absurd values from the model.
_STAY_BELOW, _LARGEST_RATIO = 0.2, 64.0
_TARGET_ACCEPTANCE = 0.35
# At this least scale, one jump in six is longer than one, so a gap in the support can be crossed.
_MIN_SCALE = 0.3
# A scale may exceed the entry's absolute value by this much. That bounds the tuning where a density
# is flat.
_MAX_SCALE = 1000.0
# Categorical labels have no order, so no run of rejections may confine them to their neighbours.
_MIN_CYCLIC_SCALE = 4.0


class Proposal(NamedTuple):
    """A proposed value for each entry, with the noise that decides on it."""

    values: Tensor
    accept_threshold: Tensor  # A proposal is accepted if the energy rises by less than this.
    # The proposals of multinomials depend on the updates before theirs. They are made from this
    # noise during the sweep, and replace those in ``values``.
    transfers: Transfers | None = None


class SweepResult(NamedTuple):
    """The position and its terms after a sweep, and the outcome for each entry.

    ``is_tried`` marks the entries whose proposals count toward the tuning of their scales.
    """

    position: Tensor
    terms: Tensor
    is_tried: Tensor
    is_accepted: Tensor


def propose(
    gibbs_blocks: GibbsBlocks, values: Tensor, proposal_scale: Tensor, normal: Tensor
) -> Proposal:
    """Propose a symmetric jump for each entry, from two rows of standard normal noise.

    The ratio of two normals is Cauchy, and gives the jump. It is independent of half their squared
    norm, which is exponential, and so serves as Metropolis's -log(uniform). An entry with a fixed
    number of values wraps round, and so never leaves its range.
    """
    ratio = (normal[0] / normal[1]).nan_to_num()
    reach = ratio.abs().clamp(max=_LARGEST_RATIO) - _STAY_BELOW
    beyond_one, is_cyclic = (proposal_scale * reach).floor(), gibbs_blocks.periods > 0
    beyond_one = torch.where(is_cyclic, _wrap(beyond_one, gibbs_blocks.periods - 1), beyond_one)
    moved = values + torch.where(reach > 0, ratio.sign() * (1 + beyond_one), 0)
    return Proposal(
        torch.where(is_cyclic, _wrap(moved, gibbs_blocks.periods), moved),
        (normal[0].square() + normal[1].square()) / 2,
        draw_transfers(gibbs_blocks.layout, ratio, proposal_scale)
        if has_transfers(gibbs_blocks.layout)
        else None,
    )


def order_groups(gibbs_blocks: GibbsBlocks, uniform: Tensor) -> list[Tensor]:
    """Return the groups that one step updates, in order, from a number in [0, 1) for each chain.

    They run up or down from a random one. Every order is then as likely as its reverse, which makes
    the whole sequence reversible.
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
) -> SweepResult:
    """Decide on the proposals of each group in turn, with one pass over the terms for each.

    The entries of a group share no term, so each is accepted or rejected on its own.
    """
    layout, transfers = gibbs_blocks.layout, proposal.transfers
    first = values = layout.discrete_part(position)
    is_tried = is_accepted = torch.zeros_like(values, dtype=torch.bool)
    for group in groups:
        is_member = gibbs_blocks.groups == group[:, None]
        trial = torch.where(is_member, proposal.values, values)
        accept_threshold = proposal.accept_threshold
        if transfers:
            trial, log_ratio = propose_transfers(layout, transfers, values, trial, is_member)
            accept_threshold = accept_threshold + log_ratio
        trial_terms = terms_at(layout.replace_discrete(position, trial))
        if gibbs_blocks.term_to_entry is None:
            accept_threshold = torch.where(is_member, accept_threshold, 0).sum(-1, keepdim=True)
            takes_term = passes = _passes(trial_terms - terms, accept_threshold)
        else:
            group_index = group.nan_to_num().clamp(0, gibbs_blocks.num_groups - 1).long()
            term_to_entry = gibbs_blocks.term_to_entry[group_index]
            rise = trial_terms.new_zeros(values.shape).scatter_add(
                1, term_to_entry, trial_terms - terms
            )
            passes = _passes(rise, accept_threshold)
            takes_term = (passes | ~is_member).gather(1, term_to_entry)
        if transfers:
            is_accepted = is_accepted | (passes & is_member)
            passes = include_partners(layout, passes & is_member)
        values, terms = (
            torch.where(passes, trial, values),
            torch.where(takes_term, trial_terms, terms),
        )
        is_tried = is_tried | is_member
    is_new = proposal.values != first
    if transfers:
        is_new = mark_tuned_entries(layout, transfers, is_new)
    else:  # Without transfers, an entry changes only in its own turn.
        is_accepted = values != first
    return SweepResult(
        layout.replace_discrete(position, values), terms, is_tried & is_new, is_accepted
    )


def init_proposal_scale(gibbs_blocks: GibbsBlocks, values: Tensor) -> Tensor:
    """Guess each entry's proposal scale.

    The guess is a quarter of a fixed range, or else the square root of the count, as for a Poisson.
    """
    guess = torch.where(gibbs_blocks.periods > 0, gibbs_blocks.periods / 4, values.abs().sqrt())
    return _clamp_scale(gibbs_blocks, guess, values)


def adapt_proposal_scale(
    gibbs_blocks: GibbsBlocks, proposal_scale: Tensor, outcome: SweepResult, rate: Tensor
) -> Tensor:
    """Lengthen the scales whose proposals were accepted, and shorten those that were rejected.

    This is a stochastic approximation of the log scale toward the target acceptance rate. At a
    ``rate`` of zero, every scale stays exactly as it is.
    """
    rate = rate.to(proposal_scale.dtype)
    longer, shorter = ((rate * (hit - _TARGET_ACCEPTANCE)).exp() for hit in (1, 0))
    changed = proposal_scale * torch.where(outcome.is_accepted, longer, shorter)
    changed = _clamp_scale(
        gibbs_blocks, changed, gibbs_blocks.layout.discrete_part(outcome.position)
    )
    return torch.where(outcome.is_tried & (rate > 0), changed, proposal_scale)


def _clamp_scale(gibbs_blocks: GibbsBlocks, proposal_scale: Tensor, values: Tensor) -> Tensor:
    is_cyclic = gibbs_blocks.periods > 0
    longest = torch.where(is_cyclic, gibbs_blocks.periods, _MAX_SCALE + values.abs())
    shortest = torch.where(is_cyclic, _MIN_CYCLIC_SCALE, _MIN_SCALE).to(proposal_scale.dtype)
    return proposal_scale.minimum(longest).maximum(shortest)


def _passes(rise: Tensor, accept_threshold: Tensor) -> Tensor:
    """Return whether each rise is accepted. One that is NaN or minus infinity never is."""
    return (rise < accept_threshold) & (rise > -torch.inf)


def _wrap(values: Tensor, periods: Tensor) -> Tensor:
    """Reduce whole numbers modulo their periods. The added half protects against rounding."""
    periods = periods.clamp(min=1)
    return values - periods * ((values + 0.5) / periods).floor()
