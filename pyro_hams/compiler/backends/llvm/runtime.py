"""Run a program on a batch, on every core, in calls short enough for Ctrl-C to answer.

Clocks and the number of threads decide how work is cut up and shared out. That never changes a
result: each lane has its own workspace, and groups that BLAS serves depend on the lanes alone.
"""

import ctypes
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler.backends.llvm import dispatcher as machine
from pyro_hams.compiler.backends.llvm import jit
from pyro_hams.compiler.backends.llvm import work_queue as crew
from pyro_hams.compiler.backends.llvm.callbacks import THREAD
from pyro_hams.compiler.backends.llvm.linalg import FEWEST_LANES_FOR_BLAS
from pyro_hams.compiler.backends.llvm.loops import CACHE_LINE
from pyro_hams.compiler.backends.llvm.program import Program, build
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.threads import available_threads, blas, blas_threads, with_torchs_threads

_LONGEST_CALL = 0.1  # Seconds
_SHORTEST_SHARED_CALL = 4e-4  # Waking a thread takes a good part of anything shorter.
_MOST_BYTES = 2**26  # Of the workspaces of a group that shares its matrices
_BLAS_GROUPS = (32, 16)  # The wider is quicker, if it leaves groups for several threads.
_CACHED_BYTES = 2**22  # Of data. More are worth reading only once for all lanes.
_BYTES_PER_THREAD = 2**18  # Of data. A smaller share takes less time than handing it over.
# Of a workspace: a few matrices of 1,000 rows. BLAS's threads then gain enough to be worth their
# spinning, and their rounding, which is the one way that threads change a result.
_THREADED_BLAS = 2**25
Move = tuple[int, int, int, int, int]


class Native:
    """A trace, compiled. Its first inputs have a row for each lane, and the rest are shared."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.program = trace, build(trace)
        self._drive = _driver()
        self._seconds = _LONGEST_CALL / 4  # For one step of one lane, as last measured
        self._used_python = False

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """The trace's results for each row."""
        return [result[0] for result in self.iterate((), inputs, 1, 1)[2]]

    def iterate(
        self, state: Sequence[Tensor], others: Sequence[Tensor], rows: int, thin: int, kept: int = 0
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """Take ``rows * thin`` steps, feeding the first results back in as the first inputs.

        Return the last state, its first ``kept`` parts after every ``thin`` steps, and all the
        other results.
        """
        program, results = self.program, self.trace.results
        inputs = [tensor.detach().contiguous() for tensor in (*state, *others)]
        lanes, carried = len(inputs[0]), len(state)
        for tensor, view, place in zip(inputs, self.trace.inputs, program.inputs, strict=True):
            size = view.size * (1 if place is None else lanes)
            if (tensor.numel(), tensor.dtype, tensor.is_cpu) != (size, view.dtype, True):
                raise ValueError(
                    f"compiled for {view.dtype} {view.shape}, but given {tensor.shape}"
                )
        table = program.table
        if len(program.patches):
            table, (entries, which) = table.copy(), program.patches.T
            table[entries] += np.array([tensor.data_ptr() for tensor in inputs])[which]

        def empty(view: Any, *lead: int) -> Tensor:
            return torch.empty((*lead, lanes, *view.shape), dtype=view.dtype, device="cpu")

        history = [empty(view, rows) for view in results[:kept]]
        outcomes = [empty(view, rows * thin) for view in results[carried:]]
        feedback = [
            (target or 0, source, view.size * view.dtype.itemsize, 0, 0)
            for target, source, view in zip(
                program.inputs, program.results, results[:carried], strict=False
            )
        ]
        with self._shared_threads(lanes) as threads:
            for start, stop in self._stretches(lanes, rows * thin):
                # A fresh state, so that a helper's share can be run again from the old one.
                after = [empty(view) for view in results[:carried]]
                lists = [
                    _moves(program.inputs, inputs, lanes),
                    _moves(program.results[carried:], outcomes, lanes, rows * thin),
                    feedback,
                    _moves(program.inputs, history, lanes, rows),
                    _moves(program.inputs, after, lanes),
                ]
                arrays = [*inputs, *outcomes, *history, *after]
                self._run(table, lists, arrays, lanes, threads, (start, stop, thin))
                inputs[:carried] = after
        return inputs[:carried], history, outcomes

    def _stretches(self, lanes: int, steps: int) -> Iterator[tuple[int, int]]:
        start = 0
        while start < steps and lanes:
            stop = min(steps, start + max(1, int(_LONGEST_CALL / (self._seconds * lanes))))
            yield start, stop
            start = stop

    def _run(
        self,
        table: np.ndarray,
        lists: list[list[Move]],
        arrays: list[Tensor],
        lanes: int,
        threads: int,
        steps: tuple[int, int, int],
    ) -> None:
        flat = np.array(
            [0] * len(lists) + [n for moves in lists for n in (len(moves), *sum(moves, ()))],
            np.int64,
        )
        lengths = [1 + machine.MOVE_FIELDS * len(moves) for moves in lists]
        flat[: len(lists)] = flat.ctypes.data + 8 * np.cumsum([len(lists), *lengths[:-1]])
        spacing, count = self.program.size, steps[1] - steps[0]
        width = _group_width(self.program, lanes, threads)
        hands = min(threads, -(-lanes // width))  # Each takes groups, with a crew if some are over.

        def run_lanes(first: int, last: int, _alive: Any = arrays) -> bool:
            # After Ctrl-C a helper runs on for a moment, so it holds all that it writes to.
            memory, workspace = _aligned_memory(spacing * width)
            _limit_own_blas(self.program, self._blas_share(threads, lanes))
            is_long = self._seconds * count * (last - first) > _SHORTEST_SHARED_CALL
            with _crew(self.program, width, threads // hands if is_long else 1) as fields:
                began = time.perf_counter()
                addresses = table.ctypes.data, flat.ctypes.data, workspace, fields
                stopped = self._drive(*addresses, spacing, width, first, last, *steps)
            del memory
            if not stopped:
                self._seconds = (time.perf_counter() - began) / ((last - first) * count) + 1e-9
            return not stopped

        first = 0
        while first < lanes:
            is_worth_sharing = self._seconds * count * (lanes - first) > _SHORTEST_SHARED_CALL
            used = hands if is_worth_sharing and not self._used_python else 1
            groups = min(_LONGEST_CALL / (self._seconds * count), -(-(lanes - first) // used))
            each = width * max(1, -(-int(groups) // width))
            bounds = [(at, min(at + each, lanes)) for at in range(first, lanes, each)[:used]]
            calls = THREAD.calls
            _share_out(run_lanes, bounds[:1] if self.program.needs_python else bounds)
            self._used_python = THREAD.calls > calls
            first = bounds[0 if self.program.needs_python else -1][1]

    @contextmanager
    def _shared_threads(self, lanes: int) -> Iterator[int]:
        threads = available_threads()
        with ExitStack() as stack:
            if self.program.uses_blas:
                stack.enter_context(blas_threads(self._blas_share(threads, lanes)))
            if self.program.needs_python:  # It then runs on this thread alone.
                stack.enter_context(with_torchs_threads())
            yield threads

    def _blas_share(self, threads: int, lanes: int) -> int:
        is_large = self.program.size >= _THREADED_BLAS and not self.program.streams.data
        return max(1, threads // max(lanes, 1)) if is_large else 1


def _limit_own_blas(program: Program, threads: int) -> None:
    """For a BLAS built on OpenMP, the limit is a setting of the calling thread."""
    if THREAD.is_helper and program.uses_blas:
        blas().select(threading_layer="openmp").limit(limits=threads)


def _group_width(program: Program, lanes: int, threads: int) -> int:
    if not program.shares_matrices:
        return 1
    most = max(_MOST_BYTES // program.size, 1)
    for groups, width in zip((4, 2), _BLAS_GROUPS, strict=True):
        if lanes >= groups * width:
            return min(width, most)
    groups = 1 if program.streams.data > _CACHED_BYTES and crew.can_wait() else threads
    groups = max(groups, -(-lanes // (FEWEST_LANES_FOR_BLAS - 1)))
    return min(-(-lanes // groups), most)


@contextmanager
def _crew(program: Program, lanes: int, threads: int) -> Iterator[int]:
    """The address of a crew that this thread leads."""
    data, table, workspace = program.streams
    if not data:
        yield 0
        return
    memory, scratch = _aligned_memory(table + workspace * lanes)
    fields = crew.new_crew(scratch)
    helpers = min(threads, data // _BYTES_PER_THREAD) - 1 if crew.can_wait() else 0

    def serve() -> bool:
        own, scratch = _aligned_memory(table + workspace * lanes)
        _limit_own_blas(program, 1)
        _server()(fields.ctypes.data, scratch)
        del own
        return True

    try:
        for _ in range(helpers):
            _started(serve)
        yield fields.ctypes.data
    finally:
        crew.dismiss(fields)
        del memory


def _aligned_memory(size: int) -> tuple[np.ndarray, int]:
    memory = np.empty(size + CACHE_LINE, np.uint8)
    return memory, -(-memory.ctypes.data // CACHE_LINE) * CACHE_LINE


def _moves(
    places: Sequence[int | None], tensors: Sequence[Tensor], lanes: int, times: int = 1
) -> list[Move]:
    moves = []
    for place, tensor in zip(places, tensors, strict=False):
        if place is not None and (size := tensor.nbytes // (lanes * times)):
            moves.append((place, tensor.data_ptr(), size, size, size * lanes))
    return moves


def _share_out(run: Callable[[int, int], bool], bounds: Sequence[tuple[int, int]]) -> None:
    """A helper stops where it would need Python, and its share is then run again here."""

    def here(share: tuple[int, int]) -> None:
        if not run(*share):
            error, THREAD.error = THREAD.error or KeyboardInterrupt(), None
            raise error

    helpers = [_started(partial(run, *share)) for share in bounds[1:]]
    here(bounds[0])
    for helper, share in zip(helpers, bounds[1:], strict=True):
        if not helper.result():
            here(share)


def _started(task: Callable[[], bool]) -> Future[bool]:
    """Give a task to a helper. Its result is False if there was none to be had."""
    try:
        return _helpers().submit(task)
    except RuntimeError:  # Python closes every pool when the main thread ends, while others go on.
        result: Future[bool] = Future()

    def help_once() -> None:
        THREAD.is_helper, is_done = True, False
        try:
            is_done = task()
        finally:
            result.set_result(is_done)

    try:
        threading.Thread(target=help_once, name="pyro_hams").start()
    except RuntimeError:
        result.set_result(False)
    return result


@cache
def _driver() -> Callable[..., int]:
    signature = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 7)
    return signature(jit.addresses([(machine.drive,)])[0])


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        os.cpu_count(), "pyro_hams", initializer=lambda: setattr(THREAD, "is_helper", True)
    )


@cache
def _server() -> Callable[..., int]:
    signature = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p)
    return signature(jit.addresses([(crew.serve,)])[0])


if hasattr(os, "register_at_fork"):  # Threads do not survive a fork.
    os.register_at_fork(after_in_child=_helpers.cache_clear)
