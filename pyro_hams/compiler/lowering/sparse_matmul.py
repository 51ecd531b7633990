"""A sparse matrix of data. Its product gathers rows and adds them up, by fixed indices."""

from dataclasses import dataclass
from hashlib import blake2b

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.values import PLAIN, Value, of_constant, pointwise, update

_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)


def is_sparse_matrix(tensor: Tensor) -> bool:
    is_matrix = tensor.layout in _LAYOUTS and tensor.dim() == tensor.sparse_dim() == 2
    return is_matrix and tensor.dtype in PLAIN


@dataclass(frozen=True)
class SparseMatrix:
    """Its entries that are set, each as a column."""

    rows: Value
    columns: Value
    entries: Value
    shape: tuple[int, int]

    @staticmethod
    def of(tensor: Tensor, graph: Graph) -> "SparseMatrix":
        """Equal arrays become one constant, as for a Python loop that uses the matrix each turn."""

        def constant(array: Tensor) -> Value:
            key = array.dtype, blake2b(array.cpu().contiguous().numpy().data).digest()
            node = graph.remembered(key, lambda: graph.constant(array.clone()))
            return of_constant(node, (len(array),)).unsqueeze(-1)

        listed = tensor.detach().to_sparse_coo().coalesce()
        rows, columns = map(constant, listed.indices())
        return SparseMatrix(rows, columns, constant(listed.values()), (len(tensor), tensor.size(1)))

    @property
    def mT(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.entries, self.shape[::-1])

    def times(self, dense: Value) -> Value:
        """Torch does not check a sparse tensor's indices, and native code must not trust them."""
        for indices, size in zip((self.rows, self.columns), self.shape, strict=True):
            if ((indices.tensor() < 0) | (indices.tensor() >= size)).any():
                raise IndexError("a sparse matrix has an index outside its shape")
        shape = len(self.entries.tensor()), dense.shape[1]
        result = dense.full(0, (self.shape[0], dense.shape[1]))
        if 0 in shape:
            return result
        first = Value(dense.node, shape, (0, dense.strides[1]), dense.offset)
        terms = pointwise("gather", first, self.columns * dense.strides[0]) * self.entries
        place = Value(result.node, shape, (0, 1))
        return update(result, place, terms, (self.rows * shape[1]).expand(shape), adds=True)
