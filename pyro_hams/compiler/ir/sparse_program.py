"""Sparse arithmetic as a static program: loops over fixed tables, on one array of slots.

A program runs in phases, and a phase in turns. No turn reads a slot that it or a later one adds
to, so its terms can run in any order or all at once. The adjoint is then another program.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pyro_hams.compiler.ir.graph import Graph, Node
from pyro_hams.compiler.ir.library_ops import routine
from pyro_hams.compiler.ir.rewriting import gather
from pyro_hams.compiler.ir.values import Value

ONE = 0
"""The slot that holds the number one."""
_FEWEST_SHARING = 4  # A shared product costs three terms with its adjoint, and saves each use one.
_SMALLEST_GROUPED = 64  # Fewer terms do not repay starting a loop for each length of sum.


class Phase(NamedTuple):
    """Adds ``factor * left * right`` to each target, or ``factor * left / right`` if it divides.

    A quotient must have its target to itself.
    """

    targets: np.ndarray
    factors: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray
    divides: np.ndarray
    turns: np.ndarray  # Lower ones run first. A series has thousands, too many for a Python loop.


def phase(
    targets: ArrayLike,
    factors: ArrayLike,
    lefts: ArrayLike,
    rights: ArrayLike,
    divides: ArrayLike = False,
    turns: ArrayLike = 0,
) -> Phase:
    """The arguments broadcast."""
    arrays = np.broadcast_arrays(targets, factors, lefts, rights, divides, turns)
    kinds = np.int32, float, np.int32, np.int32, bool, np.int32
    return Phase(*(array.astype(kind).ravel() for array, kind in zip(arrays, kinds, strict=True)))


def interleaved(*phases: Phase) -> Phase:
    """All their terms, each in its own turn."""
    return Phase(*map(np.concatenate, zip(*phases, strict=True)))


def with_shared_products(terms: Phase, spare: int) -> tuple[list[Phase], int]:
    """Make each product once, in slots from ``spare`` on, if most recur. Also the slots' end.

    A term that is one slot times a number has one term in the adjoint, where a product has two.
    """
    keys = terms.lefts.astype(np.int64) * spare + terms.rights
    pairs, places = np.unique(keys, return_inverse=True)
    if len(pairs) * _FEWEST_SHARING > len(places):
        return [terms], spare
    products = phase(spare + np.arange(len(pairs)), 1.0, pairs // spare, pairs % spare)
    return [products, phase(terms.targets, terms.factors, spare + places, ONE)], spare + len(pairs)


class _Schedule(NamedTuple):
    """The terms in running order."""

    slots: np.ndarray  # The target, the left and the right of each
    factors: np.ndarray
    # The start and the end of each, its number of terms for a target, and whether they divide.
    # Native code sums a target's terms in a register, in a loop whose length is then foreseen.
    stretches: np.ndarray
    batches: list[tuple[int, bool]]  # The length of each that can run at once, and if it divides


@dataclass(frozen=True, eq=False)
class SparseProgram:
    """A program on ``size`` slots. The first hold its input, and the rest start at zero."""

    size: int
    phases: Sequence[Phase]

    def __call__(self, first: Value) -> Value:
        """All the slots, after the last phase. ``first`` begins with ``ONE``."""
        if not any(len(each.targets) for each in self.phases):
            return concatenate([first, first.full(0, (self.size - first.size,))])
        graph, (slots, factors, stretches, _) = first.node.graph, self._schedule
        tables = torch.tensor(slots), torch.tensor(factors).to(first.dtype), torch.tensor(stretches)
        args = [first.reshape((1, first.size)).stored(), *(_constant(graph, t) for t in tables)]
        return routine("tables", args, [((self.size,), first.dtype)], self)[0]

    @cached_property
    def adjoint(self) -> "SparseProgram":
        """Takes the final slots and then their cotangents, and adds up the cotangents of all."""
        size, phases = 2 * self.size, []
        for targets, factors, lefts, rights, divides, turns in reversed(self.phases):
            # The cotangent of a quotient is first divided as the quotient was, into a spare slot.
            seeds, spare = targets + self.size, size + np.arange(divides.sum())
            divided = phase(spare, 1.0, seeds[divides], rights[divides], True, -2 * turns[divides])
            seeds[divides], size = spare, size + len(spare)
            shares = [
                (lefts, factors, np.where(divides, ONE, rights)),
                (rights, np.where(divides, -1, factors), np.where(divides, targets, lefts)),
            ]
            terms = interleaved(
                divided,
                *(phase(k + self.size, c, seeds, j, turns=1 - 2 * turns) for k, c, j in shares),
            )
            phases.append(Phase(*(array[terms.targets != self.size + ONE] for array in terms)))
        return SparseProgram(size, phases)

    @cached_property
    def _schedule(self) -> _Schedule:
        phases, first = [], 0
        for each in self.phases:
            turns = first + each.turns - each.turns.min(initial=0)
            phases.append(each._replace(turns=turns))
            first = int(turns.max(initial=first)) + 1
        targets, factors, lefts, rights, divides, turns = interleaved(*phases)
        slots = np.stack([targets, lefts, rights], -1)
        if slots.min() < 0 or slots.max() >= self.size:  # Native code must not be able to crash.
            raise IndexError("a program names a slot that it does not have")
        batches = 2 * turns.astype(np.int64) + divides
        order = _sorting(keys := batches * self.size + targets)
        counts = _runs(keys[order])[1]
        batches, lengths = batches[order], np.repeat(counts, counts)
        firsts, sizes = _runs(batches)
        lengths[np.repeat(sizes < _SMALLEST_GROUPED, sizes)] = 1
        again = _sorting(batches * (counts.max() + 1) + lengths)
        order, lengths, divides = order[again], lengths[again], batches % 2
        starts, spans = _runs(2 * lengths + divides)  # Native code keeps the order within one.
        stretches = np.stack([starts, starts + spans, lengths[starts], divides[starts]], -1)
        at_once = zip(sizes.tolist(), divides[firsts].tolist(), strict=True)
        return _Schedule(slots[order], factors[order], stretches, [*at_once])

    def in_torch(self, first: Tensor, slots: Tensor, factors: Tensor) -> Tensor:
        """For rows of inputs. Each turn is a few operations on all its terms."""
        work = first.new_zeros((self.size, len(first)))
        work[: first.shape[1]] = first.T
        lengths, divides = zip(*self._schedule.batches, strict=True)
        columns = (column.split(lengths) for column in (*slots.long().T, factors[:, None]))
        for target, left, right, factor, is_quotient in zip(*columns, divides, strict=True):
            left, right = work.index_select(0, left) * factor, work.index_select(0, right)
            work.index_add_(0, target, left / right if is_quotient else left * right)
        return work.T


def concatenate(pieces: Sequence[Value]) -> Value:
    """The entries of all the pieces, in one vector."""
    result, start = pieces[0].full(0, (sum(piece.size for piece in pieces),)), 0
    for piece in pieces:
        if piece.size and piece.number != 0:
            part = Value(result.node, (piece.size,), offset=start)
            result = result.updated(lambda _, part=part: part, piece.reshape((piece.size,)))  # type: ignore[misc]
        start += piece.size
    return result


def scatter(vector: Value, places: np.ndarray, entries: Value) -> Value:
    """A copy of the vector with these entries at these places."""
    sources = np.arange(vector.size)
    sources[places] = vector.size + np.arange(entries.size)
    return gather(concatenate([vector, entries]), sources)


def _sorting(keys: np.ndarray) -> np.ndarray:
    """A stable ``argsort``, by the plain sort if that cannot overflow: it is much quicker."""
    if int(keys.max()) >= 2**62 // len(keys):
        return np.argsort(keys, kind="stable")
    return np.sort(keys * len(keys) + np.arange(len(keys))) % len(keys)


def _runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run of equal keys, which are not negative."""
    starts = np.diff(keys, prepend=-1).nonzero()[0]
    return starts, np.diff(starts, append=len(keys))


def _constant(graph: Graph, table: Tensor) -> Value:
    """Always an array, even if its entries are equal."""
    flat = torch.cat([table.flatten(), table.new_zeros(1)]).to(graph.device)
    return Value(Node(graph, "constant", (), len(flat), flat.dtype, flat), (1, *table.shape))
