"""Emit the adjoint of the Cholesky factorization, eigendecompositions and matrix exponentials.

All matrices here are square, dense and row-major.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import factorial, inf, nan
from typing import Any

from pyro_hams.compiler.backends.llvm.arithmetic import emit_pointwise
from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register
from pyro_hams.compiler.backends.llvm.matrices import (
    LaneGroup,
    MatrixRef,
    add_multiple,
    call_fortran,
    copy_matrix,
)
from pyro_hams.compiler.ir.library_ops import MATRIX_EXP_POWERS

# The Cholesky adjoint takes wide blocks of columns, which suit BLAS's products, and divides each
# into narrow ones, which suit plain loops.
_BLOCK_WIDTHS = (48, 12)
# The exponential's Taylor series has this many terms. At a norm of one the next is below 1e-18.
_TERMS = 20


def cholesky_adjoint(
    lanes: LaneGroup, _: None, factor: MatrixRef, cotangent: MatrixRef, out: MatrixRef
) -> None:
    """Solve ``tril(A L) = tril(cotangent)`` for a symmetric ``A``, from the last column back."""
    code = lanes.code
    copy_matrix(code, out.address, cotangent.address, cotangent)
    _solve_by_blocks(code, factor, out, code.constant(0), code.constant(out.rows), _BLOCK_WIDTHS)


def _solve_by_blocks(
    code: IRBuilder,
    factor: MatrixRef,
    out: MatrixRef,
    start: Register,
    stop: Register,
    widths: Sequence[int],
) -> None:
    """Solve for the diagonal block from ``start`` to ``stop``, given all that lies beyond it.

    Each of ``widths`` is the block size of one level of the recursion.
    """
    if not widths:
        return _solve_by_rows(code, factor, out, start, stop)
    kind, leading_dim = out.kind, out.leading_dim

    def solve_block(done: Register) -> None:
        end = stop - done
        first = emit_pointwise("maximum", "i64", end - widths[0], start)
        width, known = end - first, (factor.entry(end, first), leading_dim)
        panel, corner = (out.entry(end, first), leading_dim), (out.entry(first, first), leading_dim)

        def solve_panel() -> None:
            """Solve for the panel below this block, and subtract its effect from the block."""
            rest, pivot = (
                (out.entry(end, end), leading_dim),
                (factor.entry(first, first), leading_dim),
            )
            call_fortran(
                code, "gemm", kind, *"NN", width, done, done, -1.0, *known, *rest, 1.0, *panel
            )
            call_fortran(code, "trsm", kind, *"LUNN", width, done, 1.0, *pivot, *panel)
            sizes = width, width, done
            call_fortran(code, "gemm", kind, *"NT", *sizes, -1.0, *known, *panel, 1.0, *corner)
            code.loop(first, end, 1, lambda j: code.loop(end, stop, 1, lambda i: mirror(i, j)))

        code.if_then(done > 0, solve_panel)
        _solve_by_blocks(code, factor, out, first, end, widths[1:])

    def mirror(i: Register, j: Register) -> None:
        out.entry(j, i).store(out.entry(i, j).load(kind))

    code.loop(0, stop - start, widths[0], solve_block)


def _solve_by_rows(
    code: IRBuilder, factor: MatrixRef, out: MatrixRef, start: Register, stop: Register
) -> None:
    """Solve for a small diagonal block, from its last row up.

    A row's entries right of the diagonal are known by symmetry, and back substitution gives the
    rest.
    """
    kind = out.kind

    def solve_row(step_back: Register) -> None:
        i = stop - 1 - step_back

        def subtract_row(k: Register, entry: Register, end: Register) -> None:
            add_multiple(code, out.line(i), -entry, factor.line(k), start, end)

        def solve_entry(step: Register) -> None:
            k = i - step
            entry = out.entry(i, k).load(kind) / factor.entry(k, k).load(kind)
            out.entry(i, k).store(entry)
            out.entry(k, i).store(entry)
            subtract_row(k, entry, k)

        code.loop(i + 1, stop, 1, lambda k: subtract_row(k, out.entry(i, k).load(kind), i + 1))
        code.loop(0, i + 1 - start, 1, solve_entry)

    code.loop(0, stop - start, 1, solve_row)


def eigh(
    lanes: LaneGroup, has_vectors: bool, a: MatrixRef, vectors: MatrixRef, *others: MatrixRef
) -> None:
    """Call LAPACK's ``syevd``. The last two of ``others`` are its scratch arrays."""
    values, info, reals, integers = others
    copy_matrix(lanes.code, vectors.address, a.address, a)
    flags, matrix = ("V" if has_vectors else "N", "U"), (a.rows, vectors.address, a.rows)
    scratch = reals.address, reals.rows, integers.address, integers.rows
    call_fortran(
        lanes.code, "syevd", a.kind, *flags, *matrix, values.address, *scratch, info.address
    )


def matrix_exp(lanes: LaneGroup, _: None, a: MatrixRef, out: MatrixRef, scratch: MatrixRef) -> None:
    """Compute the exponential by scaling and squaring.

    The matrix is halved until its norm is at most one, the Taylor series is summed, and the result
    is squared once for each halving. To save products, the series is evaluated as a polynomial in
    the highest stored power of the matrix (Paterson and Stockmeyer, 1973).
    """
    code, kind, size = lanes.code, a.kind, a.rows
    spare, *powers = (
        scratch.address.at(k * size * size, kind) for k in range(MATRIX_EXP_POWERS + 1)
    )

    def fill(target: Register, formula: Any) -> None:
        code.loop(0, size * size, 1, lambda i: target.at(i, kind).store(formula(i)))

    def multiply(target: Register, x: Register, y: Register, beta: float = 0.0) -> None:
        sizes = size, size, size
        call_fortran(code, "gemm", kind, *"NN", *sizes, 1.0, x, size, y, size, beta, target, size)

    def set_to_terms(target: Register, first: int) -> None:
        def sum_terms(i: Register) -> Register:
            terms = enumerate(powers[:-1], first + 1)
            return sum(p.at(i, kind).load(kind) * (1 / factorial(k)) for k, p in terms)  # type: ignore[return-value]

        def add_identity(i: Register) -> None:
            address = target.at(i * (size + 1), kind)
            address.store(address.load(kind) + 1 / factorial(first))

        fill(target, sum_terms)
        code.loop(0, size, 1, add_identity)

    def square(_: Register) -> None:
        copy_matrix(code, spare, out.address, out)
        multiply(out.address, spare, spare)

    halvings, scale = _count_halvings(code, a)
    fill(powers[0], lambda i: a.address.at(i, kind).load(kind) * scale)
    for lower, higher in pairwise(powers):
        multiply(higher, lower, powers[0])
    for block in reversed(range(_TERMS // len(powers))):
        target, before = (spare, out.address) if block % 2 else (out.address, spare)
        set_to_terms(target, block * len(powers))
        if (block + 1) * len(powers) < _TERMS:
            multiply(target, before, powers[-1], beta=1.0)
    code.loop(0, halvings, 1, square)


def _count_halvings(code: IRBuilder, a: MatrixRef) -> tuple[Register, Register]:
    """Return the number of halvings that bring the infinity norm down to one, and their product.

    The product is NaN if the norm is not finite.
    """
    kind, zero = a.kind, code.constant(0, a.kind)

    def update_norm(i: Register, largest: Register) -> list[Register]:
        (total,) = code.loop(0, a.rows, 1, lambda j, s: [s + abs(a.entry(i, j).load(kind))], [zero])
        return [emit_pointwise("maximum", kind, largest, total)]

    (norm,) = code.loop(0, a.rows, 1, update_norm, [zero])
    is_finite = norm < inf
    exponent = emit_pointwise("log2", kind, (is_finite & (norm > 1)).select(norm, 1))
    count = emit_pointwise("copy", "i64", emit_pointwise("ceil", kind, exponent))
    (scale,) = code.loop(0, count, 1, lambda _, s: [s * 0.5], [is_finite.select(zero + 1, nan)])
    return count, scale
