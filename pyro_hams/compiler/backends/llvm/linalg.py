"""Emit the kernels of library operations: products, solves, factorizations and scans.

Most call BLAS or LAPACK. But BLAS is slow for a matrix against a few vectors, since it first copies
the matrix. Plain loops serve that case, and read each row of the matrix once for all the chains
that share it. As in ``compiler/ir/library_ops.py``, right-hand sides and their solutions are stored
as rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any

from pyro_hams.compiler.backends.llvm import dense_linalg
from pyro_hams.compiler.backends.llvm.arithmetic import emit_pointwise, get_identity
from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register, sizeof
from pyro_hams.compiler.backends.llvm.loops import KernelOperand, begin_kernel
from pyro_hams.compiler.backends.llvm.matrices import (
    LaneGroup,
    MatrixRef,
    add_multiple,
    call_fortran,
    copy_matrix,
    dot,
)
from pyro_hams.compiler.backends.llvm.sorting import argsort
from pyro_hams.compiler.backends.llvm.sparse_cholesky import emit_sparse_routine
from pyro_hams.compiler.backends.llvm.vector_math import WIDTH

FEWEST_LANES_FOR_BLAS = 12
_MAX_UNROLLED_TERMS = 3  # A sparse program's sums are unrolled up to this length.


def emit_library_kernel(
    code: IRBuilder, op: str, detail: Any, operands: tuple[KernelOperand, ...]
) -> None:
    """Run ``op`` on each matrix of a batch.

    The operands are the arguments and then the results, each with its batch dimension first.
    """
    pointers, count, spacing = begin_kernel(code, operands)

    def emit_one(index: Register) -> None:
        matrices = [
            _make_matrix_ref(pointer.at(index * operand.strides[0], operand.kind), operand)
            for pointer, operand in zip(pointers, operands, strict=True)
        ]
        _EMITTERS[op](LaneGroup(code, count, spacing), detail, *matrices)

    code.loop(0, operands[0].shape[0], 1, emit_one)
    code.emit_return(code.constant(0, "i32"))


def takes_all_lanes(op: str, operands: Sequence[KernelOperand]) -> bool:
    """Return whether the operation has one matrix for all lanes, and one vector from each."""
    if op not in ("product", "solve_triangular"):
        return False
    matrix, vectors, _ = operands
    return not matrix.is_local and vectors.is_local and vectors.shape[1] == 1


def _make_matrix_ref(address: Register, operand: KernelOperand) -> MatrixRef:
    rows, columns = (*operand.shape[1:], 1, 1)[:2]
    row_stride, column_stride = (*operand.strides[1:], 0, 0)[:2]
    is_row_major = column_stride == 1 or columns == 1
    return MatrixRef(
        address,
        operand.kind,
        rows,
        columns,
        is_row_major,
        max(row_stride, columns) if is_row_major else column_stride,
    )


def _matmul(lanes: LaneGroup, _: None, a: MatrixRef, b: MatrixRef, out: MatrixRef) -> None:
    """Set each row of ``out`` to ``a`` times that row of ``b``."""
    code, kind = lanes.code, a.kind

    def call_blas(count: Any, b_stride: Any, out_stride: Any) -> None:
        flags = "T" if a.is_row_major else "N", "N" if b.is_row_major else "T"
        sizes = a.rows, count, a.columns
        call_fortran(
            code,
            "gemm",
            kind,
            *flags,
            *sizes,
            1.0,
            a.address,
            a.leading_dim,
            b.address,
            b_stride,
            0.0,
            out.address,
            out_stride,
        )

    def dot_with_row(i: Register) -> None:
        line = a.line(i)
        lanes.loop(
            lambda x, y: y.at(i, kind).store(dot(code, kind, line, x, 0, a.columns)),
            b.address,
            out.address,
        )

    def add_column(j: Register) -> None:
        line = a.line(j)
        lanes.loop(
            lambda x, y: add_multiple(code, y, x.at(j, kind).load(kind), line, 0, a.rows),
            b.address,
            out.address,
        )

    def multiply_in_loops() -> None:
        if a.is_row_major:
            code.loop(0, a.rows, 1, dot_with_row)
            return
        zero = code.constant(0, kind)
        lanes.loop(
            lambda y: code.loop(0, a.rows, 1, lambda i: y.at(i, kind).store(zero)), out.address
        )
        code.loop(0, a.columns, 1, add_column)

    if b.rows > 1:
        return call_blas(b.rows, b.leading_dim, out.leading_dim)
    stride = lanes.get_stride(kind)
    code.if_then(lanes.size < FEWEST_LANES_FOR_BLAS, multiply_in_loops)
    code.if_then(lanes.size >= FEWEST_LANES_FOR_BLAS, lambda: call_blas(lanes.size, stride, stride))


def _solve_triangular(
    lanes: LaneGroup, detail: tuple[bool, bool], a: MatrixRef, b: MatrixRef, out: MatrixRef
) -> None:
    code, kind, size, (upper, unit) = lanes.code, a.kind, a.rows, detail
    lanes.loop(lambda x, y: copy_matrix(code, y, x, b), b.address, out.address)

    def call_blas(count: Any, stride: Any) -> None:
        flags = (
            "L",
            "U" if upper != a.is_row_major else "L",
            "T" if a.is_row_major else "N",
            "U" if unit else "N",
        )
        call_fortran(
            code,
            "trsm",
            kind,
            *flags,
            size,
            count,
            1.0,
            a.address,
            a.leading_dim,
            out.address,
            stride,
        )

    def substitute(step: Register) -> None:
        i = size - 1 - step if upper else step
        line = a.line(i)
        # A row of the matrix is multiplied by the entries that are solved already, whereas a column
        # updates those that are not.
        span = (0, i) if upper != a.is_row_major else (i + 1, size)

        def solve_in_lane(x: Register) -> None:
            rest = x.at(i, kind).load(kind)
            if a.is_row_major:
                rest = rest - dot(code, kind, line, x, *span)
            solved = rest if unit else rest / line.at(i, kind).load(kind)
            x.at(i, kind).store(solved)
            if not a.is_row_major:
                add_multiple(code, x, -solved, line, *span)

        lanes.loop(solve_in_lane, out.address)

    if b.rows > 1:
        return call_blas(b.rows, size)
    code.if_then(lanes.size < FEWEST_LANES_FOR_BLAS, lambda: code.loop(0, size, 1, substitute))
    code.if_then(
        lanes.size >= FEWEST_LANES_FOR_BLAS, lambda: call_blas(lanes.size, lanes.get_stride(kind))
    )


def _cholesky(lanes: LaneGroup, _: None, a: MatrixRef, out: MatrixRef, info: MatrixRef) -> None:
    copy_matrix(lanes.code, out.address, a.address, a)
    call_fortran(lanes.code, "potrf", a.kind, "U", a.rows, out.address, a.rows, info.address)


def _lu_factor(
    lanes: LaneGroup, _: None, a: MatrixRef, out: MatrixRef, pivots: MatrixRef, info: MatrixRef
) -> None:
    copy_matrix(lanes.code, out.address, a.address, a)
    call_fortran(
        lanes.code,
        "getrf",
        a.kind,
        a.rows,
        a.rows,
        out.address,
        a.rows,
        pivots.address,
        info.address,
    )


def _lu_solve(
    lanes: LaneGroup,
    transposed: bool,
    a: MatrixRef,
    pivots: MatrixRef,
    b: MatrixRef,
    out: MatrixRef,
) -> None:
    copy_matrix(lanes.code, out.address, b.address, b)
    flag, size = "T" if transposed else "N", a.rows
    call_fortran(
        lanes.code,
        "getrs",
        a.kind,
        flag,
        size,
        b.rows,
        a.address,
        size,
        pivots.address,
        out.address,
        size,
        0,
    )


def _scan(lanes: LaneGroup, op: str, row: MatrixRef, out: MatrixRef) -> None:
    """Write the running totals of ``row`` under ``op``."""
    if op == "logaddexp":
        return _log_scan(lanes.code, row, out)

    def extend(i: Register, total: Register) -> list[Register]:
        total = emit_pointwise(op, row.kind, total, row.address.at(i, row.kind).load(row.kind))
        out.address.at(i, row.kind).store(total)
        return [total]

    lanes.code.loop(
        0, row.rows, 1, extend, [lanes.code.constant(get_identity(op, row.kind), row.kind)]
    )


def _log_scan(code: IRBuilder, row: MatrixRef, out: MatrixRef) -> None:
    """Compute ``logcumsumexp``.

    The scan carries the largest term so far, and the sum of the others as a multiple of it. No
    exponential or logarithm then depends on the one before, so they can be vectorized.
    """
    kind, size = row.kind, row.rows

    def scan_in_order(step: Callable[..., tuple[Register, Register]]) -> None:
        def extend(i: Register, largest: Register, rest: Register) -> list[Register]:
            x, address = row.address.at(i, kind).load(kind), out.address.at(i, kind)
            result, rest = step(x, largest, rest, address)
            address.store(result)
            return [(x > largest).select(x, largest), rest]

        code.loop(0, size, 1, extend, [code.constant(-inf, kind), code.constant(0, kind)])

    def map_in_vectors(op: str) -> None:
        def apply(i: Register, width: int) -> None:
            address = out.address.at(i, kind)
            address.store(emit_pointwise(op, kind, address.load(kind, width)))

        code.loop(0, size - size % WIDTH, WIDTH, partial(apply, width=WIDTH))
        code.loop(size - size % WIDTH, size, 1, partial(apply, width=0))

    def add_ratio(x: Register, largest: Register, rest: Register, address: Register) -> Any:
        ratio = address.load(kind)
        return ((x > largest).select((rest + 1) * ratio, rest + ratio),) * 2

    # The difference of equal infinities is taken as zero, where subtraction would give NaN.
    scan_in_order(lambda x, largest, rest, _: (x.eq(largest).select(0, -abs(x - largest)), rest))
    map_in_vectors("exp")
    scan_in_order(add_ratio)
    map_in_vectors("log1p")
    scan_in_order(
        lambda x, largest, rest, address: (
            (x > largest).select(x, largest) + address.load(kind),
            rest,
        )
    )


def _run_sparse_program(
    lanes: LaneGroup,
    _: None,
    first: MatrixRef,
    slots: MatrixRef,
    factors: MatrixRef,
    bounds: MatrixRef,
    out: MatrixRef,
) -> None:
    """Run a ``SparseProgram`` (see ``compiler/ir/sparse_program.py``) on the slots in ``out``.

    ``first`` holds the initial values of the first slots. ``slots`` gives each term's target, left
    and right slot. Each row of ``bounds`` describes a segment of terms: its start, its end, the
    number of consecutive terms that have one target, and whether they are quotients.
    """
    code, kind = lanes.code, out.kind
    copy_matrix(code, out.address, first.address, first)
    rest = code.constant((out.rows - first.rows) * sizeof(kind))
    zeros = [
        out.address.at(first.rows, kind),
        code.constant(0, "i8"),
        rest,
        code.constant(False, "i1"),
    ]
    code.call("@llvm.memset.p0.i64", zeros, "void")

    def locate_slot(term: Register, column: int) -> Register:
        number = slots.line(term).at(column, "i32").load("i32")
        return out.address.at(number.convert("zext", "i64"), kind)

    def add_run(start: Register, length: Any, divides: bool) -> None:
        def add(term: Register, total: Register) -> list[Register]:
            scaled = factors.address.at(term, kind).load(kind) * locate_slot(term, 1).load(kind)
            other = locate_slot(term, 2).load(kind)
            return [total + scaled / other if divides else scaled.multiply_add(other, total)]

        target = locate_slot(start, 0)
        totals = [target.load(kind)]
        if isinstance(length, int):
            for step in range(length):
                totals = add(start + step, *totals)
        else:
            totals = code.loop(start, start + length, 1, add, totals)
        target.store(*totals)

    def run_segment(number: Register) -> None:
        start, stop, length, divides = (
            bounds.line(number).at(k, "i64").load("i64") for k in range(4)
        )
        cases: list[tuple[Register, Any, bool]] = [
            (divides.ne(0), 1, True),
            (divides.eq(0) & (length > _MAX_UNROLLED_TERMS), length, False),
        ]
        cases += [
            (divides.eq(0) & length.eq(n), n, False) for n in range(1, _MAX_UNROLLED_TERMS + 1)
        ]
        # Each case has its own loop, and the loops of those that do not apply are empty.
        for applies, step, quotients in cases:
            body = partial(add_run, length=step, divides=quotients)
            code.loop(start, applies.select(stop, start), step, body)

    code.loop(0, bounds.rows, 1, run_segment)


_EMITTERS: dict[str, Callable[..., None]] = {
    "product": _matmul,
    "solve_triangular": _solve_triangular,
    "cholesky": _cholesky,
    "cholesky_adjoint": dense_linalg.cholesky_adjoint,
    "eigh": dense_linalg.eigh,
    "matrix_exp": dense_linalg.matrix_exp,
    "sort": argsort,
    "lu_factor": _lu_factor,
    "lu_solve": _lu_solve,
    "scan": _scan,
    "tables": _run_sparse_program,
    "sparse_cholesky": emit_sparse_routine,
}
