"""Turn a trace into a call table, and allocate each array that it stores in one workspace.

The table is an array of 64-bit integers that ends with a zero. A row holds a kernel's address, the
row's length in bytes, whether the kernel serves all lanes at once, and then the operands. An
operand is an offset in the lane's workspace, or the address of an array that all lanes share. An
array's memory is reused after the last loop nest that reads it.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_hams.compiler import pipeline
from pyro_hams.compiler.backends.llvm import callbacks, jit, linalg, work_queue
from pyro_hams.compiler.backends.llvm.dispatcher import (
    emit_call_kernel,
    emit_loop_runner,
    emit_python_kernel,
)
from pyro_hams.compiler.backends.llvm.fusion import (
    FusionPlan,
    LoopNest,
    get_loop_shape,
    get_output_strides,
    is_elementwise,
    is_fusable,
    map_strides_to_nest,
)
from pyro_hams.compiler.backends.llvm.ir_builder import get_llvm_type
from pyro_hams.compiler.backends.llvm.loops import (
    CACHE_LINE,
    Instruction,
    KernelOperand,
    emit_loop_kernel,
)
from pyro_hams.compiler.ir.graph import Node, Shape, Trace, View
from pyro_hams.compiler.ir.values import REDUCTIONS


class BlockedSumSizes(NamedTuple):
    """The most bytes that any of a program's blocked sums needs."""

    data: int = 0
    table: int = 0  # Each thread has its own copy of the block's table.
    workspace: int = 0  # Each thread has a workspace of this size for each lane.

    def maximum(self, other: "BlockedSumSizes") -> "BlockedSumSizes":
        return BlockedSumSizes(*map(max, self, other))


class NativeProgram(NamedTuple):
    """A call table, and what the runtime must know to run it."""

    table: np.ndarray
    # Each pair is an entry of the table, and the shared input whose address must be added to it.
    patches: np.ndarray
    # Each pair is an entry that holds an offset into one of the lane's own inputs, and that input.
    input_reads: list[tuple[int, int]]
    size: int  # One lane's workspace takes this many bytes.
    # These and ``results`` are offsets in the workspace. A shared input has None.
    inputs: list[int | None]
    results: list[int]
    # Lanes that run together read a shared matrix or block of data only once.
    shares_matrices: bool
    uses_blas: bool
    needs_python: bool  # Every run calls Python, and not only one in which a guard fails.
    keep_alive: list[Any]  # The table points into these objects.
    blocked_sums: BlockedSumSizes


def build_program(trace: Trace) -> NativeProgram:
    return _ProgramBuilder(pipeline.run_passes(trace, pipeline.PASSES_BEFORE_LLVM)).build()


class _ProgramBuilder:
    """This builds one trace's program. ``is_block`` marks the body of a blocked sum."""

    def __init__(self, trace: Trace, is_block: bool = False) -> None:
        self.trace, self.plan, self.is_block = trace, FusionPlan(trace.results), is_block
        self.entries: list[int] = []
        self.kernels: list[tuple[int, Hashable]] = []
        self.patches: list[tuple[int, int]] = []
        self.scalars: list[tuple[int, Node]] = []
        self.keep_alive: list[Any] = []
        self.offsets: dict[Node, int] = {}
        # This holds the offsets of dead arrays, by their allocated size.
        self.free: dict[int, list[int]] = defaultdict(list)
        self.size, self.blocked_sums = 0, BlockedSumSizes()
        self.shares_matrices = self.uses_blas = self.needs_python = False
        self.input_numbers = {view.node: i for i, view in enumerate(trace.inputs)}
        self.input_reads: list[tuple[int, int]] = []

    def build(self) -> NativeProgram:
        nests, inputs = self.plan.nests, self.trace.inputs
        kept = [v.node for v in (*inputs, *self.trace.results) if v.node.op != "shared"]
        last_use = {self._get_owner(node): len(nests) for node in kept}
        self.stored = {*kept, *self.plan.buffer_owner.values()}
        for number, nest in reversed(list(enumerate(nests))):
            inside = set(nest.nodes)
            for node in nest.nodes:
                read = [arg.node for arg in node.args if arg.node not in inside]
                self.stored.update(read)
                for each in (*read, *node.parts):
                    last_use.setdefault(self._get_owner(each), number)
        freed_after = defaultdict(list)
        for node, number in last_use.items():
            freed_after[number].append(node)

        offsets = [
            None if view.node.op == "shared" else self._allocate(view.node) for view in inputs
        ]
        for number, nest in enumerate(nests):
            self._add_loops(nest) if nest.splits else self._add_library_op(nest.nodes[0])
            for node in freed_after[number]:
                if node in self.offsets:
                    self.free[_get_allocation_size(node)].append(self.offsets[node])
        results = [self._allocate(view.node) for view in self.trace.results]

        table = np.array([*self.entries, 0], np.int64)
        table[[at for at, _ in self.kernels]] = jit.compile_functions(
            [key for _, key in self.kernels]
        )
        self._pool_scalars(table)
        patches = np.array(self.patches, np.int64).reshape(-1, 2)
        flags = self.shares_matrices, self.uses_blas, self.needs_python
        return NativeProgram(
            table,
            patches,
            self.input_reads,
            _round_to_cache_line(self.size),
            offsets,
            results,
            *flags,
            self.keep_alive,
            self.blocked_sums,
        )

    def _get_owner(self, node: Node) -> Node:
        return self.plan.buffer_owner.get(node, node)

    def _allocate(self, node: Node) -> int:
        """Return the offset of the node's memory, and allocate it on first use."""
        node = self._get_owner(node)
        if node not in self.offsets:
            spare = self.free[_get_allocation_size(node)]
            self.offsets[node] = spare.pop() if spare else self._reserve(_get_allocation_size(node))
        return self.offsets[node]

    def _reserve(self, size: int) -> int:
        """Extend the workspace by ``size`` aligned bytes, and return their offset."""
        start = -(-self.size // min(size, CACHE_LINE)) * min(size, CACHE_LINE)
        self.size = start + size
        return start

    def _begin_row(self, kernel: Hashable, length: int, takes_lanes: bool = False) -> None:
        """Start a row of ``length`` operands. ``build`` fills in the kernel's address later."""
        self.kernels.append((len(self.entries), kernel))
        self.entries += [0, 8 * (3 + length), takes_lanes]

    def _add_address(self, node: Node, offset: int) -> None:
        self.entries.append(offset * node.dtype.itemsize)
        self._point_to(len(self.entries) - 1, node)

    def _point_to(self, entry: int, node: Node) -> None:
        """Add the node's offset or address to an entry of the table, now or once it is known."""
        if _is_local(node):
            self.entries[entry] += self._allocate(node)
            if node in self.input_numbers:
                self.input_reads.append((entry, self.input_numbers[node]))
        elif node.op == "shared":
            self.patches.append((entry, self.input_numbers[node]))
        elif node.size == 1:
            self.scalars.append((entry, node))
        else:
            self.keep_alive.append(node.detail)
            self.entries[entry] += node.detail.data_ptr()

    def _pool_scalars(self, table: np.ndarray) -> None:
        """Store the scalar constants in one array for each dtype, and point the table at them.

        Scalars are operands and not literals, so that loops which differ only in them share a
        kernel.
        """
        by_dtype = defaultdict(list)
        for at, node in self.scalars:
            by_dtype[node.dtype].append((at, node.detail))
        for dtype, uses in by_dtype.items():
            entries, scalars = zip(*uses, strict=True)
            self.keep_alive.append(pool := torch.tensor(scalars, dtype=dtype, device="cpu"))
            table[list(entries)] = pool.data_ptr() + dtype.itemsize * np.arange(len(pool))

    def _add_loops(self, nest: LoopNest) -> None:
        body = _LoopBody(nest, self.stored, self.is_block)
        operands, instructions = tuple(body.operands), tuple(body.instructions)
        kernel = emit_loop_kernel, nest.shape, operands, instructions, self.is_block
        self._begin_row(kernel, len(operands))
        for address in body.addresses:
            self._add_address(*address)

    def _add_library_op(self, node: Node) -> None:
        if node.op == "call":
            return self._add_call(node)
        if node.op == "blocks":
            return self._add_blocks(node)
        if node.op == "loop":
            return self._add_loop_over_steps(node)
        if node.op == "callback":
            self.needs_python = True
            return self._add_python(node, node.detail, None, node.detail.line)
        batch = node.args[0].shape[0]
        shapes = _get_result_shapes(node)
        results = [
            View(part, (batch, *shape)) for part, shape in zip(node.parts, shapes, strict=True)
        ]
        views = (*node.args, *results)
        operands = tuple(
            KernelOperand(get_llvm_type(v.dtype), v.strides, _is_local(v.node), v.shape)
            for v in views
        )
        takes_lanes = linalg.takes_all_lanes(node.op, operands)
        self.shares_matrices |= takes_lanes
        detail, uses_blas = _describe_routine(node)
        self.uses_blas |= uses_blas
        self._begin_row(
            (linalg.emit_library_kernel, node.op, detail, operands), len(views), takes_lanes
        )
        for view in views:
            self._add_address(view.node, view.offset)

    def _add_call(self, node: Node) -> None:
        """Try each of the callee's traces until one's guards hold, and fall back to Python."""
        holds = self._reserve(8)
        for number, callee in enumerate(node.detail.compile_programs()):
            start = self._reserve(max(callee.size, CACHE_LINE))
            moves = [
                (self._allocate(part), start + offset, part.size * part.dtype.itemsize)
                for part, offset in zip(node.parts, callee.results, strict=False)
            ]
            is_guarded = len(callee.results) > len(node.parts)
            kernel = emit_call_kernel, len(moves), is_guarded, number > 0
            self._begin_row(kernel, 3 + 3 * len(moves) + len(callee.table), takes_lanes=not number)
            self.entries += [start, holds, start + callee.results[-1], *chain(*moves)]
            self._embed_table(callee, node.args, start)
            self.keep_alive.append(callee)
            self.uses_blas |= callee.uses_blas
            self.blocked_sums = self.blocked_sums.maximum(callee.blocked_sums)
            if not number:
                self.shares_matrices |= callee.shares_matrices
                self.needs_python |= callee.needs_python
        self._add_python(
            node, node.detail.run_untraced, holds, node.detail.function.traces[0].guarded_at
        )

    def _embed_table(self, callee: NativeProgram, args: Sequence[View], start: int) -> None:
        """Append a copy of the callee's table that reads its arguments where they already are.

        The callee's workspace begins at the offset ``start`` of this one.
        """
        first = len(self.entries)
        self.entries += callee.table.tolist()
        for entry, which in chain(callee.patches.tolist(), callee.input_reads):
            arg, own = args[which], callee.inputs[which]
            if _is_local(arg.node) == (own is None):
                raise TypeError("a call passes a shared array for a lane's own, or the reverse")
            self.entries[first + entry] += arg.offset * arg.dtype.itemsize
            self.entries[first + entry] -= 0 if own is None else start + own
            self._point_to(first + entry, arg.node)

    def _add_loop_over_steps(self, node: Node) -> None:
        """Add the row of a "loop" routine, whose body is a program of its own."""
        loop, body = node.detail, _ProgramBuilder(node.detail.body).build()
        start, count = self._reserve(max(body.size, CACHE_LINE)), loop.num_carries

        def locate(offsets: Sequence[Any], views: Sequence[View]) -> list[tuple[int, int]]:
            pairs = zip(offsets, views, strict=True)
            return [(start + offset, view.size * view.dtype.itemsize) for offset, view in pairs]

        inputs, outputs = (
            locate(body.inputs, loop.body.inputs),
            locate(body.results, loop.body.outputs),
        )
        loads = [(to, arg, size) for (to, size), arg in zip(inputs, node.args, strict=True)]
        stores = [(self._allocate(p), *at) for p, at in zip(node.parts, outputs, strict=True)]
        copies: tuple[list[Any], ...] = (
            list(compress(loads, (not flag for flag in loop.is_sequence))),
            list(compress(loads, loop.is_sequence)),
            stores[count:],
            [(to, *at) for (to, _), at in zip(inputs[:count], outputs, strict=False)],
            stores[:count],
        )
        counts = tuple(map(len, copies))
        kernel = emit_loop_runner, counts, loop.is_reversed
        self._begin_row(kernel, 2 + 3 * sum(counts) + len(body.table))
        self.entries += [start, loop.length]
        for entry in chain.from_iterable(chain(*copies)):
            if isinstance(entry, View):
                self._add_address(entry.node, entry.offset)
            else:
                self.entries.append(entry)
        self.entries += body.table.tolist()
        self.keep_alive.append(body)
        self.uses_blas |= body.uses_blas
        self.needs_python |= body.needs_python

    def _add_blocks(self, node: Node) -> None:
        """Add the row of a blocked sum, whose body is a program of its own."""
        block, data = _ProgramBuilder(node.detail.trace, is_block=True).build(), node.detail.data
        data_entries = [
            (int(entry), data[which - len(node.args)]) for entry, which in block.patches
        ]
        sizes = BlockedSumSizes(
            sum(each.nbytes for each in data), _round_to_cache_line(block.table.nbytes), block.size
        )
        row = work_queue.make_job_row(
            block.table,
            sizes.table,
            sizes.workspace,
            len(data[0]),
            [(entry, each.data_ptr(), each[0].nbytes) for entry, each in data_entries],
            [
                (0, offset or 0, arg.size * arg.dtype.itemsize)
                for arg, offset in zip(node.args, block.inputs, strict=False)
            ],
            [
                (self._allocate(part), offset, part.size * part.dtype.itemsize // len(data[0]))
                for part, offset in zip(node.parts, block.results, strict=True)
            ],
        )
        self._begin_row((work_queue.emit_blocked_sum_kernel,), len(row), takes_lanes=True)
        self.entries += row
        # The row ends with a triple for each argument and each total. An argument's starts with its
        # offset, which a caller may change.
        first = len(self.entries) - 3 * (len(node.args) + len(node.parts))
        for number, arg in enumerate(node.args):
            self._point_to(first + 3 * number, arg.node)
        self.keep_alive += [block, data]
        self.blocked_sums = self.blocked_sums.maximum(sizes)
        self.shares_matrices, self.uses_blas = True, self.uses_blas or block.uses_blas

    def _add_python(self, node: Node, function: Any, skip_flag: int | None, line: str) -> None:
        """Add a call of Python, which is skipped if the flag at the offset ``skip_flag`` is set."""
        views = [*node.args, *(View(part, (part.size,)) for part in node.parts)]
        arrays = [(view.shape, view.dtype, _is_local(view.node)) for view in views]
        self.keep_alive.append(
            entry := callbacks.PythonCallback(function, arrays, len(node.args), line)
        )
        self._begin_row((emit_python_kernel, skip_flag is not None), 2 + len(views))
        self.entries.append(entry.address)
        self.entries.append(skip_flag or 0)
        for view in views:
            self._add_address(view.node, view.offset)


class _LoopBody:
    """The instructions and operands of a loop nest, from which its kernel is emitted.

    ``addresses`` gives the node and the offset of each operand. An elementwise result is written to
    memory only if its node is in ``stored``.
    """

    def __init__(self, nest: LoopNest, stored: set[Node], is_block: bool) -> None:
        self.operands: list[KernelOperand] = []
        self.addresses: list[tuple[Node, int]] = []
        self.instructions: list[Instruction] = []
        self._nest, self._stored, self._is_block = nest, stored, is_block
        # This maps a node, or the key of a loaded view, to the instruction that gives its value.
        self._values: dict[Hashable, int] = {}
        for node in nest.nodes:
            self._add_node(node)

    def _add_node(self, node: Node) -> None:
        kind, shape, first = get_llvm_type(node.dtype), get_loop_shape(node), node.args[0]
        # The first argument of a gather or an update is the array that it indexes in memory.
        positions = range(node.op in ("gather", "update"), len(node.args))
        args = tuple(self._read_argument(node, position) for position in positions)
        if node.op == "gather":
            source = self._add_operand(first.node, shape, first.strides, first.offset)
            self._values[node] = self._append("gather", kind, args, source)
        elif is_elementwise(node):
            self._values[node] = self._append("copy" if node.op == "claim" else node.op, kind, args)
        if node.op == "update":
            target = self._add_operand(node, shape, get_output_strides(node), node.detail.offset)
            self._append("accumulate" if node.detail.adds else "store", kind, args, target)
        elif node.op in REDUCTIONS:
            target = self._add_operand(node, shape, get_output_strides(node), 0)
            self._append("reduce", kind, args, target, REDUCTIONS[node.op])
        elif node in self._stored:
            target = self._add_operand(node, shape, get_output_strides(node), 0)
            self._append("store", kind, (self._values[node],), target)

    def _read_argument(self, node: Node, position: int) -> int:
        """Return the instruction that gives an argument's value, and add a load if none does."""
        arg = node.args[position]
        if arg.node in self._values and is_fusable(node, position):
            return self._values[arg.node]
        if arg.key not in self._values:
            source = self._add_operand(arg.node, arg.shape, arg.strides, arg.offset)
            self._values[arg.key] = self._append("load", get_llvm_type(arg.dtype), (), source)
        return self._values[arg.key]

    def _add_operand(self, node: Node, shape: Shape, strides: Shape, offset: int) -> int:
        distance = node.size * node.dtype.itemsize * (self._is_block and node.op == "shared")
        strides = map_strides_to_nest(self._nest, shape, strides)
        kind = get_llvm_type(node.dtype)
        self.operands.append(
            KernelOperand(kind, strides, _is_local(node), prefetch_distance=distance)
        )
        self.addresses.append((node, offset))
        return len(self.operands) - 1

    def _append(self, *fields: Any) -> int:
        self.instructions.append(Instruction(*fields))
        return len(self.instructions) - 1


def _describe_routine(node: Node) -> tuple[Hashable, bool]:
    """Return the detail that a library operation's kernel depends on, and if it may call BLAS.

    The tables of a sparse operation are operands, so they stay out of the kernel's key.
    """
    if node.op == "sparse_cholesky":
        name, pattern = node.detail
        return (name, pattern.has_panels), pattern.has_panels and "solve" not in name
    return None if node.op == "tables" else node.detail, node.op not in ("scan", "sort", "tables")


def _get_result_shapes(node: Node) -> Sequence[Shape]:
    """Return the shapes of a library operation's results, without the batch dimension."""
    first, last = node.args[0].shape[1:], node.args[-1].shape[1:]
    match node.op:
        case "product":
            return [(last[0], first[0])]
        case "tables" | "sparse_cholesky":
            return [(part.size,) for part in node.parts]
        case "cholesky":
            return [first, ()]
        case "lu_factor":
            return [first, first[:1], ()]
    return [last, *((part.size // node.args[0].shape[0],) for part in node.parts[1:])]


def _is_local(node: Node) -> bool:
    return node.op not in ("constant", "shared")


def _round_to_cache_line(size: int) -> int:
    return -(-size // CACHE_LINE) * CACHE_LINE


def _get_allocation_size(node: Node) -> int:
    """Round the node's bytes up to whole cache lines, or to a power of two if they fit in one."""
    size = node.size * node.dtype.itemsize
    return _round_to_cache_line(size) if size > CACHE_LINE else max(1 << (size - 1).bit_length(), 8)
