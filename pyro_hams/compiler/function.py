"""A function of tensors, run from its traces wherever one of them holds."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.backends.torch.interpreter import Interpreted
from pyro_hams.compiler.context import ACTIVE, is_recording, summary_of, uncollected
from pyro_hams.compiler.ir.graph import Trace, Untraceable, toposort
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS
from pyro_hams.compiler.passes.sufficient_statistics import with_fewer_rows
from pyro_hams.compiler.tracing.self_check import check_recorder
from pyro_hams.devices import batch_for
from pyro_hams.errors import raise_if_interruption

MOST_TRACES = 8
"""A point may try every trace in turn, so more would be little quicker than Python."""
_ELEMENTS_PER_BATCH = 2**20  # Of the interpreter's largest tensor
_FEWEST_ROWS_PER_BATCH = 4  # The usual number of chains, which then share one pass over the data
TABLE_WORK = 8
"""A term from a table takes about as long as this many multiplications in a vectorised loop."""
Outputs = tuple[int, ...]


class Size(NamedTuple):
    largest_tensor: int
    work: int  # Roughly the arithmetic for one row, in multiplications


class Function:
    """``function`` maps one row of each input to a tuple of tensors, whose shapes are fixed.

    Construction records it, or raises ``Untraceable``. Calls take a batch of rows. A row at which
    no trace holds is recorded anew, or else goes to the function itself, so the results are always
    the function's own. Rows that are not finite are never recorded. Under
    ``deferring_guards`` only the known traces run, and the caller learns where none held.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]] | Trace, *example: Tensor) -> None:
        """A trace with no guards may stand for the function."""
        self._function: Any = function
        self.traces = [function if isinstance(function, Trace) else trace_of(function, example)]
        self.is_native = self.traces[0].inputs[0].node.graph.device.type == "cpu"
        self.size = size_of(self.traces[0])
        self.misses = 0  # Finite rows that the function itself had to take
        self._attempts = 1
        self._runners: dict[tuple[int, Outputs], Any] = {}

    def __call__(self, *rows: Tensor, outputs: Outputs | None = None) -> list[Tensor]:
        """``outputs`` chooses among the results, and spares the work of the others."""
        outputs = outputs or tuple(range(len(self.traces[0].outputs)))
        if not is_recording():
            return self._from_traces(rows, outputs)
        recorder = ACTIVE.recorder
        with recorder.pausing():
            shapes = [self.traces[0].outputs[i] for i in outputs]
            results = [rows[0].new_zeros((1, *view.shape), dtype=view.dtype) for view in shapes]
            recorder.call(Callee(self, outputs), rows, results)
        return results

    def by_torch(self, *rows: Tensor, outputs: Outputs) -> list[Tensor]:
        """A call that is made too seldom to be worth native code."""
        twin = copy(self)
        twin.is_native, twin._runners = False, {}
        return twin(*rows, outputs=outputs)

    def interpret(self) -> None:
        """Run through torch from now on."""
        self.is_native = False
        self._runners.clear()

    def runner(self, number: int, outputs: Outputs) -> Any:
        if (number, outputs) not in self._runners:
            trace = self.traces[number].only(outputs)
            self._runners[number, outputs] = (
                compile_trace(trace) if self.is_native else Interpreted(trace)
            )
        return self._runners[number, outputs]

    def _from_traces(self, rows: Sequence[Tensor], outputs: Outputs) -> list[Tensor]:
        results, holds = self._run(0, rows, outputs)
        if holds is None:
            return results
        unread = None if self.is_native else ACTIVE.unread_guards
        for number in range(1, len(self.traces)):
            if unread is None and holds.all():
                return results
            # Every row goes to every trace, so that deferring the guards changes no rounding.
            others, also = self._run(number, rows, outputs)
            results = [_by_row(holds, *pair) for pair in zip(results, others, strict=True)]
            holds = holds | (True if also is None else also)
        if unread is not None:
            unread.append(holds)
        elif not holds.all():
            rest = self._untraced([tensor[~holds] for tensor in rows], outputs)
            for result, missing in zip(results, rest, strict=True):
                result[~holds] = missing
        return results

    def _run(
        self, number: int, rows: Sequence[Tensor], outputs: Outputs
    ) -> tuple[list[Tensor], Tensor | None]:
        """One trace's results, and the rows at which it holds if it has guards."""
        runner, elements = (
            self.runner(number, outputs),
            batch_for(rows[0].device, _ELEMENTS_PER_BATCH),
        )
        batch = max(elements // self.size.largest_tensor, _FEWEST_ROWS_PER_BATCH)
        if self.is_native or len(rows[0]) <= batch:
            results = runner(*rows)
        else:
            parts = zip(*(tensor.split(batch) for tensor in rows), strict=True)
            results = [torch.cat(each) for each in zip(*(runner(*p) for p in parts), strict=True)]
        return results[: len(outputs)], results[-1] if len(results) > len(outputs) else None

    def _untraced(self, rows: Sequence[Tensor], outputs: Outputs) -> list[Tensor]:
        found = [
            self._one_row([tensor[i] for tensor in rows], outputs) for i in range(len(rows[0]))
        ]
        return [torch.stack(each) for each in zip(*found, strict=True)]

    def _one_row(self, row: Sequence[Tensor], outputs: Outputs) -> list[Tensor]:
        if all(tensor.isfinite().all() for tensor in row):
            # An earlier row of the same batch may have added the trace that this one needs.
            for number in range(1, MOST_TRACES):
                if number == len(self.traces) and not self._add_trace(row):
                    break
                results = self.runner(number, outputs)(*(tensor[None] for tensor in row))
                if len(results) == len(outputs) or results.pop():
                    return [result[0] for result in results]
            self.misses += 1
        results = self._function(*row)
        return [results[i].detach() for i in outputs]

    def _add_trace(self, row: Sequence[Tensor]) -> bool:
        if self._attempts == MOST_TRACES:
            return False
        self._attempts += 1
        try:
            trace = trace_of(self._function, row)
        except Untraceable:
            return False
        if _signature(trace) != _signature(self.traces[0]):
            return False
        self.traces.append(trace)
        return True


@dataclass(frozen=True)
class Callee:
    """A function as another trace calls it."""

    function: Function
    outputs: Outputs

    def programs(self) -> list[Any]:
        numbers = range(len(self.function.traces))
        return [self.function.runner(number, self.outputs).program for number in numbers]

    def __call__(self, *rows: Tensor) -> list[Tensor]:
        return self.function(*rows, outputs=self.outputs)

    def elsewhere(self, rows: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        """Fill in the results for one row at which none of those programs holds."""
        found = self.function._one_row([row[0] for row in rows], self.outputs)
        for result, tensor in zip(results, found, strict=True):
            result.copy_(tensor.reshape(-1))


class CompilationFailed(Exception):
    """There is a trace, but no native code for it. The message says why."""


def trace_of(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
) -> Trace:
    check_recorder()
    from pyro_hams.compiler.tracing.recorder import record  # It needs private parts of torch.

    with torch.inference_mode(False), uncollected():
        return with_fewer_rows(record(function, inputs, shared))


def compile_trace(trace: Trace) -> Any:
    try:
        from pyro_hams.compiler.backends.llvm.runtime import Native

        with uncollected():
            return Native(trace)
    except Exception as error:
        raise_if_interruption(error)
        raise CompilationFailed(f"compiling raised {summary_of(error)}") from error


def _by_row(is_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.where(is_first.view(-1, *[1] * (first.dim() - 1)), first, second)


def _signature(trace: Trace) -> list[tuple]:
    return [(view.shape, view.dtype) for view in trace.outputs]


def size_of(trace: Trace) -> Size:
    nodes = [node for node in toposort(trace.results) if node.args and node.op != "part"]
    sizes = [max(node.size, *(arg.size for arg in node.args)) for node in nodes if not node.parts]
    work = 0
    for node in nodes:
        if node.op in POINTWISE or node.op in REDUCTIONS or node.op in ("gather", "update"):
            work += node.args[-1].size
        elif node.op == "tables":
            work += TABLE_WORK * node.args[2].size
        elif node.parts:  # A matrix, times its number of right-hand sides or else its own side
            vectors = node.args[-1].shape[1] if len(node.args[-1].shape) == 3 else 1
            work += node.args[0].size * (vectors if node.op != "callback" else 1)
    return Size(max([1, *sizes]), work)
