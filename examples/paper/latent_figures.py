"""Figures of a comparison on latent variables."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from paper_samplers import Sampler
from pyro.ops.stats import autocorrelation
from torch import Tensor

SHOWN_DRAWS = 500
SHOWN_LAGS = 60


class Outcome(NamedTuple):
    """One sampler's results. ``trace`` follows one coordinate of the first repetition."""

    sampler: Sampler
    step_size: float
    acceptance: float
    ess1: Tensor
    ess2: Tensor
    trace: Tensor


def plot_efficiency(outcomes: Sequence[Outcome]) -> Figure:
    """Each sampler's least, median and greatest effective sample size over the coordinates."""
    figure = Figure(figsize=(8, 3.4), dpi=90, layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for row, outcome in enumerate(outcomes):
        colour, style = outcome.sampler.colour, "--" if outcome.sampler.matched else "-"
        for axes, sizes in zip(panels, (outcome.ess1, outcome.ess2), strict=True):
            axes.plot([sizes.min(), sizes.max()], [row, row], style, color=colour)
            axes.plot(sizes.median(), row, "o", color=colour)
    for axes, name in zip(panels, ("ESS1", "ESS2"), strict=True):
        axes.set(xlabel=f"{name}: min, median, max", xlim=(0, None))
        axes.grid(axis="x", alpha=0.3)
    panels[0].set_yticks(range(len(outcomes)), [outcome.sampler.name for outcome in outcomes])
    panels[0].invert_yaxis()
    return figure


def plot_traces(outcomes: Sequence[Outcome]) -> Figure:
    """The first draws and the autocorrelation of one coordinate, a row for each sampler."""
    figure = Figure(figsize=(8, 0.75 * len(outcomes)), dpi=90, layout="constrained")
    rows = figure.subplots(len(outcomes), 2, sharex="col", sharey="col", width_ratios=(3, 1))
    for (left, right), outcome in zip(rows, outcomes, strict=True):
        left.plot(outcome.trace[:SHOWN_DRAWS], color=outcome.sampler.colour, linewidth=0.7)
        left.set_ylabel(outcome.sampler.name, rotation=0, ha="right", va="center")
        right.axhline(0, color="grey", linewidth=0.5)
        right.plot(autocorrelation(outcome.trace)[:SHOWN_LAGS], color=outcome.sampler.colour)
    rows[0, 0].set_title("One latent variable")
    rows[0, 1].set_title("Its autocorrelation")
    rows[-1, 0].set_xlabel("Draw")
    rows[-1, 1].set_xlabel("Lag")
    return figure
