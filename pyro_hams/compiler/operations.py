"""What the schema of one of torch's operations says about it."""

from functools import cache
from typing import Any, NamedTuple

import torch

# These use only the shape and dtype of their argument.
_BLIND = "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full"
_BLIND += " new_empty_strided is_same_size"


class Operation(NamedTuple):
    name: str
    is_view: bool
    is_blind: bool
    is_random: bool
    written: tuple[tuple[int, str], ...]  # The place and name of each argument that it changes


@cache
def about_operation(op: Any) -> Operation:
    name, arguments = op.overloadpacket.__name__, op._schema.arguments
    written = [
        (i, a.name) for i, a in enumerate(arguments) if a.alias_info and a.alias_info.is_write
    ]
    is_blind = name in _BLIND.split()
    reshapes = torch.Tag.inplace_view in op.tags
    return Operation(
        name=(name if name.endswith("__") else name.removesuffix("_"))
        if op.namespace == "aten"
        else str(op),
        is_view=op.is_view or reshapes or name in ("_unsafe_view", "unsafe_split", "set_"),
        is_blind=is_blind,
        is_random=torch.Tag.nondeterministic_seeded in op.tags,
        written=() if reshapes else tuple(written),
    )
