"""Warn when a long run spends most of its time in Python, and say why and what would cure it.

There are three causes. Scripts that were written for NUTS often pass ``jit_compile=False`` only
because it is NUTS's default. A model may be impossible to compile, as one is whose solver picks its
own steps. Or compiled code may keep returning to Python for one operation.
"""

import time
from collections import Counter

import torch
from torch import Tensor

from pyro_hams.compiler.context import ACTIVE
from pyro_hams.errors import warn
from pyro_hams.model.density import Density
from pyro_hams.seeding import use_seed
from pyro_hams.target.model_potential import ModelPotential, describe_branching
from pyro_hams.target.target import Target

# Compiling takes about a second, so it would save most of a wait of this length.
LONG_RUN_SECONDS = 10.0
# Compiled code is judged sooner, since its time in Python is measured and not predicted.
_CALLBACK_FRACTION = 0.2
_GRADIENTS_PER_DRAW = 5  # This is typical of an easy posterior, with warm-up included.
_TIMINGS = 3


class SlowPathNotice:
    """Issues the warning at most once.

    It does so as soon as the time of a gradient in Python predicts a long run, and otherwise once
    the run has proved long.
    """

    _may_compile = (
        False  # Earlier releases made a notice only for jit_compile=False, and pickled it.
    )

    def __init__(self, jit_compile: bool | None) -> None:
        self._may_compile = jit_compile is not False
        self._is_settled = self._is_timed = False
        self._started, self._gradients = time.monotonic(), 0
        self._earlier_seconds = Counter[str]()

    def before_run(self, target: Target, position: Tensor, draws: int, thin: int | str) -> None:
        """Warn if the run looks long. ``draws`` counts all that this process will wait for."""
        self._started, self._earlier_seconds = time.monotonic(), ACTIVE.callback_seconds.copy()
        self._gradients = draws * (thin if isinstance(thin, int) else _GRADIENTS_PER_DRAW)
        self._is_timed = False
        # A miss this early means that the starts alone take more branches than can be compiled.
        is_in_python = not target.traced or target.traced.misses > 0
        if is_in_python and not self._is_settled and self._looks_long(target, position):
            self._warn_about_python(target, position)

    def during_run(self, target: Target, position: Tensor) -> None:
        elapsed = time.monotonic() - self._started
        if self._is_settled:
            return
        if target.traced:
            self._warn_about_callbacks(elapsed)
        elif elapsed > LONG_RUN_SECONDS or self._looks_long(target, position):
            self._warn_about_python(target, position)

    def _warn_about_python(self, target: Target, position: Tensor) -> None:
        self._is_settled, traced = True, target.traced
        if self._may_compile:
            _warn_about_model(describe_branching(traced) if traced else target.backend.reason)
        elif _would_compile(target.density, position[:1]):
            warn(
                "jit_compile=False makes this long run evaluate the Python model at every step. "
                "This model compiles, in about a second, and then samples many times faster: "
                "leave jit_compile out, or pass jit_compile=True. Unlike NUTS's tracer, the "
                "compiler never freezes a Python branch."
            )

    def _looks_long(self, target: Target, position: Tensor) -> bool:
        """Predict the run's length from the time of a gradient in Python, but only once."""
        was_timed, self._is_timed = self._is_timed, True
        seconds = (_time_gradient(target, position) for _ in range(_TIMINGS))
        is_due = self._gradients > 0 and not was_timed
        return is_due and all(each * self._gradients > LONG_RUN_SECONDS for each in seconds)

    def _warn_about_callbacks(self, elapsed: float) -> None:
        seconds = ACTIVE.callback_seconds - self._earlier_seconds
        if seconds.total() > max(elapsed / 2, _CALLBACK_FRACTION * LONG_RUN_SECONDS):
            self._is_settled = True
            warn(
                f"This run is compiled, but spends {seconds.total() / elapsed:.0%} of its time "
                f"back in Python, most of it for {seconds.most_common(1)[0][0]}. An operation "
                "there has no compiled form, or a shape or a branch there changes with the "
                "latents. Use plain tensor operations of fixed shape, such as torch.where."
            )


def _warn_about_model(reason: str) -> None:
    warn(
        f"This run will be slow, since it evaluates the Python model at every step: {reason}. A "
        "model compiles only if its loops and shapes do not depend on the latents. For a solver "
        "that picks its own steps, choose one with a fixed step, such as torchdiffeq's "
        'method="rk4". For a branch, use torch.where.'
    )


def _time_gradient(target: Target, position: Tensor) -> float:
    start = time.perf_counter()
    target.model.python(position[:1])
    return time.perf_counter() - start


def _would_compile(density: Density, position: Tensor) -> bool:
    trial = ModelPotential(density, position[0])
    with use_seed(0):
        near = position + 0.01 * torch.randn_like(position.expand(2, -1))
        trial.try_tracing(near)
    return trial.traced is not None
