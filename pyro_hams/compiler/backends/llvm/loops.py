"""Emit the kernel of one fused loop nest.

One dimension, chosen by a cost model, is vectorized. If the vector width does not divide it, the
last vector overlaps the one before. The loop then needs only one body and no masked access, but a
sum must ignore the repeated elements. Loads are hoisted out of the loops in which their address
does not change, and reductions accumulate in registers where the loop order allows.
"""

from collections.abc import Sequence
from functools import partial
from math import ceil, prod
from typing import NamedTuple

from pyro_hams.compiler.backends.llvm.arithmetic import emit_pointwise, get_identity
from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register, sizeof
from pyro_hams.compiler.backends.llvm.vector_math import WIDTH
from pyro_hams.compiler.ir.graph import Shape

CACHE_LINE = 64
MAX_WIDTH = 4 * WIDTH
"""A hot loop takes several vectors at once, whose instructions need not wait for each other."""
# A body of more instructions takes half of ``MAX_WIDTH``, or its vectors would spill from the
# registers.
_SHORT_BODY = 8
_REDUCE_COST = 6  # Combining a vector's elements costs about this many operations.
_MOST_STREAMS = 64  # A sum can walk along this many rows side by side, and stay in the cache.


class KernelOperand(NamedTuple):
    """An array that the call table points to. A local one lies in the lane's workspace."""

    kind: str
    strides: Shape
    is_local: bool
    shape: Shape = ()  # Only library operations use the shape.
    # In a blocked sum, the next block of data lies this many bytes ahead, and is prefetched.
    prefetch_distance: int = 0


class Instruction(NamedTuple):
    """One operation of a loop's body. ``args`` are the indices of earlier instructions.

    Besides the pointwise primitives, ``op`` can be "load", "gather", "store", "accumulate" or
    "reduce", which access the array with the index ``operand``. A reduction combines by
    ``reduce_op``.
    """

    op: str
    kind: str
    args: tuple[int, ...] = ()
    operand: int = -1
    reduce_op: str = ""


def begin_kernel(
    code: IRBuilder, operands: Sequence[KernelOperand]
) -> tuple[list[Register], Register, Register]:
    """Declare a kernel. Return its operands' addresses, its number of lanes and their spacing."""
    workspace, row, lanes, spacing = code.begin("i32", "ptr", "ptr", "i64", "i64")
    pointers = [
        workspace.at(row.at(8 * i).load("i64")) if operand.is_local else row.at(8 * i).load("ptr")
        for i, operand in enumerate(operands)
    ]
    return pointers, lanes, spacing


def emit_loop_kernel(
    code: IRBuilder,
    shape: Shape,
    operands: tuple[KernelOperand, ...],
    instructions: tuple[Instruction, ...],
    is_hot: bool = False,
) -> None:
    """Run the instructions over ``shape``. A hot loop, as in a blocked sum, may be wider."""
    _LoopEmitter(code, shape, operands, instructions, is_hot).emit(begin_kernel(code, operands)[0])
    code.emit_return(code.constant(0, "i32"))


class _LoopEmitter:
    """This chooses a nest's vectorized dimension and loop order, and then emits its loops.

    Throughout, ``i`` is the index of an instruction in ``body``.
    """

    def __init__(
        self,
        code: IRBuilder,
        shape: Shape,
        operands: Sequence[KernelOperand],
        body: Sequence[Instruction],
        is_hot: bool,
    ) -> None:
        self.code, self.shape, self.operands, self.body = code, shape, operands, body
        self.reductions = [i for i, instruction in enumerate(body) if instruction.op == "reduce"]
        can_be_vectors = all(sizeof(operand.kind) <= 8 for operand in operands)
        dims = reversed(range(len(shape))) if can_be_vectors else ()
        self.vector_dim = min(dims, key=self._estimate_cost, default=None)
        self.width = 0 if self.vector_dim is None else _choose_width(shape[self.vector_dim])
        if is_hot and self._runs_in_whole_vectors():
            self.width = MAX_WIDTH if len(body) <= _SHORT_BODY else MAX_WIDTH // 2
        self.overlaps = self.vector_dim is not None and shape[self.vector_dim] % self.width > 0
        self.order = self._order_loops()
        self.values: dict[int, Register] = {}
        # This marks the elements that the previous vector did not cover, if the two can overlap.
        self.fresh_mask: Register | None = None

    def emit(self, pointers: list[Register]) -> None:
        """Initialize the reductions that accumulate in memory, and then emit the loops."""
        for i in filter(self._is_in_memory, self.reductions):
            instruction, strides = self.body[i], self._get_strides(i)
            count = prod(size for size, stride in zip(self.shape, strides, strict=True) if stride)
            start, pointer = self._make_identity(i, 0), pointers[instruction.operand]
            self.code.loop(0, count, 1, lambda j, p=pointer, s=start: p.at(j, s.kind).store(s))
        self._emit_level(0, pointers, {})

    def _runs_in_whole_vectors(self) -> bool:
        if self.vector_dim is None or self.shape[self.vector_dim] % MAX_WIDTH:
            return False
        is_indexed = any(instruction.op in ("gather", "accumulate") for instruction in self.body)
        return not is_indexed and all(o.strides[self.vector_dim] in (0, 1) for o in self.operands)

    def _estimate_cost(self, dim: int) -> float:
        """Estimate the number of operations that the nest takes if ``dim`` is vectorized."""
        width = _choose_width(self.shape[dim])
        vectors = prod(self.shape) / self.shape[dim] * ceil(self.shape[dim] / width)
        scattered = sum(abs(operand.strides[dim]) > 1 for operand in self.operands)
        horizontal_reductions = sum(
            prod(
                size
                for size, stride in zip(self.shape, self._get_strides(i), strict=True)
                if stride
            )
            for i in self.reductions
            if not self._get_strides(i)[dim]
        )
        return vectors * (len(self.body) + scattered * width) + _REDUCE_COST * horizontal_reductions

    def _order_loops(self) -> list[int]:
        """Order the loops from the outside in. Short sums go innermost, to stay in registers."""
        if self.vector_dim is None:
            return list(range(len(self.shape)))
        others = [dim for dim in range(len(self.shape)) if dim != self.vector_dim]
        summed = [
            dim for dim in others if any(not self._get_strides(i)[dim] for i in self.reductions)
        ]
        vector = [self.vector_dim] if self.shape[self.vector_dim] > self.width else []
        is_across = all(self._get_strides(i)[self.vector_dim] for i in self.reductions)
        if is_across and prod(self.shape[dim] for dim in summed) <= _MOST_STREAMS:
            return [*(dim for dim in others if dim not in summed), *vector, *summed]
        return others + vector

    def _get_strides(self, i: int) -> Shape:
        return self.operands[self.body[i].operand].strides

    def _get_depth(self, i: int) -> int:
        """Return the number of loops inside which an instruction's address no longer changes."""
        strides = self._get_strides(i)
        return max((n + 1 for n, dim in enumerate(self.order) if strides[dim]), default=0)

    def _is_in_memory(self, i: int) -> bool:
        """Return whether a reduction revisits an address, and so must add to what is there."""
        return any(not self._get_strides(i)[dim] for dim in self.order[: self._get_depth(i)])

    def _make_identity(self, i: int, width: int) -> Register:
        instruction = self.body[i]
        return self.code.constant(
            get_identity(instruction.reduce_op, instruction.kind), instruction.kind, width
        )

    def _emit_level(
        self, depth: int, pointers: list[Register], totals: dict[int, Register]
    ) -> dict[int, Register]:
        """Emit all that lies inside the first ``depth`` loops, and return the updated ``totals``.

        ``totals`` holds the accumulator of each reduction that is in progress.
        """
        for i, instruction in enumerate(self.body):
            if instruction.op == "load" and self._get_depth(i) == depth:
                self.values[i] = self._load(
                    pointers[instruction.operand], instruction.kind, self._get_vector_stride(i)
                )
                if prefetch_distance := self.operands[instruction.operand].prefetch_distance:
                    for line in range(0, self.width * sizeof(instruction.kind) or 1, CACHE_LINE):
                        pointers[instruction.operand].at(prefetch_distance + line).prefetch()
        opened = [i for i in self.reductions if self._get_depth(i) == depth]
        totals = totals | {i: self._make_identity(i, self.width) for i in opened}
        if depth == len(self.order):
            totals = self._emit_body(pointers, totals)
        else:
            dim = self.order[depth]
            step_size = self.width if dim == self.vector_dim else 1
            body = partial(self._emit_iteration, depth, pointers, list(totals))
            found = self.code.loop(0, self.shape[dim], step_size, body, list(totals.values()))
            totals = dict(zip(totals, found, strict=True))
        for i in opened:
            self._finish_reduction(i, pointers[self.body[i].operand], totals.pop(i))
        return totals

    def _emit_iteration(
        self,
        depth: int,
        pointers: list[Register],
        names: list[int],
        index: Register,
        *totals: Register,
    ) -> list[Register]:
        dim = self.order[depth]
        if dim == self.vector_dim and self.overlaps:
            last = self.shape[dim] - self.width
            start = (index < last).select(index, last)
            elements = ", ".join(f"i32 {i}" for i in range(self.width))
            repeated = (index - start).convert("trunc", "i32").splat(self.width)
            self.fresh_mask = repeated <= Register(self.code, f"<{elements}>", "i32", self.width)
            index = start
        moved = [
            pointer.at(index * operand.strides[dim], operand.kind)
            if operand.strides[dim]
            else pointer
            for pointer, operand in zip(pointers, self.operands, strict=True)
        ]
        return list(
            self._emit_level(depth + 1, moved, dict(zip(names, totals, strict=True))).values()
        )

    def _emit_body(
        self, pointers: list[Register], totals: dict[int, Register]
    ) -> dict[int, Register]:
        for i, instruction in enumerate(self.body):
            args = [self.values[arg] for arg in instruction.args]
            if self._is_sum_of_products(instruction):
                a, b = (self.values[arg] for arg in self.body[instruction.args[0]].args)
                totals = totals | {i: a.multiply_add(b, totals[i])}
            elif instruction.op == "reduce":
                if not self._get_vector_stride(i) or self._is_in_memory(i):
                    args[0] = self._mask_repeats(args[0], self._make_identity(i, self.width))
                totals = totals | {
                    i: emit_pointwise(instruction.reduce_op, instruction.kind, totals[i], args[0])
                }
            elif instruction.op == "gather":
                addresses = self._compute_addresses(
                    pointers[instruction.operand],
                    instruction.kind,
                    self._get_vector_stride(i),
                    args[0],
                )
                self.values[i] = self.code.build_vector(
                    [p.load(instruction.kind) for p in addresses], self.width
                )
            elif instruction.op in ("store", "accumulate"):
                self._emit_write(i, pointers[instruction.operand], *args)
            elif instruction.op != "load":
                self.values[i] = emit_pointwise(instruction.op, instruction.kind, *args)
        return totals

    def _is_sum_of_products(self, instruction: Instruction) -> bool:
        """Return whether this is a sum in a hot loop whose terms can be fused multiply-adds."""
        return (
            self.width > WIDTH
            and instruction.reduce_op == "add"
            and self.body[instruction.args[0]].op == "mul"
        )

    def _emit_write(
        self, i: int, pointer: Register, value: Register, offsets: Register | None = None
    ) -> None:
        """Emit a "store" or an "accumulate", which is a scatter if it has ``offsets``."""
        adds = self.body[i].op == "accumulate"
        if adds:
            value = self._mask_repeats(value, value.coerce(0))
        if offsets is None:
            total = (
                self._load(pointer, value.kind, self._get_vector_stride(i)) + value
                if adds
                else value
            )
            return self._store(pointer, total, self._get_vector_stride(i))
        addresses = self._compute_addresses(
            pointer, value.kind, self._get_vector_stride(i), offsets
        )
        # The elements are written one by one, since addresses may repeat.
        for address, element in zip(addresses, value.extract_elements(), strict=True):
            address.store(address.load(element.kind) + element if adds else element)

    def _finish_reduction(self, i: int, pointer: Register, total: Register) -> None:
        """Write a reduction's accumulator to memory."""
        instruction = self.body[i]
        combine = partial(emit_pointwise, instruction.reduce_op, instruction.kind)
        if not self._get_vector_stride(i):
            total = total.reduce(combine)
        if self._is_in_memory(i):
            there = (
                self._load(pointer, instruction.kind, self._get_vector_stride(i))
                if total.width
                else None
            )
            total = combine(there or pointer.load(instruction.kind), total)
        self._store(pointer, total, self._get_vector_stride(i))

    def _mask_repeats(self, value: Register, identity: Register) -> Register:
        """Replace the elements that the previous vector has already counted with ``identity``."""
        return value if self.fresh_mask is None else self.fresh_mask.select(value, identity)

    def _get_vector_stride(self, i: int) -> int:
        return 0 if self.vector_dim is None else self._get_strides(i)[self.vector_dim]

    def _compute_addresses(
        self, pointer: Register, kind: str, stride: int, offsets: Register
    ) -> list[Register]:
        return [
            pointer.at(n * stride, kind).at(element, kind)
            for n, element in enumerate(offsets.extract_elements())
        ]

    def _load(self, pointer: Register, kind: str, stride: int) -> Register:
        if not stride:
            return pointer.load(kind).splat(self.width)
        if stride == 1:
            return pointer.load(kind, self.width)
        elements = [pointer.at(n * stride, kind).load(kind) for n in range(self.width)]
        return self.code.build_vector(elements, self.width)

    def _store(self, pointer: Register, value: Register, stride: int) -> None:
        if stride == 1:
            return pointer.store(value)
        for n, element in enumerate(value.extract_elements()):
            pointer.at(n * stride, value.kind).store(element)


def _choose_width(size: int) -> int:
    """Return the largest power of two that exceeds neither ``size`` nor ``WIDTH``."""
    return min(1 << size.bit_length() - 1, WIDTH)
