"""``table[k]`` for an index that depends on the inputs, as a copy that stands in for a view.

Torch reads such an index as a Python integer, which would tie the trace to one row. A gathered copy
serves for every row, but only until a write shows that it does not share the table's memory.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor


class CopiedRows:
    def __init__(self) -> None:
        self.is_exposed = False  # Whether a view would have given another result
        self._copies: WeakKeyDictionary = WeakKeyDictionary()  # Of each table's storage
        self._tables: WeakKeyDictionary = WeakKeyDictionary()  # Of each copy's storage
        self._outdated: WeakSet = WeakSet()

    def add(self, table: Tensor, row: Tensor) -> None:
        source, copy = table.untyped_storage(), row.untyped_storage()
        source = self._tables[copy] = self._tables.get(source, source)
        self._copies.setdefault(source, WeakSet()).add(copy)

    def note(self, read: Sequence[Tensor], written: Sequence[Tensor] = ()) -> None:
        if not self._tables:
            return
        self.is_exposed |= any(storage in self._outdated for storage in _storages(read))
        for storage in _storages(written):
            self.is_exposed |= storage in self._tables
            self._outdated |= self._copies.pop(storage, ())


def _storages(tensors: Sequence[Tensor]) -> list[torch.UntypedStorage]:
    return [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided]
