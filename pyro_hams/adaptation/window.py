"""Run one window of warm-up, round by round, and store its draws within a bound on memory.

A *row* is one stored state of all chains. Tensors of rows have the shape ``(rows, chains, dim)``.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.curvature import count_boundary_hits
from pyro_hams.adaptation.settings import Settings
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.mcmc.stepper import ChainState, Stepper
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.thresholds import EXAMINED_COORDINATES, FEWEST_ROWS, FITTING_WINDOW, LAST_WINDOW


class Window(NamedTuple):
    """A window in progress. It stores a row after every ``thin`` steps.

    A large model leaves room for few rows, too far apart to show how fast it mixes. The ``tracked``
    coordinates are then stored ``oversampling`` times as often, in ``series``. ``series`` and the
    other tuples of tensors gain one entry in each round.
    """

    rounds: int
    rows_per_round: int
    thin: int
    # The window began in this state, from which a resumed run repeats it.
    opening: tuple[ChainState, Tuning]
    target_accept_prob: float
    tuner_memory: tuple[float, ...] = ()
    positions: tuple[Tensor, ...] = ()
    gradients: tuple[Tensor, ...] = ()
    # These are the mean acceptance probabilities of the steps that led to each row.
    acceptances: tuple[Tensor, ...] = ()
    # This counts the proposals that hit a boundary of the support or a discontinuity in the
    # density.
    boundary_hits: int = 0
    oversampling: int = 1
    tracked: Tensor | None = None
    series: tuple[Tensor, ...] = ()
    # Under sweeps the fields above are for the steps on the field, and these for the other block.
    hyperparameter_acceptances: tuple[Tensor, ...] = ()
    hyperparameter_memory: tuple[float, ...] = ()

    @property
    def steps(self) -> int:
        return self.rounds * self.rows_per_round * self.thin

    @property
    def fraction_done(self) -> float:
        return len(self.acceptances) / self.rounds

    @property
    def acceptance(self) -> float:
        """The mean acceptance probability in the second half, when the step size had been tuned."""
        return float(torch.cat(self.acceptances[self.rounds // 2 :]).mean())


def open_window(
    steps: int,
    rounds: int,
    opening: tuple[ChainState, Tuning],
    target_accept_prob: float,
    previous_slowest: Tensor | None,
) -> Window:
    """Return an empty window of about ``steps`` steps, thinned so that its memory is bounded.

    If only some coordinates can be tracked closely, they are the previous window's slowest,
    followed by an evenly spaced sample of all.
    """
    position = opening[0].chains.position
    # However large the model, there is a row for each independent draw that a chain must make.
    room = max(thresholds.BATCH_ELEMENTS // position.numel(), LAST_WINDOW.draws_per_chain)
    most_rows, dim = min(room, FEWEST_ROWS * LAST_WINDOW.draws_in_all), position.shape[1]
    thin, oversampling = ceil(steps / most_rows), 1
    if dim > EXAMINED_COORDINATES:
        oversampling = min(thin, ceil(LAST_WINDOW.draws_in_all / most_rows))
    thin = oversampling * ceil(thin / oversampling)
    rows = max(FEWEST_ROWS, round(steps / thin))
    # A round is no shorter than in the first window, and no longer than the longest kept draw, so
    # that the progress bar moves.
    shortest_round = FITTING_WINDOW.fewest_steps // FITTING_WINDOW.rounds
    rounds = max(min(rounds, steps // shortest_round), steps // thresholds.MOST_STEPS_PER_DRAW, 1)
    rounds = min(rounds, rows)
    window = Window(rounds, max(1, round(rows / rounds)), thin, opening, target_accept_prob)
    if oversampling == 1:
        return window
    slowest = [] if previous_slowest is None else previous_slowest.tolist()
    spaced = np.linspace(0, dim - 1, EXAMINED_COORDINATES).astype(int).tolist()
    tracked = torch.tensor([*dict.fromkeys(slowest + spaced)], device=position.device)
    return window._replace(oversampling=oversampling, tracked=tracked)


def run_round(
    stepper: Stepper, settings: Settings, window: Window, tuning: Tuning, chain_state: ChainState
) -> tuple[Window, ChainState, StepRecord]:
    """Take one round of steps, and store its rows in the window."""
    chain_state, record = stepper.run(
        settings.scheme,
        tuning,
        chain_state,
        window.rows_per_round * window.oversampling,
        window.thin // window.oversampling,
        metropolis=settings.metropolis,
        jump_tuning_rate=thresholds.PROPOSAL_ADAPTATION_RATE,
    )
    if window.tracked is not None:
        # With very many chains, only as many are tracked as the bound on memory allows.
        size = window.rounds * len(record.position) * len(window.tracked)
        series = record.position[:, : ceil(thresholds.BATCH_ELEMENTS / size), window.tracked]
        window = window._replace(series=(*window.series, series))
        kept = [
            states[window.oversampling - 1 :: window.oversampling].clone() for states in record[:4]
        ]
        record = StepRecord._make([*kept, record.energy_error, record.accepted, ()])
    energy_error, rows = record.energy_error, len(record.position)
    if tuning.sweep:
        by_sweep = energy_error.unflatten(0, (-1, tuning.proposals_per_step))
        own, energy_error = _average_by_row(by_sweep[:, 0], rows), by_sweep[:, 1:].flatten(0, 1)
        window = window._replace(
            hyperparameter_acceptances=(*window.hyperparameter_acceptances, own)
        )
    window = window._replace(
        positions=(*window.positions, record.position),
        gradients=(*window.gradients, record.gradient),
        acceptances=(*window.acceptances, _average_by_row(energy_error, rows)),
        boundary_hits=window.boundary_hits + count_boundary_hits(energy_error),
    )
    return window, chain_state, record


def _average_by_row(energy_error: Tensor, rows: int) -> Tensor:
    """Return the mean acceptance probability of the steps that led to each row."""
    return acceptance_probability(energy_error).unflatten(0, (rows, -1)).mean(1)


def acceptance_probability(energy_error: Tensor) -> Tensor:
    """Return the Metropolis acceptance probability, which is zero if the error is not finite."""
    return torch.where(energy_error.isfinite(), (-energy_error).exp().clamp(max=1), 0)
