"""Products with a constant sparse matrix, lowered to a gather and a scatter-add."""

from dataclasses import dataclass
from hashlib import blake2b

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.values import COMPUTE_DTYPES, Value, pointwise, update, view_constant

_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)


def is_sparse_matrix(tensor: Tensor) -> bool:
    """Return whether ``SparseMatrix`` supports this tensor's layout, shape and dtype."""
    is_matrix = tensor.layout in _LAYOUTS and tensor.dim() == tensor.sparse_dim() == 2
    return is_matrix and tensor.dtype in COMPUTE_DTYPES


@dataclass(frozen=True)
class SparseMatrix:
    """A constant matrix in coordinate (COO) form. Each array has the shape ``(entries, 1)``."""

    rows: Value
    columns: Value
    entries: Value
    shape: tuple[int, int]

    @staticmethod
    def from_tensor(tensor: Tensor, graph: Graph) -> "SparseMatrix":
        """Copy a sparse tensor into the graph.

        Equal arrays become one constant, so a Python loop that uses the matrix stores it only once.
        """

        def make_constant(array: Tensor) -> Value:
            key = array.dtype, blake2b(array.cpu().contiguous().numpy().data).digest()
            node = graph.memoize(key, lambda: graph.constant(array.clone()))
            return view_constant(node, (len(array),)).unsqueeze(-1)

        coo = tensor.detach().to_sparse_coo().coalesce()
        rows, columns = map(make_constant, coo.indices())
        return SparseMatrix(
            rows, columns, make_constant(coo.values()), (len(tensor), tensor.size(1))
        )

    @property
    def mT(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.entries, self.shape[::-1])

    def matmul(self, dense: Value) -> Value:
        """Return ``self @ dense``.

        The indices are checked here, because torch does not check them and native code trusts them.
        """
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
