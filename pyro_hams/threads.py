"""Who gets the cores while the package works.

Native code does, and torch and BLAS keep to one thread. Their threads spin while they wait for each
other, so that a core which another program holds slows them many times over, and their number
changes how a sum is rounded.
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

from pyro_hams.turns import taking_turn

T = TypeVar("T")

_IMPORTED_BY = os.getpid()
_CGROUP = Path("/sys/fs/cgroup")
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])  # Versions 2 and 1


class _Local(threading.local):
    threads = 0  # Inside ``working``
    undo: ExitStack  # Closing it ends ``working``.


_LOCAL = _Local()
_LENT: dict[int, int] = {}  # Torch's own number, for each thread that is inside ``working``


def available_threads() -> int:
    """For native code: as many as the user gave torch."""
    return _LOCAL.threads or torch.get_num_threads()


@contextmanager
def working(threads: int | None = None) -> Iterator[None]:
    """Take a turn, lend torch's threads to native code, and leave every setting as it was."""
    if _LOCAL.threads:
        yield
        return
    with ExitStack() as undo:
        _begin_work(undo, threads)
        yield


@contextmanager
def pausing() -> Iterator[None]:
    """Step outside ``working``, to run a user's code or to wait for another thread."""
    if not _LOCAL.threads:
        yield
        return
    undo, threads = _LOCAL.undo, _LOCAL.threads
    try:
        undo.close()
        yield
    finally:
        _begin_work(undo, threads)


def _begin_work(undo: ExitStack, threads: int | None) -> None:
    before = torch.get_num_threads()
    if before == 1:  # A new thread starts from the number that was last set anywhere.
        before = max([1, *_LENT.copy().values()])
    undo.enter_context(taking_turn())
    undo.callback(_end_work, before)
    # Ctrl-C inside one of torch's own context managers can leave gradients off.
    undo.callback(torch.set_grad_enabled, torch.is_grad_enabled())
    _LENT[threading.get_ident()] = before
    _LOCAL.undo, _LOCAL.threads = undo, threads or (1 if _is_forked() else min(before, _quota()))
    _set_torch_threads(1)
    undo.enter_context(blas_threads(1))


def _end_work(torch_threads: int) -> None:
    _LOCAL.threads = 0
    _set_torch_threads(torch_threads)
    _LENT.pop(threading.get_ident(), None)


def start_in_thread(task: Callable[[], T]) -> Future[T]:
    """Run ``task`` in a new thread. Python closes every pool once the main thread has ended."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name="pyro_hams", daemon=False).start()
    except RuntimeError:  # Early releases of Python 3.12 then refuse new threads as well.
        run()
    return future


@contextmanager
def with_torchs_threads() -> Iterator[None]:
    """For steps that torch itself must take, as it would under NUTS."""
    before = torch.get_num_threads()
    _set_torch_threads(1 if _is_forked() else available_threads())
    try:
        yield
    finally:
        _set_torch_threads(before)


@contextmanager
def blas_threads(threads: int) -> Iterator[None]:
    """For a BLAS built on OpenMP, the limit is the very one that torch reads."""
    before = torch.get_num_threads()
    is_set = all(library.num_threads == threads for library in blas().lib_controllers)
    try:
        with nullcontext() if is_set else blas().limit(limits=threads):
            yield
    finally:
        _set_torch_threads(before)


def blas() -> Any:
    return _blas_libraries("scipy.linalg" in sys.modules)  # SciPy brings its own.


@cache
def _blas_libraries(_: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _is_forked() -> bool:
    """OpenMP's threads would then hang."""
    return os.getpid() != _IMPORTED_BY


def _set_torch_threads(threads: int) -> None:
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


@cache
def _quota() -> int:
    """The cores' worth of time that a container may use. Torch counts those of its host."""
    for names in _QUOTA_FILES:
        try:
            time, period = map(int, " ".join((_CGROUP / n).read_text() for n in names).split())
        except (OSError, ValueError):  # No such file, or "max"
            continue
        if time > 0:
            return ceil(time / period)
    return sys.maxsize


if hasattr(os, "register_at_fork"):  # A pool's worker may be forked from inside ``working``.
    os.register_at_fork(after_in_child=lambda: setattr(_LOCAL, "threads", 0))
