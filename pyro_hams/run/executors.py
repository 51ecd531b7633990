"""Advance groups of chains, in this process or as tasks of an executor.

A task takes a group's state, and returns a later state with the draws made in between. The caller
therefore holds all results: a lost worker costs only one task, and the workers need no shared disk.
``worker.py`` has the code that runs inside a task.
"""

import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import pyro
import torch

from pyro_hams.errors import raise_if_interruption, warn
from pyro_hams.model.probes import probe_around
from pyro_hams.run import worker
from pyro_hams.run.draws import Draws
from pyro_hams.run.sampler import Sampler
from pyro_hams.run.state import State
from pyro_hams.threads import count_available_threads, release_threads
from pyro_hams.turns import is_another_thread_waiting

_TASK_SECONDS = 3.0
_RELEASE_SECONDS = 2.0  # A worker that is busy for longer frees the data on its own timer.
_LINGER_SECONDS = 0.02


class GroupUpdate(NamedTuple):
    """An update holds a group's new state, and the draws made since its previous state."""

    group: int
    state: State
    draws: list[Draws]


class _ExecutorClosed(Exception):
    """The executor takes no more tasks, though it was open when the caller passed it."""


def as_executor(executor: Any) -> futures.Executor:
    """Return the user's ``executor`` argument as a ``concurrent.futures.Executor``."""
    if hasattr(executor, "get_executor"):  # This is a Dask client.
        return executor.get_executor(pure=False)
    if not isinstance(executor, futures.Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor or a Dask Client; got {executor!r}"
        )
    return executor


def advance_in_process(
    samplers: Sequence[Sampler], states: Sequence[State], until: int
) -> Iterator[GroupUpdate]:
    """Yield updates until every group has made ``until`` draws, warm-up included.

    The group with the fewest draws always goes next, so that an interrupt leaves the groups with
    about the same number. Between updates, any other thread that waits to run a fit gets its turn.
    """
    states = list(states)
    while (state := min(states, key=lambda state: state.draws)).draws < until:
        group = next(i for i, candidate in enumerate(states) if candidate is state)
        states[group], draws = samplers[group].advance(state, until - state.draws)
        yield GroupUpdate(group, states[group], [] if draws is None else [draws])
        if is_another_thread_waiting():
            with release_threads():
                pass


def advance_on_executor(
    executor: futures.Executor, samplers: Sequence[Sampler], states: Sequence[State], until: int
) -> Iterator[GroupUpdate]:
    """Yield updates until every group has made ``until`` draws, with one task a group at a time.

    If the executor breaks or shuts down, the run warns and finishes in this process.
    """
    states = list(states)
    tasks = _GroupTasks(executor, _pickle_payload(samplers, states[0]), states, until)
    try:
        yield from tasks.advance_groups()
    except futures.BrokenExecutor:
        warn("A worker died and broke the executor. The run goes on in this process.")
        yield from advance_in_process(samplers, states, until)
    except _ExecutorClosed:
        warn(
            "The executor has shut down, as it does when the main thread ends. "
            "The run goes on in this process."
        )
        yield from advance_in_process(samplers, states, until)
    finally:
        for task in tasks.pending:
            task.cancel()
        try:
            with release_threads():
                _release(executor, tasks.run_name, tasks.holders)
        except Exception as error:  # A failed clean-up must not cost the user the draws.
            raise_if_interruption(error)


class _GroupTasks:
    """This keeps one task in progress for each unfinished group, and updates ``states`` in place.

    Only a group's first task carries the payload. A worker that gets a later task without having
    the payload says so, and the task is then submitted again with it.
    """

    def __init__(
        self, executor: futures.Executor, payload: bytes, states: list[State], until: int
    ) -> None:
        self._executor, self._payload, self._states, self._until = executor, payload, states, until
        self.run_name = uuid.uuid4().hex
        self.pending: dict[futures.Future, int] = {}  # This gives the group of each task.
        self.holders: set[str] = set()  # These workers have cached the run's data.

    def advance_groups(self) -> Iterator[GroupUpdate]:
        states = self._states
        for group, state in enumerate(states):
            if state.draws < self._until:
                self._submit_group(group, self._payload)
        while self.pending:
            with release_threads():  # The workers may be threads of this process.
                done = futures.wait(self.pending, 1, futures.FIRST_COMPLETED).done
            for task in done:
                group, reply = self.pending.pop(task), task.result()
                if reply.result is not None:
                    self.holders.add(reply.worker)
                    states[group], draws = pickle.loads(reply.result)
                    yield GroupUpdate(group, states[group], draws)
                if states[group].draws < self._until:
                    self._submit_group(group, self._payload if reply.result is None else None)

    def _submit_group(self, group: int, payload: bytes | None) -> None:
        # The state is sent as bytes. Otherwise torch would share its memory through file
        # descriptors, which die with a worker.
        state = pickle.dumps(self._states[group])
        try:
            task = _submit(
                self._executor, worker.advance, self.run_name, payload, group, state, self._until
            )
        except futures.BrokenExecutor:
            raise
        except RuntimeError as error:
            if threading.main_thread().is_alive() and not self.holders:
                raise  # The caller passed an executor that was already shut down.
            raise _ExecutorClosed from error
        self.pending[task] = group


def _submit(executor: futures.Executor, *task: Any) -> futures.Future:
    """Submit a task, and let other threads run fits meanwhile only where that is safe.

    A process pool may fork here, and Dask's warning is silenced by a filter that the whole process
    shares. In both cases this thread keeps its turn (see ``pyro_hams.turns``).
    """
    is_dask = type(executor).__module__.startswith("distributed.")
    if is_dask or isinstance(executor, futures.ProcessPoolExecutor):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sending large graph")
            return executor.submit(*task)
    with (
        release_threads()
    ):  # Any other executor may run a task, or wait for one, before it returns.
        return executor.submit(*task)


def _pickle_payload(samplers: Sequence[Sampler], state: State) -> bytes:
    """Pickle what a worker needs to rebuild the samplers. Cloudpickle can also take closures."""
    import cloudpickle

    payload = worker.Payload(
        jobs=[sampler.job for sampler in samplers],
        probe=probe_around(samplers[0].target.density, samplers[0].unconstrained_positions(state)),
        param_store=pyro.get_param_store().get_state(),
        dtype=torch.get_default_dtype(),
        device=torch.get_default_device(),
        threads=count_available_threads(),
        task_seconds=_TASK_SECONDS,
        determinism=torch.get_deterministic_debug_mode(),
    )
    try:
        return cloudpickle.dumps(payload)
    except Exception as error:
        raise_if_interruption(error)
        raise ValueError(
            f"executor= needs a model and arguments that can be pickled, and these cannot: {error}"
        ) from error


def _release(executor: futures.Executor, name: str, holders: set[str]) -> None:
    """Make the workers free the run's data.

    An executor cannot send a task to a given worker. This submits ever more tasks, until each
    worker that holds the data has answered or the time is up.
    """
    deadline, count = time.monotonic() + _RELEASE_SECONDS, len(holders)
    while holders and (left := deadline - time.monotonic()) > 0:
        tasks = [executor.submit(worker.release_run, name, _LINGER_SECONDS) for _ in range(count)]
        holders = holders - {task.result() for task in futures.wait(tasks, left).done}
        count *= 2
