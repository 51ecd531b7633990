"""The code of products, solves, factorisations and scans.

Against a few vectors BLAS is slow, since it first copies the matrix. Plain loops then read each
of its rows once for all the chains that share it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any

from pyro_hams.compiler.backends.llvm import dense_linalg as dense
from pyro_hams.compiler.backends.llvm.arithmetic import compute, neutral
from pyro_hams.compiler.backends.llvm.ir_builder import Code, Register, bytes_of
from pyro_hams.compiler.backends.llvm.loops import Operand, begin_kernel
from pyro_hams.compiler.backends.llvm.matrices import (
    Lanes,
    Matrix,
    add_multiple,
    copy_matrix,
    dot,
    fortran,
)
from pyro_hams.compiler.backends.llvm.sorting import sorted_order
from pyro_hams.compiler.backends.llvm.vector_math import WIDTH

FEWEST_LANES_FOR_BLAS = 12
_UNROLLED = 3  # Terms of one sum from a table


def routine_kernel(code: Code, op: str, detail: Any, operands: tuple[Operand, ...]) -> None:
    """Operands are the arguments and then the results, each with the batch first."""
    pointers, count, spacing = begin_kernel(code, operands)

    def one(index: Register) -> None:
        matrices = [
            _matrix(pointer.at(index * operand.strides[0], operand.kind), operand)
            for pointer, operand in zip(pointers, operands, strict=True)
        ]
        _ROUTINES[op](Lanes(code, count, spacing), detail, *matrices)

    code.loop(0, operands[0].shape[0], 1, one)
    code.finish(code.number(0, "i32"))


def takes_lanes(op: str, operands: Sequence[Operand]) -> bool:
    """Whether this is one matrix for all chains, against a vector from each."""
    if op not in ("product", "solve_triangular"):
        return False
    matrix, vectors, _ = operands
    return not matrix.is_local and vectors.is_local and vectors.shape[1] == 1


def _matrix(at: Register, operand: Operand) -> Matrix:
    rows, columns = (*operand.shape[1:], 1, 1)[:2]
    down, across = (*operand.strides[1:], 0, 0)[:2]
    by_rows = across == 1 or columns == 1
    return Matrix(
        at, operand.kind, rows, columns, by_rows, max(down, columns) if by_rows else across
    )


def _product(lanes: Lanes, _: None, a: Matrix, b: Matrix, out: Matrix) -> None:
    """Each row of ``out`` is ``a`` times that row of ``b``."""
    code, kind = lanes.code, a.kind

    def by_blas(count: Any, b_gap: Any, out_gap: Any) -> None:
        flags = "T" if a.by_rows else "N", "N" if b.by_rows else "T"
        sizes = a.rows, count, a.columns
        fortran(
            code, "gemm", kind, *flags, *sizes, 1.0, a.at, a.gap, b.at, b_gap, 0.0, out.at, out_gap
        )

    def by_row(i: Register) -> None:
        line = a.line(i)
        lanes.each(
            lambda x, y: y.at(i, kind).store(dot(code, kind, line, x, 0, a.columns)), b.at, out.at
        )

    def by_column(j: Register) -> None:
        line = a.line(j)
        lanes.each(
            lambda x, y: add_multiple(code, y, x.at(j, kind).load(kind), line, 0, a.rows),
            b.at,
            out.at,
        )

    def by_loops() -> None:
        if a.by_rows:
            code.loop(0, a.rows, 1, by_row)
            return
        zero = code.number(0, kind)
        lanes.each(lambda y: code.loop(0, a.rows, 1, lambda i: y.at(i, kind).store(zero)), out.at)
        code.loop(0, a.columns, 1, by_column)

    if b.rows > 1:
        return by_blas(b.rows, b.gap, out.gap)
    gap = lanes.gap(kind)
    code.when(lanes.number < FEWEST_LANES_FOR_BLAS, by_loops)
    code.when(lanes.number >= FEWEST_LANES_FOR_BLAS, lambda: by_blas(lanes.number, gap, gap))


def _solve_triangular(
    lanes: Lanes, detail: tuple[bool, bool], a: Matrix, b: Matrix, out: Matrix
) -> None:
    code, kind, size, (upper, unit) = lanes.code, a.kind, a.rows, detail
    lanes.each(lambda x, y: copy_matrix(code, y, x, b), b.at, out.at)

    def by_blas(count: Any, gap: Any) -> None:
        flags = (
            "L",
            "U" if upper != a.by_rows else "L",
            "T" if a.by_rows else "N",
            "U" if unit else "N",
        )
        fortran(code, "trsm", kind, *flags, size, count, 1.0, a.at, a.gap, out.at, gap)

    def substitute(turn: Register) -> None:
        i = size - 1 - turn if upper else turn
        line = a.line(i)
        # A row meets the entries that are solved already, and a column those that are not.
        span = (0, i) if upper != a.by_rows else (i + 1, size)

        def in_lane(x: Register) -> None:
            rest = x.at(i, kind).load(kind)
            if a.by_rows:
                rest = rest - dot(code, kind, line, x, *span)
            solved = rest if unit else rest / line.at(i, kind).load(kind)
            x.at(i, kind).store(solved)
            if not a.by_rows:
                add_multiple(code, x, -solved, line, *span)

        lanes.each(in_lane, out.at)

    if b.rows > 1:
        return by_blas(b.rows, size)
    code.when(lanes.number < FEWEST_LANES_FOR_BLAS, lambda: code.loop(0, size, 1, substitute))
    code.when(lanes.number >= FEWEST_LANES_FOR_BLAS, lambda: by_blas(lanes.number, lanes.gap(kind)))


def _cholesky(lanes: Lanes, _: None, a: Matrix, out: Matrix, info: Matrix) -> None:
    copy_matrix(lanes.code, out.at, a.at, a)
    fortran(lanes.code, "potrf", a.kind, "U", a.rows, out.at, a.rows, info.at)


def _lu_factor(lanes: Lanes, _: None, a: Matrix, out: Matrix, pivots: Matrix, info: Matrix) -> None:
    copy_matrix(lanes.code, out.at, a.at, a)
    fortran(lanes.code, "getrf", a.kind, a.rows, a.rows, out.at, a.rows, pivots.at, info.at)


def _lu_solve(
    lanes: Lanes, transposed: bool, a: Matrix, pivots: Matrix, b: Matrix, out: Matrix
) -> None:
    copy_matrix(lanes.code, out.at, b.at, b)
    flag, size = "T" if transposed else "N", a.rows
    fortran(lanes.code, "getrs", a.kind, flag, size, b.rows, a.at, size, pivots.at, out.at, size, 0)


def _scan(lanes: Lanes, op: str, row: Matrix, out: Matrix) -> None:
    if op == "logaddexp":
        return _log_scan(lanes.code, row, out)

    def extend(i: Register, total: Register) -> list[Register]:
        total = compute(op, row.kind, total, row.at.at(i, row.kind).load(row.kind))
        out.at.at(i, row.kind).store(total)
        return [total]

    lanes.code.loop(0, row.rows, 1, extend, [lanes.code.number(neutral(op, row.kind), row.kind)])


def _log_scan(code: Code, row: Matrix, out: Matrix) -> None:
    """Carry the largest term so far, and the sum of the others as a multiple of it.

    No exponential or logarithm then waits for the one before, so they run in vectors.
    """
    kind, size = row.kind, row.rows

    def in_order(step: Callable[..., tuple[Register, Register]]) -> None:
        def extend(i: Register, top: Register, rest: Register) -> list[Register]:
            x, place = row.at.at(i, kind).load(kind), out.at.at(i, kind)
            result, rest = step(x, top, rest, place)
            place.store(result)
            return [(x > top).select(x, top), rest]

        code.loop(0, size, 1, extend, [code.number(-inf, kind), code.number(0, kind)])

    def in_vectors(op: str) -> None:
        def apply(i: Register, width: int) -> None:
            place = out.at.at(i, kind)
            place.store(compute(op, kind, place.load(kind, width)))

        code.loop(0, size - size % WIDTH, WIDTH, partial(apply, width=WIDTH))
        code.loop(size - size % WIDTH, size, 1, partial(apply, width=0))

    def add_ratio(x: Register, top: Register, rest: Register, place: Register) -> Any:
        ratio = place.load(kind)
        return ((x > top).select((rest + 1) * ratio, rest + ratio),) * 2

    # Equal infinities have no gap.
    in_order(lambda x, top, rest, _: (x.eq(top).select(0, -abs(x - top)), rest))
    in_vectors("exp")
    in_order(add_ratio)
    in_vectors("log1p")
    in_order(lambda x, top, rest, place: ((x > top).select(x, top) + place.load(kind), rest))


def _tables(
    lanes: Lanes,
    _: None,
    first: Matrix,
    slots: Matrix,
    factors: Matrix,
    bounds: Matrix,
    out: Matrix,
) -> None:
    """See ``compiler/ir/sparse_program.py``."""
    code, kind = lanes.code, out.kind
    copy_matrix(code, out.at, first.at, first)
    rest = code.number((out.rows - first.rows) * bytes_of(kind))
    zeros = [out.at.at(first.rows, kind), code.number(0, "i8"), rest, code.number(False, "i1")]
    code.call("@llvm.memset.p0.i64", zeros, "void")

    def slot(term: Register, column: int) -> Register:
        number = slots.line(term).at(column, "i32").load("i32")
        return out.at.at(number.convert("zext", "i64"), kind)

    def add_run(start: Register, length: Any, divides: bool) -> None:
        def add(term: Register, total: Register) -> list[Register]:
            scaled = factors.at.at(term, kind).load(kind) * slot(term, 1).load(kind)
            other = slot(term, 2).load(kind)
            return [total + scaled / other if divides else scaled.times_plus(other, total)]

        target = slot(start, 0)
        totals = [target.load(kind)]
        if isinstance(length, int):
            for step in range(length):
                totals = add(start + step, *totals)
        else:
            totals = code.loop(start, start + length, 1, add, totals)
        target.store(*totals)

    def run_stretch(number: Register) -> None:
        start, stop, length, divides = (
            bounds.line(number).at(k, "i64").load("i64") for k in range(4)
        )
        cases: list[tuple[Register, Any, bool]] = [
            (divides.ne(0), 1, True),
            (divides.eq(0) & (length > _UNROLLED), length, False),
        ]
        cases += [(divides.eq(0) & length.eq(n), n, False) for n in range(1, _UNROLLED + 1)]
        for applies, step, quotients in cases:
            body = partial(add_run, length=step, divides=quotients)
            code.loop(start, applies.select(stop, start), step, body)

    code.loop(0, bounds.rows, 1, run_stretch)


_ROUTINES: dict[str, Callable[..., None]] = {
    "product": _product,
    "solve_triangular": _solve_triangular,
    "cholesky": _cholesky,
    "cholesky_adjoint": dense.cholesky_adjoint,
    "eigh": dense.eigh,
    "matrix_exp": dense.matrix_exp,
    "sort": sorted_order,
    "lu_factor": _lu_factor,
    "lu_solve": _lu_solve,
    "scan": _scan,
    "tables": _tables,
}
