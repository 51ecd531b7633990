"""Take a long sum over rows a block at a time.

A block goes forward and backward, for every lane, while it is in the cache, and threads can share
out the blocks. Each block's totals are stored apart and then added in order, so the result does not
depend on which thread took it.
"""

from collections.abc import Hashable
from math import prod
from typing import NamedTuple
from weakref import finalize

import torch
from torch import Tensor

from pyro_hams.compiler.analysis.data_reductions import RowSum, Step, row_sums
from pyro_hams.compiler.backends.llvm.loops import WIDEST
from pyro_hams.compiler.ir.graph import Graph, Node, Trace
from pyro_hams.compiler.ir.library_ops import routine
from pyro_hams.compiler.ir.rewriting import clone_graph, new_input, trace_between
from pyro_hams.compiler.ir.values import REDUCTIONS, Value, of_constant, pointwise
from pyro_hams.compiler.passes.rebuild_reduction import totals_over, with_totals

_LEAST_WORK = 400_000  # Entries that a sum touches. Fewer stay in the cache, and are soon done.
_BLOCK_BYTES = 2**15  # Of data and of results along the way. They then stay in the first cache.
_LEAST_ROWS = 64  # Eight vectors, which hide the cost of adding up a vector's lanes
_WORK_PER_TOTAL = 32  # A block zeroes, stores and adds each entry of its totals.
_FEWEST_BLOCKS = 4
_PACKED: dict[Hashable, Tensor] = {}  # A model's energy, gradient and Hessian share one copy.


class Blocks:
    """A routine whose ``trace`` takes its arguments, and then a block of each of ``data``."""

    def __init__(self, trace: Trace, data: list[Tensor]) -> None:
        self.trace, self.data = trace, data


class _Cut(NamedTuple):
    blocks: int
    rows: int  # In each


def in_blocks(trace: Trace) -> Trace:
    totals: list[tuple[Step, Value]] = []
    for part in row_sums(trace.results):
        if cut := _cut(part):
            totals += zip(part.totals, _totals(part, cut), strict=True)
    return with_totals(trace, totals) if totals else trace


def _cut(part: RowSum) -> _Cut | None:
    work = sum(max(o.view.size for o in step.inputs) for step in part.steps)
    if work < _LEAST_WORK:
        return None
    live = 2 * max(
        step.result.size * step.result.dtype.itemsize * bool(step.inner) for step in part.steps
    )
    size = live + sum(column.numel() * column.itemsize for column in part.columns.values())
    totals = sum(step.result.size for step in part.totals)
    wanted = max(part.rows * max(_BLOCK_BYTES / size, _WORK_PER_TOTAL * totals / work), _LEAST_ROWS)
    near = range(WIDEST * int(wanted / 1.5 / WIDEST + 1), int(wanted * 1.5), WIDEST)
    # Rows that are left over need code of their own.
    rows = min(near, key=lambda rows: (part.rows % rows > 0, abs(rows - wanted)))
    return _Cut(part.rows // rows, rows) if part.rows >= _FEWEST_BLOCKS * rows else None


def _totals(part: RowSum, cut: _Cut) -> list[Value]:
    graph, inside = part.steps[0].node.graph, Graph(torch.device("cpu"))
    varying = [node for node in part.common if node.op != "constant"]
    inputs = [new_input(inside, node.size, node.dtype) for node in varying]
    given = dict(zip(varying, inputs, strict=True))
    copies = clone_graph([Value(node, (node.size,)) for node in part.common], inside, given)
    common = {node: copy.node for node, copy in zip(part.common, copies, strict=True)}

    data = [_packed(column, cut) for column in part.columns.values()]
    streams = [
        Value(Node(inside, "shared", (), each[0].numel(), each.dtype), tuple(each.shape[1:]))
        for each in data
    ]
    columns = {key: each.moved(-1, 0) for key, each in zip(part.columns, streams, strict=True)}
    block = trace_between([*inputs, *streams], totals_over(part, columns, common))
    args = [
        Value(n, (n.size,)) if n.op != "shared" else Value(n, (n.size,)).copy() for n in varying
    ]
    results = [((cut.blocks, total.size), total.dtype) for total in block.outputs]
    by_block = routine("blocks", args, results, Blocks(block, data))

    how = [step.node.op if step.node.op in REDUCTIONS else "sum" for step in part.totals]
    totals = [each.reduce(op, [0]) for op, each in zip(how, by_block, strict=True)]
    if prod(cut) == part.rows:
        return totals
    last = {key: column[prod(cut) :].clone() for key, column in part.columns.items()}
    columns = {key: of_constant(graph.constant(t), tuple(t.shape)) for key, t in last.items()}
    rest = totals_over(part, columns, {node: node for node in part.common})
    return [pointwise(REDUCTIONS[op], *pair) for op, *pair in zip(how, totals, rest, strict=True)]


def _packed(column: Tensor, cut: _Cut) -> Tensor:
    """Block by block, with the rows last, where loops take them in vectors."""
    blocks = column[: prod(cut)].unflatten(0, cut).movedim(1, -1)
    if blocks.is_contiguous():
        return blocks
    key = column.data_ptr(), column.shape, column.stride(), column.dtype, cut
    if key not in _PACKED:
        _PACKED[key] = blocks.contiguous()
        finalize(column.untyped_storage(), _PACKED.pop, key, None)
    return _PACKED[key]
