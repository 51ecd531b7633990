"""The code of one fused nest of loops.

One dimension runs in vectors. If they do not divide it, the last vector overlaps the one before,
so that there is one body and no masked access.
"""

from collections.abc import Sequence
from functools import partial
from math import ceil, prod
from typing import NamedTuple

from pyro_hams.compiler.backends.llvm.arithmetic import compute, neutral
from pyro_hams.compiler.backends.llvm.ir_builder import Code, Register, bytes_of
from pyro_hams.compiler.backends.llvm.vector_math import WIDTH
from pyro_hams.compiler.ir.graph import Shape

CACHE_LINE = 64
WIDEST = 4 * WIDTH
"""A hot loop takes several vectors at once, whose steps need not wait for each other."""
_SHORT_BODY = 8  # In instructions. With more, that many vectors would spill from the registers.
_FOLD_COST = 6  # Of combining a vector's lanes, in operations
_MOST_STREAMS = 64  # Rows that a sum may walk down side by side, and stay in the cache


class Operand(NamedTuple):
    """An array that the table points to. A local one lies in the chain's workspace."""

    kind: str
    strides: Shape
    is_local: bool
    shape: Shape = ()  # For routines only
    ahead: int = 0  # The bytes from a block of data to the next, which is fetched meanwhile


class Instruction(NamedTuple):
    """``args`` are the numbers of earlier instructions.

    Besides the pointwise primitives, ``op`` can be "load", "gather", "store", "accumulate" or
    "reduce". The last combines by ``how``.
    """

    op: str
    kind: str
    args: tuple[int, ...] = ()
    operand: int = -1
    how: str = ""


def begin_kernel(
    code: Code, operands: Sequence[Operand]
) -> tuple[list[Register], Register, Register]:
    """Return the operands' addresses, the number of lanes, and the bytes between workspaces."""
    workspace, row, lanes, spacing = code.begin("i32", "ptr", "ptr", "i64", "i64")
    pointers = [
        workspace.at(row.at(8 * i).load("i64")) if operand.is_local else row.at(8 * i).load("ptr")
        for i, operand in enumerate(operands)
    ]
    return pointers, lanes, spacing


def loop_kernel(
    code: Code,
    shape: Shape,
    operands: tuple[Operand, ...],
    instructions: tuple[Instruction, ...],
    is_hot: bool = False,
) -> None:
    _Nest(code, shape, operands, instructions, is_hot).write(begin_kernel(code, operands)[0])
    code.finish(code.number(0, "i32"))


class _Nest:
    def __init__(
        self,
        code: Code,
        shape: Shape,
        operands: Sequence[Operand],
        body: Sequence[Instruction],
        is_hot: bool,
    ) -> None:
        self.code, self.shape, self.operands, self.body = code, shape, operands, body
        self.reductions = [i for i, step in enumerate(body) if step.op == "reduce"]
        can_be_vectors = all(bytes_of(operand.kind) <= 8 for operand in operands)
        dims = reversed(range(len(shape))) if can_be_vectors else ()
        self.along = min(dims, key=self._cost, default=None)
        self.width = 0 if self.along is None else _width_for(shape[self.along])
        if is_hot and self._runs_in_whole_vectors():
            self.width = WIDEST if len(body) <= _SHORT_BODY else WIDEST // 2
        self.overlaps = self.along is not None and shape[self.along] % self.width > 0
        self.order = self._order()
        self.values: dict[int, Register] = {}
        self.is_fresh: Register | None = None  # The lanes that the vector before did not cover

    def write(self, pointers: list[Register]) -> None:
        for i in filter(self._is_in_memory, self.reductions):
            step, strides = self.body[i], self._strides(i)
            count = prod(size for size, stride in zip(self.shape, strides, strict=True) if stride)
            start, pointer = self._neutral(i, 0), pointers[step.operand]
            self.code.loop(0, count, 1, lambda j, p=pointer, s=start: p.at(j, s.kind).store(s))
        self._level(0, pointers, {})

    def _runs_in_whole_vectors(self) -> bool:
        if self.along is None or self.shape[self.along] % WIDEST:
            return False
        is_indexed = any(step.op in ("gather", "accumulate") for step in self.body)
        return not is_indexed and all(o.strides[self.along] in (0, 1) for o in self.operands)

    def _cost(self, dim: int) -> float:
        width = _width_for(self.shape[dim])
        vectors = prod(self.shape) / self.shape[dim] * ceil(self.shape[dim] / width)
        scattered = sum(abs(operand.strides[dim]) > 1 for operand in self.operands)
        folds = sum(
            prod(size for size, stride in zip(self.shape, self._strides(i), strict=True) if stride)
            for i in self.reductions
            if not self._strides(i)[dim]
        )
        return vectors * (len(self.body) + scattered * width) + _FOLD_COST * folds

    def _order(self) -> list[int]:
        """The loops, from the outside in. Short sums go innermost, to stay in registers."""
        if self.along is None:
            return list(range(len(self.shape)))
        others = [dim for dim in range(len(self.shape)) if dim != self.along]
        summed = [dim for dim in others if any(not self._strides(i)[dim] for i in self.reductions)]
        vector = [self.along] if self.shape[self.along] > self.width else []
        is_across = all(self._strides(i)[self.along] for i in self.reductions)
        if is_across and prod(self.shape[dim] for dim in summed) <= _MOST_STREAMS:
            return [*(dim for dim in others if dim not in summed), *vector, *summed]
        return others + vector

    def _strides(self, i: int) -> Shape:
        return self.operands[self.body[i].operand].strides

    def _depth(self, i: int) -> int:
        """The number of loops inside which an instruction's address no longer changes."""
        strides = self._strides(i)
        return max((n + 1 for n, dim in enumerate(self.order) if strides[dim]), default=0)

    def _is_in_memory(self, i: int) -> bool:
        """Whether a reduction returns to the same place, and so must add to what is there."""
        return any(not self._strides(i)[dim] for dim in self.order[: self._depth(i)])

    def _neutral(self, i: int, width: int) -> Register:
        step = self.body[i]
        return self.code.number(neutral(step.how, step.kind), step.kind, width)

    def _level(
        self, depth: int, pointers: list[Register], totals: dict[int, Register]
    ) -> dict[int, Register]:
        for i, step in enumerate(self.body):
            if step.op == "load" and self._depth(i) == depth:
                self.values[i] = self._load(pointers[step.operand], step.kind, self._step(i))
                if ahead := self.operands[step.operand].ahead:
                    for line in range(0, self.width * bytes_of(step.kind) or 1, CACHE_LINE):
                        pointers[step.operand].at(ahead + line).prefetch()
        opened = [i for i in self.reductions if self._depth(i) == depth]
        totals = totals | {i: self._neutral(i, self.width) for i in opened}
        if depth == len(self.order):
            totals = self._innermost(pointers, totals)
        else:
            dim = self.order[depth]
            step_size = self.width if dim == self.along else 1
            body = partial(self._iteration, depth, pointers, list(totals))
            found = self.code.loop(0, self.shape[dim], step_size, body, list(totals.values()))
            totals = dict(zip(totals, found, strict=True))
        for i in opened:
            self._close(i, pointers[self.body[i].operand], totals.pop(i))
        return totals

    def _iteration(
        self,
        depth: int,
        pointers: list[Register],
        names: list[int],
        index: Register,
        *totals: Register,
    ) -> list[Register]:
        dim = self.order[depth]
        if dim == self.along and self.overlaps:
            last = self.shape[dim] - self.width
            start = (index < last).select(index, last)
            lanes = ", ".join(f"i32 {i}" for i in range(self.width))
            repeated = (index - start).convert("trunc", "i32").spread(self.width)
            self.is_fresh = repeated <= Register(self.code, f"<{lanes}>", "i32", self.width)
            index = start
        moved = [
            pointer.at(index * operand.strides[dim], operand.kind)
            if operand.strides[dim]
            else pointer
            for pointer, operand in zip(pointers, self.operands, strict=True)
        ]
        return list(self._level(depth + 1, moved, dict(zip(names, totals, strict=True))).values())

    def _innermost(
        self, pointers: list[Register], totals: dict[int, Register]
    ) -> dict[int, Register]:
        for i, step in enumerate(self.body):
            args = [self.values[arg] for arg in step.args]
            if self._is_sum_of_products(step):
                a, b = (self.values[arg] for arg in self.body[step.args[0]].args)
                totals = totals | {i: a.times_plus(b, totals[i])}
            elif step.op == "reduce":
                if not self._step(i) or self._is_in_memory(i):
                    args[0] = self._once(args[0], self._neutral(i, self.width))
                totals = totals | {i: compute(step.how, step.kind, totals[i], args[0])}
            elif step.op == "gather":
                places = self._places(pointers[step.operand], step.kind, self._step(i), args[0])
                self.values[i] = self.code.vector([p.load(step.kind) for p in places], self.width)
            elif step.op in ("store", "accumulate"):
                self._write(i, pointers[step.operand], *args)
            elif step.op != "load":
                self.values[i] = compute(step.op, step.kind, *args)
        return totals

    def _is_sum_of_products(self, step: Instruction) -> bool:
        """In a hot loop, each term of one takes a single instruction."""
        return self.width > WIDTH and step.how == "add" and self.body[step.args[0]].op == "mul"

    def _write(
        self, i: int, pointer: Register, value: Register, offsets: Register | None = None
    ) -> None:
        adds = self.body[i].op == "accumulate"
        if adds:
            value = self._once(value, value.like(0))
        if offsets is None:
            total = self._load(pointer, value.kind, self._step(i)) + value if adds else value
            return self._store(pointer, total, self._step(i))
        places = self._places(pointer, value.kind, self._step(i), offsets)
        for place, lane in zip(places, value.lanes(), strict=True):  # In turn: places may repeat.
            place.store(place.load(lane.kind) + lane if adds else lane)

    def _close(self, i: int, pointer: Register, total: Register) -> None:
        step = self.body[i]
        combine = partial(compute, step.how, step.kind)
        if not self._step(i):
            total = total.folded(combine)
        if self._is_in_memory(i):
            there = self._load(pointer, step.kind, self._step(i)) if total.width else None
            total = combine(there or pointer.load(step.kind), total)
        self._store(pointer, total, self._step(i))

    def _once(self, value: Register, nothing: Register) -> Register:
        return value if self.is_fresh is None else self.is_fresh.select(value, nothing)

    def _step(self, i: int) -> int:
        return 0 if self.along is None else self._strides(i)[self.along]

    def _places(self, pointer: Register, kind: str, step: int, offsets: Register) -> list[Register]:
        return [pointer.at(n * step, kind).at(lane, kind) for n, lane in enumerate(offsets.lanes())]

    def _load(self, pointer: Register, kind: str, step: int) -> Register:
        if not step:
            return pointer.load(kind).spread(self.width)
        if step == 1:
            return pointer.load(kind, self.width)
        lanes = [pointer.at(n * step, kind).load(kind) for n in range(self.width)]
        return self.code.vector(lanes, self.width)

    def _store(self, pointer: Register, value: Register, step: int) -> None:
        if step == 1:
            return pointer.store(value)
        for n, lane in enumerate(value.lanes()):
            pointer.at(n * step, value.kind).store(lane)


def _width_for(size: int) -> int:
    return min(1 << size.bit_length() - 1, WIDTH)
