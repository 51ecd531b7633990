"""Nodes that are no loop over entries: linear algebra, scans, sorting, and calls.

Matrices are ``(batch, rows, columns)``. Right-hand sides and their solutions are stored as rows.
A result that nothing reads is native code's scratch space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, prod
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Node, Shape, View
from pyro_hams.compiler.ir.values import Value, broadcast_shape
from pyro_hams.errors import raise_if_interruption

Result = tuple[Shape, torch.dtype]

# Up to these sizes a fused loop beats a call of BLAS.
_LARGEST_FUSED_PRODUCT = 2**11  # Multiplications
_LARGEST_FUSED_MATRIX = 2**16  # Entries, against a vector. A larger one leaves the L2 cache.
_NARROW = 7  # A side of a matrix against a vector. Shorter lines do not fill a vector register.
_THIN = 3  # A side of a product
_LARGEST_UNROLLED_SOLVE = 4
POWERS_OF_A_SERIES = 4
"""Those that a matrix's exponential keeps. About the root of the degree takes fewest products."""


def routine(op: str, args: Sequence[Value], results: Sequence[Result], detail: Any = None) -> Any:
    graph = args[0].node.graph
    node = graph.node(op, args, 0, torch.bool, detail)
    if not node.parts:
        source = [View(node, ())]
        node.parts = tuple(Node(graph, "part", source, prod(s), dtype) for s, dtype in results)
    return [Value(part, shape) for part, (shape, _) in zip(node.parts, results, strict=True)]


@dataclass(frozen=True, eq=False)
class _Fill:
    """Writes the results of ``function``, and last whether it worked."""

    function: Callable
    results: Sequence[Result]

    def __call__(self, given: Sequence[Tensor], flat: Sequence[Tensor]) -> None:
        try:
            outputs = self.function(*given)
            for place, (shape, _), found in zip(flat, self.results, outputs, strict=False):
                if found.shape != shape:
                    raise ValueError("the shape has changed")
                place.view(shape).copy_(found.detach())
            flat[-1].fill_(True)
        except Exception as error:
            raise_if_interruption(error)
            # The traced function will meet this error again, and decide.
            for place in flat:
                place.zero_()


def callback(function: Callable, args: Sequence[Value], results: Sequence[Result]) -> list[Value]:
    """Call Python with dense tensors. If it raises, or returns other shapes, a guard fails."""
    args, fill = [arg.stored() for arg in args], _Fill(function, results)
    *outputs, worked = routine("callback", args, [*results, ((), torch.bool)], fill)
    worked.node.graph.guards.append(worked)
    return outputs


def matmul(a: Value, b: Value) -> Value:
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    by_vector = min(rows, columns) == 1
    if by_vector:
        is_narrow = min(rows * columns, inner) <= _NARROW
        is_small = is_narrow or rows * columns * inner <= _LARGEST_FUSED_MATRIX
    else:
        is_small = (
            rows * columns * inner <= _LARGEST_FUSED_PRODUCT or min(rows, inner, columns) <= _THIN
        )
    if is_small or not a.size * b.size or not a.dtype.is_floating_point:
        return (a.unsqueeze(-1) * b.unsqueeze(-3)).reduce("sum", [-2])
    if rows == 1:
        return matmul(b.mT, a.mT).mT
    batch = broadcast_shape(a.shape[:-2], b.shape[:-2])
    a, b = _matrices(a, batch), _rows(b, batch) if by_vector else _matrices(b.mT, batch)
    (product,) = routine("product", [a, b], [((prod(batch), columns, rows), a.dtype)])
    return product.reshape((*batch, columns, rows)).mT


def solve_triangular(a: Value, b: Value, upper: bool, unit: bool = False) -> Value:
    """Solve ``a @ x = b``."""
    size, columns = b.shape[-2:]
    batch = broadcast_shape(a.shape[:-2], b.shape[:-2])
    if not a.size * b.size:
        return b.expand((*batch, size, columns))
    if size <= _LARGEST_UNROLLED_SOLVE:
        return _substituted(a, b.expand((*batch, size, columns)), upper, unit)
    a, b = _matrices(a, batch), _rows(b, batch)
    (solved,) = routine("solve_triangular", [a, b], [(b.shape, b.dtype)], (upper, unit))
    return solved.reshape((*batch, columns, size)).mT


def cholesky(a: Value) -> tuple[Value, Value]:
    """The lower factor, from the lower triangle, and LAPACK's code for failure."""
    batch, flat = a.shape[:-2], _rows(a.mT, a.shape[:-2])
    factor, info = routine("cholesky", [flat], [(flat.shape, a.dtype), (batch, torch.int32)])
    factor = factor.reshape(a.shape)
    # Some builds of LAPACK let a NaN through, where torch reports it.
    diagonal, size = factor.diagonal(), a.shape[-1]
    first = diagonal.ne(diagonal).where(diagonal.positions(-1), size).reduce("amin", [-1])
    info = (info.eq(0) & (first < size)).where((first + 1).to(torch.int32), info)
    return lower_part(factor), info


def cholesky_adjoint(factor: Value, cotangent: Value) -> Value:
    """The symmetric cotangent of a matrix, from that of its factor. Both are read below only.

    It solves ``tril(2 A L) = tril(G)`` for ``A``, in as many operations as an inverse from the
    factor takes. For a normal log density it is the closed form, ``(a aᵀ - Σ⁻¹) / 2``.
    """
    batch = broadcast_shape(factor.shape[:-2], cotangent.shape[:-2])
    args = [_rows(each.mT, batch) for each in (factor, cotangent * 0.5)]
    (result,) = routine("cholesky_adjoint", args, [(args[0].shape, factor.dtype)])
    return result.reshape((*batch, *factor.shape[-2:]))


def eigh(a: Value, has_vectors: bool) -> tuple[Value, Value]:
    """From the lower triangle. A guard fails if that is not finite, or if LAPACK gives up."""
    batch, size, a = a.shape[:-2], a.shape[-1], lower_part(a)
    is_finite = abs(a) < inf
    flat = _rows(is_finite.where(a, 0).mT, batch)  # LAPACK is not safe from a NaN.
    results = [(flat.shape, a.dtype), (a.shape[:-1], a.dtype), (batch, torch.int32)]
    scratch = [  # As much as syevd asks for
        ((*batch, 1 + 6 * size + 2 * size**2), a.dtype),
        ((*batch, 3 + 5 * size), torch.int32),
    ]
    vectors, values, info, *_ = routine("eigh", [flat], results + scratch, has_vectors)
    a.node.graph.guards.append(is_finite.all() & info.eq(0).all())
    return values, vectors.reshape(a.shape).mT


def matrix_exp(a: Value) -> Value:
    flat = _rows(a.mT, a.shape[:-2])
    scratch = (POWERS_OF_A_SERIES + 1, *flat.shape)
    return routine("matrix_exp", [flat], [(a.shape, a.dtype), (scratch, a.dtype)])[0]


def matrix_exp_adjoint(a: Value, cotangent: Value) -> Value:
    """A corner of the exponential of a matrix with twice the side."""
    size = a.shape[-1]

    def block(row: int, column: int) -> Callable[[Value], Value]:
        return lambda x: x.slice(-2, row, row + size).slice(-1, column, column + size)

    doubled = a.full(0, (*a.shape[:-2], 2 * size, 2 * size)).updated(block(0, size), cotangent)
    doubled = doubled.updated(block(0, 0), a.mT).updated(block(size, size), a.mT)
    return block(0, size)(matrix_exp(doubled))


def sorted_order(value: Value, descending: bool = False) -> Value:
    """The positions that sort the last dimension. Ties keep their order, and NaN is greatest."""
    size = value.shape[-1]
    if size == 1 or not value.size or value.number is not None:
        return value.positions(-1).expand(value.shape)
    rows = value.reshape((value.size // size, size)).stored()
    order, _ = routine("sort", [rows], [(value.shape, torch.int64)] * 2, descending)
    value.node.graph.bounds[order.node] = 0, size - 1
    return order


def lower_part(a: Value, diagonal: int = 0) -> Value:
    return (a.positions(-1) - a.positions(-2) <= diagonal).where(a, 0)


def lu_factor(a: Value) -> tuple[Value, Value, Value]:
    """LAPACK's factors of a square matrix, its pivots and its code for failure."""
    batch, flat = a.shape[:-2], _rows(a, a.shape[:-2])
    results = [(flat.shape, a.dtype), (a.shape[:-1], torch.int32), (batch, torch.int32)]
    factors, pivots, info = routine("lu_factor", [flat], results)
    return factors.reshape(a.shape).mT, pivots, info


def lu_solve(factors: Value, pivots: Value, b: Value, transposed: bool) -> Value:
    size, columns = b.shape[-2:]
    batch = broadcast_shape(factors.shape[:-2], b.shape[:-2])
    safe = pivots.maximum(1).minimum(size)
    b.node.graph.guards.append(safe.eq(pivots).all())
    args = [_rows(factors, batch), _rows(safe.unsqueeze(-1), batch), _rows(b, batch)]
    (solved,) = routine("lu_solve", args, [(args[2].shape, b.dtype)], transposed)
    return solved.reshape((*batch, columns, size)).mT


def scan(op: str, value: Value, dim: int) -> Value:
    """Running totals, for ``op`` "add", "mul", "maximum", "minimum" or "logaddexp"."""
    if value.size <= 1 or value.shape[dim] == 1:
        return value
    moved, size = value.moved(dim, -1), value.shape[dim]
    if value.dtype == torch.float32 and value.node.graph.device.type == "cpu":
        moved = moved.to(torch.float64)  # As torch does
    rows = moved.reshape((value.size // size, size)).stored()
    (result,) = routine("scan", [rows], [(rows.shape, rows.dtype)], op)
    return result.reshape(moved.shape).moved(-1, dim).to(value.dtype)


def _substituted(a: Value, b: Value, upper: bool, unit: bool) -> Value:
    size = b.shape[-2]
    result, solved = b.full(0, b.shape), dict[int, Value]()
    for i in reversed(range(size)) if upper else range(size):
        row, rest = a.select(-2, i), b.select(-2, i)
        for j, known in solved.items():
            rest = rest - row.slice(-1, j, j + 1) * known
        solved[i] = rest if unit else rest / row.slice(-1, i, i + 1)
        result = result.updated(lambda x, i=i: x.select(-2, i), solved[i])  # type: ignore[misc]
    return result


def _flat_batch(value: Value, batch: Shape) -> Value:
    return value.expand((*batch, *value.shape[-2:])).reshape((prod(batch), *value.shape[-2:]))


def _matrices(value: Value, batch: Shape) -> Value:
    """In a layout that BLAS takes: by rows or by columns, with any gap between them."""
    value = _flat_batch(value, batch)
    for side in (value, value.mT):
        if side.strides[2] == 1 and side.strides[1] >= side.shape[2]:
            return value
    return value.stored()


def _rows(value: Value, batch: Shape) -> Value:
    """The columns of each matrix, side by side."""
    return _flat_batch(value.mT, batch).stored()
