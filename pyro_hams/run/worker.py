"""This module holds the code that an executor's workers run.

A worker caches a run's data and its compiled model from one task to the next. It frees them when
the caller says that the run is over, or when no task has come for a while.
"""

import gc
import os
import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyro
import torch

from pyro_hams.model.probes import Probe, refuse_another_copy
from pyro_hams.run.draws import Draws
from pyro_hams.run.job import Job
from pyro_hams.run.sampler import Sampler
from pyro_hams.run.state import State
from pyro_hams.threads import claim_threads, start_in_thread
from pyro_hams.turns import hold_package_lock

_TASK_ELEMENTS = 2**23
_IDLE_SECONDS = 30.0  # Only a caller that has died or lost touch is silent for so long.
_INTERPRETER = uuid.uuid4().hex


class Payload(NamedTuple):
    """A payload holds the groups' jobs, and the caller's process-wide settings that they need.

    The jobs share one copy of the data. ``probe`` has the caller's values of the density at a few
    points, which the worker's copy of the model must reproduce.
    """

    jobs: list[Job]
    probe: Probe
    param_store: Any
    dtype: torch.dtype
    device: torch.device
    threads: int
    task_seconds: float
    determinism: int  # This is the value of ``torch.get_deterministic_debug_mode()``.


class Reply(NamedTuple):
    """A reply names the worker, and holds the pickled new state and draws.

    The result is None if the worker has no copy of the run, and must first be sent the payload.
    """

    worker: str
    result: bytes | None


@dataclass
class _CachedRun:
    """A worker keeps this between the tasks of one run."""

    payload: Payload
    samplers: dict[int, Sampler] = field(default_factory=dict)
    expiry: threading.Timer | None = None


_RUNS: dict[str, _CachedRun] = {}


def advance(name: str, payload: bytes | None, group: int, state: bytes, until: int) -> Reply:
    """Advance one group of the run ``name`` toward ``until`` draws, for a few seconds."""

    def advance_in_turn() -> bytes | None:
        with hold_package_lock():
            return _advance_until_deadline(name, payload, group, state, until)

    # The work runs in a new thread, which gets a new OpenMP pool. The main thread's pool hangs in a
    # forked worker.
    return Reply(_get_worker_id(), start_in_thread(advance_in_turn).result())


def release_run(name: str, linger: float = 0.0) -> str:
    """Free a run's data, and return this worker's identifier.

    The worker then stays busy for ``linger`` seconds, so that the next such task goes to another
    one.
    """
    if _pop_run(name) is not None:
        gc.collect()  # Traces and compiled code hold the data in reference cycles.
    time.sleep(linger)
    return _get_worker_id()


def _get_worker_id() -> str:
    return f"{_INTERPRETER}-{os.getpid()}"


def _pop_run(name: str) -> _CachedRun | None:
    """Remove a run from the cache, cancel its expiry timer, and return it if it was there."""
    run = _RUNS.pop(name, None)
    if run and run.expiry:
        run.expiry.cancel()
    return run


def _advance_until_deadline(
    name: str, payload: bytes | None, group: int, pickled: bytes, until: int
) -> bytes | None:
    """Return the pickled new state and draws, or None if the payload is needed first."""
    if (run := _pop_run(name)) is None:
        if payload is None:
            return None
        run = _CachedRun(pickle.loads(payload))
    with _use_callers_settings(run.payload):
        if group not in run.samplers:
            run.samplers[group] = Sampler(run.payload.jobs[group])
            refuse_another_copy(run.samplers[group].target.density, run.payload.probe)
        state: State = pickle.loads(pickled)
        batches, elements = list[Draws](), 0
        deadline = time.monotonic() + run.payload.task_seconds
        while state.draws < until:
            state, draws = run.samplers[group].advance(state, until - state.draws)
            if draws is not None:
                batches.append(draws)
                elements += draws.values.numel()
            if time.monotonic() > deadline or elements > _TASK_ELEMENTS:
                break
    run.expiry = threading.Timer(_IDLE_SECONDS, release_run, [name])
    run.expiry.daemon = True
    _RUNS[name] = run
    run.expiry.start()
    return pickle.dumps((state, batches))


@contextmanager
def _use_callers_settings(payload: Payload) -> Iterator[None]:
    """Apply the caller's torch settings, number of threads and parameter store during a task."""
    dtype, determinism = torch.get_default_dtype(), torch.get_deterministic_debug_mode()
    torch.set_default_dtype(payload.dtype)
    torch.set_deterministic_debug_mode(payload.determinism)
    if payload.device != torch.get_default_device():
        # The default device belongs to this thread, which ends with the task.
        torch.set_default_device(payload.device)
    try:
        with claim_threads(payload.threads), pyro.get_param_store().scope(payload.param_store):
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_deterministic_debug_mode(determinism)
