"""One step of all chains, fused by Inductor. Only a GPU run imports this."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler import CompilationFailed, summary_of
from pyro_hams.dynamics.step import Noise, Potential
from pyro_hams.engine.loop import Record, chains_of, run_steps
from pyro_hams.engine.noise import noise_of
from pyro_hams.engine.tuning import Move

_OPTIONS = {"compile_threads": 1}  # A pool of compilers cannot start inside a daemon worker.


class FusedLoop:
    """Has the interface of ``NativeLoop``. The loop is in Python, and never waits for a GPU."""

    def __init__(
        self, move: Move, potential: Potential, tuned: Any, state: Any, counters: Tensor
    ) -> None:
        self._noises, chains = move.noises, chains_of(state)
        given = (
            tuned,
            state,
            noise_of(counters, move.noises, chains.position, chains.potential.dtype),
        )

        def step(*tensors: Tensor) -> list[Tensor]:
            remaining = iter(tensors)
            (linear, controls), before, noise = trees.map_tensors(lambda _: next(remaining), given)
            return _flat(move.step(potential, linear, controls, before, noise))

        try:
            import torch._inductor
            from torch.fx.experimental.proxy_tensor import make_fx

            examples = [tensor.clone() for tensor in _flat(given)]  # So that none are aliases
            with _quietly():
                graph = make_fx(step)(*examples)
                self._code = torch._inductor.compile(graph, examples, options=_OPTIONS)  # type: ignore[arg-type]
        except Exception as error:
            raise CompilationFailed(f"compiling raised {summary_of(error)}") from error

    def __call__(
        self, tuned: Any, state: Any, counters: Tensor, rows: int, thin: int
    ) -> tuple[Any, Record]:
        step = partial(self._step, _flat(tuned))
        return run_steps(step, self._noises, state, counters, rows, thin)

    def _step(self, tuned: list[Tensor], state: Any, noise: Noise) -> tuple[Any, Tensor, Tensor]:
        remaining = iter(self._code(*tuned, *_flat((state, noise))))
        return trees.map_tensors(lambda _: next(remaining), state), next(remaining), next(remaining)


def _flat(tree: Any) -> list[Tensor]:
    return [tensor.contiguous() for tensor in trees.tensors(tree)]


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide the compiler's notes to its developers, and keep it off the global generator."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.no_grad():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
