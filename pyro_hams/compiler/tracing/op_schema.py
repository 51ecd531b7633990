"""Facts about an ATen operation, read from its schema, its tags and the lists below."""

from functools import cache
from typing import Any, NamedTuple

import torch

# These use only the shape and dtype of their argument.
_IGNORING_VALUES = "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full"
_IGNORING_VALUES += " new_empty_strided is_same_size"

# These return values and their positions along the argument ``dim``.
_ORDERING = "sort topk kthvalue median nanmedian mode cummax cummin"
# These are total functions: their arguments' values cause no error and affect no result's shape.
_TOTAL = f"{_ORDERING} logcumsumexp searchsorted bucketize isin count_nonzero convolution"
_TOTAL += " _fft_r2c _fft_c2r _fft_c2c linalg_matrix_exp"
# An operation that is tagged as random draws nothing if one of these arguments is zero or false.
_DROPOUT_ARGUMENTS = ("dropout_p", "dropout", "train", "training")


class OperationSchema(NamedTuple):
    """What tracing needs to know about an operation, whatever its arguments are."""

    name: str  # It is the key in ``RULES``, so an in-place ATen operation loses its underscore.
    is_view: bool
    ignores_values: bool  # The operation uses only the shape and dtype of its argument.
    may_be_random: bool
    is_ordering: bool  # The operation returns values and their positions, as a sort does.
    is_total: bool  # No value of a floating-point argument makes the operation fail.
    written: tuple[tuple[int, str], ...]  # It writes to the arguments of these positions and names.


@cache
def describe_operation(op: Any) -> OperationSchema:
    name, arguments = op.overloadpacket.__name__, op._schema.arguments
    written = [
        (i, a.name) for i, a in enumerate(arguments) if a.alias_info and a.alias_info.is_write
    ]
    ignores_values = name in _IGNORING_VALUES.split()
    reshapes = torch.Tag.inplace_view in op.tags
    return OperationSchema(
        name=(name if name.endswith("__") else name.removesuffix("_"))
        if op.namespace == "aten"
        else str(op),
        is_view=op.is_view or reshapes or name in ("_unsafe_view", "unsafe_split", "set_"),
        ignores_values=ignores_values,
        may_be_random=torch.Tag.nondeterministic_seeded in op.tags,
        is_ordering=name in _ORDERING.split(),
        is_total=name in _TOTAL.split() or torch.Tag.pointwise in op.tags,
        written=() if reshapes else tuple(written),
    )


def bind_arguments(op: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """Return a call's arguments by name, with the defaults filled in."""
    defaults = {argument.name: argument.default_value for argument in op._schema.arguments}
    return defaults | dict(zip(defaults, args, strict=False)) | kwargs


def draws_random_numbers(op: Any, args: Any, kwargs: Any) -> bool:
    """Return whether this call is random. A layer whose dropout is off is not."""
    if not describe_operation(op).may_be_random:
        return False
    given = bind_arguments(op, args, kwargs)
    return not any(given.get(name) == 0 for name in _DROPOUT_ARGUMENTS)
