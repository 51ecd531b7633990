"""Capture a few compiled steps as a CUDA graph, so that one call from Python replays them all.

A graph reads and writes fixed addresses. So its inputs are copied into static buffers before each
replay, and its results are copied out afterwards, since the next replay overwrites them. A capture
is trusted only once it has matched uncaptured steps, at other inputs than it was captured with.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.compiler import summarize_error
from pyro_hams.errors import raise_if_interruption

Steps = Callable[[Sequence[Tensor]], list[list[Tensor]]]
"""This maps the inputs of a first step to the results of each of a fixed number of steps."""
Replay = Callable[[], list[Tensor]]

# A GPU adds scattered terms in any order, and now and then that rounding reverses a decision.
_CHANCES = 3


class CapturedSteps:
    """Takes the same ``steps``, by a CUDA graph once one is captured and checked.

    If that fails, the steps run uncaptured, and ``report`` is given the reason.
    """

    def __init__(self, steps: Steps, chains: int, report: Callable[[str], None]) -> None:
        self._steps, self._chains, self._report = steps, chains, report
        self._buffers: list[Tensor] = []
        self._replay: Replay | None = None
        self._chances = _CHANCES
        self.is_trusted = False

    def __call__(self, inputs: Sequence[Tensor]) -> list[list[Tensor]]:
        if self.is_trusted:
            return self._run_captured(inputs)
        expected = self._steps(inputs)  # This also builds and tunes the kernels, before a capture.
        try:
            if self._replay:
                self._check(self._run_captured(inputs), expected)
            elif self._chances:
                self._buffers = [each.clone() for each in inputs]
                self._replay = capture(self._stack_results, inputs[0].device)
        except Exception as error:
            raise_if_interruption(error)
            self._give_up(f"capturing them raised {summarize_error(error)}")
        return expected

    def _stack_results(self) -> list[Tensor]:
        """Stack the steps' results, so that the copies out of the graph are few."""
        return [torch.stack(each) for each in zip(*self._steps(self._buffers), strict=True)]

    def _run_captured(self, inputs: Sequence[Tensor]) -> list[list[Tensor]]:
        assert self._replay is not None
        for buffer, given in zip(self._buffers, inputs, strict=True):
            buffer.copy_(given)
        return [[*step] for step in zip(*(each.clone() for each in self._replay()), strict=True)]

    def _check(self, found: list[list[Tensor]], expected: list[list[Tensor]]) -> None:
        """Trust the capture if, for most chains, every result of every step agrees."""
        agrees = torch.ones(self._chains, dtype=torch.bool, device=found[0][0].device)
        for steps in zip(found, expected, strict=True):
            for a, b in zip(*steps, strict=True):
                slack = tolerances.STEP.select(a.dtype == torch.float64)
                is_close = a.isclose(b, slack, slack, True) if a.is_floating_point() else a == b
                agrees &= is_close.reshape(len(a) if len(a) == self._chains else 1, -1).all(1)
        self.is_trusted = bool(2 * agrees.sum() > self._chains)
        self._chances -= 1
        if not (self.is_trusted or self._chances):
            self._give_up("the replay disagrees with the steps themselves")

    def _give_up(self, why: str) -> None:
        self._chances, self._replay, self._buffers = 0, None, []
        self._report(f"the steps are launched one by one, with no CUDA graph, since {why}")


def capture(function: Replay, device: torch.device) -> Replay:
    """Return a replay of the function's kernels, which returns the same tensors every time."""
    graph = torch.cuda.CUDAGraph()
    # Other threads may go on using the device while this one captures.
    with (
        torch.cuda.device(device),
        torch.cuda.graph(graph, stream=torch.cuda.Stream(), capture_error_mode="thread_local"),
    ):
        results = function()

    def replay() -> list[Tensor]:
        graph.replay()
        return results

    return replay
