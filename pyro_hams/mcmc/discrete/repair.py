"""Find discrete values of positive density, where a draw from the prior has none."""

from functools import partial

import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.updates import Proposal, first_jumps, metropolis_sweep, propose
from pyro_hams.target.gibbs_blocks import GibbsBlocks

_MOST_UPDATES = 4000  # Of a group. A second or two.
_PATIENCE = 1000  # Updates that mend nothing
_TRIES = 8  # Side by side
_STRETCH = 2.0  # The mean logarithm of a jump over its usual length. A few reach any count of use.


def repaired(gibbs_blocks: GibbsBlocks, position: Tensor) -> Tensor:
    """The result need not have a positive density, if there is none or it is hard to find."""
    return _drawn_back(gibbs_blocks, _with_fewest_faults(gibbs_blocks, position), position)


def _with_fewest_faults(gibbs_blocks: GibbsBlocks, position: Tensor) -> Tensor:
    """Move the entries whose terms are not finite, and keep the moves that leave fewer such terms.

    Half of the tries also keep those that leave as many, since one fault may take several moves.
    """
    rows = position.expand(_TRIES, -1)
    faults, proposal_scale = (
        _faults(gibbs_blocks, rows),
        first_jumps(gibbs_blocks, gibbs_blocks.layout.discrete_part(rows)),
    )
    accept_threshold = position.new_tensor([[-0.5], [0.5]] * (_TRIES // 2)).expand_as(
        proposal_scale
    )
    fewest, since = torch.inf, 0
    for turn in range(_MOST_UPDATES):
        if (count := float(faults.sum(-1).min())) < fewest:
            fewest, since = count, turn
        if not fewest or turn - since > _PATIENCE:
            break
        values, group = gibbs_blocks.layout.discrete_part(rows), turn % gibbs_blocks.num_groups
        stretched = proposal_scale * (1 - torch.rand_like(proposal_scale)) ** -_STRETCH
        normal = torch.randn_like(values.expand(2, -1, -1))
        trial, _, transfers = propose(gibbs_blocks, values, stretched, normal)
        if gibbs_blocks.term_to_entry is not None:
            is_at_fault = (
                torch.zeros_like(values).index_add(1, gibbs_blocks.term_to_entry[group], faults) > 0
            )
            trial = torch.where(is_at_fault, trial, values)
        rows, faults = _tried(
            gibbs_blocks, rows, faults, Proposal(trial, accept_threshold, transfers), group
        )
    return rows[faults.sum(-1).argmin()]


def _drawn_back(gibbs_blocks: GibbsBlocks, position: Tensor, origin: Tensor) -> Tensor:
    """A jump may have gone far into a tail, so halve each entry's way for as long as that holds."""
    rows, first = position[None], gibbs_blocks.layout.discrete_part(origin)
    faults = _faults(gibbs_blocks, rows)
    moved = (
        gibbs_blocks.groups[gibbs_blocks.layout.discrete_part(position) != first]
        .unique()
        .long()
        .tolist()
    )
    for _ in range(_MOST_UPDATES // max(len(moved), 1)):
        before = rows
        for group in moved:
            trial = first + ((gibbs_blocks.layout.discrete_part(rows) - first) / 2).trunc()
            proposal = Proposal(trial, torch.full_like(trial, 0.5))
            rows, faults = _tried(gibbs_blocks, rows, faults, proposal, group)
        if not ((rows - before).abs() > 0).any():
            break
    return rows[0]


def _faults(gibbs_blocks: GibbsBlocks, rows: Tensor) -> Tensor:
    assert gibbs_blocks.terms is not None
    return gibbs_blocks.merged((~gibbs_blocks.terms(rows)[0].isfinite()).to(rows.dtype))


def _tried(
    gibbs_blocks: GibbsBlocks, rows: Tensor, faults: Tensor, proposal: Proposal, group: int
) -> tuple[Tensor, Tensor]:
    groups = [rows.new_full((len(rows),), group)]
    return metropolis_sweep(
        gibbs_blocks, partial(_faults, gibbs_blocks), rows, faults, proposal, groups
    )[:2]
