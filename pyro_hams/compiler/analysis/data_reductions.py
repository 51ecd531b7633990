"""The parts of a graph that do the same for each row of some data, and then sum over the rows.

Such a part can be built again on other rows: on fewer that stand for the rest, or on a block.
A node *by rows* holds its entries as ``(outer, rows, inner)``, and is known by its ``inner``.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Node, Shape, View, dense_strides, toposort
from pyro_hams.compiler.ir.rewriting import as_value
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS

FEWEST_ROWS = 500
"""Fewer take a few microseconds, however they are summed."""


class Operand(NamedTuple):
    """An argument. It is a node by rows, or columns of data, or else the same for all rows."""

    view: View
    axis: int | None  # Of the rows
    inner: int = 0  # Of a node by rows
    columns: tuple[Hashable, ...] = ()  # Offsets within a row have two: see ``_local_offsets``.

    @property
    def dims(self) -> list[int]:
        """Those of the view that a column has, in its order."""
        strides = self.view.strides
        others = [dim for dim, stride in enumerate(strides) if stride and dim != self.axis]
        return [self.axis or 0, *sorted(others, key=lambda dim: -strides[dim])]


class Step(NamedTuple):
    node: Node
    rows: int
    operands: tuple[Operand, ...]  # The first of an update is the base that it claimed.
    inner: int  # Of the result, or zero for a total over the rows

    @property
    def result(self) -> Node:
        return self.node.parts[0] if self.node.parts else self.node

    @property
    def inputs(self) -> tuple[Operand, ...]:
        """A total leaves out the base that it is added to."""
        return self.operands[self.node.op == "update" and not self.inner :]


class RowSum(NamedTuple):
    """Only the ``totals`` are used outside it, and none of its inputs depends on a total."""

    rows: int
    steps: list[Step]
    columns: dict[Hashable, Tensor]  # Each has the rows first.

    @property
    def totals(self) -> list[Step]:
        return [step for step in self.steps if not step.inner]

    @property
    def common(self) -> list[Node]:
        """The nodes that it reads, and that are the same for all rows."""
        operands = (operand for step in self.steps for operand in step.inputs)
        return list({o.view.node: None for o in operands if not (o.inner or o.columns)})


class _NotByRows(Exception):
    pass


def row_sums(results: Sequence[View]) -> list[RowSum]:
    nodes, reader = toposort(results), _Reader()
    for node in nodes:
        reader.read(node)
    if all(step.inner for step in reader.steps.values()):
        return []
    escaped, after_a_total = {view.node for view in results}, set[Node]()
    for node in nodes:
        step = reader.steps.get(node)
        if step is None and node.op != "claim":
            escaped.update(_source(arg).node for arg in node.args)
        if (step and not step.inner) or any(arg.node in after_a_total for arg in node.args):
            after_a_total.add(node)
    found = []
    for steps in _connected(list(reader.steps.values())):
        keys = [key for step in steps for operand in step.inputs for key in operand.columns]
        part = RowSum(steps[0].rows, steps, {key: reader.columns[key] for key in keys})
        is_closed = escaped.isdisjoint(step.result for step in steps if step.inner)
        if keys and is_closed and after_a_total.isdisjoint(part.common):
            found.append(part)
    return found


def _connected(steps: list[Step]) -> Iterator[list[Step]]:
    leaders = {step.result: step.result for step in steps}

    def leader(node: Node) -> Node:
        while leaders[node] is not node:
            leaders[node] = node = leaders[leaders[node]]
        return node

    for step in steps:
        for operand in step.operands:
            if operand.inner:
                leaders[leader(step.result)] = leader(operand.view.node)
    parts = defaultdict(list)
    for step in steps:
        parts[leader(step.result)].append(step)
    return iter(parts.values())


def _source(view: View) -> View:
    return view.node.args[0] if view.node.op == "claim" else view


class _Reader:
    def __init__(self) -> None:
        self.steps: dict[Node, Step] = {}
        self.columns: dict[Hashable, Tensor] = {}
        self._by_rows: dict[Node, Step] = {}

    def read(self, node: Node) -> None:
        for rows, axes in _possible_axes(node):
            try:
                step = self.steps[node] = self._step(node, rows, axes)
            except _NotByRows:
                continue
            if step.inner:
                self._by_rows[step.result] = step
            return

    def _step(self, node: Node, rows: int, axes: Sequence[int | None]) -> Step:
        args, axis = node.args, axes[-1]
        if node.op == "update":
            assert axis is not None
            return self._update(node, rows, axis)
        if node.op == "gather" and args[0].node in self._by_rows:
            assert axis is not None
            inner = self._by_rows[args[0].node].inner
            source, offsets = self._local_offsets(args[0], args[1], rows, axis, inner)
            operands = self._operand(source, rows, axis), offsets
            return Step(node, rows, operands, dense_strides(source.shape)[axis])
        if node.op == "gather" and args[0].strides[axis or 0]:
            raise _NotByRows
        pairs = zip(args, axes, strict=True)
        found = tuple(self._operand(arg, rows, each) for arg, each in pairs)
        if node.op == "product":
            inner = 1 if axis is None else 0 if axis == 2 else args[0].shape[1]
        elif node.op in REDUCTIONS:
            inner = node.detail[axis]
            if node.op == "prod" and not inner:
                raise _NotByRows
        else:
            inner = dense_strides(args[-1].shape)[axis or 0]
        return Step(node, rows, found, inner)

    def _update(self, node: Node, rows: int, axis: int) -> Step:
        (strides, offset, adds), base = node.detail, _source(node.args[0])
        place, before = (
            View(node, node.args[1].shape, strides, offset),
            self._by_rows.get(base.node),
        )
        inner = before.inner if before else strides[axis] or node.size // rows
        source, *offsets = (self._operand(arg, rows, axis) for arg in node.args[1:])
        try:
            if offsets:
                place, offsets[0] = self._local_offsets(place, node.args[2], rows, axis, inner)
            _check_rows(place, rows, axis, inner)
        except _NotByRows:
            if before or not adds or strides[axis]:
                raise
            return Step(node, rows, (Operand(base, None), source, *offsets), 0)
        if before and before.rows == rows and base.is_whole:
            first = Operand(base, None, inner)
        elif base.number is not None:
            first = Operand(base, None)
        else:
            dense = dense_strides(base.shape)
            along = [d for d, size in enumerate(base.shape) if (size, dense[d]) == (rows, inner)]
            if not along:
                raise _NotByRows
            first = self._operand(base, rows, along[0])
        return Step(node, rows, (first, source, *offsets), inner)

    def _operand(self, view: View, rows: int, axis: int | None) -> Operand:
        if step := self._by_rows.get(view.node):
            if axis is None or step.rows != rows:
                raise _NotByRows
            _check_rows(view, rows, axis, step.inner)
            return Operand(view, axis, step.inner)
        if axis is None or not view.strides[axis]:
            return Operand(view, axis)
        if not view.is_constant:
            raise _NotByRows
        column = as_value(view).pick(Operand(view, axis).dims)
        if column.key not in self.columns:
            self.columns[column.key] = column.tensor()
        return Operand(view, axis, columns=(column.key,))

    def _local_offsets(
        self, place: View, offsets: View, rows: int, axis: int, inner: int
    ) -> tuple[View, Operand]:
        """Indexing that stays within each row, as a view by rows and outer and inner offsets."""
        if not inner or not offsets.is_constant:
            raise _NotByRows
        strides = (*place.strides[:axis], inner, *place.strides[axis + 1 :])
        view = View(place.node, place.shape, strides, place.offset)
        room = inner - _check_rows(view, rows, axis, inner)
        given = as_value(offsets).pick(Operand(offsets, axis).dims).tensor()
        numbers = torch.arange(rows, device=given.device).view(-1, *[1] * (given.dim() - 1))
        local = given + numbers * (place.strides[axis] - inner)
        if local.min() < 0 or (local % (rows * inner)).max() >= room:
            raise _NotByRows
        keys = tuple((offsets.key, axis, place.strides[axis], inner, digit) for digit in range(2))
        self.columns |= zip(keys, (local // (rows * inner), local % (rows * inner)), strict=True)
        return view, Operand(offsets, axis, columns=keys)


def _possible_axes(node: Node) -> list[tuple[int, Sequence[int | None]]]:
    """A number of rows, and their dimension in each argument. The most rows come first."""
    shape: Shape = node.args[-1].shape if node.args else ()
    found: list[tuple[int, Sequence[int | None]]] = []
    if node.op == "product":
        found = [(node.args[0].shape[1], (1, None)), (shape[1], (None, 1)), (shape[2], (2, 2))]
    elif node.op == "solve_triangular":
        found = [(shape[1], (None, 1))]
    elif node.op in POINTWISE or node.op in REDUCTIONS or node.op in ("gather", "update"):
        found = [(size, [dim] * len(node.args)) for dim, size in enumerate(shape)]
    return sorted((each for each in found if each[0] >= FEWEST_ROWS), key=lambda each: -each[0])


def _check_rows(view: View, rows: int, axis: int, inner: int) -> int:
    """That each row of the view lies in the same row of its node. Return its reach within that."""
    if not inner or view.strides[axis] != inner or view.node.size % (rows * inner):
        raise _NotByRows
    others = [
        (n, s) for d, (n, s) in enumerate(zip(view.shape, view.strides, strict=True)) if d != axis
    ]
    reach = view.offset % (rows * inner) + sum((n - 1) * (s % (rows * inner)) for n, s in others)
    if reach >= inner or min(view.strides) < 0:
        raise _NotByRows
    return reach
