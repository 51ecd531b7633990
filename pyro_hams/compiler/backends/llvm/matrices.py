"""Describe matrices in native code, and emit vector loops over them and calls of BLAS and LAPACK.

BLAS and LAPACK expect column-major matrices, so they see a row-major one as its transpose.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register, sizeof
from pyro_hams.compiler.backends.llvm.symbols import find_blas_routine

# A loop first takes four vectors at once, which hides the latency of a sum. Single vectors and then
# scalars finish it.
_WIDTHS = (32, 8, 0)


class MatrixRef(NamedTuple):
    """The address and layout of a matrix.

    Its *lines* are its rows if it is row-major, and otherwise its columns. Each line is contiguous,
    and they start ``leading_dim`` entries apart. ``line`` and ``entry`` return addresses.
    """

    address: Register
    kind: str
    rows: int
    columns: int
    is_row_major: bool
    leading_dim: int

    def line(self, index: Register) -> Register:
        return self.address.at(index * self.leading_dim, self.kind)

    def entry(self, line: Any, position: Any) -> Register:
        return self.line(line).at(position, self.kind)


class LaneGroup(NamedTuple):
    """The ``size`` lanes that one call of a kernel serves, ``spacing`` bytes apart."""

    code: IRBuilder
    size: Register
    spacing: Register

    def loop(self, body: Callable[..., Any], *pointers: Register) -> None:
        """Run ``body`` for each lane, with the pointers moved into that lane's workspace."""
        self.code.loop(0, self.size, 1, lambda n: body(*(p.at(n * self.spacing) for p in pointers)))

    def get_stride(self, kind: str) -> Register:
        """Return the distance between the lanes' workspaces, in entries of type ``kind``."""
        return self.spacing / sizeof(kind)


def call_fortran(code: IRBuilder, name: str, kind: str, *args: Any) -> None:
    """Call a BLAS or LAPACK routine. ``name`` lacks the "s" or "d", which ``kind`` decides.

    Every argument is passed by reference: a string as a character, a float as a real of type
    ``kind``, and an integer in 32 bits.
    """

    def pass_by_reference(arg: Any) -> Register:
        if isinstance(arg, Register):
            return arg if arg.kind == "ptr" else code.copy_to_stack(arg.convert("trunc", "i32"))
        if isinstance(arg, str):
            return code.copy_to_stack(code.constant(ord(arg), "i8"))
        return code.copy_to_stack(code.constant(arg, kind if isinstance(arg, float) else "i32"))

    address = find_blas_routine(("d" if kind == "double" else "s") + name)
    code.call(address, [pass_by_reference(arg) for arg in args], "void")


def dot(code: IRBuilder, kind: str, a: Register, b: Register, start: Any, stop: Any) -> Register:
    """Return the dot product of entries ``start`` to ``stop`` of two arrays."""
    sums = []
    for width in _WIDTHS:
        end = _find_vector_end(code, start, stop, width)

        def add(i: Register, total: Register, width: int = width) -> list[Register]:
            x, y = (p.at(i, kind).load(kind, width) for p in (a, b))
            return [x.multiply_add(y, total)]

        (total,) = code.loop(start, end, width or 1, add, [code.constant(0, kind, width)])
        sums.append(total.reduce(Register.__add__))
        start = end
    return sums[0] + sums[1] + sums[2]


def add_multiple(
    code: IRBuilder, target: Register, factor: Register, a: Register, start: Any, stop: Any
) -> None:
    """Add ``factor * a`` to entries ``start`` to ``stop`` of ``target``, like BLAS's ``axpy``."""
    kind = factor.kind
    for width in _WIDTHS:
        end, factors = _find_vector_end(code, start, stop, width), factor.splat(width)

        def add(i: Register, width: int = width, factors: Register = factors) -> None:
            address = target.at(i, kind)
            address.store(
                a.at(i, kind).load(kind, width).multiply_add(factors, address.load(kind, width))
            )

        code.loop(start, end, width or 1, add)
        start = end


def _find_vector_end(code: IRBuilder, start: Any, stop: Any, width: int) -> Register:
    """Return where the last whole vector between ``start`` and ``stop`` ends."""
    return code.as_register(start) + ((code.as_register(stop) - start) & -(width or 1))


def copy_matrix(code: IRBuilder, target: Register, source: Register, like: MatrixRef) -> None:
    code.copy(target, source, like.rows * like.columns * sizeof(like.kind))
