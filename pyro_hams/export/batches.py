"""Run a function on many rows, such as the draws of a posterior, at the cost of a few calls.

The function is traced once, and the graph then runs on batches of rows. A Python branch becomes a
guard, which says for each row whether the graph is valid there. Rows whose inputs fail a guard are
left for another graph, which is traced at one of them. A few rows are rerun in Python to check each
graph. If one differs, or there is no graph, Python runs every row.

The graph of a function that draws no random numbers is compiled. In any other, each random draw is
a call node, and torch runs the graph. A batch keeps its draws on a tape, so that a row can be rerun
with the same draws. A row whose *draws* fail a guard is finished in that way too, since drawing it
afresh would bias the result toward the traced branch.
"""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import count
from operator import and_
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.compiler import Function, Untraceable, record_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.context import ACTIVE
from pyro_hams.compiler.function import MAX_TRACES
from pyro_hams.compiler.ir.graph import Trace, toposort
from pyro_hams.errors import raise_if_interruption
from pyro_hams.run.storage import measure_free_bytes

TensorDict = Mapping[Any, Tensor]
RowFunction = Callable[[TensorDict], TensorDict]
Comparison = Callable[[Tensor, Tensor], bool]
RowReader = Callable[[Tensor], TensorDict]
"""A reader takes the increasing indices of some rows, and returns the batch of their inputs."""

USABLE_MEMORY_FRACTION = 0.8
"""The rest of the free memory is left for the work that fills the arrays."""
_MIN_ROWS_TO_TRACE = 30  # Tracing and checking take about as long as this many plain calls.
_ELEMENTS_PER_BATCH = 2**19  # This bounds the largest tensor, so that it stays in the cache.
# Native code holds only one row's tensors at a time, and needs enough rows for all its threads.
_ELEMENTS_PER_COMPILED_BATCH = 2**20
# The first batch has this many rows, since it may show that the graph is of no use. Inputs for
# plain calls are read in batches of the same size.
_SMALL_BATCH = 16
_CHECKED_ROWS = 3  # These are the first, the middle and the last.
# A rerun from the tape takes twice as long as a plain call, so the graph saves nothing if more than
# this fraction of the rows need one.
_MAX_RERUN_FRACTION = 0.5


class RowOutputs:
    """This collects each output of the function for all rows.

    An output is written to the tensor of its name in ``allocated``, or else to a new one. It is
    *ragged* if some rows lack it, or have it in another shape.
    """

    def __init__(self, rows: int, allocated: TensorDict | None = None) -> None:
        self.rows, self._allocated = rows, allocated or {}
        self.reset()

    def reset(self) -> None:
        """Forget all that has been written."""
        self._tensors = dict(self._allocated)
        self._counts = dict.fromkeys(self._allocated, 0)

    def write(self, rows: Sequence[int], found: TensorDict) -> None:
        """Store the outputs of a batch, whose rows have these increasing indices."""
        for name, value in found.items() if rows else ():
            if name not in self._tensors:
                self._tensors[name], self._counts[name] = self._allocate(name, value), 0
            if (tensor := self._tensors[name]).shape[1:] != value.shape[1:]:
                continue
            # Consecutive rows are copied as one block, which is several times quicker.
            if rows[-1] - rows[0] == len(rows) - 1:
                tensor[rows[0] : rows[-1] + 1] = value
            else:
                tensor.index_copy_(0, torch.tensor(rows, device=tensor.device), value.to(tensor))
            self._counts[name] += len(rows)

    def write_one(self, row: int, found: TensorDict) -> None:
        self.write([row], {name: value[None] for name, value in found.items()})

    @property
    def complete(self) -> dict[Any, Tensor]:
        return {name: t for name, t in self._tensors.items() if self._counts[name] == self.rows}

    @property
    def ragged(self) -> list[Any]:
        return [name for name, written in self._counts.items() if written != self.rows]

    def _allocate(self, name: Any, batch: Tensor) -> Tensor:
        size = self.rows * batch.shape[1:].numel() * batch.element_size()
        if size > _ELEMENTS_PER_BATCH and size > USABLE_MEMORY_FRACTION * measure_free_bytes(
            batch.device
        ):
            raise MemoryError(f"site {name!r} needs {size / 1e9:,.1f} GB, more than is free")
        # Zeros touch the pages now, so that the next site's check sees the memory that is left.
        return batch.new_zeros((self.rows, *batch.shape[1:]))


def map_rows(function: RowFunction, read: RowReader, results: RowOutputs, is_random: bool) -> None:
    """Fill ``results`` by evaluating ``function`` on each row, in batches if it can be traced.

    ``is_random`` says whether the function is expected to draw random numbers. Either way, the
    results have the same distribution as those of plain calls. The function's errors propagate.
    """
    try:
        left = _evaluate_by_graphs(function, read, results, is_random)
    except Exception as error:
        raise_if_interruption(error)
        # Whatever went wrong with the graphs, plain calls are still right.
        results.reset()
        left = torch.arange(results.rows, device="cpu")
    for batch in left.split(_SMALL_BATCH) if len(left) else ():
        inputs = read(batch)
        for place, row in enumerate(batch.tolist()):
            results.write_one(row, function(select_rows(inputs, place)))


def select_rows(columns: TensorDict, rows: Tensor | int) -> dict[Any, Tensor]:
    """Return one row of each column, or a batch if ``rows`` is a tensor of indices."""
    if isinstance(rows, int):
        return {name: column[rows] for name, column in columns.items()}
    return {name: t.index_select(0, rows.to(t.device)) for name, t in columns.items()}


def _evaluate_by_graphs(
    function: RowFunction, read: RowReader, results: RowOutputs, is_random: bool
) -> Tensor:
    """Evaluate as many rows as possible by graphs, and return the remaining rows.

    A graph is traced for each Python branch that the inputs take.
    """
    left = torch.arange(results.rows, device="cpu")
    for _ in range(MAX_TRACES):
        if len(left) < _MIN_ROWS_TO_TRACE:
            break
        example = select_rows(read(left[:1]), 0)
        graph = (_RandomGraph if is_random else _CompiledGraph)(function, example)
        batches, other_branches = _split_into_batches(left, graph.batch_size), []
        for batch, checked in batches:
            inputs = read(batch)
            found, holds, is_on_branch = graph(inputs, len(batch))
            done, rerun_rows = holds.nonzero()[:, 0], (is_on_branch & ~holds).nonzero()[:, 0]
            for row in _find_nearest(done, checked):
                if not graph.agrees(select_rows(found, row), inputs, row):
                    raise Untraceable("the graph disagrees with the function")
            results.write(batch[done].tolist(), found if holds.all() else select_rows(found, done))
            for row in rerun_rows.tolist():
                results.write_one(int(batch[row]), graph.rerun(inputs, row))
            other_branches.append(batch[~is_on_branch])
            if len(rerun_rows) > _MAX_RERUN_FRACTION * len(batch):
                return torch.cat([*other_branches, *(rest for rest, _ in batches)])
        left = torch.cat(other_branches)
    return left


def _split_into_batches(rows: Tensor, size: int) -> Iterator[tuple[Tensor, list[int]]]:
    """Yield batches of the rows, each with the places in it that should be checked."""
    checked = np.linspace(0, len(rows) - 1, _CHECKED_ROWS).round().astype(int).tolist()
    starts = [*range(0, _SMALL_BATCH, size), *range(_SMALL_BATCH, len(rows), size)]
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        yield rows[start:stop], [place - start for place in checked if start <= place < stop]


class _CompiledGraph:
    """This is a deterministic function, traced along the Python branch of one example row."""

    def __init__(self, function: RowFunction, example: TensorDict) -> None:
        self._function, self._names = function, list[Any]()

        def recorded(*inputs: Tensor) -> list[Tensor]:
            found = function(dict(zip(example, inputs, strict=True)))
            self._names = list(found)
            return list(found.values())

        trace = _record_or_refuse(recorded, list(example.values()))
        # The guards become an ordinary output, since the caller deals with the rows that fail them.
        self._run = Function(trace._replace(outputs=trace.results, holds=None))
        self._has_guards = trace.holds is not None
        # The outputs count together, since a Python loop may make hundreds of small ones.
        row_size = max(self._run.size.largest_tensor, sum(view.size for view in trace.outputs))
        self.batch_size = max(_ELEMENTS_PER_COMPILED_BATCH // row_size, 1)

    def __call__(self, inputs: TensorDict, rows: int) -> tuple[TensorDict, Tensor, Tensor]:
        """Evaluate a batch, and return what ``_RandomGraph`` does. The two masks are the same."""
        found = self._run(*inputs.values())
        holds = (
            found[-1].cpu()
            if self._has_guards
            else torch.ones(rows, dtype=torch.bool, device="cpu")
        )
        return dict(zip(self._names, found, strict=False)), holds, holds

    def rerun(self, inputs: TensorDict, row: int) -> TensorDict:
        return self._function(select_rows(inputs, row))

    def agrees(self, found: TensorDict, inputs: TensorDict, row: int) -> bool:
        return _are_same_outputs(found, self.rerun(inputs, row), tolerances.are_entries_close)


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
                    _are_same(made[row % len(made)], asked, tolerances.are_close_to_largest)
                    for made, asked in pairs
                )
                if is_same:
                    return drawn.values[row].clone()
            return request.draw(1, [parameter[None] for parameter in parameters])[0]

        with RandomInterceptor(serve):
            found = function(select_rows(inputs, row))
        return found, is_same


@dataclass(frozen=True, eq=False)
class _RandomCall:
    """This callback makes a random draw for a call node of a graph, and puts it on the tape.

    Its first argument serves only to give the number of rows.
    """

    graph: "_RandomGraph"
    place: int
    request: Any

    def __call__(self, rows: Tensor, *parameters: Tensor) -> list[Tensor]:
        values = self.request.draw(len(rows), parameters)
        self.graph.tape.draws[self.place] = _TapeEntry(self.request, parameters, values)
        return [values]


class _RandomGraph:
    """This is a function with random draws, traced along the Python branch of one example row."""

    def __init__(self, function: RowFunction, example: TensorDict) -> None:
        from pyro_hams.export.randomness import RandomInterceptor

        self.tape, self._function, self._names = _Tape(), function, list[Any]()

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
        trace = _record_or_refuse(recorded, [self._token[0], *example.values()])
        self._run = TorchInterpreter(trace)
        sizes = [node.size for node in toposort(trace.results) if node.op != "constant"]
        self.batch_size = max(_ELEMENTS_PER_BATCH // max([1, *sizes]), 1)

    def __call__(self, inputs: TensorDict, rows: int) -> tuple[TensorDict, Tensor, Tensor]:
        """Evaluate a batch, and return the outputs and two masks over the rows.

        The first mask says where all guards hold, so that the outputs are valid. The second says
        where the guards that depend only on the inputs hold.
        """
        self.tape = _Tape()
        found = self._run(self._token.expand(rows), *inputs.values())
        is_on_branch, holds = found[len(self._names)].cpu(), found[-1].cpu()
        outputs = dict(zip(self._names, found, strict=False))
        return outputs, holds & is_on_branch, is_on_branch

    def rerun(self, inputs: TensorDict, row: int) -> TensorDict:
        """Run a row of the last batch in Python, with the draws that the graph made for it."""
        return self.tape.rerun(self._function, inputs, row)[0]

    def agrees(self, found: TensorDict, inputs: TensorDict, row: int) -> bool:
        """Return whether a rerun asks for the graph's draws, and gives its outputs ``found``."""
        expected, has_same_draws = self.tape.rerun(self._function, inputs, row)
        return has_same_draws and _are_same_outputs(
            found, expected, tolerances.are_close_to_largest
        )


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


def _record_or_refuse(function: Callable[..., list[Tensor]], inputs: Sequence[Tensor]) -> Trace:
    """Record the function, or raise ``Untraceable`` if the trace would freeze a random number."""
    before = _get_untraced_rng_states()
    trace = record_trace(function, inputs)
    if _get_untraced_rng_states() != before:
        raise Untraceable("NumPy or Python draws random numbers")
    return trace


def _get_untraced_rng_states() -> tuple:
    """Return the states of NumPy's and Python's global generators, whose draws cannot be traced."""
    _, keys, place, *rest = np.random.get_state()
    return bytes(keys), place, rest, random.getstate()  # type: ignore[arg-type]


def _are_same_outputs(found: TensorDict, expected: TensorDict, are_close: Comparison) -> bool:
    return found.keys() == expected.keys() and all(
        _are_same(found[name], expected[name], are_close) for name in found
    )


def _are_same(found: Tensor, expected: Tensor, are_close: Comparison) -> bool:
    is_alike = found.shape == expected.shape and found.dtype == expected.dtype
    return is_alike and are_close(found, expected)


def _find_nearest(rows: Tensor, places: Sequence[int]) -> list[int]:
    """Return the entry of ``rows`` that is nearest to each of the ``places``, if it has any."""
    return [int(rows[(rows - place).abs().argmin()]) for place in places if len(rows)]
