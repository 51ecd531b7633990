"""This module shows one progress bar for all chains, but only in a terminal or a notebook."""

import sys
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import cycle
from typing import Any

from pyro_hams.diagnostics.tally import DivergenceCounter
from pyro_hams.run.draws import Draws
from pyro_hams.run.state import State

_SECONDS_PER_FRAME = 0.25


@contextmanager
def keep_moving(bar: Any, phase: str) -> Iterator[None]:
    """Show ``phase`` on a tqdm bar, if there is one, and animate it until the block ends."""
    if bar is None or bar.disable:
        yield
        return
    is_over, frames = threading.Event(), cycle("|/-\\")

    def animate() -> None:
        while not is_over.wait(_SECONDS_PER_FRAME):
            bar.set_description_str(f"{phase} {next(frames)}")

    bar.set_description_str(f"{phase} {next(frames)}")
    (thread := threading.Thread(target=animate, daemon=True)).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


class ProgressBar:
    """The bar counts the draws of warm-up and of sampling, averaged over the groups.

    Before there are any, it names the phase: the set-up, and then the start.
    """

    def __init__(self, disable: bool) -> None:
        self._warmup_steps, self._total, self._animation = 0, 1, ExitStack()
        self._divergences: dict[int, DivergenceCounter] = defaultdict(DivergenceCounter)
        is_visible = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without widgets a notebook gets the text bar.
            from tqdm.auto import tqdm
        self._bar = tqdm(
            desc="Set-up",
            total=self._total,
            disable=disable or not is_visible,
            dynamic_ncols=True,
            miniters=0,
            bar_format="{desc:<9} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}",
        )

        self._animation.enter_context(keep_moving(self._bar, "Set-up"))

    def end_set_up(self, warmup_steps: int, num_samples: int, done: int) -> None:
        """Begin to count, from ``done`` draws."""
        self._warmup_steps, self._total = warmup_steps, warmup_steps + num_samples
        self._animation.close()
        self._bar.total = self._total
        self._bar.n = self._bar.initial = self._bar.last_print_n = min(done, self._total)
        phase = "Start" if warmup_steps and not done else self._get_phase(done)
        self._animation.enter_context(keep_moving(self._bar, phase))

    def update(self, states: Sequence[State], group: int, batches: Sequence[Draws]) -> None:
        """Redraw the bar after ``group`` has made the draws in ``batches``."""
        if self._bar.disable:
            return
        self._animation.close()
        if batches:
            self._bar.set_postfix_str(
                self._update_status(group, states[group], batches), refresh=False
            )
        counts = [min(state.draws, self._total) for state in states]
        phase = self._get_phase(min(counts))
        self._bar.set_description_str(phase, refresh=phase != self._bar.desc)
        self._bar.update(sum(counts) // len(counts) - self._bar.n)

    def close(self) -> None:
        self._animation.close()
        self._bar.close()

    def _get_phase(self, done: int) -> str:
        return "Warm-up" if done < self._warmup_steps else "Sampling"

    def _update_status(self, group: int, state: State, batches: Sequence[Draws]) -> str:
        """Add the new draws to the count of divergences, and return the text beside the bar."""
        acceptance = float(batches[-1].stats["acceptance_rate"].mean())
        status = f"step size={state.tuning.step_size:.2g}, acceptance={acceptance:.2f}"
        first, steps = (
            state.draws - sum(draws.length for draws in batches),
            state.proposals_per_draw,
        )
        for draws in batches:
            if first >= self._warmup_steps:
                counts = draws.stats["n_divergent"]
                self._divergences[group] = self._divergences[group].add_batch(counts, steps)
            first += draws.length
        if state.draws <= self._warmup_steps:
            return status
        # A narrow terminal cuts the end off, so what matters most comes first.
        total = sum(tally.total for tally in self._divergences.values())
        return f"divergences={total}, steps/draw={steps}, {status}"
