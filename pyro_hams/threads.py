"""How many threads torch uses while the package works."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_IMPORTED_BY = os.getpid()


def usable_threads() -> int:
    """Torch's own number, but one in a forked process, where OpenMP's threads would hang."""
    return torch.get_num_threads() if os.getpid() == _IMPORTED_BY else 1


@contextmanager
def thread_count(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if threads == before:
        yield
        return
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)
