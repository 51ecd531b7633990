"""Split a long sum over rows of data into blocks. This is loop tiling, for the cache and threads.

The forward and backward passes of a block run for every lane while its data are in the cache, and
threads can divide the blocks among them. Each block's totals are stored separately and then added
in order, so the result does not depend on which thread took which block.
"""

from collections.abc import Hashable
from math import prod
from typing import NamedTuple
from weakref import finalize

import torch
from torch import Tensor

from pyro_hams.compiler.analysis.data_reductions import DataReduction, RowStep, find_data_reductions
from pyro_hams.compiler.backends.llvm.loops import MAX_WIDTH
from pyro_hams.compiler.ir.graph import Graph, Node, Trace
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import clone_graph, make_trace, new_input
from pyro_hams.compiler.ir.values import REDUCTIONS, Value, pointwise, view_constant
from pyro_hams.compiler.passes.rebuild_reduction import rebuild_totals, replace_totals

# A sum that touches fewer entries than this stays in the cache and is quick, so it is not split.
_LEAST_WORK = 400_000
# A block's data and intermediate results aim at this size, which fits the L1 cache.
_BLOCK_BYTES = 2**15
_LEAST_ROWS = 64  # Eight vectors hide the cost of adding up a vector's elements.
# A block zeroes, stores and adds each entry of its totals, so it should do at least this much work
# for each of them.
_WORK_PER_TOTAL = 32
_FEWEST_BLOCKS = 4
# A model's energy, gradient and Hessian share one packed copy of each column of data.
_PACKED: dict[Hashable, Tensor] = {}


class BlockedSum:
    """The ``detail`` of a "blocks" node, which runs ``trace`` once for each block of rows.

    The trace takes the node's arguments, and then one block of each tensor in ``data``.
    """

    def __init__(self, trace: Trace, data: list[Tensor]) -> None:
        self.trace, self.data = trace, data


class _Tiling(NamedTuple):
    blocks: int
    rows: int  # Each block has this many rows.


def split_sums_into_blocks(trace: Trace) -> Trace:
    """Return the trace with each sum over rows that is long enough computed block by block."""
    totals: list[tuple[RowStep, Value]] = []
    for part in find_data_reductions(trace.results):
        if tiling := _choose_tiling(part):
            totals += zip(part.totals, _build_totals(part, tiling), strict=True)
    return replace_totals(trace, totals) if totals else trace


def _choose_tiling(part: DataReduction) -> _Tiling | None:
    """Choose the number and size of the blocks, or return None if the sum is too short."""
    work = sum(max(o.view.size for o in step.inputs) for step in part.steps)
    if work < _LEAST_WORK:
        return None
    live = 2 * max(
        step.result.size * step.result.dtype.itemsize * bool(step.inner) for step in part.steps
    )
    size = live + sum(column.numel() * column.itemsize for column in part.columns.values())
    totals = sum(step.result.size for step in part.totals)
    wanted = max(part.rows * max(_BLOCK_BYTES / size, _WORK_PER_TOTAL * totals / work), _LEAST_ROWS)
    candidates = range(MAX_WIDTH * int(wanted / 1.5 / MAX_WIDTH + 1), int(wanted * 1.5), MAX_WIDTH)
    # Prefer a size that divides the rows, since leftover rows need code of their own.
    rows = min(candidates, key=lambda rows: (part.rows % rows > 0, abs(rows - wanted)))
    return _Tiling(part.rows // rows, rows) if part.rows >= _FEWEST_BLOCKS * rows else None


def _build_totals(part: DataReduction, tiling: _Tiling) -> list[Value]:
    """Build the sum's totals from a "blocks" node, and from the rows that fill no block."""
    graph, block_graph = part.steps[0].node.graph, Graph(torch.device("cpu"))
    varying = [node for node in part.invariants if node.op != "constant"]
    inputs = [new_input(block_graph, node.size, node.dtype) for node in varying]
    given = dict(zip(varying, inputs, strict=True))
    copies = clone_graph(
        [Value(node, (node.size,)) for node in part.invariants], block_graph, given
    )
    common = {node: copy.node for node, copy in zip(part.invariants, copies, strict=True)}

    data = [_pack_column(column, tiling) for column in part.columns.values()]
    block_inputs = [
        Value(Node(block_graph, "shared", (), each[0].numel(), each.dtype), tuple(each.shape[1:]))
        for each in data
    ]
    columns = {
        key: each.movedim(-1, 0) for key, each in zip(part.columns, block_inputs, strict=True)
    }
    block = make_trace([*inputs, *block_inputs], rebuild_totals(part, columns, common))
    args = [
        Value(n, (n.size,)) if n.op != "shared" else Value(n, (n.size,)).copy() for n in varying
    ]
    results = [((tiling.blocks, total.size), total.dtype) for total in block.outputs]
    by_block = add_routine("blocks", args, results, BlockedSum(block, data))

    reductions = [step.node.op if step.node.op in REDUCTIONS else "sum" for step in part.totals]
    totals = [each.reduce(op, [0]) for op, each in zip(reductions, by_block, strict=True)]
    if prod(tiling) == part.rows:
        return totals
    leftover_rows = {key: column[prod(tiling) :].clone() for key, column in part.columns.items()}
    columns = {
        key: view_constant(graph.constant(t), tuple(t.shape)) for key, t in leftover_rows.items()
    }
    leftover_totals = rebuild_totals(part, columns, {node: node for node in part.invariants})
    return [
        pointwise(REDUCTIONS[op], *pair)
        for op, *pair in zip(reductions, totals, leftover_totals, strict=True)
    ]


def _pack_column(column: Tensor, tiling: _Tiling) -> Tensor:
    """Lay the data out block by block, with the rows last so that loops can vectorize over them."""
    blocks = column[: prod(tiling)].unflatten(0, tiling).movedim(1, -1)
    if blocks.is_contiguous():
        return blocks
    key = column.data_ptr(), column.shape, column.stride(), column.dtype, tiling
    if key not in _PACKED:
        _PACKED[key] = blocks.contiguous()
        finalize(column.untyped_storage(), _PACKED.pop, key, None)
    return _PACKED[key]
