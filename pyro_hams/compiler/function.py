"""``Function``, which replaces calls of a Python function by runs of its recorded traces.

A trace follows one path through the function's control flow. Its *guards* are the conditions under
which that path is the right one, and the trace *holds* at an input where they are all true. As in
other tracing compilers, an input that fails the guards of every known trace is recorded anew. Once
there are too many traces, such an input goes to the Python function itself.

A trace that cannot be compiled runs through torch instead. ``Fallback`` is the one place that
decides so, and it keeps the reason.

A *row* is one set of inputs, such as one chain's position. Calls take a batch of rows.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_hams.compiler import pipeline
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.context import ACTIVE, is_recording, pause_gc, summarize_error
from pyro_hams.compiler.ir.graph import Trace, Untraceable, toposort
from pyro_hams.compiler.ir.values import POINTWISE, REDUCTIONS
from pyro_hams.compiler.tracing.self_check import check_recorder
from pyro_hams.devices import scale_batch_size
from pyro_hams.errors import raise_if_interruption

MAX_TRACES = 8
"""A row may have to try every trace in turn, so more would be little quicker than Python."""
ELEMENTS_PER_BATCH = 2**20
"""A batch for torch is split so that its largest tensor has about this many elements."""
# Four is the usual number of chains, which then share one pass over the data.
_MIN_ROWS_PER_BATCH = 4
SPARSE_TERM_WORK = 8
"""One term of a ``SparseProgram`` costs about this many multiplications in a vectorized loop."""
Outputs = tuple[int, ...]
Code = TypeVar("Code")


class TraceSize(NamedTuple):
    """An estimate of the memory and the time that a trace needs for one row."""

    largest_tensor: int  # This counts elements.
    work: int  # This counts multiplications, or their rough equivalent.
    nodes: int  # This counts the operations that were recorded.
    operations: int  # This counts those that run, with a loop's body once for each step.


class CompilationFailed(Exception):
    """There is a trace, but no native code for it. The message says why."""


@dataclass
class Fallback:
    """The switch from compiled code to torch's operations, which the first failure throws.

    Functions that call one another share a switch, so they fall back together and for one reason.
    """

    reason: str = ""  # This is empty until something has failed to compile.

    def try_compiling(self, compile_code: Callable[[], Code]) -> Code | None:
        """Return the code, or throw the switch and return None if it cannot be compiled."""
        try:
            return compile_code()
        except CompilationFailed as failure:
            self.reason = self.reason or str(failure)
            return None


class Function:
    """A compiled function, which maps one row of each input to tensors of fixed shapes.

    Construction records ``function`` at the ``example`` row, or raises ``Untraceable``. Calls take
    a batch of rows. A row at which no trace holds is recorded anew, or else goes to the Python
    function, so the results are always those of the function. Rows that are not finite are never
    recorded. Under ``defer_guards``, a function that torch runs uses only its known traces, and the
    caller learns at which rows none held.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]] | Trace, *example: Tensor) -> None:
        """Record ``function``. A trace that has no guards may be given in its place.

        Such a trace may have shared inputs after its first, which a call gives once for all rows.
        """
        self._function: Any = function
        self.traces = [function if isinstance(function, Trace) else record_trace(function, example)]
        self.fallback = Fallback()
        self._shared = {k for k, v in enumerate(self.traces[0].inputs) if v.node.op == "shared"}
        self._may_compile = self.traces[0].inputs[0].node.graph.device.type == "cpu"
        self.size = estimate_size(self.traces[0])
        self.misses = 0  # This counts the finite rows that fell back to Python.
        # This is set if one block of a GPU's threads for each row would suit the whole graph.
        self.has_small_nodes = False
        self._attempts = 1
        self._runners: dict[tuple[int, Outputs, Callable], Any] = {}

    def prefer(self, trace: Trace) -> None:
        """Try this trace of the same function first. It serves wherever its guards hold."""
        self.traces.insert(0, trace)
        self.size = estimate_size(trace)
        self._runners.clear()

    @property
    def is_native(self) -> bool:
        """Whether calls run as machine code from LLVM, and not through torch."""
        return self._may_compile and not self.fallback.reason

    def __call__(self, *rows: Tensor, outputs: Outputs | None = None) -> list[Tensor]:
        """Return the results for a batch of rows.

        ``outputs`` selects results by position, and the others are not computed. While another
        function is being recorded, the call becomes one node of that function's graph.
        """
        outputs = outputs or tuple(range(len(self.traces[0].outputs)))
        if not is_recording():
            return self._run_traces(rows, outputs)
        recorder = ACTIVE.recorder
        with recorder.pausing():
            shapes = [self.traces[0].outputs[i] for i in outputs]
            results = [rows[0].new_zeros((1, *view.shape), dtype=view.dtype) for view in shapes]
            recorder.call(Callee(self, outputs), rows, results, self._shared)
        return results

    def call_in_torch(self, *rows: Tensor, outputs: Outputs) -> list[Tensor]:
        """Run one call through torch, for outputs that are needed too seldom to be compiled."""
        interpreted = copy(self)
        interpreted._may_compile, interpreted._runners = False, {}
        return interpreted(*rows, outputs=outputs)

    def interpret(self) -> None:
        """Run through torch from now on."""
        self._may_compile = False
        self._runners.clear()

    def get_runner(self, index: int, outputs: Outputs) -> Any:
        """Return the callable that computes these outputs of one trace, natively if possible."""
        build = partial(self._build_runner, index, outputs)
        native = self.is_native and self.fallback.try_compiling(partial(build, compile_trace))
        return native or build((self.has_small_nodes and ACTIVE.fusing_backend) or TorchInterpreter)

    def _build_runner(self, index: int, outputs: Outputs, backend: Callable[[Trace], Any]) -> Any:
        """Return one back end's runner for these outputs of one trace. It is built only once."""
        key = index, outputs, backend
        if key not in self._runners:
            self._runners[key] = backend(self.traces[index].select_outputs(outputs))
        return self._runners[key]

    def _run_traces(self, rows: Sequence[Tensor], outputs: Outputs) -> list[Tensor]:
        """Run the batch through the traces, and take each row from the first that holds there."""
        results, holds = self._run_trace(0, rows, outputs)
        if holds is None:
            return results
        deferred = None if self.is_native else ACTIVE.unread_guards
        for index in range(1, len(self.traces)):
            if deferred is None and holds.all():
                return results
            # Each trace takes the whole batch, and not just the rows that are left. The rounding is
            # then the same whether or not the guards are deferred.
            others, other_holds = self._run_trace(index, rows, outputs)
            results = [_select_rows(holds, *pair) for pair in zip(results, others, strict=True)]
            holds = holds | (True if other_holds is None else other_holds)
        if deferred is not None:
            deferred.append(holds)
        elif not holds.all():
            rest = self._run_missed_rows([tensor[~holds] for tensor in rows], outputs)
            for result, missing in zip(results, rest, strict=True):
                result[~holds] = missing
        return results

    def _run_trace(
        self, index: int, rows: Sequence[Tensor], outputs: Outputs
    ) -> tuple[list[Tensor], Tensor | None]:
        """Return one trace's results, and the rows at which it holds (None if it has no guards)."""
        runner, elements = (
            self.get_runner(index, outputs),
            scale_batch_size(rows[0].device, ELEMENTS_PER_BATCH),
        )
        batch = max(elements // self.size.largest_tensor, _MIN_ROWS_PER_BATCH)
        if self.is_native or len(rows[0]) <= batch:
            results = runner(*rows)
        else:
            parts = (
                [
                    each if k in self._shared else each[at : at + batch]
                    for k, each in enumerate(rows)
                ]
                for at in range(0, len(rows[0]), batch)
            )
            results = [torch.cat(each) for each in zip(*(runner(*p) for p in parts), strict=True)]
        return results[: len(outputs)], results[-1] if len(results) > len(outputs) else None

    def _run_missed_rows(self, rows: Sequence[Tensor], outputs: Outputs) -> list[Tensor]:
        """Compute the rows at which no known trace holds, one at a time."""
        found = [
            self._run_missed_row([tensor[i] for tensor in rows], outputs)
            for i in range(len(rows[0]))
        ]
        return [torch.stack(each) for each in zip(*found, strict=True)]

    def _run_missed_row(self, row: Sequence[Tensor], outputs: Outputs) -> list[Tensor]:
        """Compute a row at which the first trace fails: by another trace, or else in Python."""
        if all(tensor.isfinite().all() for tensor in row):
            # An earlier row of the same batch may have added the trace that this one needs.
            for index in range(1, MAX_TRACES):
                if index == len(self.traces) and not self._add_trace(row):
                    break
                results = self.get_runner(index, outputs)(*(tensor[None] for tensor in row))
                if len(results) == len(outputs) or results.pop():
                    return [result[0] for result in results]
            self.misses += 1
        results = self._function(*row)
        return [results[i].detach() for i in outputs]

    def _add_trace(self, row: Sequence[Tensor]) -> bool:
        """Record the function at this row, and return whether that gave a usable trace."""
        if self._attempts == MAX_TRACES:
            return False
        self._attempts += 1
        try:
            trace = record_trace(self._function, row)
        except Untraceable:
            return False
        if _get_signature(trace) != _get_signature(self.traces[0]):
            return False
        self.traces.append(trace)
        return True


@dataclass(frozen=True)
class Callee:
    """The ``detail`` of a ``call`` node: a ``Function``, and the outputs that the caller uses."""

    function: Function
    outputs: Outputs

    def compile_programs(self) -> list[Any]:
        """Return the native program of each known trace, for the caller to try in order.

        If one cannot be compiled then neither can the caller, so the failure passes on to it.
        """
        return [
            self.function._build_runner(index, self.outputs, compile_trace).program
            for index in range(len(self.function.traces))
        ]

    def __call__(self, *rows: Tensor) -> list[Tensor]:
        return self.function(*rows, outputs=self.outputs)

    def run_untraced(self, rows: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        """Fill in the results for one row at which none of the native programs holds."""
        inputs = zip(rows, self.function.traces[0].inputs, strict=True)
        row = [tensor.reshape(view.shape) for tensor, view in inputs]
        found = self.function._run_missed_row(row, self.outputs)
        for result, tensor in zip(results, found, strict=True):
            result.copy_(tensor.reshape(-1))


def record_trace(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
) -> Trace:
    """Record ``function`` at ``inputs``, and run the passes that serve every back end.

    The ``shared`` tensors become further inputs, which are the same for all rows of a batch.
    ``Untraceable`` is raised if the function cannot be recorded.
    """
    check_recorder()
    # The recorder imports private parts of torch, so it is loaded only after that check.
    from pyro_hams.compiler.tracing.recorder import record

    with torch.inference_mode(False), pause_gc():
        return pipeline.run_passes(
            record(function, inputs, shared), pipeline.PASSES_AFTER_RECORDING
        )


def compile_trace(trace: Trace) -> Any:
    """Return native code for the trace, or raise ``CompilationFailed``."""
    try:
        from pyro_hams.compiler.backends.llvm.runtime import NativeRunner

        with pause_gc():
            return NativeRunner(trace)
    except CompilationFailed:
        raise  # A callee has failed, and its message already gives the reason.
    except Exception as error:
        raise_if_interruption(error)
        raise CompilationFailed(f"compiling raised {summarize_error(error)}") from error


def _select_rows(is_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.where(is_first.view(-1, *[1] * (first.dim() - 1)), first, second)


def _get_signature(trace: Trace) -> list[tuple]:
    return [(view.shape, view.dtype) for view in trace.outputs]


def estimate_size(trace: Trace) -> TraceSize:
    """Estimate the trace's cost from the sizes of its nodes, without running it."""
    nodes = [node for node in toposort(trace.results) if node.args and node.op != "part"]
    sizes = [max(node.size, *(arg.size for arg in node.args)) for node in nodes if not node.parts]
    work, operations = 0, len(nodes)
    for node in nodes:
        if node.op in POINTWISE or node.op in REDUCTIONS or node.op in ("gather", "update"):
            work += node.args[-1].size
        elif node.op == "loop":
            body = estimate_size(node.detail.body)
            work += node.detail.length * body.work
            operations += node.detail.length * body.operations
        elif node.op == "tables":
            work += SPARSE_TERM_WORK * node.args[2].size
        elif node.op == "sparse_cholesky":
            name, pattern = node.detail
            work += int(pattern.work.solve if "solve" in name else pattern.work.factor)
        elif node.parts:
            # A library routine costs the size of its matrix times the number of right-hand sides.
            # A factorization has none, and the matrix's own side takes their place.
            vectors = node.args[-1].shape[1] if len(node.args[-1].shape) == 3 else 1
            work += node.args[0].size * (vectors if node.op != "callback" else 1)
    return TraceSize(max([1, *sizes]), work, len(nodes), operations)
