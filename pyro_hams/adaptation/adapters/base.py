"""The interface between warm-up's schedule and the parts of the sampler that it tunes."""

import numpy as np

from pyro_hams.adaptation.modes import Optimum
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window import Window
from pyro_hams.adaptation.window_stats import WindowSummary


class Adapter:
    """Tunes one part of the sampler. A subclass overrides the methods that it needs.

    An adapter holds no state of its own. What it tunes is in the ``AdaptationState``, which a
    checkpoint stores, and what it remembers between rounds is in the ``Window``. It leaves alone
    whatever the user fixed in ``context.settings``.
    """

    def init(self, context: Context, state: AdaptationState, optimum: Optimum) -> AdaptationState:
        """Set a first value before there are any draws, given the best mode's ``optimum``."""
        return state

    def update(
        self, context: Context, state: AdaptationState, window: Window
    ) -> tuple[AdaptationState, Window]:
        """React to the round that ``window`` has just stored."""
        return state, window

    def finalize(
        self,
        context: Context,
        state: AdaptationState,
        summary: WindowSummary,
        generator: np.random.Generator,
    ) -> tuple[AdaptationState, WindowSummary]:
        """Refit to a window that has ended, other than the last.

        The summary is handed on to the later adapters, so one that changes the coordinates must
        convert it.
        """
        return state, summary
