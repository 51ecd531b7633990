"""Sparse arithmetic as a static program: loops over fixed tables, on one array of slots.

A program runs in phases. No phase reads a slot that it or a later phase adds to, so the terms of
a phase can run in any order or all at once. The adjoint of a program is then another program.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pyro_hams.compiler.graph import Graph, Node
from pyro_hams.compiler.routines import routine
from pyro_hams.compiler.values import Value

ONE = 0
"""The slot that holds the number one."""


class Phase(NamedTuple):
    """Adds ``factor * left * right`` to each target, or ``factor * left / right`` if it divides."""

    targets: np.ndarray
    factors: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray
    divides: bool


def phase(
    targets: ArrayLike,
    factors: ArrayLike,
    lefts: ArrayLike,
    rights: ArrayLike,
    divides: bool = False,
) -> Phase:
    """The arguments broadcast."""
    k, c, i, j = (array.ravel() for array in np.broadcast_arrays(targets, factors, lefts, rights))
    return Phase(
        k.astype(np.int32), c.astype(float), i.astype(np.int32), j.astype(np.int32), divides
    )


@dataclass(frozen=True, eq=False)
class Tables:
    """A program on ``size`` slots. The first hold its input, and the rest start at zero."""

    size: int
    phases: Sequence[Phase]

    def __call__(self, first: Value) -> Value:
        """All the slots, after the last phase. ``first`` begins with ``ONE``."""
        if not any(len(each.targets) for each in self.phases):
            return joined([first, first.full(0, (self.size - first.size,))])
        graph = first.node.graph
        slots, factors, bounds = (_constant(graph, table) for table in self._tables(first.dtype))
        args = [first.reshape((1, first.size)).stored(), slots, factors, bounds]
        return routine("tables", args, [((self.size,), first.dtype)], self)[0]

    @cached_property
    def adjoint(self) -> "Tables":
        """Takes the final slots and then their cotangents, and adds up the cotangents of all."""
        size, phases = self.size, []
        for k, c, i, j, divides in reversed(self.phases):
            by_left, by_right = i != ONE, j != ONE
            if divides:  # A quotient has a slot to itself, so its value is at hand.
                spare, size = size + self.size + np.arange(len(k)), size + len(k)
                phases.append(phase(spare, 1.0, k + self.size, j, divides=True))
                shares = (i, c, spare, np.full_like(k, ONE)), (j, -np.ones_like(c), spare, k)
            else:
                shares = (i, c, k + self.size, j), (j, c, k + self.size, i)
            kept = [np.concatenate([a[by_left], b[by_right]]) for a, b in zip(*shares, strict=True)]
            phases.append(phase(kept[0] + self.size, *kept[1:]))
        return Tables(size + self.size, phases)

    def _tables(self, dtype: torch.dtype) -> list[Tensor]:
        """The terms' slots and factors, and the stretches in which each target has equally many.

        Native code then sums a target's terms in a register, in a loop whose length is foreseen.
        """
        *columns, divides = zip(*self.phases, strict=True)
        targets, factors, lefts, rights = map(np.concatenate, columns)
        slots = np.stack([targets, lefts, rights], -1)
        if slots.min() < 0 or slots.max() >= self.size:  # Native code must not be able to crash.
            raise IndexError("a program names a slot that it does not have")
        numbers = np.repeat(np.arange(len(divides)), [len(each) for each in columns[0]])
        order = _sorting(numbers * self.size + targets)
        firsts = np.diff((numbers * self.size + targets)[order], prepend=-1).nonzero()[0]
        runs = np.diff(firsts, append=len(order))
        lengths = np.repeat(runs, runs)
        kinds = numbers * (runs.max() + 1) + lengths
        again = _sorting(kinds)
        order, starts = order[again], np.diff(kinds[again], prepend=-1).nonzero()[0]
        ends = np.r_[starts[1:], len(order)]
        bounds = np.stack(
            [starts, ends, lengths[again][starts], np.array(divides)[numbers[starts]]], -1
        )
        return [
            torch.from_numpy(slots[order]),
            torch.from_numpy(factors[order]).to(dtype),
            torch.from_numpy(bounds),
        ]

    def in_torch(self, first: Tensor, slots: Tensor, factors: Tensor) -> Tensor:
        """For rows of inputs. Each phase is a few operations on all its terms."""
        work = torch.nn.functional.pad(first.T, (0, 0, 0, self.size - first.shape[1])).contiguous()
        lengths = [len(each.targets) for each in self.phases]
        pieces = zip(slots.long().split(lengths), factors.split(lengths), strict=True)
        for each, (places, factor) in zip(self.phases, pieces, strict=True):
            left, right = (work.index_select(0, places[:, column]) for column in (1, 2))
            terms = left / right if each.divides else left * right
            work.index_add_(0, places[:, 0], terms * factor[:, None])
        return work.T


def joined(pieces: Sequence[Value]) -> Value:
    """The entries of all the pieces, in one vector."""
    result, start = pieces[0].full(0, (sum(piece.size for piece in pieces),)), 0
    for piece in pieces:
        if piece.size and piece.number != 0:
            part = Value(result.node, (piece.size,), offset=start)
            result = result.updated(lambda _, part=part: part, piece.reshape((piece.size,)))  # type: ignore[misc]
        start += piece.size
    return result


def _sorting(keys: np.ndarray) -> np.ndarray:
    """A stable ``argsort``, by the plain sort, which is several times quicker."""
    return np.sort(keys * len(keys) + np.arange(len(keys))) % len(keys)


def _constant(graph: Graph, table: Tensor) -> Value:
    """Always an array, even if its entries are equal."""
    flat = torch.cat([table.flatten(), table.new_zeros(1)]).to(graph.device)
    return Value(Node(graph, "constant", (), len(flat), flat.dtype, flat), (1, *table.shape))
