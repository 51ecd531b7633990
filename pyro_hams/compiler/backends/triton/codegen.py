"""Write the Triton source of one kernel that computes a run of a graph's nodes.

The kernel has a block of threads for each chain. Each stored node is one loop, which the threads
share out, followed by a barrier. A pointwise node or a gather that is read only once is not stored,
and is computed inside its reader's loop. Stored nodes that no later kernel needs live in scratch
arrays, one for each dtype, in which a dead node's place is used again.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from math import isfinite, prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler.backends.triton import levels
from pyro_hams.compiler.ir.graph import Node, Shape, View, dense_strides
from pyro_hams.compiler.ir.supernodes import Supernodes

_TYPES = {
    torch.float64: "tl.float64",
    torch.float32: "tl.float32",
    torch.int64: "tl.int64",
    torch.int32: "tl.int32",
    torch.bool: "tl.int1",
}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
_OPERATORS |= {"ne": "!=", "bitwise_and": "&", "bitwise_or": "|", "bitwise_xor": "^"}
_FROM_LIBDEVICE = "sqrt exp expm1 log log1p tanh sin cos sinh cosh asinh pow erf erfc lgamma hypot"
_FORMULAS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in _OPERATORS.items()},
    **{op: f"libdevice.{op}({{all}})" for op in _FROM_LIBDEVICE.split()},
    "copy": "{0}",
    "neg": "-{0}",
    "abs": "tl.abs({0})",
    "bitwise_not": "~{0}",
    "where": "tl.where({all})",
    # Like torch's, and unlike Triton's own, these pass on a NaN.
    "maximum": "tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "minimum": "tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})",
}
# Each reduction has the operation that combines two terms, and its neutral element.
_REDUCTIONS = {"sum": ("add", 0), "amax": ("maximum", -np.inf), "amin": ("minimum", np.inf)}
# A larger block of threads would leave each too few registers for float64's functions.
_LARGEST_BLOCK, _WARP = 512, 32
_HEADER = """import triton
import triton.language as tl
from triton.language.extra import libdevice
from pyro_hams.compiler.backends.triton import routines


@triton.jit
"""
Array = tuple[torch.dtype, int]


class KernelSource(NamedTuple):
    """A kernel's text, and the dtype and the size for each chain of the arrays that it writes.

    Its arguments are the constants, the inputs, the outputs, the scratch arrays, and then the
    distance between the rows of each input.
    """

    text: str
    outputs: tuple[Array, ...]
    scratch: tuple[Array, ...]
    warps: int


def is_supported(node: Node) -> bool:
    """Return whether a kernel can compute the node."""
    dtypes = {node.dtype, *(arg.dtype for arg in node.args)}
    if node.op == "sparse_cholesky":
        return levels.count_updates(node.detail.pattern) <= levels.MOST_UPDATES
    if not dtypes <= _TYPES.keys():
        return False
    if node.op in ("add", "sub", "mul", "neg", "abs", "update"):
        return node.dtype != torch.bool
    if node.op in _REDUCTIONS:
        return node.dtype.is_floating_point or node.dtype == torch.bool
    return node.op in _FORMULAS or node.op in ("gather", "claim", "tables")


def list_operands(node: Node) -> Sequence[View]:
    """Return the arguments of a node, without the tables that only native code reads."""
    unread = {"tables": 3, "sparse_cholesky": 2}.get(node.op, 0)
    return node.args[: len(node.args) - unread]


def get_result(node: Node) -> Node:
    """Return the node that holds an operation's result. A routine's other parts are scratch."""
    return node.parts[0] if node.parts else node


def write_kernel(
    nodes: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node]
) -> tuple[KernelSource, list[Tensor]]:
    """Return the kernel that computes the ``outputs``, and its constants, packed by dtype."""
    writer = _KernelWriter(nodes, inputs, outputs)
    for node in nodes:
        writer.write_node(node)
    return writer.finish()


class _Memory:
    """Gives each stored node the expression of its address."""

    def __init__(self, inputs: Sequence[Node], outputs: dict[Node, int], device: Any) -> None:
        self._device, self._outputs = device, outputs
        self.addresses = {node: f"input{k}" for k, node in enumerate(inputs)}
        self.constants = defaultdict[torch.dtype, list[Tensor]](list)
        self.scratch_sizes = Counter[torch.dtype]()
        self._unused = defaultdict[Array, list[str]](list)

    def locate(self, node: Node) -> str:
        if node not in self.addresses:
            entries = torch.as_tensor(node.detail, dtype=node.dtype, device=self._device)
            self.addresses[node] = self.add_constant(entries)
        return self.addresses[node]

    def add_constant(self, entries: Tensor) -> str:
        start = sum(map(len, self.constants[entries.dtype]))
        self.constants[entries.dtype].append(entries.flatten().to(self._device))
        return f"({_name_array('constants', entries.dtype)} + {start})"

    def add_table(self, entries: Any) -> str:
        return self.add_constant(torch.from_numpy(np.array(entries, np.int32)))

    def allocate(self, node: Node) -> str:
        if node in self._outputs:
            address = f"output{self._outputs[node]}"
        elif unused := self._unused[node.dtype, node.size]:
            address = unused.pop()
        else:
            address = f"({_name_array('scratch', node.dtype)} + {self.scratch_sizes[node.dtype]})"
            self.scratch_sizes[node.dtype] += node.size
        return self.addresses.setdefault(node, address)

    def release(self, node: Node) -> None:
        if self.addresses.get(node, "").startswith("(scratch"):
            self._unused[node.dtype, node.size].append(self.addresses.pop(node))


class _KernelWriter:
    """Writes the nodes in turn. Within a loop, ``mask`` marks the threads that have an entry."""

    def __init__(
        self, nodes: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node]
    ) -> None:
        self._inputs, self._outputs = inputs, outputs
        operands = [arg for node in nodes for arg in list_operands(node)]
        self._reads_left = Counter([*outputs, *(arg.node for arg in operands)])
        self._inlined = _choose_inlined(nodes, self._reads_left)
        self._sources = _find_overwritten(nodes, self._reads_left)
        # An output that is made in place must be written to its own array from the first.
        numbers = {node: k for k, node in enumerate(outputs)}
        for node in reversed(nodes):
            if node in numbers and node in self._sources:
                numbers[self._sources[node]] = numbers[node]
        self._memory = _Memory(inputs, numbers, nodes[0].graph.device)
        largest = max(arg.size for arg in operands)
        self._block = min(max(1 << (largest - 1).bit_length(), _WARP), _LARGEST_BLOCK)
        self._lines, self._depth, self._read = list[str](), 1, list[Node]()
        self._tables: dict[Supernodes, tuple[levels.LevelTables, Any]] = {}

    def write_node(self, node: Node) -> None:
        if node in self._inlined:
            return
        result = get_result(node)
        if node in self._sources:
            address = self._memory.addresses.pop(self._sources[node])
            self._memory.addresses[node] = address
        else:
            address = self._memory.allocate(result)
        if node.op == "update":
            if node not in self._sources:
                self._copy(node.args[0], address)
            self._write_update(node, address)
        elif node.op in _REDUCTIONS:
            self._write_reduction(node, address)
        elif node.op == "tables":
            self._write_program(node, address)
        elif node.op == "sparse_cholesky":
            self._write_sparse_routine(node, address)
        elif node not in self._sources:
            with self._loop(node.size) as index:
                self._store(address, index, self._compute(node, index))
        self._reads_left.subtract(self._read)
        for dead in [each for each in dict.fromkeys(self._read) if not self._reads_left[each]]:
            self._memory.release(dead)
        self._read.clear()

    def finish(self) -> tuple[KernelSource, list[Tensor]]:
        memory, inputs = self._memory, range(len(self._inputs))
        outputs = tuple((node.dtype, node.size) for node in self._outputs)
        by_chain = {f"input{k}": f"stride{k}" for k in inputs}
        by_chain |= {f"output{k}": str(size) for k, (_, size) in enumerate(outputs)}
        by_chain |= {
            _name_array("scratch", d): str(size) for d, size in memory.scratch_sizes.items()
        }
        names = [_name_array("constants", dtype) for dtype in memory.constants]
        names += [*by_chain, *(f"stride{k}" for k in inputs)]
        lines = [f"def kernel({', '.join(names)}):", "    chain = tl.program_id(0).to(tl.int64)"]
        lines += [f"    {name} += chain * {stride}" for name, stride in by_chain.items()]
        text = _HEADER + "\n".join([*lines, *self._lines, ""])
        source = KernelSource(text, outputs, (*memory.scratch_sizes.items(),), self._block // _WARP)
        # The spare entry gives an empty table an address.
        return source, [
            torch.cat([*each, each[0].new_zeros(1)]) for each in memory.constants.values()
        ]

    def _emit(self, line: str) -> None:
        self._lines.append("    " * self._depth + line)

    def _assign(self, expression: str) -> str:
        self._emit(f"{(name := f'v{len(self._lines)}')} = {expression}")
        return name

    @contextmanager
    def _repeat(self, count: int, step: int = 1) -> Iterator[str]:
        """Open a loop that every thread runs in full, and yield its counter."""
        self._emit(f"for {(name := f'k{len(self._lines)}')} in range(0, {count}, {step}):")
        self._depth += 1
        yield name
        self._depth -= 1

    @contextmanager
    def _loop(self, size: int, has_barrier: bool = True) -> Iterator[str]:
        """Open a loop that the threads share out, and yield each thread's index."""
        with self._repeat(size, self._block) as start:
            index = self._assign(f"{start} + tl.arange(0, {self._block})")
            self._emit(f"mask = {index} < {size}")
            yield index
        if has_barrier:
            self._emit("tl.debug_barrier()")

    def _store(self, address: str, index: str, value: str) -> None:
        self._emit(f"tl.store({address} + {index}, {value}, mask)")

    def _fill(self, number: Any, dtype: torch.dtype) -> str:
        text = repr(number) if isfinite(number) else f'float("{number}")'
        if dtype == torch.bool:
            return self._assign(f"tl.full([{self._block}], {int(number > 0)}, tl.int32) != 0")
        return self._assign(f"tl.full([{self._block}], {text}, {_TYPES[dtype]})")

    def _locate(self, node: Node) -> str:
        self._read.append(node)
        return self._memory.locate(node)

    def _load(self, node: Node, index: str) -> str:
        loaded = f"tl.load({self._locate(node)} + {index}, mask, 0)"
        return self._assign(f"{loaded} != 0" if node.dtype == torch.bool else loaded)

    def _read_view(self, view: View, index: str) -> str:
        """Return the entry of a view at a flat index of its shape."""
        if view.number is not None:
            return self._fill(view.number, view.dtype)
        place = self._assign(_map_index(index, view.shape, view.strides, view.offset))
        return (self._compute if view.node in self._inlined else self._load)(view.node, place)

    def _compute(self, node: Node, index: str) -> str:
        """Return one entry of a pointwise node, a copy or a gather."""
        if node.op == "gather":
            base, offsets = node.args
            place = _map_index(index, offsets.shape, base.strides, base.offset)
            return self._load(
                base.node, self._assign(f"{place} + {self._read_view(offsets, index)}")
            )
        values = [self._read_view(arg, index) for arg in node.args]
        formula = _FORMULAS.get(node.op, "{0}").format(*values, all=", ".join(values))
        if node.op == "copy":
            formula += " != 0" if node.dtype == torch.bool else f".to({_TYPES[node.dtype]})"
        return self._assign(formula)

    def _write_update(self, node: Node, address: str) -> None:
        (_, source, *offsets), region = node.args, node.detail
        with self._loop(source.size) as index:
            places = [_map_index(index, source.shape, region.strides, region.offset)]
            place = self._assign(" + ".join(places + [self._read_view(o, index) for o in offsets]))
            value = self._read_view(source, index)
            if region.adds:
                self._emit(f'tl.atomic_add({address} + {place}, {value}, mask, "relaxed")')
            else:
                self._store(address, place, value)

    def _write_reduction(self, node: Node, address: str) -> None:
        """The threads share out the results, or else the terms of each, whichever are more."""
        (arg,), (op, neutral) = node.args, _REDUCTIONS[node.op]
        dims = [*zip(arg.shape, dense_strides(arg.shape), node.detail, strict=True)]
        kept, reduced = ([dim for dim in dims if bool(dim[2]) == flag] for flag in (True, False))
        count = prod(size for size, _, _ in reduced)

        def accumulate(total: str, result: str, term: str) -> None:
            parts = (
                _map_index(index, tuple(d[0] for d in own), tuple(d[1] for d in own), 0)
                for index, own in ((result, kept), (term, reduced))
            )
            value = self._read_view(arg, self._assign(" + ".join(parts)))
            self._emit(f"{total} = tl.where(mask, {_FORMULAS[op].format(total, value)}, {total})")

        if node.size > count:
            with self._loop(node.size) as result:
                total = self._fill(neutral, node.dtype)
                with self._repeat(count) as term:
                    accumulate(total, result, term)
                self._store(address, result, total)
            return
        with self._repeat(node.size) as result:
            total = self._fill(neutral, node.dtype)
            with self._loop(count, has_barrier=False) as term:
                accumulate(total, result, term)
            self._emit(f"tl.store({address} + {result}, {_join_threads(node, total)})")
        self._emit("tl.debug_barrier()")

    def _copy(self, view: View, address: str) -> None:
        with self._loop(view.size) as index:
            self._store(address, index, self._read_view(view, index))

    def _write_program(self, node: Node, address: str) -> None:
        memory, result, given = self._memory, node.parts[0], node.args[0]
        slots, factors, _, batches = node.detail.schedule
        with self._loop(result.size - given.size, has_barrier=False) as index:
            self._store(f"{address} + {given.size}", index, self._fill(0, result.dtype))
        self._copy(given, address)
        lengths, divides = zip(*batches, strict=True)
        tables = [
            memory.add_table(slots),
            memory.add_constant(torch.tensor(factors).to(result.dtype)),
        ]
        tables += [memory.add_table(np.cumsum([0, *lengths])), memory.add_table(divides)]
        self._call("run_program", address, *tables, len(batches))

    def _write_sparse_routine(self, node: Node, address: str) -> None:
        (name, pattern), (*others, last) = node.detail, list_operands(node)
        if pattern not in self._tables:
            made = levels.make_level_tables(pattern)
            self._tables[pattern] = (
                made,
                levels.LevelTables._make(map(self._memory.add_table, made)),
            )
        tables, at = self._tables[pattern]
        factor = f"({self._locate(others[0].node)} + {others[0].offset})" if others else address
        walked = [at.diagonal, at.entries, at.entry_bounds]
        num_levels = len(tables.entry_bounds) - 1
        self._copy(last, address)
        if name.startswith("solve"):
            self._call("substitute", address, factor, *walked, num_levels, name != "solve")
            self._change_diagonal(pattern, address, "{column}", factor, "{entry} / {root}")
            return
        with self._loop(len(tables.above_diagonal)) as index:
            slot = f"tl.load({at.above_diagonal} + {index}, mask, 0)"
            self._store(address, slot, self._fill(0, last.dtype))
        walked += [at.updates, at.update_bounds, num_levels]
        if name == "factorize":
            self._call("factorize", address, *walked)
            self._change_diagonal(
                pattern, address, "{slot}", factor, "libdevice.sqrt(tl.abs({entry}))"
            )
        else:
            self._change_diagonal(pattern, address, "{slot}", factor, "{entry} / (2 * {root})")
            self._call("pull_back", address, factor, *walked)

    def _change_diagonal(
        self, pattern: Supernodes, address: str, place: str, factor: str, formula: str
    ) -> None:
        """Apply a formula to one entry for each column, given that column's root in the factor."""
        with self._loop(pattern.dim) as column:
            slot = self._assign(f"tl.load({self._tables[pattern][1].diagonal} + {column}, mask, 0)")
            place = place.format(column=column, slot=slot)
            entry, root = (
                f"tl.load({a}, mask, 1)" for a in (f"{address} + {place}", f"{factor} + {slot}")
            )
            self._store(address, place, formula.format(entry=entry, root=root))

    def _call(self, routine: str, *args: Any) -> None:
        self._emit(f"routines.{routine}({', '.join(map(str, args))}, {self._block})")


def _choose_inlined(nodes: Sequence[Node], reads: Counter[Node]) -> set[Node]:
    """Return the nodes that are read once, entry by entry, and with no entry repeated."""
    cheap = {node for node in nodes if node.op in _FORMULAS or node.op == "gather"}
    found = set()
    for node in nodes:
        # A gather and a solve read their first argument at places that the graph does not fix.
        operands = list_operands(node)
        is_indexed = node.op in ("gather", "sparse_cholesky") and len(operands) > 1
        for arg in operands[is_indexed:]:
            if arg.node in cheap and reads[arg.node] == 1 and arg.size <= arg.node.size:
                found.add(arg.node)
    return found


def _find_overwritten(nodes: Sequence[Node], reads: Counter[Node]) -> dict[Node, Node]:
    """Map each update to its claim, and a claim to any earlier update that nothing else reads."""
    own: Collection[Node] = {*nodes}
    return {
        node: source.node
        for node in nodes
        if node.op in ("claim", "update") and (source := node.args[0]).node in own
        if node.op == "update"
        or (source.node.op == "update" and source.is_whole and reads[source.node] == 1)
    }


def _map_index(index: str, shape: Shape, strides: Shape, offset: int) -> str:
    """Return the expression that takes a flat index of this shape to a place in a strided array."""
    dense = dense_strides(shape)
    if strides == dense:
        return f"{index} + {offset}"
    terms = (
        f"{index} // {unit} % {size} * {stride}"
        for size, unit, stride in zip(shape, dense, strides, strict=True)
        if size > 1 and stride
    )
    return " + ".join([f"{index} * 0 + {offset}", *terms])


def _join_threads(node: Node, total: str) -> str:
    """Return the expression that reduces the threads' totals to one."""
    name = node.op.removeprefix("a")
    if node.dtype == torch.bool:
        return f"tl.{name}({total}.to(tl.int32), 0) != 0"
    if name == "sum":
        return f"tl.sum({total}, 0)"
    # The second term is NaN if any total is, which Triton's maximum would ignore.
    return f"tl.{name}({total}, 0) + tl.sum(tl.where({total} != {total}, {total}, 0), 0)"


def _name_array(kind: str, dtype: torch.dtype) -> str:
    return f"{kind}_{str(dtype).removeprefix('torch.')}"
