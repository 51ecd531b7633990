"""Find discrete starting values of positive density, where a draw from the prior has none.

A term of the energy that is not finite is a *violation*. A random local search moves the discrete
entries to reduce the number of violations. Each entry is then pulled back toward its first value,
as far as is possible without adding any.
"""

from functools import partial

import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.updates import Proposal, init_proposal_scale, metropolis_sweep, propose
from pyro_hams.target.gibbs_blocks import GibbsBlocks

_MOST_UPDATES = 4000  # This many updates of a block take a second or two.
_PATIENCE = 1000  # The search stops after this many updates without progress.
_NUM_SEARCHES = 8  # This many searches run in parallel.
# Each proposal scale is multiplied by a Pareto factor whose logarithm has this mean. The tail is so
# heavy that a few jumps reach any count of practical size.
_STRETCH = 2.0


def repair_discrete_start(gibbs_blocks: GibbsBlocks, position: Tensor) -> Tensor:
    """Return the position with discrete values that violate as few terms as the search can find.

    The result may still have zero density, if no valid values exist or they are hard to find.
    """
    return _pull_back(gibbs_blocks, _minimize_violations(gibbs_blocks, position), position)


def _minimize_violations(gibbs_blocks: GibbsBlocks, position: Tensor) -> Tensor:
    """Move the entries whose terms are not finite, and keep the moves that leave fewer such terms.

    Half of the searches also keep the moves that leave as many, since it may take several moves to
    remove one violation.
    """
    rows = position.expand(_NUM_SEARCHES, -1)
    violations = _count_violations(gibbs_blocks, rows)
    proposal_scale = init_proposal_scale(gibbs_blocks, gibbs_blocks.layout.discrete_part(rows))
    thresholds = position.new_tensor([[-0.5], [0.5]] * (_NUM_SEARCHES // 2))
    accept_threshold = thresholds.expand_as(proposal_scale)
    fewest, last_progress = torch.inf, 0
    for turn in range(_MOST_UPDATES):
        if (count := float(violations.sum(-1).min())) < fewest:
            fewest, last_progress = count, turn
        if not fewest or turn - last_progress > _PATIENCE:
            break
        values, group = gibbs_blocks.layout.discrete_part(rows), turn % gibbs_blocks.num_groups
        stretched = proposal_scale * (1 - torch.rand_like(proposal_scale)) ** -_STRETCH
        normal = torch.randn_like(values.expand(2, -1, -1))
        trial, _, transfers = propose(gibbs_blocks, values, stretched, normal)
        if gibbs_blocks.term_to_entry is not None:
            term_to_entry = gibbs_blocks.term_to_entry[group]
            is_violating = torch.zeros_like(values).index_add(1, term_to_entry, violations) > 0
            trial = torch.where(is_violating, trial, values)
        rows, violations = _update_block(
            gibbs_blocks, rows, violations, Proposal(trial, accept_threshold, transfers), group
        )
    return rows[violations.sum(-1).argmin()]


def _pull_back(gibbs_blocks: GibbsBlocks, position: Tensor, origin: Tensor) -> Tensor:
    """Halve each entry's distance from ``origin`` for as long as that adds no violation.

    A jump of the search may have gone far into a tail.
    """
    rows, first = position[None], gibbs_blocks.layout.discrete_part(origin)
    violations = _count_violations(gibbs_blocks, rows)
    has_moved = gibbs_blocks.layout.discrete_part(position) != first
    moved_groups = gibbs_blocks.groups[has_moved].unique().long().tolist()
    for _ in range(_MOST_UPDATES // max(len(moved_groups), 1)):
        before = rows
        for group in moved_groups:
            trial = first + ((gibbs_blocks.layout.discrete_part(rows) - first) / 2).trunc()
            proposal = Proposal(trial, torch.full_like(trial, 0.5))
            rows, violations = _update_block(gibbs_blocks, rows, violations, proposal, group)
        if not ((rows - before).abs() > 0).any():
            break
    return rows[0]


def _count_violations(gibbs_blocks: GibbsBlocks, rows: Tensor) -> Tensor:
    """Return 1 for each term that is not finite and 0 for the others, merged like the terms."""
    assert gibbs_blocks.terms is not None
    return gibbs_blocks.merge_terms((~gibbs_blocks.terms(rows)[0].isfinite()).to(rows.dtype))


def _update_block(
    gibbs_blocks: GibbsBlocks, rows: Tensor, violations: Tensor, proposal: Proposal, group: int
) -> tuple[Tensor, Tensor]:
    """Update one block, with the number of violations in place of the energy."""
    groups = [rows.new_full((len(rows),), group)]
    return metropolis_sweep(
        gibbs_blocks, partial(_count_violations, gibbs_blocks), rows, violations, proposal, groups
    )[:2]
