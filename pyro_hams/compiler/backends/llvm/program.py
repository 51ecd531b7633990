"""A trace as a table of calls, with a place in one workspace for each array that it stores.

A row holds a kernel's address, the row's length, whether the kernel serves all lanes at once,
and then its operands. A *lane* is one row of a batch, with a workspace of its own.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_hams.compiler.backends.llvm import callbacks, jit
from pyro_hams.compiler.backends.llvm import linalg as algebra
from pyro_hams.compiler.backends.llvm import work_queue as crew
from pyro_hams.compiler.backends.llvm.blocked_sums import in_blocks
from pyro_hams.compiler.backends.llvm.dispatcher import call_kernel, python_kernel
from pyro_hams.compiler.backends.llvm.fusion import (
    Nest,
    Plan,
    is_elementwise,
    is_fusable,
    loop_shape,
    strides_in,
    written_strides,
)
from pyro_hams.compiler.backends.llvm.ir_builder import type_of
from pyro_hams.compiler.backends.llvm.loops import CACHE_LINE, Instruction, Operand, loop_kernel
from pyro_hams.compiler.ir.graph import Node, Shape, Trace, View
from pyro_hams.compiler.ir.values import REDUCTIONS


class Streams(NamedTuple):
    """The most that any sum in blocks needs, in bytes."""

    data: int = 0
    table: int = 0  # For each thread
    workspace: int = 0  # For each thread and lane

    def joined(self, other: "Streams") -> "Streams":
        return Streams(*map(max, self, other))


class Program(NamedTuple):
    table: np.ndarray
    patches: np.ndarray  # (entry, input): those to which a shared input's address must be added
    size: int  # Of the workspace, in bytes
    inputs: list[int | None]  # Their places; None for a shared one
    results: list[int]
    shares_matrices: bool
    uses_blas: bool
    needs_python: bool  # At every run, and not only where a guard fails
    alive: list[Any]  # Whatever the table points to
    streams: Streams


def build(trace: Trace) -> Program:
    return _Builder(in_blocks(trace)).finish()


class _Builder:
    def __init__(self, trace: Trace, is_block: bool = False) -> None:
        self.trace, self.plan, self.is_block = trace, Plan(trace.results), is_block
        self.entries: list[int] = []
        self.kernels: list[tuple[int, Hashable]] = []
        self.patches: list[tuple[int, int]] = []
        self.numbers: list[tuple[int, Node]] = []
        self.alive: list[Any] = []
        self.places: dict[Node, int] = {}
        self.free: dict[int, list[int]] = defaultdict(list)
        self.size, self.streams = 0, Streams()
        self.shares_matrices = self.uses_blas = self.needs_python = False
        self.shared = {view.node: i for i, view in enumerate(trace.inputs)}

    def finish(self) -> Program:
        nests, inputs = self.plan.nests, self.trace.inputs
        kept = [v.node for v in (*inputs, *self.trace.results) if v.node.op != "shared"]
        last_use = {self._home(node): len(nests) for node in kept}
        self.stored = {*kept, *self.plan.home.values()}
        for number, nest in reversed(list(enumerate(nests))):
            inside = set(nest.nodes)
            for node in nest.nodes:
                read = [arg.node for arg in node.args if arg.node not in inside]
                self.stored.update(read)
                for each in (*read, *node.parts):
                    last_use.setdefault(self._home(each), number)
        freed_after = defaultdict(list)
        for node, number in last_use.items():
            freed_after[number].append(node)

        places = [None if view.node.op == "shared" else self._place(view.node) for view in inputs]
        for number, nest in enumerate(nests):
            self._add_loops(nest) if nest.cuts else self._add_routine(nest.nodes[0])
            for node in freed_after[number]:
                if node in self.places:
                    self.free[_room(node)].append(self.places[node])
        results = [self._place(view.node) for view in self.trace.results]

        table = np.array([*self.entries, 0], np.int64)
        table[[at for at, _ in self.kernels]] = jit.addresses([key for _, key in self.kernels])
        self._pool_numbers(table)
        patches = np.array(self.patches, np.int64).reshape(-1, 2)
        flags = self.shares_matrices, self.uses_blas, self.needs_python
        return Program(
            table, patches, _aligned(self.size), places, results, *flags, self.alive, self.streams
        )

    def _home(self, node: Node) -> Node:
        return self.plan.home.get(node, node)

    def _place(self, node: Node) -> int:
        node = self._home(node)
        if node not in self.places:
            spare = self.free[_room(node)]
            self.places[node] = spare.pop() if spare else self._reserve(_room(node))
        return self.places[node]

    def _reserve(self, room: int) -> int:
        start = -(-self.size // min(room, CACHE_LINE)) * min(room, CACHE_LINE)
        self.size = start + room
        return start

    def _begin_row(self, kernel: Hashable, length: int, takes_lanes: bool = False) -> None:
        self.kernels.append((len(self.entries), kernel))
        self.entries += [0, 8 * (3 + length), takes_lanes]

    def _add_address(self, node: Node, offset: int) -> None:
        offset *= node.dtype.itemsize
        if _is_local(node):
            return self.entries.append(self._place(node) + offset)
        if node.op == "shared":
            self.patches.append((len(self.entries), self.shared[node]))
        elif node.size == 1:
            self.numbers.append((len(self.entries), node))
        else:
            self.alive.append(node.detail)
            offset += node.detail.data_ptr()
        self.entries.append(offset)

    def _pool_numbers(self, table: np.ndarray) -> None:
        """Numbers are operands too, so that loops which differ only in them share their code."""
        by_dtype = defaultdict(list)
        for at, node in self.numbers:
            by_dtype[node.dtype].append((at, node.detail))
        for dtype, uses in by_dtype.items():
            entries, numbers = zip(*uses, strict=True)
            self.alive.append(pool := torch.tensor(numbers, dtype=dtype, device="cpu"))
            table[list(entries)] = pool.data_ptr() + dtype.itemsize * np.arange(len(pool))

    def _add_loops(self, nest: Nest) -> None:
        operands: list[Operand] = []
        addresses: list[tuple[Node, int]] = []
        body: list[Instruction] = []
        made: dict[Hashable, int] = {}

        def operand(node: Node, shape: Shape, strides: Shape, offset: int) -> int:
            ahead = node.size * node.dtype.itemsize * (self.is_block and node.op == "shared")
            strides = strides_in(nest, shape, strides)
            operands.append(Operand(type_of(node.dtype), strides, _is_local(node), ahead=ahead))
            addresses.append((node, offset))
            return len(operands) - 1

        def emit(*fields: Any) -> int:
            body.append(Instruction(*fields))
            return len(body) - 1

        def register(node: Node, place: int) -> int:
            arg = node.args[place]
            if arg.node in made and is_fusable(node, place):
                return made[arg.node]
            if arg.key not in made:
                source = operand(arg.node, arg.shape, arg.strides, arg.offset)
                made[arg.key] = emit("load", type_of(arg.dtype), (), source)
            return made[arg.key]

        for node in nest.nodes:
            kind, shape, first = type_of(node.dtype), loop_shape(node), node.args[0]
            args = tuple(
                register(node, i) for i in range(node.op in ("gather", "update"), len(node.args))
            )
            if node.op == "gather":
                source = operand(first.node, shape, first.strides, first.offset)
                made[node] = emit("gather", kind, args, source)
            elif is_elementwise(node):
                made[node] = emit("copy" if node.op == "claim" else node.op, kind, args)
            if node.op == "update":
                target = operand(node, shape, written_strides(node), node.detail.offset)
                emit("accumulate" if node.detail.adds else "store", kind, args, target)
            elif node.op in REDUCTIONS:
                target = operand(node, shape, written_strides(node), 0)
                emit("reduce", kind, args, target, REDUCTIONS[node.op])
            elif node in self.stored:
                emit("store", kind, (made[node],), operand(node, shape, written_strides(node), 0))
        kernel = loop_kernel, nest.shape, tuple(operands), tuple(body), self.is_block
        self._begin_row(kernel, len(operands))
        for address in addresses:
            self._add_address(*address)

    def _add_routine(self, node: Node) -> None:
        if node.op == "call":
            return self._add_call(node)
        if node.op == "blocks":
            return self._add_blocks(node)
        if node.op == "callback":
            self.needs_python = True
            return self._add_python(node, node.detail, None)
        batch = node.args[0].shape[0]
        shapes = _result_shapes(node)
        results = [
            View(part, (batch, *shape)) for part, shape in zip(node.parts, shapes, strict=True)
        ]
        views = (*node.args, *results)
        operands = tuple(
            Operand(type_of(v.dtype), v.strides, _is_local(v.node), v.shape) for v in views
        )
        takes_lanes = algebra.takes_lanes(node.op, operands)
        self.shares_matrices |= takes_lanes
        self.uses_blas |= node.op not in ("scan", "sort", "tables")
        detail = None if node.op == "tables" else node.detail  # Its tables are operands.
        self._begin_row(
            (algebra.routine_kernel, node.op, detail, operands), len(views), takes_lanes
        )
        for view in views:
            self._add_address(view.node, view.offset)

    def _add_call(self, node: Node) -> None:
        """Try each of the callee's traces until one holds, and then ask Python."""
        holds = self._reserve(8)
        for number, callee in enumerate(node.detail.programs()):
            start = self._reserve(max(callee.size, CACHE_LINE))
            moves: list[tuple[int, int, View | Node]] = [
                (start + (place or 0), self._place(arg.node) + arg.offset * arg.dtype.itemsize, arg)
                for arg, place in zip(node.args, callee.inputs, strict=True)
            ]
            moves += [
                (self._place(part), start + place, part)
                for part, place in zip(node.parts, callee.results, strict=False)
            ]
            is_guarded = len(callee.results) > len(node.parts)
            kernel = call_kernel, len(node.args), len(node.parts), is_guarded, number > 0
            self._begin_row(kernel, 4 + 3 * len(moves), takes_lanes=not number)
            self.entries.append(callee.table.ctypes.data)
            self.entries += [start, holds, start + callee.results[-1]]
            for target, source, array in moves:
                self.entries += [target, source, array.size * array.dtype.itemsize]
            self.alive.append(callee)
            self.uses_blas |= callee.uses_blas
            self.streams = self.streams.joined(callee.streams)
            if not number:
                self.shares_matrices |= callee.shares_matrices
                self.needs_python |= callee.needs_python
        self._add_python(node, node.detail.elsewhere, holds)

    def _add_blocks(self, node: Node) -> None:
        block, data = _Builder(node.detail.trace, is_block=True).finish(), node.detail.data
        streams = [(int(entry), data[which - len(node.args)]) for entry, which in block.patches]
        needs = Streams(sum(each.nbytes for each in data), _aligned(block.table.nbytes), block.size)
        row = crew.job_row(
            block.table,
            needs.table,
            needs.workspace,
            len(data[0]),
            [(entry, each.data_ptr(), each[0].nbytes) for entry, each in streams],
            [
                (self._place(arg.node), place or 0, arg.size * arg.dtype.itemsize)
                for arg, place in zip(node.args, block.inputs, strict=False)
            ],
            [
                (self._place(part), place, part.size * part.dtype.itemsize // len(data[0]))
                for part, place in zip(node.parts, block.results, strict=True)
            ],
        )
        self._begin_row((crew.blocks_kernel,), len(row), takes_lanes=True)
        self.entries += row
        self.alive += [block, data]
        self.streams = self.streams.joined(needs)
        self.shares_matrices, self.uses_blas = True, self.uses_blas or block.uses_blas

    def _add_python(self, node: Node, function: Any, unless: int | None) -> None:
        views = [*node.args, *(View(part, (part.size,)) for part in node.parts)]
        arrays = [(view.shape, view.dtype, _is_local(view.node)) for view in views]
        self.alive.append(entry := callbacks.Entry(function, arrays, len(node.args)))
        self._begin_row((python_kernel, unless is not None), 2 + len(views))
        self.entries.append(entry.address)
        self.entries.append(unless or 0)
        for view in views:
            self._add_address(view.node, view.offset)


def _result_shapes(node: Node) -> Sequence[Shape]:
    first, last = node.args[0].shape[1:], node.args[-1].shape[1:]
    match node.op:
        case "product":
            return [(last[0], first[0])]
        case "tables":
            return [(node.parts[0].size,)]
        case "cholesky":
            return [first, ()]
        case "lu_factor":
            return [first, first[:1], ()]
    return [last, *((part.size // node.args[0].shape[0],) for part in node.parts[1:])]


def _is_local(node: Node) -> bool:
    return node.op not in ("constant", "shared")


def _aligned(size: int) -> int:
    return -(-size // CACHE_LINE) * CACHE_LINE


def _room(node: Node) -> int:
    size = node.size * node.dtype.itemsize
    return _aligned(size) if size > CACHE_LINE else max(1 << (size - 1).bit_length(), 8)
