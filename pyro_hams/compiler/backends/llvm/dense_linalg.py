"""The code of a Cholesky factor's adjoint, of eigenvectors, and of a matrix's exponential.

All matrices here are square, dense and stored by rows.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import factorial, inf, nan
from typing import Any

from pyro_hams.compiler.backends.llvm.arithmetic import compute
from pyro_hams.compiler.backends.llvm.ir_builder import Code, Register
from pyro_hams.compiler.backends.llvm.matrices import (
    Lanes,
    Matrix,
    add_multiple,
    copy_matrix,
    fortran,
)
from pyro_hams.compiler.ir.library_ops import POWERS_OF_A_SERIES

_BLOCKS = (48, 12)  # Columns at once: wide for BLAS's products, and then narrow for plain loops.
_TERMS = 20  # Of the exponential's series. At a norm of one the next is below 1e-18.


def cholesky_adjoint(lanes: Lanes, _: None, factor: Matrix, given: Matrix, out: Matrix) -> None:
    """Solve ``tril(A L) = tril(given)`` for a symmetric ``A``, from the last column back."""
    code = lanes.code
    copy_matrix(code, out.at, given.at, given)
    _by_blocks(code, factor, out, code.number(0), code.number(out.rows), _BLOCKS)


def _by_blocks(
    code: Code, factor: Matrix, out: Matrix, start: Register, stop: Register, widths: Sequence[int]
) -> None:
    """Solve for the square from ``start`` to ``stop``, given all that lies beyond it."""
    if not widths:
        return _by_rows(code, factor, out, start, stop)
    kind, gap = out.kind, out.gap

    def block(done: Register) -> None:
        end = stop - done
        first = compute("maximum", "i64", end - widths[0], start)
        width, known = end - first, (factor.entry(end, first), gap)
        panel, corner = (out.entry(end, first), gap), (out.entry(first, first), gap)

        def beside_what_is_done() -> None:
            rest, pivot = (out.entry(end, end), gap), (factor.entry(first, first), gap)
            fortran(code, "gemm", kind, *"NN", width, done, done, -1.0, *known, *rest, 1.0, *panel)
            fortran(code, "trsm", kind, *"LUNN", width, done, 1.0, *pivot, *panel)
            sizes = width, width, done
            fortran(code, "gemm", kind, *"NT", *sizes, -1.0, *known, *panel, 1.0, *corner)
            code.loop(first, end, 1, lambda j: code.loop(end, stop, 1, lambda i: mirror(i, j)))

        code.when(done > 0, beside_what_is_done)
        _by_blocks(code, factor, out, first, end, widths[1:])

    def mirror(i: Register, j: Register) -> None:
        out.entry(j, i).store(out.entry(i, j).load(kind))

    code.loop(0, stop - start, widths[0], block)


def _by_rows(code: Code, factor: Matrix, out: Matrix, start: Register, stop: Register) -> None:
    """A row's entries right of the diagonal are known by symmetry. The rest take a solve."""
    kind = out.kind

    def row(turn: Register) -> None:
        i = stop - 1 - turn

        def take_away(k: Register, entry: Register, end: Register) -> None:
            add_multiple(code, out.line(i), -entry, factor.line(k), start, end)

        def solve(step: Register) -> None:
            k = i - step
            entry = out.entry(i, k).load(kind) / factor.entry(k, k).load(kind)
            out.entry(i, k).store(entry)
            out.entry(k, i).store(entry)
            take_away(k, entry, k)

        code.loop(i + 1, stop, 1, lambda k: take_away(k, out.entry(i, k).load(kind), i + 1))
        code.loop(0, i + 1 - start, 1, solve)

    code.loop(0, stop - start, 1, row)


def eigh(lanes: Lanes, has_vectors: bool, a: Matrix, vectors: Matrix, *others: Matrix) -> None:
    values, info, reals, integers = others
    copy_matrix(lanes.code, vectors.at, a.at, a)
    flags, matrix = ("V" if has_vectors else "N", "U"), (a.rows, vectors.at, a.rows)
    scratch = reals.at, reals.rows, integers.at, integers.rows
    fortran(lanes.code, "syevd", a.kind, *flags, *matrix, values.at, *scratch, info.at)


def matrix_exp(lanes: Lanes, _: None, a: Matrix, out: Matrix, scratch: Matrix) -> None:
    """Halve the matrix until its norm is at most one, sum Taylor's series, and square back.

    The series is a polynomial in the highest power that is kept (Paterson and Stockmeyer, 1973).
    """
    code, kind, size = lanes.code, a.kind, a.rows
    spare, *powers = (scratch.at.at(k * size * size, kind) for k in range(POWERS_OF_A_SERIES + 1))

    def each_entry(target: Register, formula: Any) -> None:
        code.loop(0, size * size, 1, lambda i: target.at(i, kind).store(formula(i)))

    def multiply(target: Register, x: Register, y: Register, kept: float = 0.0) -> None:
        sizes = size, size, size
        fortran(code, "gemm", kind, *"NN", *sizes, 1.0, x, size, y, size, kept, target, size)

    def set_to_terms(target: Register, first: int) -> None:
        def total(i: Register) -> Register:
            terms = enumerate(powers[:-1], first + 1)
            return sum(p.at(i, kind).load(kind) * (1 / factorial(k)) for k, p in terms)  # type: ignore[return-value]

        def add_identity(i: Register) -> None:
            place = target.at(i * (size + 1), kind)
            place.store(place.load(kind) + 1 / factorial(first))

        each_entry(target, total)
        code.loop(0, size, 1, add_identity)

    def square(_: Register) -> None:
        copy_matrix(code, spare, out.at, out)
        multiply(out.at, spare, spare)

    halvings, scale = _halvings(code, a)
    each_entry(powers[0], lambda i: a.at.at(i, kind).load(kind) * scale)
    for lower, higher in pairwise(powers):
        multiply(higher, lower, powers[0])
    for block in reversed(range(_TERMS // len(powers))):
        target, before = (spare, out.at) if block % 2 else (out.at, spare)
        set_to_terms(target, block * len(powers))
        if (block + 1) * len(powers) < _TERMS:
            multiply(target, before, powers[-1], kept=1.0)
    code.loop(0, halvings, 1, square)


def _halvings(code: Code, a: Matrix) -> tuple[Register, Register]:
    """How many bring the norm down to one, and their product. That is NaN if no number does."""
    kind, zero = a.kind, code.number(0, a.kind)

    def widest(i: Register, most: Register) -> list[Register]:
        (total,) = code.loop(0, a.rows, 1, lambda j, s: [s + abs(a.entry(i, j).load(kind))], [zero])
        return [compute("maximum", kind, most, total)]

    (norm,) = code.loop(0, a.rows, 1, widest, [zero])
    is_finite = norm < inf
    exponent = compute("log2", kind, (is_finite & (norm > 1)).select(norm, 1))
    count = compute("copy", "i64", compute("ceil", kind, exponent))
    (scale,) = code.loop(0, count, 1, lambda _, s: [s * 0.5], [is_finite.select(zero + 1, nan)])
    return count, scale
