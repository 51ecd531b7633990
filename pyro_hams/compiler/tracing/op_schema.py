"""What the schema of one of torch's operations says about it."""

from functools import cache
from typing import Any, NamedTuple

import torch

# These use only the shape and dtype of their argument.
_BLIND = "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full"
_BLIND += " new_empty_strided is_same_size"

# These return values and their positions along the argument ``dim``.
_ORDERING = "sort topk kthvalue median nanmedian mode cummax cummin"
# Whether these raise an error, and the shapes of their results, depend on shapes alone.
_TOTAL = f"{_ORDERING} logcumsumexp searchsorted bucketize isin count_nonzero convolution"
_TOTAL += " _fft_r2c _fft_c2r _fft_c2c linalg_matrix_exp"
# An operation that is tagged as random draws nothing if one of these arguments is zero or false.
_SWITCHES = ("dropout_p", "dropout", "train", "training")


class Operation(NamedTuple):
    name: str
    is_view: bool
    is_blind: bool
    may_be_random: bool
    is_ordering: bool
    is_total: bool  # No value of a real argument makes it fail.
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
        may_be_random=torch.Tag.nondeterministic_seeded in op.tags,
        is_ordering=name in _ORDERING.split(),
        is_total=name in _TOTAL.split() or torch.Tag.pointwise in op.tags,
        written=() if reshapes else tuple(written),
    )


def arguments_of(op: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """A call's arguments by name, with the defaults filled in."""
    defaults = {argument.name: argument.default_value for argument in op._schema.arguments}
    return defaults | dict(zip(defaults, args, strict=False)) | kwargs


def draws_random_numbers(op: Any, args: Any, kwargs: Any) -> bool:
    if not about_operation(op).may_be_random:
        return False
    given = arguments_of(op, args, kwargs)
    return not any(given.get(name) == 0 for name in _SWITCHES)
