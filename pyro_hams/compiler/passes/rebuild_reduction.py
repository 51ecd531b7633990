"""Build a sum over rows again, on other rows, and put new totals in place of the old."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch

from pyro_hams.compiler.analysis.data_reductions import Operand, RowSum, Step
from pyro_hams.compiler.analysis.whole_numbers import is_stepwise
from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.graph import Node, Shape, Trace, View
from pyro_hams.compiler.ir.rewriting import as_value, in_precision, replaced
from pyro_hams.compiler.ir.values import REDUCTIONS, Value, pointwise, update


class Weights(NamedTuple):
    """How many of the old rows each new one stands for. Both kinds add up to a group's size."""

    even: Value  # The same for all rows of a group
    whole: Value  # Integers
    counts: Collection[Node]  # The totals that take the integers. Their terms are equal in a group.


def totals_over(
    part: RowSum,
    columns: Mapping[Hashable, Value],
    common: Mapping[Node, Node],
    weights: Weights | None = None,
    real: torch.dtype | None = None,
) -> list[Value]:
    """Each of the part's totals, flat. Real numbers take the dtype ``real``.

    Those that are compared or rounded keep their own, since another could break a tie otherwise.
    """
    builder, compared = _Builder(part.rows, columns, common, weights), _find_compared(part)
    for step in part.steps:
        builder.real = None if step.result in compared else real
        builder.made[step.result] = builder.build(step)
    return [builder.made[step.result].reshape((step.result.size,)) for step in part.totals]


def with_totals(trace: Trace, totals: Sequence[tuple[Step, Value]]) -> Trace:
    def instead(step: Step, total: Value, args: Sequence[Value]) -> Value:
        total = total.to(step.result.dtype)
        return args[0] + total if step.node.op == "update" else total

    changes = {step.result: partial(instead, step, total) for step, total in totals}
    results = replaced(trace.results, changes)
    count = len(trace.outputs)
    return trace._replace(outputs=tuple(results[:count]), holds=trace.holds and results[-1])


def _find_compared(part: RowSum) -> set[Node]:
    """The steps that compare or round, and all that lead up to them."""
    found = {step.result for step in part.steps if is_stepwise(step.result)}
    for step in reversed(part.steps):
        if step.result in found:
            found.update(operand.view.node for operand in step.operands if operand.inner)
    return found


class _Builder:
    def __init__(
        self,
        old_rows: int,
        columns: Mapping[Hashable, Value],
        common: Mapping[Node, Node],
        weights: Weights | None,
    ) -> None:
        self.old_rows, self.rows = old_rows, next(iter(columns.values())).shape[0]
        self.columns, self.common, self.weights = columns, common, weights
        self.real: torch.dtype | None = None  # The dtype of real numbers in the present step
        self.made: dict[Node, Value] = {}

    def build(self, step: Step) -> Value:
        node, axis = step.node, step.operands[-1].axis
        if node.op == "update":
            return self._update(step)
        if node.op == "gather":
            source, offsets = step.operands
            indices = self._offsets(offsets, source.inner)
            return pointwise("gather", self._in_memory(source), indices)
        args = [self._value(operand) for operand in step.operands]
        if node.op == "product":
            # The weights go with the smaller of the two.
            first = args[0].size < args[1].size
            args[not first] = self._weighted(step, args[not first], 2)
            return library_ops.matmul(args[0], args[1].mT).mT
        if node.op == "solve_triangular":
            return library_ops.solve_triangular(args[0], args[1].mT, *node.detail).mT
        if node.op in REDUCTIONS:
            terms = self._weighted(step, args[0], axis) if node.op == "sum" else args[0]
            return terms.reduce(node.op, [d for d, stride in enumerate(node.detail) if not stride])
        dtype = in_precision(node.dtype, self.real)
        return args[0].to(dtype) if node.op == "copy" else pointwise(node.op, *args, dtype=dtype)

    def _update(self, step: Step) -> Value:
        (first, second, *rest), (strides, offset, adds) = step.operands, step.node.detail
        source, size = self._weighted(step, self._value(second), second.axis), step.node.size
        offsets = self._offsets(rest[0], step.inner) if rest else None
        place = View(step.node, source.shape, strides, offset)
        if not step.inner:
            return update(source.full(0, (size,)), place, source, offsets, adds)
        if first.view.number is not None:
            base = source.full(first.view.number, (size // self.old_rows * self.rows,))
        else:
            base = self._made(first) if first.axis is None else self._value(first)
        old = Operand(View(step.node, second.view.shape, strides, offset), second.axis, step.inner)
        return update(base, View(step.node, *self._moved(old)), source, offsets, adds)

    def _weighted(self, step: Step, terms: Value, axis: int | None) -> Value:
        if self.weights is None or step.inner or axis is None:
            return terms
        weights = self.weights.whole if step.result in self.weights.counts else self.weights.even
        weights = weights.reshape((self.rows, *[1] * (len(terms.shape) - 1 - axis)))
        return terms * weights.to(terms.dtype)

    def _made(self, operand: Operand) -> Value:
        return self.made[operand.view.node].to(in_precision(operand.view.dtype, self.real))

    def _value(self, operand: Operand) -> Value:
        if operand.inner:
            return self._made(operand).strided(*self._moved(operand))
        if operand.columns:
            column = self._column(operand, operand.columns[0])
            return column.to(in_precision(operand.view.dtype, self.real))
        view, node = operand.view, self.common[operand.view.node]
        cast = Value(node, (node.size,)).to(in_precision(node.dtype, self.real)).node
        return Value(cast, self._shape(operand), view.strides, view.offset)

    def _in_memory(self, operand: Operand) -> Value:
        """With the strides that a gather's offsets assume."""
        if not operand.inner:
            return self._value(operand)
        stored, (shape, strides, offset) = self._made(operand).stored(), self._moved(operand)
        return Value(stored.node, shape, strides, stored.offset + offset)

    def _offsets(self, operand: Operand, inner: int) -> Value:
        if len(operand.columns) < 2:
            return self._value(operand)
        outer, within = (self._column(operand, key) for key in operand.columns)
        return outer * (self.rows * inner) + within

    def _column(self, operand: Operand, key: Hashable) -> Value:
        column = self.columns[key]
        by_dim, shape = dict(zip(operand.dims, column.strides, strict=True)), self._shape(operand)
        strides = tuple(by_dim.get(dim, 0) for dim in range(len(shape)))
        return as_value(View(column.node, shape, strides, column.offset))

    def _shape(self, operand: Operand) -> Shape:
        return tuple(
            self.rows if d == operand.axis else n for d, n in enumerate(operand.view.shape)
        )

    def _moved(self, operand: Operand) -> tuple[Shape, Shape, int]:
        """The same view of a node by rows, now that it has another number of them."""

        def moved(distance: int) -> int:
            outer, within = divmod(distance, self.old_rows * operand.inner)
            return outer * self.rows * operand.inner + within

        view = operand.view
        strides = [
            operand.inner if d == operand.axis else moved(s) for d, s in enumerate(view.strides)
        ]
        return self._shape(operand), tuple(strides), moved(view.offset)
