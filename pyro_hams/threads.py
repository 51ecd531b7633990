"""Decide which library may use the cores while the package works.

Native code uses them, and torch and BLAS are limited to one thread each. There are two reasons.
Their threads busy-wait for each other, so one core that another program holds slows them many times
over. And their number of threads changes how a sum is rounded.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

import torch

from pyro_hams.turns import hold_package_lock

T = TypeVar("T")

_IMPORTED_BY = os.getpid()
_CGROUP = Path("/sys/fs/cgroup")
# These files give the CPU quota in versions 2 and 1 of control groups.
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])


class _ThreadSettings(threading.local):
    threads = 0  # Native code may use this many threads. It is zero outside ``claim_threads``.
    undo: ExitStack  # Closing this stack ends ``claim_threads``.


_LOCAL = _ThreadSettings()
# For each thread that is inside ``claim_threads``, this holds the number of threads that torch had
# before.
_SAVED_TORCH_THREADS: dict[int, int] = {}


def count_available_threads() -> int:
    """Return the number of threads for native code, by default as many as the user gave torch."""
    return _LOCAL.threads or torch.get_num_threads()


@contextmanager
def claim_threads(threads: int | None = None) -> Iterator[None]:
    """Hold the package lock, give torch's threads to native code, and restore all afterwards.

    ``threads`` overrides the number that native code gets. A nested call changes nothing.
    """
    if _LOCAL.threads:
        yield
        return
    with ExitStack() as undo:
        _apply_settings(undo, threads)
        yield


@contextmanager
def release_threads() -> Iterator[None]:
    """Step outside ``claim_threads``, to run a user's code or to wait for another thread."""
    if not _LOCAL.threads:
        yield
        return
    undo, threads = _LOCAL.undo, _LOCAL.threads
    try:
        undo.close()
        yield
    finally:
        _apply_settings(undo, threads)


def _apply_settings(undo: ExitStack, threads: int | None) -> None:
    before = torch.get_num_threads()
    # A new thread inherits the number that was last set anywhere. That may be another thread's
    # temporary limit of one, so look for the user's own setting.
    if before == 1:
        before = max([1, *_SAVED_TORCH_THREADS.copy().values()])
    undo.enter_context(hold_package_lock())
    undo.callback(_restore_settings, before)
    # Ctrl-C inside one of torch's own context managers can leave gradients off.
    undo.callback(torch.set_grad_enabled, torch.is_grad_enabled())
    _SAVED_TORCH_THREADS[threading.get_ident()] = before
    _LOCAL.undo, _LOCAL.threads = (
        undo,
        threads or (1 if _is_forked() else min(before, _read_cpu_quota())),
    )
    _set_torch_threads(1)
    undo.enter_context(limit_blas_threads(1))


def _restore_settings(torch_threads: int) -> None:
    _LOCAL.threads = 0
    _set_torch_threads(torch_threads)
    _SAVED_TORCH_THREADS.pop(threading.get_ident(), None)


def start_in_thread(task: Callable[[], T]) -> Future[T]:
    """Run ``task`` in a new thread. A pool would not do, as it closes when the main thread ends."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name="pyro_hams", daemon=False).start()
    # Early releases of Python 3.12 also refuse new threads once the main thread has ended.
    except RuntimeError:
        run()
    return future


@contextmanager
def use_torch_threads() -> Iterator[None]:
    """Give torch its threads back, for steps that it must take itself as it would under NUTS."""
    before = torch.get_num_threads()
    _set_torch_threads(1 if _is_forked() else count_available_threads())
    try:
        yield
    finally:
        _set_torch_threads(before)


@contextmanager
def limit_blas_threads(threads: int) -> Iterator[None]:
    """Limit BLAS's threads for the block.

    Torch's number is restored afterwards, since it is the same setting if BLAS is built on OpenMP.
    """
    before = torch.get_num_threads()
    is_set = all(
        library.num_threads == threads for library in get_blas_controller().lib_controllers
    )
    try:
        with nullcontext() if is_set else get_blas_controller().limit(limits=threads):
            yield
    finally:
        _set_torch_threads(before)


def get_blas_controller() -> Any:
    """Return threadpoolctl's controller of the BLAS libraries that are loaded."""
    # SciPy loads a BLAS of its own, so the search is repeated once it has been imported.
    return _find_blas_libraries("scipy.linalg" in sys.modules)


@cache
def _find_blas_libraries(_: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _is_forked() -> bool:
    """Return whether this process is a forked child, in which OpenMP's threads would hang."""
    return os.getpid() != _IMPORTED_BY


def _set_torch_threads(threads: int) -> None:
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


@cache
def _read_cpu_quota() -> int:
    """Return the cores' worth of CPU time that a container may use. Torch counts the host's."""
    for names in _QUOTA_FILES:
        try:
            time, period = map(int, " ".join((_CGROUP / n).read_text() for n in names).split())
        except (OSError, ValueError):  # The file is missing, or it says "max".
            continue
        if time > 0:
            return ceil(time / period)
    return sys.maxsize


if hasattr(os, "register_at_fork"):  # A pool's worker may be forked from inside ``claim_threads``.
    os.register_at_fork(after_in_child=lambda: setattr(_LOCAL, "threads", 0))
