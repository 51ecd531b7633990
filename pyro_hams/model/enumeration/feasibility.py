"""Decide whether a model's discrete sites can be enumerated at an acceptable cost."""

import re
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.density import evaluation_mode
from pyro_hams.model.discovery import Discovery
from pyro_hams.model.sites import means_zero_density

# Enumeration is too expensive if it makes a tensor that exceeds both limits. The first is a number
# of entries, at which a gradient takes some hundredths of a second. The second is a multiple of the
# largest tensor in a run at concrete values.
_MOST_ENTRIES, _MOST_GROWTH = 2**22, 256


class _TooLarge(Exception):
    pass


class _SizeLimit(TorchFunctionMode):
    """Aborts a run once a tensor is too large.

    The check cannot wait for the run to end: thirty binary indicators in one term would exhaust the
    memory.
    """

    def __init__(self, most_entries: int) -> None:
        super().__init__()
        self._most_entries = most_entries

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, Tensor) and each.numel() > self._most_entries:
                raise _TooLarge
        return result


def can_enumerate(found: Discovery) -> bool:
    """Whether the model runs under enumeration, and its tensors stay small enough.

    The model has just run at concrete values, so any error that it raises now is due to
    enumeration, unless that error only means zero density.
    """
    if not found.density.discrete:
        return True
    limit = _SizeLimit(max(_MOST_ENTRIES, _MOST_GROWTH * found.largest_tensor))
    try:
        with evaluation_mode(gradient=False), limit:
            found.density(found.position)
    except Exception as error:
        raise_if_interruption(error)
        return means_zero_density(error)
    return True


def group_by_name_pattern(names: Iterable[str]) -> list[frozenset[str]]:
    """Group the sites whose names differ only in their digits, as those of a Python loop do.

    The sites of a group are either all marginalized or all sampled.
    """
    found: dict[str, set[str]] = {}
    for name in sorted(names):
        found.setdefault(re.sub(r"\d+", "", name), set()).add(name)
    return [frozenset(family) for family in found.values()]
