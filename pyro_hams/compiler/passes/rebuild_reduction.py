"""Build a data reduction again on other rows, and put its new totals in place of the old.

``analysis/data_reductions.py`` finds the reductions and defines the terms. Each step is replayed on
new columns, with its strides adjusted to the new number of rows. ``sufficient_statistics.py`` does
this for a few weighted rows, and ``backends/llvm/blocked_sums.py`` for one block of rows.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch

from pyro_hams.compiler.analysis.data_reductions import DataReduction, RowOperand, RowStep
from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.graph import Node, Shape, Trace, View
from pyro_hams.compiler.ir.op_facts import is_piecewise_constant
from pyro_hams.compiler.ir.rewriting import as_value, replace_nodes, resolve_dtype
from pyro_hams.compiler.ir.values import REDUCTIONS, Value, pointwise, update


class RowWeights(NamedTuple):
    """How many of the old rows each new row stands for.

    There are two sets of weights, and over a group of rows each adds up to the group's old size.
    """

    even: Value  # These are equal within a group, and may be fractions.
    whole: Value  # These are integers, which keep a count exact.
    # These totals take the integer weights. Their terms are equal within a group, so it does not
    # matter which row gets which weight.
    counts: Collection[Node]


def rebuild_totals(
    reduction: DataReduction,
    columns: Mapping[Hashable, Value],
    invariants: Mapping[Node, Node],
    weights: RowWeights | None = None,
    float_dtype: torch.dtype | None = None,
) -> list[Value]:
    """Return each of the reduction's totals, flattened, as computed from new ``columns``.

    ``invariants`` maps each of the reduction's invariants to the node that replaces it. If
    ``float_dtype`` is given, floating-point steps take it. Those that lead to a comparison or a
    rounding keep their own dtype, since another precision could break a tie differently.
    """
    builder, compared = (
        _ReductionBuilder(reduction.rows, columns, invariants, weights),
        _find_compared(reduction),
    )
    for step in reduction.steps:
        builder.float_dtype = None if step.result in compared else float_dtype
        builder.rebuilt[step.result] = builder.build(step)
    return [builder.rebuilt[step.result].reshape((step.result.size,)) for step in reduction.totals]


def replace_totals(trace: Trace, totals: Sequence[tuple[RowStep, Value]]) -> Trace:
    """Return the trace with the result of each step replaced by its new total."""

    def substitute(step: RowStep, total: Value, args: Sequence[Value]) -> Value:
        total = total.to(step.result.dtype)
        return args[0] + total if step.node.op == "update" else total

    changes = {step.result: partial(substitute, step, total) for step, total in totals}
    results = replace_nodes(trace.results, changes)
    count = len(trace.outputs)
    return trace._replace(outputs=tuple(results[:count]), holds=trace.holds and results[-1])


def _find_compared(reduction: DataReduction) -> set[Node]:
    """Return the results of the steps that compare or round, and of all that lead up to them."""
    found = {step.result for step in reduction.steps if is_piecewise_constant(step.result)}
    for step in reversed(reduction.steps):
        if step.result in found:
            found.update(operand.view.node for operand in step.operands if operand.inner)
    return found


class _ReductionBuilder:
    """Replays the steps of a data reduction on new columns, in order."""

    def __init__(
        self,
        old_rows: int,
        columns: Mapping[Hashable, Value],
        invariants: Mapping[Node, Node],
        weights: RowWeights | None,
    ) -> None:
        self.old_rows, self.rows = old_rows, next(iter(columns.values())).shape[0]
        self.columns, self.invariants, self.weights = columns, invariants, weights
        # The caller sets this for each step. None keeps the step's own dtype.
        self.float_dtype: torch.dtype | None = None
        self.rebuilt: dict[Node, Value] = {}

    def build(self, step: RowStep) -> Value:
        node, axis = step.node, step.operands[-1].axis
        if node.op == "update":
            return self._build_update(step)
        if node.op == "gather":
            source, offsets = step.operands
            indices = self._build_offsets(offsets, source.inner)
            return pointwise("gather", self._build_gather_source(source), indices)
        args = [self._build_operand(operand) for operand in step.operands]
        if node.op == "product":
            # The weights multiply the smaller of the two factors, which is cheaper.
            first = args[0].size < args[1].size
            args[not first] = self._apply_weights(step, args[not first], 2)
            return library_ops.matmul(args[0], args[1].mT).mT
        if node.op == "solve_triangular":
            return library_ops.solve_triangular(args[0], args[1].mT, *node.detail).mT
        if node.op in REDUCTIONS:
            terms = self._apply_weights(step, args[0], axis) if node.op == "sum" else args[0]
            return terms.reduce(node.op, [d for d, stride in enumerate(node.detail) if not stride])
        dtype = resolve_dtype(node.dtype, self.float_dtype)
        return args[0].to(dtype) if node.op == "copy" else pointwise(node.op, *args, dtype=dtype)

    def _build_update(self, step: RowStep) -> Value:
        (first, second, *rest), (strides, offset, adds) = step.operands, step.node.detail
        source, size = (
            self._apply_weights(step, self._build_operand(second), second.axis),
            step.node.size,
        )
        offsets = self._build_offsets(rest[0], step.inner) if rest else None
        target = View(step.node, source.shape, strides, offset)
        if not step.inner:
            return update(source.full(0, (size,)), target, source, offsets, adds)
        if first.view.number is not None:
            base = source.full(first.view.number, (size // self.old_rows * self.rows,))
        else:
            base = self._get_rebuilt(first) if first.axis is None else self._build_operand(first)
        old = RowOperand(
            View(step.node, second.view.shape, strides, offset), second.axis, step.inner
        )
        return update(base, View(step.node, *self._resize_view(old)), source, offsets, adds)

    def _apply_weights(self, step: RowStep, terms: Value, axis: int | None) -> Value:
        """Multiply the terms by the weights of their rows, if the step is a total."""
        if self.weights is None or step.inner or axis is None:
            return terms
        weights = self.weights.whole if step.result in self.weights.counts else self.weights.even
        weights = weights.reshape((self.rows, *[1] * (len(terms.shape) - 1 - axis)))
        return terms * weights.to(terms.dtype)

    def _get_rebuilt(self, operand: RowOperand) -> Value:
        return self.rebuilt[operand.view.node].to(
            resolve_dtype(operand.view.dtype, self.float_dtype)
        )

    def _build_operand(self, operand: RowOperand) -> Value:
        """Return the operand's counterpart on the new rows."""
        if operand.inner:
            return self._get_rebuilt(operand).strided(*self._resize_view(operand))
        if operand.columns:
            column = self._view_column(operand, operand.columns[0])
            return column.to(resolve_dtype(operand.view.dtype, self.float_dtype))
        view, node = operand.view, self.invariants[operand.view.node]
        cast = Value(node, (node.size,)).to(resolve_dtype(node.dtype, self.float_dtype)).node
        return Value(cast, self._resize_shape(operand), view.strides, view.offset)

    def _build_gather_source(self, operand: RowOperand) -> Value:
        """Return the source of a gather, with the layout in memory that its offsets assume."""
        if not operand.inner:
            return self._build_operand(operand)
        stored, (shape, strides, offset) = (
            self._get_rebuilt(operand).materialize(),
            self._resize_view(operand),
        )
        return Value(stored.node, shape, strides, stored.offset + offset)

    def _build_offsets(self, operand: RowOperand, inner: int) -> Value:
        """Return the offsets of a gather or an update, for the new number of rows."""
        if len(operand.columns) < 2:
            return self._build_operand(operand)
        outer, within = (self._view_column(operand, key) for key in operand.columns)
        return outer * (self.rows * inner) + within

    def _view_column(self, operand: RowOperand, key: Hashable) -> Value:
        """Return a new column, with its dimensions arranged as the operand had them."""
        column = self.columns[key]
        by_dim, shape = (
            dict(zip(operand.dims, column.strides, strict=True)),
            self._resize_shape(operand),
        )
        strides = tuple(by_dim.get(dim, 0) for dim in range(len(shape)))
        return as_value(View(column.node, shape, strides, column.offset))

    def _resize_shape(self, operand: RowOperand) -> Shape:
        return tuple(
            self.rows if d == operand.axis else n for d, n in enumerate(operand.view.shape)
        )

    def _resize_view(self, operand: RowOperand) -> tuple[Shape, Shape, int]:
        """Return the shape, strides and offset of a row-wise view, for the new number of rows."""

        def rescale(distance: int) -> int:
            outer, within = divmod(distance, self.old_rows * operand.inner)
            return outer * self.rows * operand.inner + within

        view = operand.view
        strides = [
            operand.inner if d == operand.axis else rescale(s) for d, s in enumerate(view.strides)
        ]
        return self._resize_shape(operand), tuple(strides), rescale(view.offset)
