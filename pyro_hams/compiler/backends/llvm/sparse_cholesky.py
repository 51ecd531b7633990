"""Emit the routines of ``compiler/ir/sparse_cholesky.py``.

The factorization is right-looking. It factors one supernode's panel, and subtracts the products of
the rows below from later panels, at slots that a table gives. The adjoint takes the same steps
backward. A supernode of one column runs in scalar loops, and a wider one in vector loops and BLAS.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register
from pyro_hams.compiler.backends.llvm.matrices import (
    LaneGroup,
    MatrixRef,
    add_multiple,
    call_fortran,
    copy_matrix,
    dot,
)
from pyro_hams.compiler.ir.supernodes import BLOCK_WIDTH


class _Array(NamedTuple):
    """A vector in memory. Indexing it emits a load or a store."""

    address: Register
    kind: str

    def skip(self, count: Any) -> "_Array":
        return _Array(self.address.at(count, self.kind), self.kind)

    def load(self, index: Any) -> Register:
        value = self.skip(index).address.load(self.kind)
        return value.convert("zext", "i64") if self.kind == "i32" else value

    def store(self, index: Any, value: Register) -> None:
        self.skip(index).address.store(value)

    def subtract(self, index: Any, value: Register) -> None:
        self.store(index, self.load(index) - value)


class _Supernode(NamedTuple):
    """One supernode, and the arrays that a routine works on."""

    code: IRBuilder
    width: Register
    height: Register
    first_slot: Register
    # These are the supernode's rows in a solve, and otherwise the slots that it updates.
    indices: _Array
    factor: _Array
    out: _Array
    scratch: _Array

    def get_column(self, array: _Array, j: Any = 0) -> _Array:
        """Return column ``j`` of this supernode's panel in an array of slots."""
        return array.skip(self.first_slot + j * self.height)

    def loop_backward(self, start: Any, stop: Register, body: Callable[[Register], Any]) -> None:
        self.code.loop(0, stop - start, 1, lambda done: body(stop - 1 - done))

    def multiply(self, flags: str, sizes: tuple, sign: float, a: Any, b: Any, out: Any) -> None:
        """Set ``out`` to ``a @ b``, or subtract that from it if ``sign`` is negative.

        Each matrix is an ``_Array`` with this supernode's height as its leading dimension.
        """
        a, b, out = ((each.address, self.height) for each in (a, b, out))
        keeps = float(sign < 0)
        call_fortran(self.code, "gemm", self.out.kind, *flags, *sizes, sign, *a, *b, keeps, *out)


def emit_sparse_routine(lanes: LaneGroup, detail: tuple[str, bool], *operands: MatrixRef) -> None:
    """Run a routine over the supernodes. ``detail`` is its name, and whether any is wide."""
    (name, has_panels), code = detail, lanes.code
    *args, headers, indices, out, scratch = operands
    copy_matrix(code, out.address, args[-1].address, args[-1])
    factor = out if name == "factorize" else args[0]
    arrays = [_Array(each.address, each.kind) for each in (factor, out, scratch)]
    on_column, on_panel, is_backward = _ROUTINES[name]

    def visit(step: Register) -> None:
        header = _Array(headers.line(headers.rows - 1 - step if is_backward else step), "i32")
        sizes = [header.load(k) for k in range(3)]
        own = _Array(indices.address, "i32").skip(header.load(3 if "solve" in name else 4))
        node = _Supernode(code, *sizes, own, *arrays)  # type: ignore[call-arg, arg-type]
        if not has_panels:
            return on_column(node)
        code.if_then(node.width.eq(1), lambda: on_column(node))
        code.if_then(node.width > 1, lambda: on_panel(node))

    code.loop(0, headers.rows, 1, visit)


def _minimum(a: Register, b: Any) -> Register:
    return (a < b).select(a, b)


def _divide_by_root(node: _Supernode, column: _Array, j: Any) -> None:
    """Replace the pivot in row ``j`` by its root, and divide the entries below by that."""
    pivot = column.load(j)
    root = abs(pivot).intrinsic("sqrt")
    inverse = (pivot > 0).select(1 / root, 0)
    column.store(j, root)
    node.code.loop(j + 1, node.height, 1, lambda i: column.store(i, column.load(i) * inverse))


def _loop_over_updates(
    node: _Supernode, start: Any, stop: Any, done: Register, body: Callable[..., Any]
) -> Register:
    """Call ``body(k, targets)`` for each k in a range of the rows below the panel's columns.

    Entry i of ``targets`` is the slot of the pair of rows i >= k. ``done`` counts the pairs before
    this range, and the result counts those up to its end.
    """

    def visit(k: Register, count: Register) -> list[Register]:
        body(k, node.indices.skip(count - k))
        return [count + node.height - k]

    return node.code.loop(start, stop, 1, visit, [done])[0]


def _factorize_column(node: _Supernode) -> None:
    code, column = node.code, node.get_column(node.out)
    # The updates come before the division by the root, so that the next column need not wait for
    # it.
    pivot = column.load(0)
    inverse = (pivot > 0).select(1 / pivot, 0)

    def update(k: Register, targets: _Array) -> None:
        own = column.load(k) * inverse
        code.loop(
            k, node.height, 1, lambda i: node.out.subtract(targets.load(i), column.load(i) * own)
        )

    _loop_over_updates(node, 1, node.height, code.constant(0), update)
    _divide_by_root(node, column, 0)


def _factorize_panel(node: _Supernode) -> None:
    code, width, height, panel = node.code, node.width, node.height, node.get_column(node.out)

    def factorize_block(first: Register) -> None:
        end, left = _minimum(first + BLOCK_WIDTH, width), panel.skip(first)
        sizes, block = (height - first, end - first, first), left.skip(first * height)
        code.if_then(first > 0, lambda: node.multiply("NT", sizes, -1.0, left, left, block))

        def factorize_column(j: Register) -> None:
            column = panel.skip(j * height)

            def subtract_column(k: Register) -> None:
                other = panel.skip(k * height)
                add_multiple(code, column.address, -other.load(j), other.address, j, height)

            code.loop(first, j, 1, subtract_column)
            _divide_by_root(node, column, j)

        code.loop(first, end, 1, factorize_column)

    def update_later_panels(first: Register, done: Register) -> list[Register]:
        end, rows = _minimum(first + BLOCK_WIDTH, height), panel.skip(first)
        sizes = height - first, end - first, width
        node.multiply("NT", sizes, 1.0, rows, rows, node.scratch.skip(first))

        def update(k: Register, targets: _Array) -> None:
            sums = node.scratch.skip((k - first) * height)
            code.loop(k, height, 1, lambda i: node.out.subtract(targets.load(i), sums.load(i)))

        return [_loop_over_updates(node, first, end, done, update)]

    code.loop(0, width, BLOCK_WIDTH, factorize_block)
    code.loop(width, height, BLOCK_WIDTH, update_later_panels, [code.constant(0)])


def _pull_back_root(node: _Supernode, j: Any) -> None:
    """Undo ``_divide_by_root`` in the cotangents of column ``j``."""
    own, cotangent = node.get_column(node.factor, j), node.get_column(node.out, j)
    inverse = 1 / own.load(j)

    def divide(i: Register, rest: Register) -> list[Register]:
        cotangent.store(i, divided := cotangent.load(i) * inverse)
        return [rest - divided * own.load(i)]

    (rest,) = node.code.loop(j + 1, node.height, 1, divide, [cotangent.load(j)])
    cotangent.store(j, rest * inverse * 0.5)


def _pull_back_column(node: _Supernode) -> None:
    code, own, cotangent = node.code, node.get_column(node.factor), node.get_column(node.out)

    def pull_back_updates(k: Register, targets: _Array) -> None:
        entry = own.load(k)

        def pull_back_product(i: Register, total: Register) -> list[Register]:
            seed = node.out.load(targets.load(i))
            cotangent.subtract(i, seed * entry)
            return [seed.multiply_add(own.load(i), total)]

        (total,) = code.loop(k, node.height, 1, pull_back_product, [entry.coerce(0)])
        cotangent.subtract(k, total)

    _loop_over_updates(node, 1, node.height, code.constant(0), pull_back_updates)
    _pull_back_root(node, 0)


def _pull_back_panel(node: _Supernode) -> None:
    """Work from the last column back, with the symmetric cotangent S of the panel's rows.

    S is kept in the scratch space, with its diagonal doubled. A column's cotangent loses S times
    the factor's column, and then becomes a further row and column of S.
    """
    code, width, height, known = node.code, node.width, node.height, node.scratch

    def extend_known(k: Register, read: Callable[[Register], Register]) -> None:
        def store(i: Register) -> None:
            known.store(k * height + i, entry := read(i))
            known.store(i * height + k, entry)

        code.loop(k + 1, height, 1, store)
        known.store(k * height + k, 2 * read(k))

    def pull_back_block(done: Register) -> None:
        end = width - done
        first = end - _minimum(end, BLOCK_WIDTH)
        below = (node.get_column(each, first).skip(end) for each in (node.factor, node.out))
        sizes, rest = (height - end, end - first, height - end), known.skip(end * height + end)
        code.if_then(end < height, lambda: node.multiply("NN", sizes, -1.0, rest, *below))

        def pull_back_column(j: Register) -> None:
            own, cotangent = node.get_column(node.factor, j), node.get_column(node.out, j)

            def subtract_column(k: Register) -> None:
                other = known.skip(k * height).address
                add_multiple(code, cotangent.address, -own.load(k), other, end, height)
                cotangent.subtract(k, dot(code, own.kind, other, own.address, j + 1, height))

            code.loop(j + 1, end, 1, subtract_column)
            _pull_back_root(node, j)
            extend_known(j, cotangent.load)
            code.loop(0, j, 1, lambda i: cotangent.store(i, code.constant(0, own.kind)))

        node.loop_backward(first, end, pull_back_column)

    def read_later_panels(k: Register, targets: _Array) -> None:
        extend_known(k, lambda i: node.out.load(targets.load(i)))

    _loop_over_updates(node, width, height, code.constant(0), read_later_panels)
    code.loop(0, width, BLOCK_WIDTH, pull_back_block)


def _solve_column(node: _Supernode) -> None:
    column, rows, vector = node.get_column(node.factor), node.indices, node.out
    # The reciprocal does not wait for the previous column's result, as a quotient would.
    vector.store(rows.load(0), solved := vector.load(rows.load(0)) * (1 / column.load(0)))
    node.code.loop(
        1, node.height, 1, lambda i: vector.subtract(rows.load(i), column.load(i) * solved)
    )


def _solve_column_transposed(node: _Supernode) -> None:
    column, rows, vector = node.get_column(node.factor), node.indices, node.out

    def subtract(i: Register, rest: Register) -> list[Register]:
        return [(-column.load(i)).multiply_add(vector.load(rows.load(i)), rest)]

    (rest,) = node.code.loop(1, node.height, 1, subtract, [vector.load(rows.load(0))])
    vector.store(rows.load(0), rest * (1 / column.load(0)))


def _solve_panel(node: _Supernode) -> None:
    code, rows, vector, packed = node.code, node.indices, node.out, node.scratch

    def substitute(j: Register) -> None:
        column = node.get_column(node.factor, j)
        packed.store(j, solved := packed.load(j) * (1 / column.load(j)))
        add_multiple(code, packed.address, -solved, column.address, j + 1, node.height)

    code.loop(0, node.height, 1, lambda i: packed.store(i, vector.load(rows.load(i))))
    code.loop(0, node.width, 1, substitute)
    code.loop(0, node.height, 1, lambda i: vector.store(rows.load(i), packed.load(i)))


def _solve_panel_transposed(node: _Supernode) -> None:
    code, rows, vector, packed = node.code, node.indices, node.out, node.scratch

    def substitute(j: Register) -> None:
        column = node.get_column(node.factor, j)
        known = dot(code, column.kind, column.address, packed.address, j + 1, node.height)
        packed.store(j, solved := (packed.load(j) - known) * (1 / column.load(j)))
        vector.store(rows.load(j), solved)

    code.loop(0, node.height, 1, lambda i: packed.store(i, vector.load(rows.load(i))))
    node.loop_backward(0, node.width, substitute)


# Each routine has code for one column and for a wider panel, and may run from the last back.
_ROUTINES = {
    "factorize": (_factorize_column, _factorize_panel, False),
    "adjoint": (_pull_back_column, _pull_back_panel, True),
    "solve": (_solve_column, _solve_panel, False),
    "solve_transposed": (_solve_column_transposed, _solve_panel_transposed, True),
}
