"""Find discrete values of positive density, where a draw from the prior has none."""

from functools import partial

import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.updates import Proposal, first_jumps, proposed, updated
from pyro_hams.target.gibbs_blocks import Scan

_MOST_UPDATES = 4000  # Of a group. A second or two.
_PATIENCE = 1000  # Updates that mend nothing
_TRIES = 8  # Side by side
_STRETCH = 2.0  # The mean logarithm of a jump over its usual length. A few reach any count of use.


def repaired(scan: Scan, position: Tensor) -> Tensor:
    """The result need not have a positive density, if there is none or it is hard to find."""
    return _drawn_back(scan, _with_fewest_faults(scan, position), position)


def _with_fewest_faults(scan: Scan, position: Tensor) -> Tensor:
    """Move the entries whose terms are not finite, and keep the moves that leave fewer such terms.

    Half of the tries also keep those that leave as many, since one fault may take several moves.
    """
    rows = position.expand(_TRIES, -1)
    faults, jumps = _faults(scan, rows), first_jumps(scan, scan.layout.discrete_part(rows))
    allowance = position.new_tensor([[-0.5], [0.5]] * (_TRIES // 2)).expand_as(jumps)
    fewest, since = torch.inf, 0
    for turn in range(_MOST_UPDATES):
        if (count := float(faults.sum(-1).min())) < fewest:
            fewest, since = count, turn
        if not fewest or turn - since > _PATIENCE:
            break
        values, group = scan.layout.discrete_part(rows), turn % scan.num_groups
        stretched = jumps * (1 - torch.rand_like(jumps)) ** -_STRETCH
        normal = torch.randn_like(values.expand(2, -1, -1))
        trial, _, transfers = proposed(scan, values, stretched, normal)
        if scan.owners is not None:
            is_at_fault = torch.zeros_like(values).index_add(1, scan.owners[group], faults) > 0
            trial = torch.where(is_at_fault, trial, values)
        rows, faults = _tried(scan, rows, faults, Proposal(trial, allowance, transfers), group)
    return rows[faults.sum(-1).argmin()]


def _drawn_back(scan: Scan, position: Tensor, origin: Tensor) -> Tensor:
    """A jump may have gone far into a tail, so halve each entry's way for as long as that holds."""
    rows, first = position[None], scan.layout.discrete_part(origin)
    faults = _faults(scan, rows)
    moved = scan.groups[scan.layout.discrete_part(position) != first].unique().long().tolist()
    for _ in range(_MOST_UPDATES // max(len(moved), 1)):
        before = rows
        for group in moved:
            trial = first + ((scan.layout.discrete_part(rows) - first) / 2).trunc()
            proposal = Proposal(trial, torch.full_like(trial, 0.5))
            rows, faults = _tried(scan, rows, faults, proposal, group)
        if not ((rows - before).abs() > 0).any():
            break
    return rows[0]


def _faults(scan: Scan, rows: Tensor) -> Tensor:
    assert scan.terms is not None
    return scan.merged((~scan.terms(rows)[0].isfinite()).to(rows.dtype))


def _tried(
    scan: Scan, rows: Tensor, faults: Tensor, proposal: Proposal, group: int
) -> tuple[Tensor, Tensor]:
    groups = [rows.new_full((len(rows),), group)]
    return updated(scan, partial(_faults, scan), rows, faults, proposal, groups)[:2]
