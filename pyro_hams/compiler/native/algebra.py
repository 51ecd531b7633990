"""The code of products, solves, factorisations and scans.

BLAS and LAPACK take matrices by columns, so a matrix stored by rows is its own transpose to them.
Against a few vectors they are slow, since they first copy the matrix. Plain loops then read each
of its rows once for all the chains that share it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from pyro_hams.compiler.native.arithmetic import compute, neutral
from pyro_hams.compiler.native.code import Code, Register, bytes_of
from pyro_hams.compiler.native.loops import Operand, begin_kernel
from pyro_hams.compiler.native.symbols import linear_algebra

FEWEST_LANES_FOR_BLAS = 12
_WIDTHS = (32, 8, 0)  # Four vectors at once hide the latency of a sum; narrower ones finish it.
_UNROLLED = 3  # Terms of one sum from a table


class _Matrix(NamedTuple):
    """``by_rows`` says whether rows or columns are contiguous, ``gap`` entries apart."""

    at: Register
    kind: str
    rows: int
    columns: int
    by_rows: bool
    gap: int

    def line(self, index: Register) -> Register:
        return self.at.at(index * self.gap, self.kind)


class _Lanes(NamedTuple):
    code: Code
    number: Register
    spacing: Register

    def each(self, body: Callable[..., Any], *pointers: Register) -> None:
        self.code.loop(
            0, self.number, 1, lambda n: body(*(p.at(n * self.spacing) for p in pointers))
        )

    def gap(self, kind: str) -> Register:
        return self.spacing / bytes_of(kind)


def routine_kernel(code: Code, op: str, detail: Any, operands: tuple[Operand, ...]) -> None:
    """Operands are the arguments and then the results, each with the batch first."""
    pointers, count, spacing = begin_kernel(code, operands)

    def one(index: Register) -> None:
        matrices = [
            _matrix(pointer.at(index * operand.strides[0], operand.kind), operand)
            for pointer, operand in zip(pointers, operands, strict=True)
        ]
        _ROUTINES[op](_Lanes(code, count, spacing), detail, *matrices)

    code.loop(0, operands[0].shape[0], 1, one)
    code.finish(code.number(0, "i32"))


def takes_lanes(op: str, operands: Sequence[Operand]) -> bool:
    """Whether this is one matrix for all chains, against a vector from each."""
    if op not in ("product", "solve_triangular"):
        return False
    matrix, vectors, _ = operands
    return not matrix.is_local and vectors.is_local and vectors.shape[1] == 1


def _matrix(at: Register, operand: Operand) -> _Matrix:
    rows, columns = (*operand.shape[1:], 1, 1)[:2]
    down, across = (*operand.strides[1:], 0, 0)[:2]
    by_rows = across == 1 or columns == 1
    return _Matrix(
        at, operand.kind, rows, columns, by_rows, max(down, columns) if by_rows else across
    )


def _fortran(code: Code, name: str, kind: str, *args: Any) -> None:
    def by_address(arg: Any) -> Register:
        if isinstance(arg, Register):
            return arg if arg.kind == "ptr" else code.slot(arg.convert("trunc", "i32"))
        if isinstance(arg, str):
            return code.slot(code.number(ord(arg), "i8"))
        return code.slot(code.number(arg, kind if isinstance(arg, float) else "i32"))

    address = linear_algebra(("d" if kind == "double" else "s") + name)
    code.call(address, [by_address(arg) for arg in args], "void")


def _dot(code: Code, kind: str, a: Register, b: Register, start: Any, stop: Any) -> Register:
    """The sum of products from ``start`` to ``stop``."""
    sums = []
    for width in _WIDTHS:
        end = _whole_vectors(code, start, stop, width)

        def add(i: Register, total: Register, width: int = width) -> list[Register]:
            x, y = (p.at(i, kind).load(kind, width) for p in (a, b))
            return [x.times_plus(y, total)]

        (total,) = code.loop(start, end, width or 1, add, [code.number(0, kind, width)])
        sums.append(total.folded(Register.__add__))
        start = end
    return sums[0] + sums[1] + sums[2]


def _add_multiple(
    code: Code, target: Register, factor: Register, a: Register, start: Any, stop: Any
) -> None:
    kind = factor.kind
    for width in _WIDTHS:
        end, spread = _whole_vectors(code, start, stop, width), factor.spread(width)

        def add(i: Register, width: int = width, spread: Register = spread) -> None:
            place = target.at(i, kind)
            place.store(a.at(i, kind).load(kind, width).times_plus(spread, place.load(kind, width)))

        code.loop(start, end, width or 1, add)
        start = end


def _whole_vectors(code: Code, start: Any, stop: Any, width: int) -> Register:
    return code.integer(start) + ((code.integer(stop) - start) & -(width or 1))


def _product(lanes: _Lanes, _: None, a: _Matrix, b: _Matrix, out: _Matrix) -> None:
    """Each row of ``out`` is ``a`` times that row of ``b``."""
    code, kind = lanes.code, a.kind

    def by_blas(count: Any, b_gap: Any, out_gap: Any) -> None:
        flags = "T" if a.by_rows else "N", "N" if b.by_rows else "T"
        sizes = a.rows, count, a.columns
        _fortran(
            code, "gemm", kind, *flags, *sizes, 1.0, a.at, a.gap, b.at, b_gap, 0.0, out.at, out_gap
        )

    def by_row(i: Register) -> None:
        line = a.line(i)
        lanes.each(
            lambda x, y: y.at(i, kind).store(_dot(code, kind, line, x, 0, a.columns)), b.at, out.at
        )

    def by_column(j: Register) -> None:
        line = a.line(j)
        lanes.each(
            lambda x, y: _add_multiple(code, y, x.at(j, kind).load(kind), line, 0, a.rows),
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
    lanes: _Lanes, detail: tuple[bool, bool], a: _Matrix, b: _Matrix, out: _Matrix
) -> None:
    code, kind, size, (upper, unit) = lanes.code, a.kind, a.rows, detail
    lanes.each(lambda x, y: _copy(code, y, x, b), b.at, out.at)

    def by_blas(count: Any, gap: Any) -> None:
        flags = (
            "L",
            "U" if upper != a.by_rows else "L",
            "T" if a.by_rows else "N",
            "U" if unit else "N",
        )
        _fortran(code, "trsm", kind, *flags, size, count, 1.0, a.at, a.gap, out.at, gap)

    def substitute(turn: Register) -> None:
        i = size - 1 - turn if upper else turn
        line = a.line(i)
        # A row meets the entries that are solved already, and a column those that are not.
        span = (0, i) if upper != a.by_rows else (i + 1, size)

        def in_lane(x: Register) -> None:
            rest = x.at(i, kind).load(kind)
            if a.by_rows:
                rest = rest - _dot(code, kind, line, x, *span)
            solved = rest if unit else rest / line.at(i, kind).load(kind)
            x.at(i, kind).store(solved)
            if not a.by_rows:
                _add_multiple(code, x, -solved, line, *span)

        lanes.each(in_lane, out.at)

    if b.rows > 1:
        return by_blas(b.rows, size)
    code.when(lanes.number < FEWEST_LANES_FOR_BLAS, lambda: code.loop(0, size, 1, substitute))
    code.when(lanes.number >= FEWEST_LANES_FOR_BLAS, lambda: by_blas(lanes.number, lanes.gap(kind)))


def _copy(code: Code, target: Register, source: Register, like: _Matrix) -> None:
    code.copy(target, source, like.rows * like.columns * bytes_of(like.kind))


def _cholesky(lanes: _Lanes, _: None, a: _Matrix, out: _Matrix, info: _Matrix) -> None:
    _copy(lanes.code, out.at, a.at, a)
    _fortran(lanes.code, "potrf", a.kind, "U", a.rows, out.at, a.rows, info.at)


def _lu_factor(
    lanes: _Lanes, _: None, a: _Matrix, out: _Matrix, pivots: _Matrix, info: _Matrix
) -> None:
    _copy(lanes.code, out.at, a.at, a)
    _fortran(lanes.code, "getrf", a.kind, a.rows, a.rows, out.at, a.rows, pivots.at, info.at)


def _lu_solve(
    lanes: _Lanes, transposed: bool, a: _Matrix, pivots: _Matrix, b: _Matrix, out: _Matrix
) -> None:
    _copy(lanes.code, out.at, b.at, b)
    flag, size = "T" if transposed else "N", a.rows
    _fortran(
        lanes.code, "getrs", a.kind, flag, size, b.rows, a.at, size, pivots.at, out.at, size, 0
    )


def _scan(lanes: _Lanes, op: str, row: _Matrix, out: _Matrix) -> None:
    def extend(i: Register, total: Register) -> list[Register]:
        total = compute(op, row.kind, total, row.at.at(i, row.kind).load(row.kind))
        out.at.at(i, row.kind).store(total)
        return [total]

    lanes.code.loop(0, row.rows, 1, extend, [lanes.code.number(neutral(op, row.kind), row.kind)])


def _tables(
    lanes: _Lanes,
    _: None,
    first: _Matrix,
    slots: _Matrix,
    factors: _Matrix,
    bounds: _Matrix,
    out: _Matrix,
) -> None:
    """See ``compiler/tables.py``."""
    code, kind = lanes.code, out.kind
    _copy(code, out.at, first.at, first)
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
    "lu_factor": _lu_factor,
    "lu_solve": _lu_solve,
    "scan": _scan,
    "tables": _tables,
}
