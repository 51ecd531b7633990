"""Find discrete values of positive density, where a draw from the prior has none."""

import torch
from torch import Tensor

from pyro_hams.discrete.scan import Scan
from pyro_hams.discrete.updates import first_jumps, proposed, updated

_SWEEPS = 60
_MOST_UPDATES = 2000  # Of a group. About a second.
_WIDENING = 1.3  # Of the longest jump, each sweep. The last ones reach any count of use.
_TRIES = 8  # Jumps of as many lengths are tried at once.


def repaired(scan: Scan, position: Tensor) -> Tensor:
    """Move the entries whose terms are not finite, and keep any move that adds no such term.

    The result need not have a positive density, if there is none or it is hard to find.
    """

    def faults_at(positions: Tensor) -> Tensor:
        assert scan.terms is not None
        return scan.merged((~scan.terms(positions)[0].isfinite()).to(position.dtype))

    rows = position.expand(_TRIES, -1)
    faults = faults_at(rows)
    for turn in range(min(_SWEEPS * scan.num_groups, _MOST_UPDATES)):
        if not faults.any(-1).all():
            break
        sweep, group = divmod(turn, scan.num_groups)
        values = scan.layout.discrete_part(rows)
        jumps = first_jumps(scan, values) * (_WIDENING**sweep) ** torch.rand_like(values)
        trial = proposed(scan, values, jumps, torch.randn_like(values.expand(2, -1, -1)))
        is_at_fault = torch.ones_like(values, dtype=torch.bool)
        if scan.owners is not None:
            is_at_fault = torch.zeros_like(values).index_add(1, scan.owners[group], faults) > 0
        trial = trial._replace(
            values=torch.where(is_at_fault, trial.values, values),
            allowance=torch.full_like(values, 0.5),  # Less than one more fault
        )
        rows, faults, *_ = updated(
            scan, faults_at, rows, faults, trial, [rows.new_full((len(rows),), group)]
        )
    return rows[faults.sum(-1).argmin()]
