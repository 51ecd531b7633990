"""Library routines: the operations that are not one loop over entries.

They are linear algebra, scans, sorting and calls. Each function here adds a routine's node to the
graph, or expands a small case into primitives that can be fused with their neighbours.

A routine takes its matrices as ``(batch, rows, columns)``. Right-hand sides and their solutions are
stored transposed, with one vector in each row, so that each vector is contiguous. Some routines
declare results that nothing reads, and native code uses those as scratch space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, prod
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.context import UNKNOWN_LINE
from pyro_hams.compiler.ir.graph import Node, Shape, View
from pyro_hams.compiler.ir.values import Value, broadcast_shape
from pyro_hams.errors import raise_if_interruption

Result = tuple[Shape, torch.dtype]

# Up to the following sizes, a fused loop is quicker than a call of BLAS.
_MAX_FUSED_PRODUCT = 2**11  # This counts multiplications.
# This counts the entries of a matrix that multiplies a vector. A larger one leaves the L2 cache.
_MAX_FUSED_MATRIX = 2**16
# A matrix-vector product is fused if a side is this short, since it cannot fill a vector register.
_MAX_NARROW_SIDE = 7
_MAX_THIN_SIDE = 3  # A matrix product is fused if one of its three dimensions is this short.
_MAX_UNROLLED_SOLVE = 4
MATRIX_EXP_POWERS = 4
"""The number of powers of a matrix that are kept to sum the series of its exponential.

The sum takes the fewest matrix products when this is about the square root of its degree.
"""


def add_routine(
    op: str, args: Sequence[Value], results: Sequence[Result], detail: Any = None
) -> Any:
    """Add a node for the routine ``op``, and return one value for each of its ``results``."""
    graph = args[0].node.graph
    node = graph.node(op, args, 0, torch.bool, detail)
    if not node.parts:
        source = [View(node, ())]
        node.parts = tuple(Node(graph, "part", source, prod(s), dtype) for s, dtype in results)
    return [Value(part, shape) for part, (shape, _) in zip(node.parts, results, strict=True)]


@dataclass(frozen=True, eq=False)
class _CallbackRunner:
    """The ``detail`` of a callback, which runs ``function`` and copies its results to buffers.

    The last buffer is a flag, which says whether the call succeeded.
    """

    function: Callable
    results: Sequence[Result]
    line: str  # This is the place in the user's code that needed the callback.

    def __call__(self, args: Sequence[Tensor], buffers: Sequence[Tensor]) -> None:
        try:
            outputs = self.function(*args)
            for buffer, (shape, _), found in zip(buffers, self.results, outputs, strict=False):
                if found.shape != shape:
                    raise ValueError("the shape has changed")
                buffer.view(shape).copy_(found.detach())
            buffers[-1].fill_(True)
        except Exception as error:
            raise_if_interruption(error)
            # A false flag fails a guard. The Python function then runs, meets this error again, and
            # may handle or raise it.
            for buffer in buffers:
                buffer.zero_()


def callback(
    function: Callable, args: Sequence[Value], results: Sequence[Result], line: str = UNKNOWN_LINE
) -> list[Value]:
    """Add a node that calls ``function`` in Python, with contiguous tensors.

    A guard fails if the function raises, or if its results have other shapes than ``results``.
    """
    args, fill = [arg.materialize() for arg in args], _CallbackRunner(function, results, line)
    *outputs, succeeded = add_routine("callback", args, [*results, ((), torch.bool)], fill)
    succeeded.node.graph.guards.append(succeeded)
    return outputs


def matmul(a: Value, b: Value) -> Value:
    """Return ``a @ b`` for batches of matrices, as a fused sum if it is small or else by BLAS."""
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    by_vector = min(rows, columns) == 1
    if by_vector:
        is_narrow = min(rows * columns, inner) <= _MAX_NARROW_SIDE
        is_small = is_narrow or rows * columns * inner <= _MAX_FUSED_MATRIX
    else:
        is_small = (
            rows * columns * inner <= _MAX_FUSED_PRODUCT
            or min(rows, inner, columns) <= _MAX_THIN_SIDE
        )
    if is_small or not a.size * b.size or not a.dtype.is_floating_point:
        return (a.unsqueeze(-1) * b.unsqueeze(-3)).reduce("sum", [-2])
    if rows == 1:
        return matmul(b.mT, a.mT).mT
    batch = broadcast_shape(a.shape[:-2], b.shape[:-2])
    a, b = (
        _to_blas_layout(a, batch),
        _pack_columns(b, batch) if by_vector else _to_blas_layout(b.mT, batch),
    )
    (product,) = add_routine("product", [a, b], [((prod(batch), columns, rows), a.dtype)])
    return product.reshape((*batch, columns, rows)).mT


def solve_triangular(a: Value, b: Value, upper: bool, unit: bool = False) -> Value:
    """Solve ``a @ x = b``. With ``unit``, the diagonal of ``a`` is taken to be one."""
    size, columns = b.shape[-2:]
    batch = broadcast_shape(a.shape[:-2], b.shape[:-2])
    if not a.size * b.size:
        return b.expand((*batch, size, columns))
    if size <= _MAX_UNROLLED_SOLVE:
        return _solve_by_substitution(a, b.expand((*batch, size, columns)), upper, unit)
    a, b = _to_blas_layout(a, batch), _pack_columns(b, batch)
    (solved,) = add_routine("solve_triangular", [a, b], [(b.shape, b.dtype)], (upper, unit))
    return solved.reshape((*batch, columns, size)).mT


def cholesky(a: Value) -> tuple[Value, Value]:
    """Return the lower Cholesky factor and LAPACK's ``info``. Only the lower triangle is read."""
    batch, flat = a.shape[:-2], _pack_columns(a.mT, a.shape[:-2])
    factor, info = add_routine("cholesky", [flat], [(flat.shape, a.dtype), (batch, torch.int32)])
    factor = factor.reshape(a.shape)
    # Some builds of LAPACK report success on a NaN. Torch reports a failure there, so this does
    # too.
    diagonal, size = factor.diagonal(), a.shape[-1]
    first = diagonal.ne(diagonal).where(diagonal.positions(-1), size).reduce("amin", [-1])
    info = (info.eq(0) & (first < size)).where((first + 1).to(torch.int32), info)
    return lower_triangle(factor), info


def cholesky_adjoint(factor: Value, cotangent: Value) -> Value:
    """Return the symmetric cotangent of a matrix, given the cotangent of its Cholesky factor.

    Only the lower triangles of the factor ``L`` and its cotangent ``G`` are read. The routine
    solves ``tril(2 A L) = tril(G)`` for ``A``, in as many operations as it takes to invert the
    matrix from its factor. For a normal log density the result is the closed form ``(a aᵀ - Σ⁻¹) /
    2``, where ``a`` is ``Σ⁻¹`` times the residual.
    """
    batch = broadcast_shape(factor.shape[:-2], cotangent.shape[:-2])
    args = [_pack_columns(each.mT, batch) for each in (factor, cotangent * 0.5)]
    (result,) = add_routine("cholesky_adjoint", args, [(args[0].shape, factor.dtype)])
    return result.reshape((*batch, *factor.shape[-2:]))


def eigh(a: Value, has_vectors: bool) -> tuple[Value, Value]:
    """Return the eigenvalues and eigenvectors of a symmetric matrix, from its lower triangle.

    The eigenvectors are meaningful only with ``has_vectors``. A guard fails if the triangle is not
    finite, or if LAPACK does not converge.
    """
    batch, size, a = a.shape[:-2], a.shape[-1], lower_triangle(a)
    is_finite = abs(a) < inf
    # LAPACK's behaviour on a NaN is not defined, so it never gets one.
    flat = _pack_columns(is_finite.where(a, 0).mT, batch)
    results = [(flat.shape, a.dtype), (a.shape[:-1], a.dtype), (batch, torch.int32)]
    scratch = [  # These are the workspaces that LAPACK's syevd asks for.
        ((*batch, 1 + 6 * size + 2 * size**2), a.dtype),
        ((*batch, 3 + 5 * size), torch.int32),
    ]
    vectors, values, info, *_ = add_routine("eigh", [flat], results + scratch, has_vectors)
    a.node.graph.guards.append(is_finite.all() & info.eq(0).all())
    return values, vectors.reshape(a.shape).mT


def matrix_exp(a: Value) -> Value:
    flat = _pack_columns(a.mT, a.shape[:-2])
    scratch = (MATRIX_EXP_POWERS + 1, *flat.shape)
    return add_routine("matrix_exp", [flat], [(a.shape, a.dtype), (scratch, a.dtype)])[0]


def matrix_exp_adjoint(a: Value, cotangent: Value) -> Value:
    """Return the cotangent of ``a``, given the cotangent ``G`` of its exponential.

    It is the upper right block of the exponential of ``[[aᵀ, G], [0, aᵀ]]``.
    """
    size = a.shape[-1]

    def block(row: int, column: int) -> Callable[[Value], Value]:
        return lambda x: x.slice(-2, row, row + size).slice(-1, column, column + size)

    doubled = a.full(0, (*a.shape[:-2], 2 * size, 2 * size)).update_view(block(0, size), cotangent)
    doubled = doubled.update_view(block(0, 0), a.mT).update_view(block(size, size), a.mT)
    return block(0, size)(matrix_exp(doubled))


def stable_argsort(value: Value, descending: bool = False) -> Value:
    """Return the indices that sort the last dimension. The sort is stable, and NaN is greatest."""
    size = value.shape[-1]
    if size == 1 or not value.size or value.number is not None:
        return value.positions(-1).expand(value.shape)
    rows = value.reshape((value.size // size, size)).materialize()
    order, _ = add_routine("sort", [rows], [(value.shape, torch.int64)] * 2, descending)
    value.node.graph.bounds[order.node] = 0, size - 1
    return order


def lower_triangle(a: Value, diagonal: int = 0) -> Value:
    """Return ``a`` with zeros above the given diagonal, as ``torch.tril`` does."""
    return (a.positions(-1) - a.positions(-2) <= diagonal).where(a, 0)


def lu_factor(a: Value) -> tuple[Value, Value, Value]:
    """Return the packed LU factors of a square matrix, their pivots and LAPACK's ``info``."""
    batch, flat = a.shape[:-2], _pack_columns(a, a.shape[:-2])
    results = [(flat.shape, a.dtype), (a.shape[:-1], torch.int32), (batch, torch.int32)]
    factors, pivots, info = add_routine("lu_factor", [flat], results)
    return factors.reshape(a.shape).mT, pivots, info


def lu_solve(factors: Value, pivots: Value, b: Value, transposed: bool) -> Value:
    """Solve a system, or its transpose, from the results of ``lu_factor``."""
    size, columns = b.shape[-2:]
    batch = broadcast_shape(factors.shape[:-2], b.shape[:-2])
    # A pivot that is out of range could crash native code, so it is clamped and fails a guard.
    safe = pivots.maximum(1).minimum(size)
    b.node.graph.guards.append(safe.eq(pivots).all())
    args = [
        _pack_columns(factors, batch),
        _pack_columns(safe.unsqueeze(-1), batch),
        _pack_columns(b, batch),
    ]
    (solved,) = add_routine("lu_solve", args, [(args[2].shape, b.dtype)], transposed)
    return solved.reshape((*batch, columns, size)).mT


def scan(op: str, value: Value, dim: int) -> Value:
    """Return the running totals of ``op``: "add", "mul", "maximum", "minimum" or "logaddexp"."""
    if value.size <= 1 or value.shape[dim] == 1:
        return value
    moved, size = value.movedim(dim, -1), value.shape[dim]
    if value.dtype == torch.float32 and value.node.graph.device.type == "cpu":
        moved = moved.to(torch.float64)  # Torch also accumulates in float64 on a CPU.
    rows = moved.reshape((value.size // size, size)).materialize()
    (result,) = add_routine("scan", [rows], [(rows.shape, rows.dtype)], op)
    return result.reshape(moved.shape).movedim(-1, dim).to(value.dtype)


def _solve_by_substitution(a: Value, b: Value, upper: bool, unit: bool) -> Value:
    """Solve a small triangular system by substitution, unrolled into primitives."""
    size = b.shape[-2]
    result, solved = b.full(0, b.shape), dict[int, Value]()
    for i in reversed(range(size)) if upper else range(size):
        row, rest = a.select(-2, i), b.select(-2, i)
        for j, known in solved.items():
            rest = rest - row.slice(-1, j, j + 1) * known
        solved[i] = rest if unit else rest / row.slice(-1, i, i + 1)
        result = result.update_view(lambda x, i=i: x.select(-2, i), solved[i])  # type: ignore[misc]
    return result


def _flatten_batch(value: Value, batch: Shape) -> Value:
    """Broadcast the matrices to ``batch``, and merge its dimensions into one."""
    return value.expand((*batch, *value.shape[-2:])).reshape((prod(batch), *value.shape[-2:]))


def _to_blas_layout(value: Value, batch: Shape) -> Value:
    """Return the matrices in a layout that BLAS takes, and copy them only if they have none.

    BLAS takes row-major or column-major order, with any leading dimension.
    """
    value = _flatten_batch(value, batch)
    for side in (value, value.mT):
        if side.strides[2] == 1 and side.strides[1] >= side.shape[2]:
            return value
    return value.materialize()


def _pack_columns(value: Value, batch: Shape) -> Value:
    """Return the transposed matrices in contiguous memory, so that each column becomes a row."""
    return _flatten_batch(value.mT, batch).materialize()
