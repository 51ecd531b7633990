"""Whether the discrete sites that are left to be summed out can be, at a bearable cost."""

import re
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.density import evaluating
from pyro_hams.model.discovery import Found
from pyro_hams.model.sites import means_zero_density

# A sum is too large if one of its tensors has this many entries, which takes a gradient some
# hundredths of a second, and this many times the entries of any in a run at concrete values.
_MOST_ENTRIES, _MOST_GROWTH = 2**22, 256


class _TooLarge(Exception):
    pass


class _SizeLimit(TorchFunctionMode):
    """Stops a run as its tensors grow, since thirty switches in one sum would fill the memory."""

    def __init__(self, most_entries: int) -> None:
        super().__init__()
        self._most_entries = most_entries

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, Tensor) and each.numel() > self._most_entries:
                raise _TooLarge
        return result


def can_enumerate(found: Found) -> bool:
    """Whether the model runs with its sums, and they are small enough.

    It has just run at concrete values, so whatever it raises now is the enumeration's doing.
    """
    if not found.density.discrete:
        return True
    limit = _SizeLimit(max(_MOST_ENTRIES, _MOST_GROWTH * found.largest_tensor))
    try:
        with evaluating(gradient=False), limit:
            found.density(found.position)
    except Exception as error:
        raise_if_interruption(error)
        return means_zero_density(error)
    return True


def families(names: Iterable[str]) -> list[frozenset[str]]:
    """Sites whose names differ only in their digits, as those of a Python loop, share one fate."""
    found: dict[str, set[str]] = {}
    for name in sorted(names):
        found.setdefault(re.sub(r"\d+", "", name), set()).add(name)
    return [frozenset(family) for family in found.values()]
