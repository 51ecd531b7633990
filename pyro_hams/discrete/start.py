"""Find discrete values of positive density, where a draw from the prior has none."""

import torch
from torch import Tensor

from pyro_hams.discrete.scan import Scan
from pyro_hams.discrete.updates import Proposal, first_jumps, proposed, updated

_MOST_UPDATES = 4000  # Of a group. A second or two.
_PATIENCE = 1000  # Updates that mend nothing
_TRIES = 8  # Side by side
_STRETCH = 2.0  # The mean logarithm of a jump over its usual length. A few reach any count of use.


def repaired(scan: Scan, position: Tensor) -> Tensor:
    """Move the entries whose terms are not finite, and keep the moves that leave fewer such terms.

    Half of the tries also keep those that leave as many, since one fault may take several moves.
    The result need not have a positive density, if there is none or it is hard to find.
    """

    def faults_at(positions: Tensor) -> Tensor:
        assert scan.terms is not None
        return scan.merged((~scan.terms(positions)[0].isfinite()).to(position.dtype))

    rows = position.expand(_TRIES, -1)
    faults, jumps = faults_at(rows), first_jumps(scan, scan.layout.discrete_part(rows))
    allowance = position.new_tensor([[-0.5], [0.5]] * (_TRIES // 2)).expand_as(jumps)
    fewest, since = torch.inf, 0
    for turn in range(_MOST_UPDATES):
        if (count := float(faults.sum(-1).min())) < fewest:
            fewest, since = count, turn
        if not fewest or turn - since > _PATIENCE:
            break
        values, group = scan.layout.discrete_part(rows), turn % scan.num_groups
        stretched = jumps * (1 - torch.rand_like(jumps)) ** -_STRETCH
        trial = proposed(scan, values, stretched, torch.randn_like(values.expand(2, -1, -1))).values
        if scan.owners is not None:
            is_at_fault = torch.zeros_like(values).index_add(1, scan.owners[group], faults) > 0
            trial = torch.where(is_at_fault, trial, values)
        groups = [rows.new_full((_TRIES,), group)]
        rows, faults, *_ = updated(
            scan, faults_at, rows, faults, Proposal(trial, allowance), groups
        )
    return rows[faults.sum(-1).argmin()]
