"""Where a group of chains has got to: all that its later draws depend on, besides its job."""

from typing import NamedTuple

from torch import Tensor

from pyro_hams.conditional.maps import Whitening
from pyro_hams.engine.stepper import Walk
from pyro_hams.engine.target import Path
from pyro_hams.engine.tuning import Tuning
from pyro_hams.warmup.schedule import Warmup


class State(NamedTuple):
    """``draws`` counts warm-up draws too. With a ``whitening``, positions are whitened ones."""

    walk: Walk
    tuning: Tuning
    warmup: Warmup | None
    steps_per_draw: int
    draws: int
    modes: Tensor  # Separate modes that the start found, one a row
    watched: Tensor  # The coordinates whose positions and gradients the checks follow
    scale: Tensor | None
    whitening: Whitening | None = None
    cut_short: bool = False  # Warm-up, or a draw, needed more work than the user allowed.
    path: Path = Path("compiled")  # The fastest that has not failed, in whichever process
