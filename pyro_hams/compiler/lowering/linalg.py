"""Lowering rules for matrix products, solves and factorizations."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.library_ops import (
    cholesky,
    cholesky_adjoint,
    eigh,
    lu_factor,
    lu_solve,
    matrix_exp,
    solve_triangular,
)
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.lowering.elementwise import log
from pyro_hams.compiler.lowering.matrix_rewrites import match_cholesky_adjoint, matmul, tril
from pyro_hams.compiler.lowering.sparse_matmul import SparseMatrix
from pyro_hams.compiler.lowering.table import RULES, NoRule, rule

_LARGEST_EIGENPROBLEM = 32_000  # LAPACK counts its scratch space in 32 bits.

RULES["tril"] = lambda out, x, diagonal=0: tril(x, diagonal)
RULES["dot"] = RULES["vdot"] = lambda out, a, b: (a * b).reduce("sum")


@rule("mm bmm mv", takes_sparse=True)
def _product(out: Tensor, a: Value | SparseMatrix, b: Value | SparseMatrix) -> Value:
    if isinstance(b, SparseMatrix):
        if isinstance(a, SparseMatrix):
            raise NoRule
        return b.mT.matmul(a.mT).mT
    if len(b.shape) == 1:
        return _product(out, a, b.unsqueeze(-1)).select(-1, 0)
    return a.matmul(b) if isinstance(a, SparseMatrix) else matmul(a, b)


@rule("addmm baddbmm addmv _sparse_addmm", takes_sparse=True)
def _addmm(out: Tensor, x: Value, a: Any, b: Any, beta: Any = 1, alpha: Any = 1) -> Value:
    product = _product(out, a, b) * alpha
    return product + x * beta if beta else product


@rule("linalg_solve_triangular")
def _solve_triangular(
    out: Tensor, a: Value, b: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    if left:
        return solve_triangular(a, b, upper, unitriangular)
    if not (upper or unitriangular) and (adjoint := match_cholesky_adjoint(a, b)):
        return adjoint
    return solve_triangular(a.mT, b.mT, not upper, unitriangular).mT


@rule("linalg_cholesky_ex")
def _cholesky(out: Any, a: Value, upper: bool = False, check_errors: bool = False) -> Any:
    factor, info = cholesky(_require_square(a.mT if upper else a))
    return factor.mT if upper else factor, _guard_info(info, check_errors)


# ``cholesky`` and ``triangular_solve`` are torch's older names for the two operations above.
RULES["cholesky"] = lambda out, a, upper=False: _cholesky(out, a, upper, check_errors=True)[0]


@rule("triangular_solve")
def _triangular_solve(
    out: Any, b: Value, a: Value, upper: bool = True, transposed: bool = False, unit: bool = False
) -> tuple[Value, Value]:
    solved = solve_triangular(a.mT if transposed else a, b, upper != transposed, unit)
    return solved, a.expand(tuple(out[1].shape))


@rule("cholesky_solve")
def _cholesky_solve(out: Tensor, b: Value, factor: Value, upper: bool = False) -> Value:
    lower = factor.mT if upper else factor
    return solve_triangular(lower.mT, solve_triangular(lower, b, upper=False), upper=True)


@rule("cholesky_inverse")
def _cholesky_inverse(out: Tensor, factor: Value, upper: bool = False) -> Value:
    factor.node.graph.guards.append(factor.diagonal().ne(0).all())
    # The inverse is the gradient of the log determinant, which is ``2 * sum(log(diagonal))``.
    cotangent = factor.full(0, factor.shape).update_view(Value.diagonal, 2 / factor.diagonal())
    return cholesky_adjoint(_require_square(factor.mT if upper else factor), cotangent)


@rule("_linalg_eigh")
def _eigh(out: Any, a: Value, triangle: str = "L", has_vectors: bool = True) -> tuple[Value, Value]:
    if a.shape[-1] > _LARGEST_EIGENPROBLEM:
        raise NoRule
    values, vectors = eigh(_require_square(a if triangle.upper() == "L" else a.mT), has_vectors)
    return values, vectors if has_vectors else a.full(0, (0,))


RULES["linalg_matrix_exp"] = lambda out, a: matrix_exp(_require_square(a))


@rule("linalg_lu_factor_ex")
def _lu_factor(out: Any, a: Value, pivot: bool = True, check_errors: bool = False) -> Any:
    if not pivot:
        raise NoRule
    factors, pivots, info = lu_factor(_require_square(a))
    return factors, pivots, _guard_info(info, check_errors)


@rule("linalg_lu_solve")
def _lu_solve(
    out: Tensor, factors: Value, pivots: Value, b: Value, left: bool = True, adjoint: bool = False
) -> Value:
    if not b.size:
        raise NoRule
    if left:
        return lu_solve(factors, pivots, b, adjoint)
    return lu_solve(factors, pivots, b.mT, not adjoint).mT


@rule("linalg_inv_ex")
def _inverse(out: Any, a: Value, check_errors: bool = False) -> tuple[Value, Value]:
    factors, pivots, info = _lu_factor(out, a, check_errors=check_errors)
    return lu_solve(factors, pivots, _make_identity(a), transposed=False), info


@rule("_linalg_solve_ex", by_layout=True)
def _solve(
    out: Any,
    a: Value,
    b: Value,
    left: bool = True,
    check_errors: bool = False,
    *,
    is_contiguous: bool,
) -> Any:
    transposed = _is_transpose_factored("_linalg_solve_ex", is_contiguous)
    factors, pivots, info = _lu_factor(out, a.mT if transposed else a, check_errors=check_errors)
    is_vector = len(b.shape) == 1 or b.shape == a.shape[:-1]
    solved = _lu_solve(out, factors, pivots, b.unsqueeze(-1) if is_vector else b, left, transposed)
    return solved.reshape(tuple(out[0].shape)), factors, pivots, info


def _factor_for_determinant(name: str, a: Value, is_contiguous: bool) -> tuple[Value, Value, Value]:
    """Return the sign of the LU factorization's row permutation, its factors and its pivots."""
    factors, pivots, _ = lu_factor(
        _require_square(a.mT if _is_transpose_factored(name, is_contiguous) else a)
    )
    swapped = pivots.to(torch.int64).ne(pivots.positions(-1) + 1)
    return swapped.where(a.full(-1), 1).reduce("prod", [-1]), factors, pivots


@rule("_linalg_slogdet", by_layout=True)
def _slogdet(out: Any, a: Value, is_contiguous: bool) -> tuple[Value, ...]:
    sign, factors, pivots = _factor_for_determinant("_linalg_slogdet", a, is_contiguous)
    diagonal = factors.diagonal()
    sign = sign * ((diagonal > 0).to(a.dtype) - (diagonal < 0).to(a.dtype)).reduce("prod", [-1])
    return sign, log(abs(diagonal)).reduce("sum", [-1]), factors, pivots


@rule("_linalg_det", by_layout=True)
def _det(out: Any, a: Value, is_contiguous: bool) -> tuple[Value, ...]:
    sign, factors, pivots = _factor_for_determinant("_linalg_det", a, is_contiguous)
    return sign * factors.diagonal().reduce("prod", [-1]), factors, pivots


@cache
def _is_transpose_factored(name: str, is_contiguous: bool) -> bool:
    """Return whether this torch function factors the transpose of a matrix with this layout.

    Torch may do so to save a copy, and its backward pass then expects those factors. The choice
    differs between releases, so it is found by trying a small matrix.
    """
    a = torch.tensor([[4.0, 1.0], [2.0, 3.0]], dtype=torch.float64, device="cpu")
    a = a if is_contiguous else a.mT.contiguous().mT
    _, *rest = getattr(torch, name)(*[a] * (2 if "solve" in name else 1))
    return bool(next(part for part in rest if part.dim() == 2)[0, 1] != 1)


def _require_square(a: Value) -> Value:
    if not a.size or a.shape[-1] != a.shape[-2]:
        raise NoRule
    return a


def _make_identity(like: Value) -> Value:
    return like.positions(-2).eq(like.positions(-1)).to(like.dtype).expand(like.shape)


def _guard_info(info: Value, check_errors: bool) -> Value:
    """Return LAPACK's status code, with a guard that it is zero if torch would raise otherwise."""
    if check_errors:
        info.node.graph.guards.append(info.eq(0).all())
    return info
