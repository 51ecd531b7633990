"""Matrices in native code: where they lie, loops along their lines, and calls of BLAS and LAPACK.

Those take matrices by columns, so a matrix stored by rows is its own transpose to them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyro_hams.compiler.backends.llvm.ir_builder import Code, Register, bytes_of
from pyro_hams.compiler.backends.llvm.symbols import linear_algebra

_WIDTHS = (32, 8, 0)  # Four vectors at once hide the latency of a sum; narrower ones finish it.


class Matrix(NamedTuple):
    """``by_rows`` says whether rows or columns are contiguous, ``gap`` entries apart."""

    at: Register
    kind: str
    rows: int
    columns: int
    by_rows: bool
    gap: int

    def line(self, index: Register) -> Register:
        return self.at.at(index * self.gap, self.kind)

    def entry(self, line: Any, place: Any) -> Register:
        return self.line(line).at(place, self.kind)


class Lanes(NamedTuple):
    code: Code
    number: Register
    spacing: Register

    def each(self, body: Callable[..., Any], *pointers: Register) -> None:
        self.code.loop(
            0, self.number, 1, lambda n: body(*(p.at(n * self.spacing) for p in pointers))
        )

    def gap(self, kind: str) -> Register:
        return self.spacing / bytes_of(kind)


def fortran(code: Code, name: str, kind: str, *args: Any) -> None:
    def by_address(arg: Any) -> Register:
        if isinstance(arg, Register):
            return arg if arg.kind == "ptr" else code.slot(arg.convert("trunc", "i32"))
        if isinstance(arg, str):
            return code.slot(code.number(ord(arg), "i8"))
        return code.slot(code.number(arg, kind if isinstance(arg, float) else "i32"))

    address = linear_algebra(("d" if kind == "double" else "s") + name)
    code.call(address, [by_address(arg) for arg in args], "void")


def dot(code: Code, kind: str, a: Register, b: Register, start: Any, stop: Any) -> Register:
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


def add_multiple(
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


def copy_matrix(code: Code, target: Register, source: Register, like: Matrix) -> None:
    code.copy(target, source, like.rows * like.columns * bytes_of(like.kind))
