"""Emit a stable, bottom-up merge sort that never branches on a key.

Every loop has a fixed length and every read is clamped, so no values of the keys can cause an
access out of bounds.
"""

from pyro_hams.compiler.backends.llvm.ir_builder import Register
from pyro_hams.compiler.backends.llvm.matrices import LaneGroup, MatrixRef


def argsort(
    lanes: LaneGroup, descending: bool, keys: MatrixRef, out: MatrixRef, spare: MatrixRef
) -> None:
    """Write the indices that sort ``keys`` to ``out``. NaN counts as the greatest key."""
    code, size = lanes.code, keys.rows
    rounds = (size - 1).bit_length()

    def clamp(value: Register, limit: int) -> Register:
        return (value < limit).select(value, limit)

    def comes_before(first: Register, second: Register) -> Register:
        a, b = (
            keys.address.at(position, keys.kind).load(keys.kind) for position in (first, second)
        )
        a, b = (b, a) if descending else (a, b)
        return (a < b) | (b.ne(b) & a.eq(a))

    def merge_all(_: Register, run: Register, source: Register, target: Register) -> list[Register]:
        def merge(start: Register) -> None:
            middle, stop = clamp(start + run, size), clamp(start + 2 * run, size)

            def take(position: Register, i: Register, j: Register) -> list[Register]:
                left, right = (source.at(clamp(k, size - 1), "i64").load("i64") for k in (i, j))
                is_right = (i >= middle) | ((j < stop) & comes_before(right, left))
                target.at(position, "i64").store(is_right.select(right, left))
                step = is_right.convert("zext", "i64")
                return [i + 1 - step, j + step]

            code.loop(start, stop, 1, take, [start, middle])

        code.loop(0, size, 2 * run, merge)
        return [2 * run, target, source]

    # The two buffers swap after each round, and the last round must write to ``out``.
    source, target = (spare.address, out.address) if rounds % 2 else (out.address, spare.address)
    code.loop(0, size, 1, lambda i: source.at(i, "i64").store(i))
    code.loop(0, rounds, 1, merge_all, [code.constant(1), source, target])
