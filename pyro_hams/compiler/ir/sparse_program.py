"""Sparse arithmetic as a static program: a fixed table of terms that update one array of slots.

Each term adds a product or a quotient of two slots to a third. That is enough for products of many
factors, and for a linear recurrence whose pattern is known. The whole program is one node of the
graph, however many terms it has.

A program runs its phases in order, and a phase runs its terms level by level, as in the level
scheduling of sparse triangular solves. No level reads a slot that it or a later level adds to, so
its terms can run in any order or all at once. It also follows that every slot keeps the value at
which it was read, so the reverse-mode derivative is another such program.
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
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import gather
from pyro_hams.compiler.ir.values import Value

ONE = 0
"""The slot that holds the number one."""
# A level with fewer terms does not repay the start of a separate loop for each length of sum.
_MIN_TERMS_TO_GROUP = 64


class Phase(NamedTuple):
    """A table of terms, as parallel arrays with one entry for each term.

    A term adds ``factor * left * right`` to its target, or ``factor * left / right`` if it divides.
    Targets, lefts and rights are indices of slots. No other term may add to the target of a
    quotient.
    """

    targets: np.ndarray
    factors: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray
    divides: np.ndarray
    # Lower levels run first. A time series has thousands of levels, which is too many to make a
    # phase for each in Python.
    levels: np.ndarray


def make_phase(
    targets: ArrayLike,
    factors: ArrayLike,
    lefts: ArrayLike,
    rights: ArrayLike,
    divides: ArrayLike = False,
    levels: ArrayLike = 0,
) -> Phase:
    """Return a ``Phase`` from arguments that are broadcast against each other."""
    arrays = np.broadcast_arrays(targets, factors, lefts, rights, divides, levels)
    dtypes = np.int32, float, np.int32, np.int32, bool, np.int32
    return Phase(
        *(array.astype(dtype).ravel() for array, dtype in zip(arrays, dtypes, strict=True))
    )


def merge_phases(*phases: Phase) -> Phase:
    """Return one phase with the terms of all of these. Each term keeps its level."""
    return Phase(*map(np.concatenate, zip(*phases, strict=True)))


class _Schedule(NamedTuple):
    """The terms of a program in running order, as each back end needs them."""

    slots: np.ndarray  # Each row holds one term's target, left and right.
    factors: np.ndarray
    # Native code runs one loop for each segment. A row holds the segment's start, its end, the
    # number of terms for each target, and whether they divide. A target's terms are summed in a
    # register, and the processor can predict that inner loop because its length stays the same.
    segments: np.ndarray
    # Torch runs each batch of independent terms at once. A pair holds the batch's length and
    # whether it divides.
    batches: list[tuple[int, bool]]


@dataclass(frozen=True, eq=False)
class SparseProgram:
    """A program on ``size`` slots. The first slots hold its input, and the rest start at zero."""

    size: int
    phases: Sequence[Phase]

    def __call__(self, inputs: Value) -> Value:
        """Add the program to the graph, and return all the slots after its last phase.

        ``inputs`` fills the first slots, and must hold the number one in the slot ``ONE``.
        """
        if not any(len(each.targets) for each in self.phases):
            return concatenate([inputs, inputs.full(0, (self.size - inputs.size,))])
        graph, (slots, factors, segments, _) = inputs.node.graph, self.schedule
        tables = slots, torch.tensor(factors).to(inputs.dtype), segments
        args = [
            inputs.reshape((1, inputs.size)).materialize(),
            *(add_table(graph, table) for table in tables),
        ]
        return add_routine("tables", args, [((self.size,), inputs.dtype)], self)[0]

    @cached_property
    def adjoint(self) -> "SparseProgram":
        """The program for the reverse-mode derivative.

        Its input is this program's final slots, followed by their cotangents. It adds to those
        cotangents in place, so that each ends as the total cotangent of its slot.
        """
        size, phases = 2 * self.size, []
        for targets, factors, lefts, rights, divides, levels in reversed(self.phases):
            # The cotangent of a quotient is first divided as the quotient was, into a spare slot.
            seeds, spare = targets + self.size, size + np.arange(divides.sum())
            divided = make_phase(
                spare, 1.0, seeds[divides], rights[divides], True, -2 * levels[divides]
            )
            seeds[divides], size = spare, size + len(spare)
            partials = [
                (lefts, factors, np.where(divides, ONE, rights)),
                (rights, np.where(divides, -1, factors), np.where(divides, targets, lefts)),
            ]
            terms = merge_phases(
                divided,
                *(
                    make_phase(k + self.size, c, seeds, j, levels=1 - 2 * levels)
                    for k, c, j in partials
                ),
            )
            phases.append(Phase(*(array[terms.targets != self.size + ONE] for array in terms)))
        return SparseProgram(size, phases)

    @cached_property
    def schedule(self) -> _Schedule:
        """The terms sorted by level, then by kind, then by the length of their target's sum."""
        phases, first_level = [], 0
        for each in self.phases:
            levels = first_level + each.levels - each.levels.min(initial=0)
            phases.append(each._replace(levels=levels))
            first_level = int(levels.max(initial=first_level)) + 1
        targets, factors, lefts, rights, divides, levels = merge_phases(*phases)
        slots = np.stack([targets, lefts, rights], -1)
        if slots.min() < 0 or slots.max() >= self.size:  # Native code must not be able to crash.
            raise IndexError("a program names a slot that it does not have")
        batches = 2 * levels.astype(np.int64) + divides
        order = _stable_argsort(keys := batches * self.size + targets)
        counts = _find_runs(keys[order])[1]
        batches, lengths = batches[order], np.repeat(counts, counts)
        firsts, sizes = _find_runs(batches)
        lengths[np.repeat(sizes < _MIN_TERMS_TO_GROUP, sizes)] = 1
        by_length = _stable_argsort(batches * (counts.max() + 1) + lengths)
        order, lengths, divides = order[by_length], lengths[by_length], batches % 2
        # A segment may span several levels, since native code runs its terms in order.
        starts, spans = _find_runs(2 * lengths + divides)
        segments = np.stack([starts, starts + spans, lengths[starts], divides[starts]], -1)
        at_once = zip(sizes.tolist(), divides[firsts].tolist(), strict=True)
        return _Schedule(slots[order], factors[order], segments, [*at_once])

    def run_in_torch(self, inputs: Tensor, slots: Tensor, factors: Tensor) -> Tensor:
        """Run the program on rows of inputs, with a few torch operations for each level."""
        work = inputs.new_zeros((self.size, len(inputs)))
        work[: inputs.shape[1]] = inputs.T
        lengths, divides = zip(*self.schedule.batches, strict=True)
        columns = (column.split(lengths) for column in (*slots.long().T, factors[:, None]))
        for target, left, right, factor, is_quotient in zip(*columns, divides, strict=True):
            left, right = work.index_select(0, left) * factor, work.index_select(0, right)
            work.index_add_(0, target, left / right if is_quotient else left * right)
        return work.T


def concatenate(pieces: Sequence[Value]) -> Value:
    """Return the entries of all the pieces in one vector."""
    result, start = pieces[0].full(0, (sum(piece.size for piece in pieces),)), 0
    for piece in pieces:
        if piece.size and piece.number != 0:
            part = Value(result.node, (piece.size,), offset=start)
            result = result.update_view(lambda _, part=part: part, piece.reshape((piece.size,)))  # type: ignore[misc]
        start += piece.size
    return result


def scatter(vector: Value, indices: np.ndarray, entries: Value) -> Value:
    """Return a copy of the vector with ``entries`` written at ``indices``."""
    sources = np.arange(vector.size)
    sources[indices] = vector.size + np.arange(entries.size)
    return gather(concatenate([vector, entries]), sources)


def _stable_argsort(keys: np.ndarray) -> np.ndarray:
    """Return a stable ``argsort`` of non-negative keys.

    A plain sort is much quicker, so each key is packed with its index unless that could overflow.
    """
    if int(keys.max()) >= 2**62 // len(keys):
        return np.argsort(keys, kind="stable")
    return np.sort(keys * len(keys) + np.arange(len(keys))) % len(keys)


def _find_runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length of each run of equal keys. No key may be negative."""
    starts = np.diff(keys, prepend=-1).nonzero()[0]
    return starts, np.diff(starts, append=len(keys))


def add_table(graph: Graph, entries: np.ndarray | Tensor) -> Value:
    """Add a table to the graph as a constant array.

    ``Graph.constant`` would turn a table of equal entries into one number. The padding keeps a
    table of one entry from being taken for a number too.
    """
    table = torch.as_tensor(entries, device="cpu")
    flat = torch.cat([table.flatten(), table.new_zeros(1)]).to(graph.device)
    return Value(Node(graph, "constant", (), len(flat), flat.dtype, flat), (1, *table.shape))
