"""Run a program on a batch, on every core, in calls short enough for Ctrl-C to respond.

The calling thread and helper threads each take a range of lanes, and run it one group of lanes at a
time. Threads that are left over help with the blocked sums (see ``work_queue``).

Timings and the number of threads decide how the work is divided, but that never changes a result.
Each lane has its own workspace, and the groups that go to BLAS depend only on the number of lanes.
The one exception is noted at ``_THREADED_BLAS``.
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

from pyro_hams.compiler.backends.llvm import dispatcher, jit, work_queue
from pyro_hams.compiler.backends.llvm.callbacks import THREAD
from pyro_hams.compiler.backends.llvm.linalg import FEWEST_LANES_FOR_BLAS
from pyro_hams.compiler.backends.llvm.loops import CACHE_LINE
from pyro_hams.compiler.backends.llvm.program import NativeProgram, build_program
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.threads import (
    count_available_threads,
    get_blas_controller,
    limit_blas_threads,
    use_torch_threads,
)

_LONGEST_CALL = 0.1  # A native call aims to last at most this many seconds.
# Work of fewer seconds stays on one thread, since waking another takes a good part of that time.
_SHORTEST_SHARED_CALL = 4e-4
# The workspaces of a group of lanes that share matrices take at most this many bytes.
_MOST_BYTES = 2**26
# BLAS takes groups of this many lanes. The wider is quicker, if it leaves groups for several
# threads.
_BLAS_GROUPS = (32, 16)
# Data of more bytes leave the cache, so it pays to read them only once for all lanes.
_CACHED_BYTES = 2**22
# A thread gets at least this much of a blocked sum's data, since less is quicker to sum than to
# hand over.
_BYTES_PER_THREAD = 2**18
# BLAS may use several threads once a workspace has this many bytes, which is a few matrices of
# 1,000 rows. The gain then outweighs their busy waiting and their different rounding, which is the
# one way in which threads change a result.
_THREADED_BLAS = 2**25
# ``dispatcher.MOVE_FIELDS`` describes the fields.
_Move = tuple[int, int, int, int, int]


class NativeRunner:
    """A compiled trace. Its first inputs have a row for each lane, and all lanes share the rest."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.program = trace, build_program(trace)
        self._driver_function = _compile_driver()
        # One step of one lane took this long when it was last measured.
        self._seconds = _LONGEST_CALL / 4
        self._used_python = False

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """Return the trace's results for each row."""
        return [result[0] for result in self.iterate((), inputs, 1, 1)[2]]

    def iterate(
        self, state: Sequence[Tensor], others: Sequence[Tensor], rows: int, thin: int, kept: int = 0
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """Take ``rows * thin`` steps, feeding the first results back in as the first inputs.

        Return the final state, the first ``kept`` tensors of the state after every ``thin`` steps,
        and the other results of every step.
        """
        program, results = self.program, self.trace.results
        inputs = [tensor.detach().contiguous() for tensor in (*state, *others)]
        lanes, carried = len(inputs[0]), len(state)
        for tensor, view, offset in zip(inputs, self.trace.inputs, program.inputs, strict=True):
            size = view.size * (1 if offset is None else lanes)
            if (tensor.numel(), tensor.dtype, tensor.is_cpu) != (size, view.dtype, True):
                raise ValueError(
                    f"compiled for {view.dtype} {view.shape}, but given {tensor.shape}"
                )
        table = program.table
        if len(program.patches):
            table, (entries, which) = table.copy(), program.patches.T
            table[entries] += np.array([tensor.data_ptr() for tensor in inputs])[which]

        def allocate(view: Any, *lead: int) -> Tensor:
            return torch.empty((*lead, lanes, *view.shape), dtype=view.dtype, device="cpu")

        history = [allocate(view, rows) for view in results[:kept]]
        outcomes = [allocate(view, rows * thin) for view in results[carried:]]
        feedback = [
            (target or 0, source, view.size * view.dtype.itemsize, 0, 0)
            for target, source, view in zip(
                program.inputs, program.results, results[:carried], strict=False
            )
        ]
        with self._configure_threads(lanes) as threads:
            for start, stop in self._split_steps(lanes, rows * thin):
                # The new state goes to new tensors, so that a helper's lanes can be run again from
                # the old one.
                after = [allocate(view) for view in results[:carried]]
                lists = [
                    _make_moves(program.inputs, inputs, lanes),
                    _make_moves(program.results[carried:], outcomes, lanes, rows * thin),
                    feedback,
                    _make_moves(program.inputs, history, lanes, rows),
                    _make_moves(program.inputs, after, lanes),
                ]
                arrays = [*inputs, *outcomes, *history, *after]
                self._run(table, lists, arrays, lanes, threads, (start, stop, thin))
                inputs[:carried] = after
        return inputs[:carried], history, outcomes

    def _split_steps(self, lanes: int, steps: int) -> Iterator[tuple[int, int]]:
        """Yield ranges of steps that should each take about ``_LONGEST_CALL``."""
        start = 0
        while start < steps and lanes:
            stop = min(steps, start + max(1, int(_LONGEST_CALL / (self._seconds * lanes))))
            yield start, stop
            start = stop

    def _run(
        self,
        table: np.ndarray,
        lists: list[list[_Move]],
        arrays: list[Tensor],
        lanes: int,
        threads: int,
        steps: tuple[int, int, int],
    ) -> None:
        """Run ``steps``, which is ``(start, stop, thin)``, on all the lanes.

        ``lists`` holds the driver's five lists of moves, and ``arrays`` the tensors that they point
        to.
        """
        # The driver reads a pointer to each list, and each list is its length and then its moves.
        flat = np.array(
            [0] * len(lists) + [n for moves in lists for n in (len(moves), *sum(moves, ()))],
            np.int64,
        )
        lengths = [1 + dispatcher.MOVE_FIELDS * len(moves) for moves in lists]
        flat[: len(lists)] = flat.ctypes.data + 8 * np.cumsum([len(lists), *lengths[:-1]])
        spacing, count = self.program.size, steps[1] - steps[0]
        width = _choose_group_width(self.program, lanes, threads)
        # This many threads take groups of lanes. Any others help them through their work queues.
        group_threads = min(threads, -(-lanes // width))

        def run_lanes(first: int, last: int, _alive: Any = arrays) -> bool:
            # After Ctrl-C a helper runs on for a moment, so ``_alive`` holds all that it writes to.
            memory, workspace = _allocate_aligned(spacing * width)
            _limit_helper_blas(self.program, self._count_blas_threads(threads, lanes))
            is_long = self._seconds * count * (last - first) > _SHORTEST_SHARED_CALL
            with _open_queue(
                self.program, width, threads // group_threads if is_long else 1
            ) as queue:
                began = time.perf_counter()
                addresses = table.ctypes.data, flat.ctypes.data, workspace, queue
                stopped = self._driver_function(*addresses, spacing, width, first, last, *steps)
            del memory
            if not stopped:
                self._seconds = (time.perf_counter() - began) / ((last - first) * count) + 1e-9
            return not stopped

        first = 0
        while first < lanes:
            is_worth_sharing = self._seconds * count * (lanes - first) > _SHORTEST_SHARED_CALL
            used = group_threads if is_worth_sharing and not self._used_python else 1
            groups = min(_LONGEST_CALL / (self._seconds * count), -(-(lanes - first) // used))
            each = width * max(1, -(-int(groups) // width))
            bounds = [(at, min(at + each, lanes)) for at in range(first, lanes, each)[:used]]
            calls = THREAD.calls
            _run_in_parallel(run_lanes, bounds[:1] if self.program.needs_python else bounds)
            self._used_python = THREAD.calls > calls
            first = bounds[0 if self.program.needs_python else -1][1]

    @contextmanager
    def _configure_threads(self, lanes: int) -> Iterator[int]:
        """Set BLAS's and torch's threads for this program, and yield the number for native code."""
        threads = count_available_threads()
        with ExitStack() as stack:
            if self.program.uses_blas:
                stack.enter_context(limit_blas_threads(self._count_blas_threads(threads, lanes)))
            if self.program.needs_python:  # Such a program runs on this thread alone.
                stack.enter_context(use_torch_threads())
            yield threads

    def _count_blas_threads(self, threads: int, lanes: int) -> int:
        is_large = self.program.size >= _THREADED_BLAS and not self.program.blocked_sums.data
        return max(1, threads // max(lanes, 1)) if is_large else 1


def _limit_helper_blas(program: NativeProgram, threads: int) -> None:
    """Limit BLAS in a helper too, since under OpenMP the limit belongs to the calling thread."""
    if THREAD.is_helper and program.uses_blas:
        get_blas_controller().select(threading_layer="openmp").limit(limits=threads)


def _choose_group_width(program: NativeProgram, lanes: int, threads: int) -> int:
    """Return the number of lanes that go through the table together.

    Lanes run one by one unless they share matrices. A group is wide enough for BLAS only if the
    number of lanes alone says so, since BLAS and the plain loops round differently.
    """
    if not program.shares_matrices:
        return 1
    most = max(_MOST_BYTES // program.size, 1)
    for groups, width in zip((4, 2), _BLAS_GROUPS, strict=True):
        if lanes >= groups * width:
            return min(width, most)
    groups = 1 if program.blocked_sums.data > _CACHED_BYTES and work_queue.can_wait() else threads
    groups = max(groups, -(-lanes // (FEWEST_LANES_FOR_BLAS - 1)))
    return min(-(-lanes // groups), most)


@contextmanager
def _open_queue(program: NativeProgram, lanes: int, threads: int) -> Iterator[int]:
    """Start helpers on a work queue that this thread owns, and yield the queue's address.

    The address is null if the program has no blocked sum.
    """
    data, table, workspace = program.blocked_sums
    if not data:
        yield 0
        return
    memory, scratch = _allocate_aligned(table + workspace * lanes)
    queue = work_queue.create_queue(scratch)
    helpers = min(threads, data // _BYTES_PER_THREAD) - 1 if work_queue.can_wait() else 0

    def serve() -> bool:
        own, scratch = _allocate_aligned(table + workspace * lanes)
        _limit_helper_blas(program, 1)
        _compile_helper_loop()(queue.ctypes.data, scratch)
        del own
        return True

    try:
        for _ in range(helpers):
            _submit_to_helper(serve)
        yield queue.ctypes.data
    finally:
        work_queue.close_queue(queue)
        del memory


def _allocate_aligned(size: int) -> tuple[np.ndarray, int]:
    """Return an array that the caller must keep alive, and an address in it on a cache line."""
    memory = np.empty(size + CACHE_LINE, np.uint8)
    return memory, -(-memory.ctypes.data // CACHE_LINE) * CACHE_LINE


def _make_moves(
    offsets: Sequence[int | None], tensors: Sequence[Tensor], lanes: int, times: int = 1
) -> list[_Move]:
    """Describe the copies between the workspace and tensors of shape ``(times, lanes, ...)``."""
    moves = []
    for offset, tensor in zip(offsets, tensors, strict=False):
        if offset is not None and (size := tensor.nbytes // (lanes * times)):
            moves.append((offset, tensor.data_ptr(), size, size, size * lanes))
    return moves


def _run_in_parallel(run: Callable[[int, int], bool], bounds: Sequence[tuple[int, int]]) -> None:
    """Run the first range of lanes on this thread, and each of the others on a helper.

    A helper stops where it would need Python, and its range is then run again on this thread.
    """

    def run_here(lane_range: tuple[int, int]) -> None:
        if not run(*lane_range):
            error, THREAD.error = THREAD.error or KeyboardInterrupt(), None
            raise error

    helpers = [_submit_to_helper(partial(run, *lane_range)) for lane_range in bounds[1:]]
    run_here(bounds[0])
    for helper, lane_range in zip(helpers, bounds[1:], strict=True):
        if not helper.result():
            run_here(lane_range)


def _submit_to_helper(task: Callable[[], bool]) -> Future[bool]:
    """Give a task to a helper thread. The result is False if no thread could be started."""
    try:
        return _get_helper_pool().submit(task)
    # Python closes every pool when the main thread ends, but other threads may still be sampling.
    except RuntimeError:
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
def _compile_driver() -> Callable[..., int]:
    signature = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 7)
    return signature(jit.compile_functions([(dispatcher.emit_driver,)])[0])


@cache
def _get_helper_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        os.cpu_count(), "pyro_hams", initializer=lambda: setattr(THREAD, "is_helper", True)
    )


@cache
def _compile_helper_loop() -> Callable[..., int]:
    signature = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p)
    return signature(jit.compile_functions([(work_queue.emit_helper_loop,)])[0])


if hasattr(os, "register_at_fork"):  # Threads do not survive a fork.
    os.register_at_fork(after_in_child=_get_helper_pool.cache_clear)
