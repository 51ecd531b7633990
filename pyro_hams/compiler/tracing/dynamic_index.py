"""Support for ``table[k]``, where the scalar index ``k`` depends on the inputs.

Torch reads such an index as a Python integer and returns a view, so the trace would need a guard on
``k`` and hold for one row only. Tracing gathers a copy of the row instead, which is valid for every
``k``. A copy differs from a view only after a write, and this module detects those cases.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor


class CopiedRows:
    """The rows that were copied where torch would have returned views.

    ``differs_from_view`` becomes true when a copy is written to, or is read after a write to its
    table. The function must then be recorded again without such copies.
    """

    def __init__(self) -> None:
        self.differs_from_view = False
        # These map a table's storage to those of its copied rows, and each copy's to its table's.
        self._copies: WeakKeyDictionary = WeakKeyDictionary()
        self._tables: WeakKeyDictionary = WeakKeyDictionary()
        self._outdated: WeakSet = WeakSet()  # The tables of these copies have changed since.

    def add(self, table: Tensor, row: Tensor) -> None:
        """Register a copied row. A row of a copied row belongs to the original table."""
        source, copy = table.untyped_storage(), row.untyped_storage()
        source = self._tables[copy] = self._tables.get(source, source)
        self._copies.setdefault(source, WeakSet()).add(copy)

    def record_access(self, read: Sequence[Tensor], written: Sequence[Tensor] = ()) -> None:
        """Check the tensors that one operation reads and writes."""
        if not self._tables:
            return
        self.differs_from_view |= any(storage in self._outdated for storage in _list_storages(read))
        for storage in _list_storages(written):
            self.differs_from_view |= storage in self._tables
            self._outdated |= self._copies.pop(storage, ())


def _list_storages(tensors: Sequence[Tensor]) -> list[torch.UntypedStorage]:
    return [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided]
