"""Run a function that draws random numbers on many rows, at the cost of a few calls.

The function is traced once, with each random draw as a call node, and the graph then runs on
batches of rows. A Python branch becomes a guard, which says for each row whether the graph is valid
there. A batch keeps its draws on a tape, so any row can be rerun in Python with the same draws.
That has two uses:

- A few rows are rerun to check the graph.
- A row whose *draws* fail a guard is finished in Python. Drawing it afresh would bias the result
  toward the traced branch.

Rows whose *inputs* fail a guard are left for another graph, which is traced at one of them.
"""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import count
from operator import and_
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.compiler import Untraceable, record_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.context import ACTIVE
from pyro_hams.compiler.function import MAX_TRACES
from pyro_hams.compiler.ir.graph import toposort
from pyro_hams.errors import raise_if_interruption
from pyro_hams.export.replay import USABLE_MEMORY_FRACTION
from pyro_hams.run.storage import measure_free_bytes

TensorDict = Mapping[str, Tensor]
RowFunction = Callable[[TensorDict], TensorDict]

_MIN_ROWS_TO_TRACE = 30  # Tracing and checking take about as long as this many plain calls.
_ELEMENTS_PER_BATCH = 2**19  # This bounds the largest tensor, so that it stays in the cache.
_FIRST_BATCH = 16
_CHECKED_ROWS = 3
# A rerun from the tape takes twice as long as a plain call, so the graph saves nothing if more than
# this fraction of the rows need one.
_MAX_RERUN_FRACTION = 0.5


class RowOutputs:
    """This collects each output of the function for all rows.

    An output is *ragged* if some rows lack it, or have it in another shape.
    """

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self._tensors: dict[str, Tensor] = {}
        self._counts: dict[str, int] = {}

    def write(self, rows: Tensor | int, found: TensorDict) -> None:
        """Store the outputs of one row, or of a batch if ``rows`` is a tensor of indices."""
        is_one = isinstance(rows, int)
        for name, value in found.items():
            shape = value.shape if is_one else value.shape[1:]
            if name not in self._tensors:
                self._tensors[name], self._counts[name] = self._allocate(name, value, shape), 0
            if (tensor := self._tensors[name]).shape[1:] == shape:
                tensor[rows] = value.to(tensor)
                self._counts[name] += 1 if is_one else len(value)

    @property
    def complete(self) -> dict[str, Tensor]:
        return {name: t for name, t in self._tensors.items() if self._counts[name] == self.rows}

    @property
    def ragged(self) -> list[str]:
        return [name for name, written in self._counts.items() if written != self.rows]

    def _allocate(self, name: str, like: Tensor, shape: torch.Size) -> Tensor:
        size = self.rows * shape.numel() * like.element_size()
        if size > _ELEMENTS_PER_BATCH and size > USABLE_MEMORY_FRACTION * measure_free_bytes(
            like.device
        ):
            raise MemoryError(f"site {name!r} needs {size / 1e9:,.1f} GB, more than is free")
        # Zeros touch the pages now, so that the next site's check sees the memory that is left.
        return like.new_zeros((self.rows, *shape))


def map_rows(function: RowFunction, columns: TensorDict, rows: int) -> RowOutputs:
    """Evaluate ``function`` on each row of ``columns``, in batches where it can be traced.

    The results have the same distribution as those of plain calls. The function's errors propagate.
    """
    try:
        results, left = _evaluate_by_graphs(function, columns, rows)
    except Exception as error:
        raise_if_interruption(error)
        # Whatever went wrong with the graphs, plain calls are still right.
        results, left = RowOutputs(rows), list(range(rows))
    for row in left:
        results.write(row, function(_select_rows(columns, row)))
    return results


def _evaluate_by_graphs(
    function: RowFunction, columns: TensorDict, rows: int
) -> tuple[RowOutputs, list[int]]:
    """Evaluate as many rows as possible by graphs, and return the results and the remaining rows.

    A graph is traced for each Python branch that the inputs take.
    """
    results, left = RowOutputs(rows), torch.arange(rows, device="cpu")
    for _ in range(MAX_TRACES):
        if len(left) < _MIN_ROWS_TO_TRACE:
            break
        graph = _TracedBranch(function, _select_rows(columns, int(left[0])))
        # The first batch is small, since it may show that the graph is of no use.
        first, rest = left[:_FIRST_BATCH], left[_FIRST_BATCH:]
        batches = [b for part in (first, rest) for b in part.split(graph.batch_size) if len(b)]
        other_branches = []
        checked = np.linspace(0, len(batches) - 1, _CHECKED_ROWS).round().tolist()
        for number, batch in enumerate(batches):
            inputs = _select_rows(columns, batch)
            found, holds, is_on_branch, tape = graph(inputs, len(batch))
            done, rerun_rows = holds.nonzero()[:, 0], (is_on_branch & ~holds).nonzero()[:, 0]
            for row in _pick_evenly(done, checked.count(number)):
                _check_rerun(_select_rows(found, row), *tape.rerun(function, inputs, row))
            results.write(batch[done], found if holds.all() else _select_rows(found, done))
            for row in rerun_rows.tolist():
                results.write(int(batch[row]), tape.rerun(function, inputs, row)[0])
            other_branches.append(batch[~is_on_branch])
            if len(rerun_rows) > _MAX_RERUN_FRACTION * len(batch):
                return results, torch.cat([*other_branches, *batches[number + 1 :]]).tolist()
        left = torch.cat(other_branches)
    return results, left.tolist()


class _TapeEntry(NamedTuple):
    """A tape entry holds one request, with its parameters and results for a whole batch."""

    request: Any
    parameters: Sequence[Tensor]
    values: Tensor


class _Tape:
    """A tape holds the draws of one batch, indexed by the order in which they were requested."""

    def __init__(self) -> None:
        self.draws: dict[int, _TapeEntry] = {}

    def rerun(self, function: RowFunction, inputs: TensorDict, row: int) -> tuple[TensorDict, bool]:
        """Run one row in Python with the taped draws. Also return whether every request matched.

        Once the function makes a different request, it has left the graph's branch, and all its
        later draws are new.
        """
        from pyro_hams.export.randomness import RandomInterceptor

        places, is_same = count(), True

        def serve(request: Any, parameters: Sequence[Tensor]) -> Tensor:
            nonlocal is_same
            if is_same and (drawn := self.draws.get(next(places))):
                pairs = zip(drawn.parameters, parameters, strict=True)
                is_same = drawn.request == request and all(
                    _are_close(made[row % len(made)], asked) for made, asked in pairs
                )
                if is_same:
                    return drawn.values[row].clone()
            return request.draw(1, [parameter[None] for parameter in parameters])[0]

        with RandomInterceptor(serve):
            found = function(_select_rows(inputs, row))
        return found, is_same


@dataclass(frozen=True, eq=False)
class _RandomCall:
    """This callback makes a random draw for a call node of a graph, and puts it on the tape.

    Its first argument serves only to give the number of rows.
    """

    graph: "_TracedBranch"
    place: int
    request: Any

    def __call__(self, rows: Tensor, *parameters: Tensor) -> list[Tensor]:
        values = self.request.draw(len(rows), parameters)
        self.graph.tape.draws[self.place] = _TapeEntry(self.request, parameters, values)
        return [values]


class _TracedBranch:
    """This is the function traced along the Python branch that one example row takes."""

    def __init__(self, function: RowFunction, example: TensorDict) -> None:
        from pyro_hams.export.randomness import RandomInterceptor

        self.tape, self._names = _Tape(), list[str]()

        def recorded(token: Tensor, *inputs: Tensor) -> list[Tensor]:
            recorder, places = ACTIVE.recorder, count()

            def serve(request: Any, parameters: Sequence[Tensor]) -> Tensor:
                # Cloning makes the recorder see the parameters as read.
                copies = [parameter.clone() for parameter in parameters]
                with recorder.pausing():
                    values = request.draw(1, [copy[None] for copy in copies])[0].clone()
                    recorder.call(
                        _RandomCall(self, next(places), request), [token, *copies], [values]
                    )
                return values

            with RandomInterceptor(serve):
                found = function(dict(zip(example, inputs, strict=True)))
            self._names = list(found)
            return [*found.values(), _combine_input_guards(recorder, token)]

        self._token = torch.zeros(1, device=next((t.device for t in example.values()), None))
        before = _get_untraced_rng_states()
        trace = record_trace(recorded, [self._token[0], *example.values()])
        if _get_untraced_rng_states() != before:
            raise Untraceable("NumPy or Python draws random numbers")
        self._run = TorchInterpreter(trace)
        sizes = [node.size for node in toposort(trace.results) if node.op != "constant"]
        self.batch_size = max(_ELEMENTS_PER_BATCH // max([1, *sizes]), 1)

    def __call__(self, inputs: TensorDict, rows: int) -> tuple[TensorDict, Tensor, Tensor, _Tape]:
        """Evaluate a batch, and return the outputs, two masks over the rows, and the tape.

        The first mask says where all guards hold, so that the outputs are valid. The second says
        where the guards that depend only on the inputs hold.
        """
        self.tape = _Tape()
        found = self._run(self._token.expand(rows), *inputs.values())
        is_on_branch, holds = found[len(self._names)].cpu(), found[-1].cpu()
        outputs = dict(zip(self._names, found, strict=False))
        return outputs, holds & is_on_branch, is_on_branch, self.tape


def _combine_input_guards(recorder: Any, token: Tensor) -> Tensor:
    """Return a traced tensor for the conjunction of the guards so far that depend on no draw."""
    guards, random_nodes = recorder.graph.guards, set()
    for node in toposort(guards):
        if node.op == "call" or any(arg.node in random_nodes for arg in node.args):
            random_nodes.add(node)
    with recorder.pausing():
        result = token.new_ones((), dtype=torch.bool)
        if fixed := [guard for guard in guards if guard.node not in random_nodes]:
            recorder.memory.create(result, reduce(and_, fixed))
    return result


def _get_untraced_rng_states() -> tuple:
    """Return the states of NumPy's and Python's global generators, whose draws cannot be traced."""
    _, keys, place, *rest = np.random.get_state()
    return bytes(keys), place, rest, random.getstate()  # type: ignore[arg-type]


def _check_rerun(found: TensorDict, expected: TensorDict, has_same_draws: bool) -> None:
    """Raise ``Untraceable`` unless a rerun in Python had the graph's draws and outputs."""
    is_same = has_same_draws and found.keys() == expected.keys()
    if not (is_same and all(_are_close(found[name], expected[name]) for name in found)):
        raise Untraceable("the graph disagrees with the function")


def _are_close(found: Tensor, expected: Tensor) -> bool:
    is_alike = found.shape == expected.shape and found.dtype == expected.dtype
    return is_alike and tolerances.are_close_to_largest(found, expected)


def _select_rows(columns: TensorDict, rows: Tensor | int) -> dict[str, Tensor]:
    return {name: column[rows] for name, column in columns.items()}


def _pick_evenly(rows: Tensor, most: int) -> list[int]:
    """Pick up to ``most`` evenly spaced entries of ``rows``."""
    places = np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)
    return [int(rows[place]) for place in places.tolist()]
