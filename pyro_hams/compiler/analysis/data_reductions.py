"""Find the data reductions of a graph: subgraphs that map over rows of data and then reduce.

The log likelihood of independent observations is one, and so is its gradient. Such a subgraph can
be built again on other rows (``passes/rebuild_reduction.py``): on a few weighted rows that replace
the rest, or on one block of rows at a time. Here a *row* is a row of data, and not a row of a
batch. The subgraph has four kinds of values:

- A *column* is a constant that has entries for each row.
- An *invariant* is the same for all rows, as a regression's coefficients are.
- A *row-wise* node is computed for each row from that row alone. Its entries are laid out as
  ``(outer, rows, inner)``, so ``inner`` is its stride from one row to the next.
- A *total* is reduced over the rows.

One forward pass classifies the nodes, by trying each long dimension of a node as its rows. The
connected components of the nodes that pass are the candidates, and those whose row-wise nodes have
no use outside are kept.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Node, Shape, View, dense_strides, toposort
from pyro_hams.compiler.ir.rewriting import as_value
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS
from pyro_hams.components import find_components

MIN_DATA_ROWS = 500
"""A sum over fewer rows takes a few microseconds, however it is computed."""


class RowOperand(NamedTuple):
    """An argument of a step: a row-wise node, a column of data, or an invariant."""

    view: View
    axis: int | None  # This is the view's dimension of rows, if it has one.
    # This is the row stride of a row-wise node, and zero for the other kinds.
    inner: int = 0
    # These are keys of ``DataReduction.columns``. A column of data has one, and indices that stay
    # within a row have two (see ``_split_offsets``).
    columns: tuple[Hashable, ...] = ()

    @property
    def dims(self) -> list[int]:
        """The view's dimensions that its column keeps: the rows, and then the others that vary."""
        strides = self.view.strides
        others = [dim for dim, stride in enumerate(strides) if stride and dim != self.axis]
        return [self.axis or 0, *sorted(others, key=lambda dim: -strides[dim])]


class RowStep(NamedTuple):
    """One node of a data reduction, with its arguments classified."""

    node: Node
    rows: int
    # An update's first operand is the base that its ``copy_for_update`` copies.
    operands: tuple[RowOperand, ...]
    inner: int  # This is the row stride of the result, or zero if the result is a total.

    @property
    def result(self) -> Node:
        return self.node.parts[0] if self.node.parts else self.node

    @property
    def inputs(self) -> tuple[RowOperand, ...]:
        """The operands, except the base that an update adds a total to."""
        return self.operands[self.node.op == "update" and not self.inner :]


class DataReduction(NamedTuple):
    """A subgraph that maps over rows of data and reduces the results.

    Only its ``totals`` are used outside it, and none of its inputs depends on a total.
    """

    rows: int
    steps: list[RowStep]
    columns: dict[Hashable, Tensor]  # The rows are each tensor's first dimension.

    @property
    def totals(self) -> list[RowStep]:
        return [step for step in self.steps if not step.inner]

    @property
    def invariants(self) -> list[Node]:
        """The nodes that the steps read and that are the same for all rows."""
        operands = (operand for step in self.steps for operand in step.inputs)
        return list({o.view.node: None for o in operands if not (o.inner or o.columns)})


class _NotRowWise(Exception):
    """A node does not treat the rows independently, along the dimension that is being tried."""


def find_data_reductions(results: Sequence[View]) -> list[DataReduction]:
    """Return the data reductions that the results depend on."""
    nodes, classifier = toposort(results), _RowClassifier()
    for node in nodes:
        classifier.visit(node)
    if all(step.inner for step in classifier.steps.values()):
        return []
    escaped, after_a_total = {view.node for view in results}, set[Node]()
    for node in nodes:
        step = classifier.steps.get(node)
        if step is None and node.op != "claim":
            escaped.update(_skip_claim(arg).node for arg in node.args)
        if (step and not step.inner) or any(arg.node in after_a_total for arg in node.args):
            after_a_total.add(node)
    found = []
    for steps in find_components(list(classifier.steps.values()), _list_shared_nodes):
        keys = [key for step in steps for operand in step.inputs for key in operand.columns]
        reduction = DataReduction(
            steps[0].rows, steps, {key: classifier.columns[key] for key in keys}
        )
        is_closed = escaped.isdisjoint(step.result for step in steps if step.inner)
        if keys and is_closed and after_a_total.isdisjoint(reduction.invariants):
            found.append(reduction)
    return found


def _list_shared_nodes(step: RowStep) -> list[Node]:
    """List the nodes that join a step to others: its result, and its row-wise operands."""
    return [step.result, *(operand.view.node for operand in step.operands if operand.inner)]


def _skip_claim(view: View) -> View:
    """Look through a ``copy_for_update`` to the view that it copies."""
    return view.node.args[0] if view.node.op == "claim" else view


class _RowClassifier:
    """Classifies nodes as steps. It must visit each node after the node's arguments."""

    def __init__(self) -> None:
        self.steps: dict[Node, RowStep] = {}
        self.columns: dict[Hashable, Tensor] = {}
        self._row_wise: dict[Node, RowStep] = {}

    def visit(self, node: Node) -> None:
        """Record the node as a step, along the first choice of rows that works."""
        for rows, axes in _list_row_axes(node):
            try:
                step = self.steps[node] = self._classify_node(node, rows, axes)
            except _NotRowWise:
                continue
            if step.inner:
                self._row_wise[step.result] = step
            return

    def _classify_node(self, node: Node, rows: int, axes: Sequence[int | None]) -> RowStep:
        """Return the node as a step with its rows along ``axes``, or raise ``_NotRowWise``."""
        args, axis = node.args, axes[-1]
        if node.op == "update":
            assert axis is not None
            return self._classify_update(node, rows, axis)
        if node.op == "gather" and args[0].node in self._row_wise:
            assert axis is not None
            inner = self._row_wise[args[0].node].inner
            source, offsets = self._split_offsets(args[0], args[1], rows, axis, inner)
            operands = self._classify_operand(source, rows, axis), offsets
            return RowStep(node, rows, operands, dense_strides(source.shape)[axis])
        if node.op == "gather" and args[0].strides[axis or 0]:
            raise _NotRowWise
        pairs = zip(args, axes, strict=True)
        found = tuple(self._classify_operand(arg, rows, each) for arg, each in pairs)
        if node.op == "product":
            inner = 1 if axis is None else 0 if axis == 2 else args[0].shape[1]
        elif node.op in REDUCTIONS:
            inner = node.detail[axis]
            if node.op == "prod" and not inner:
                raise _NotRowWise
        else:
            inner = dense_strides(args[-1].shape)[axis or 0]
        return RowStep(node, rows, found, inner)

    def _classify_update(self, node: Node, rows: int, axis: int) -> RowStep:
        """Classify an update, which either writes within each row or adds all rows to a total."""
        (strides, offset, adds), base = node.detail, _skip_claim(node.args[0])
        target, before = (
            View(node, node.args[1].shape, strides, offset),
            self._row_wise.get(base.node),
        )
        inner = before.inner if before else strides[axis] or node.size // rows
        source, *offsets = (self._classify_operand(arg, rows, axis) for arg in node.args[1:])
        try:
            if offsets:
                target, offsets[0] = self._split_offsets(target, node.args[2], rows, axis, inner)
            _check_rows(target, rows, axis, inner)
        except _NotRowWise:
            if before or not adds or strides[axis]:
                raise
            return RowStep(node, rows, (RowOperand(base, None), source, *offsets), 0)
        if before and before.rows == rows and base.is_whole:
            first = RowOperand(base, None, inner)
        elif base.number is not None:
            first = RowOperand(base, None)
        else:
            dense = dense_strides(base.shape)
            along = [d for d, size in enumerate(base.shape) if (size, dense[d]) == (rows, inner)]
            if not along:
                raise _NotRowWise
            first = self._classify_operand(base, rows, along[0])
        return RowStep(node, rows, (first, source, *offsets), inner)

    def _classify_operand(self, view: View, rows: int, axis: int | None) -> RowOperand:
        """Classify an argument, and record its data if it is a column."""
        if step := self._row_wise.get(view.node):
            if axis is None or step.rows != rows:
                raise _NotRowWise
            _check_rows(view, rows, axis, step.inner)
            return RowOperand(view, axis, step.inner)
        if axis is None or not view.strides[axis]:
            return RowOperand(view, axis)
        if not view.is_constant:
            raise _NotRowWise
        column = as_value(view).pick(RowOperand(view, axis).dims)
        if column.key not in self.columns:
            self.columns[column.key] = column.tensor()
        return RowOperand(view, axis, columns=(column.key,))

    def _split_offsets(
        self, target: View, offsets: View, rows: int, axis: int, inner: int
    ) -> tuple[View, RowOperand]:
        """Split constant indices that stay within their own row into outer and inner offsets.

        Return a row-wise view of the indexed node, and an operand with the two offsets as columns.
        Neither offset depends on the number of rows, so both stay valid on other rows.
        """
        if not inner or not offsets.is_constant:
            raise _NotRowWise
        strides = (*target.strides[:axis], inner, *target.strides[axis + 1 :])
        view = View(target.node, target.shape, strides, target.offset)
        room = inner - _check_rows(view, rows, axis, inner)
        given = as_value(offsets).pick(RowOperand(offsets, axis).dims).tensor()
        numbers = torch.arange(rows, device=given.device).view(-1, *[1] * (given.dim() - 1))
        local = given + numbers * (target.strides[axis] - inner)
        if local.min() < 0 or (local % (rows * inner)).max() >= room:
            raise _NotRowWise
        keys = tuple((offsets.key, axis, target.strides[axis], inner, digit) for digit in range(2))
        self.columns |= zip(keys, (local // (rows * inner), local % (rows * inner)), strict=True)
        return view, RowOperand(offsets, axis, columns=keys)


def _list_row_axes(node: Node) -> list[tuple[int, Sequence[int | None]]]:
    """List the choices of rows for a node, with the most rows first.

    A choice is the number of rows, and the dimension that holds them in each argument.
    """
    shape: Shape = node.args[-1].shape if node.args else ()
    found: list[tuple[int, Sequence[int | None]]] = []
    if node.op == "product":
        found = [(node.args[0].shape[1], (1, None)), (shape[1], (None, 1)), (shape[2], (2, 2))]
    elif node.op == "solve_triangular":
        found = [(shape[1], (None, 1))]
    elif node.op in POINTWISE or node.op in REDUCTIONS or node.op in ("gather", "update"):
        found = [(size, [dim] * len(node.args)) for dim, size in enumerate(shape)]
    return sorted((each for each in found if each[0] >= MIN_DATA_ROWS), key=lambda each: -each[0])


def _check_rows(view: View, rows: int, axis: int, inner: int) -> int:
    """Raise ``_NotRowWise`` unless each row of the view lies in the same row of its node.

    Return the largest inner index that the view reaches.
    """
    if not inner or view.strides[axis] != inner or view.node.size % (rows * inner):
        raise _NotRowWise
    others = [
        (n, s) for d, (n, s) in enumerate(zip(view.shape, view.strides, strict=True)) if d != axis
    ]
    reach = view.offset % (rows * inner) + sum((n - 1) * (s % (rows * inner)) for n, s in others)
    if reach >= inner or min(view.strides) < 0:
        raise _NotRowWise
    return reach
