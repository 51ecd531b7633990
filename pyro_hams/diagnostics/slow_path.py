"""Warn when ``jit_compile=False`` slows down a long run of a model that would compile.

Scripts that were written for NUTS often pass that argument only because it is NUTS's default.
"""

import time

import torch
from torch import Tensor

from pyro_hams.errors import warn
from pyro_hams.model.density import Density
from pyro_hams.seeding import use_seed
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.target.target import Target

# Compiling takes about a second, so it would save most of a wait of this length.
LONG_RUN_SECONDS = 10.0
_GRADIENTS_PER_DRAW = 5  # This is typical of an easy posterior, with warm-up included.
_TIMINGS = 3


class SlowPathNotice:
    """Issues the warning at most once.

    It does so before the first step if the time of a gradient predicts a long run, and otherwise as
    soon as the run has proved long.
    """

    def __init__(self) -> None:
        self._is_settled = False
        self._started = time.monotonic()

    def before_run(self, target: Target, position: Tensor, draws: int, thin: int | str) -> None:
        """Warn if the run looks long. ``draws`` counts all that this process will wait for."""
        self._started = time.monotonic()
        gradients = draws * (thin if isinstance(thin, int) else _GRADIENTS_PER_DRAW)
        if self._is_settled or not gradients:
            return
        seconds = (_time_gradient(target, position) for _ in range(_TIMINGS))
        if all(each * gradients > LONG_RUN_SECONDS for each in seconds):
            self._warn_if_compilable(target.density, position)

    def during_run(self, target: Target, position: Tensor) -> None:
        if not self._is_settled and time.monotonic() > self._started + LONG_RUN_SECONDS:
            self._warn_if_compilable(target.density, position)

    def _warn_if_compilable(self, density: Density, position: Tensor) -> None:
        self._is_settled = True
        if _would_compile(density, position[:1]):
            warn(
                "jit_compile=False makes this long run evaluate the Python model at every step. "
                "This model compiles, in about a second, and then samples many times faster: "
                "leave jit_compile out, or pass jit_compile=True. Unlike NUTS's tracer, the "
                "compiler never freezes a Python branch."
            )


def _time_gradient(target: Target, position: Tensor) -> float:
    start = time.perf_counter()
    target(position[:1])
    return time.perf_counter() - start


def _would_compile(density: Density, position: Tensor) -> bool:
    trial = ModelPotential(density, position[0])
    with use_seed(0):
        near = position + 0.01 * torch.randn_like(position.expand(2, -1))
        trial.try_tracing(near)
    return trial.traced is not None
