"""Advance groups of chains, in this process or as tasks of an executor.

A task takes a group's state and returns a later one with the draws in between. So the
caller holds everything: a lost worker costs one task, and workers need no shared disk.
"""

import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle
import pyro
import torch

from pyro_hams.caching import RecentCache
from pyro_hams.sampler import Draws, Job, Sampler, State

_TASK_SECONDS = 3.0
_TASK_ELEMENTS = 2**23
_SAMPLERS: RecentCache[tuple[Sampler, "_Shipment"]] = RecentCache(8)
_ONE_TASK_AT_A_TIME = threading.Lock()  # Pyro's handlers and torch's defaults are global.


class Update(NamedTuple):
    """A group's new state, and the draws that lead up to it."""

    group: int
    state: State
    draws: list[Draws]


class _Shipment(NamedTuple):
    """A job, with the global settings that its draws depend on."""

    job: Job
    param_store: Any
    dtype: torch.dtype
    device: torch.device
    threads: int


class _NotShipped(Exception):
    """This worker has not been sent the job yet."""


def as_executor(executor: Any) -> futures.Executor:
    if hasattr(executor, "get_executor"):  # A Dask client
        return executor.get_executor(pure=False)
    if not isinstance(executor, futures.Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor or a Dask Client; got {executor!r}"
        )
    return executor


@contextmanager
def thread_count(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def in_this_process(
    samplers: Sequence[Sampler], states: Sequence[State], until: int
) -> Iterator[Update]:
    """Always advance the group that is furthest behind, so that an interrupt finds them level."""
    states = list(states)
    while (state := min(states, key=lambda state: state.draws)).draws < until:
        group = next(i for i, candidate in enumerate(states) if candidate is state)
        states[group], draws = samplers[group].advance(state, until - state.draws)
        yield Update(group, states[group], [] if draws is None else [draws])


def on_executor(
    executor: futures.Executor, samplers: Sequence[Sampler], states: Sequence[State], until: int
) -> Iterator[Update]:
    states, run = list(states), uuid.uuid4().hex
    pending: dict[futures.Future, int] = {}
    settings = torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()
    store = pyro.get_param_store().get_state()

    def submit(group: int, with_job: bool) -> None:
        # Bytes keep torch from sharing memory through file descriptors, which die with a worker.
        job = _pickled(_Shipment(samplers[group].job, store, *settings)) if with_job else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sending large graph")
            task = executor.submit(_task, f"{run}-{group}", job, pickle.dumps(states[group]), until)
        pending[task] = group

    try:
        for group, state in enumerate(states):
            if state.draws < until:
                submit(group, with_job=True)
        while pending:
            for task in futures.wait(pending, 1, futures.FIRST_COMPLETED).done:
                group, result = pending.pop(task), task.result()
                if result is not None:
                    states[group], draws = pickle.loads(result)
                    yield Update(group, states[group], draws)
                if states[group].draws < until:
                    submit(group, with_job=result is None)
    except futures.BrokenExecutor:
        warnings.warn(
            "A worker died and broke the executor. The run goes on in this process.",
            stacklevel=2,
        )
        yield from in_this_process(samplers, states, until)
    finally:
        for task in pending:
            task.cancel()


def _pickled(shipment: _Shipment) -> bytes:
    try:
        return cloudpickle.dumps(shipment)
    except Exception as error:
        raise ValueError(
            f"executor= needs a model and arguments that can be pickled, and these cannot: {error}"
        ) from error


def _task(name: str, job: bytes | None, state: bytes, until: int) -> bytes | None:
    # A new thread gets a new OpenMP pool; the main thread's hangs in a forked worker.
    with _ONE_TASK_AT_A_TIME, futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(_advance_for_a_while, name, job, state, until).result()


def _advance_for_a_while(name: str, job: bytes | None, pickled: bytes, until: int) -> bytes | None:
    def unpack() -> tuple[Sampler, _Shipment]:
        if job is None:
            raise _NotShipped
        shipment = pickle.loads(job)
        with _as_at_home(shipment):
            return Sampler(shipment.job), shipment

    try:
        sampler, shipment = _SAMPLERS.get(name, unpack)
    except _NotShipped:
        return None
    state, made = pickle.loads(pickled), list[Draws]()
    deadline, elements = time.monotonic() + _TASK_SECONDS, 0
    with _as_at_home(shipment):
        for update in in_this_process([sampler], [state], until):
            state, made = update.state, made + update.draws
            elements += sum(draws.values.numel() for draws in update.draws)
            if time.monotonic() > deadline or elements > _TASK_ELEMENTS:
                break
    return pickle.dumps((state, made))


@contextmanager
def _as_at_home(shipment: _Shipment) -> Iterator[None]:
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(shipment.dtype)
    if shipment.device != torch.get_default_device():
        torch.set_default_device(shipment.device)  # For this thread only, which ends with the task
    try:
        with thread_count(shipment.threads), pyro.get_param_store().scope(shipment.param_store):
            yield
    finally:
        torch.set_default_dtype(dtype)
