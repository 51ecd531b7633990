"""One progress bar for all chains, shown only where a person can see it."""

import sys
import warnings
from collections.abc import Sequence

from pyro_hams.sampler import Draws, State


class Progress:
    def __init__(self, warmup_steps: int, num_samples: int, done: int, disable: bool) -> None:
        self._warmup_steps, self._total = warmup_steps, warmup_steps + num_samples
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without widgets a notebook gets the text bar.
            from tqdm.auto import tqdm
        self._bar = tqdm(
            desc=self._phase(done),
            total=self._total,
            initial=min(done, self._total),
            disable=disable or not watched,
            dynamic_ncols=True,
            miniters=0,
            bar_format="{desc:<9} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}",
        )

    def update(self, states: Sequence[State], latest: State, draws: Draws | None) -> None:
        if self._bar.disable:
            return
        if draws is not None:
            acceptance = float(draws.stats["acceptance_rate"].mean())
            status = f"step size={latest.tuning.step_size:.3g}, acceptance={acceptance:.2f}"
            self._bar.set_postfix_str(status, refresh=False)
        counts = [min(state.draws, self._total) for state in states]
        phase = self._phase(min(counts))
        self._bar.set_description_str(phase, refresh=phase != self._bar.desc)
        self._bar.update(sum(counts) // len(counts) - self._bar.n)

    def close(self) -> None:
        self._bar.close()

    def _phase(self, done: int) -> str:
        return "Warm-up" if done < self._warmup_steps else "Sampling"
