"""The code of a stable sort: merges of ever longer runs, with no branch on a value.

Every loop has a fixed length and every read is clamped, so no order of the keys can lead it astray.
"""

from pyro_hams.compiler.backends.llvm.ir_builder import Register
from pyro_hams.compiler.backends.llvm.matrices import Lanes, Matrix


def sorted_order(lanes: Lanes, descending: bool, keys: Matrix, out: Matrix, spare: Matrix) -> None:
    code, size = lanes.code, keys.rows
    rounds = (size - 1).bit_length()

    def at_most(value: Register, limit: int) -> Register:
        return (value < limit).select(value, limit)

    def comes_before(first: Register, second: Register) -> Register:
        a, b = (keys.at.at(place, keys.kind).load(keys.kind) for place in (first, second))
        a, b = (b, a) if descending else (a, b)
        return (a < b) | (b.ne(b) & a.eq(a))

    def merge_all(_: Register, run: Register, source: Register, target: Register) -> list[Register]:
        def merge(start: Register) -> None:
            middle, stop = at_most(start + run, size), at_most(start + 2 * run, size)

            def take(place: Register, i: Register, j: Register) -> list[Register]:
                left, right = (source.at(at_most(k, size - 1), "i64").load("i64") for k in (i, j))
                is_right = (i >= middle) | ((j < stop) & comes_before(right, left))
                target.at(place, "i64").store(is_right.select(right, left))
                step = is_right.convert("zext", "i64")
                return [i + 1 - step, j + step]

            code.loop(start, stop, 1, take, [start, middle])

        code.loop(0, size, 2 * run, merge)
        return [2 * run, target, source]

    source, target = (spare.at, out.at) if rounds % 2 else (out.at, spare.at)
    code.loop(0, size, 1, lambda i: source.at(i, "i64").store(i))
    code.loop(0, rounds, 1, merge_all, [code.number(1), source, target])
