"""Simulation-based calibration: the rank of a true value among its posterior draws is uniform.

Each repetition draws a truth and data from the prior, and warms up and samples afresh.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from command_line import options, save
from scipy import stats
from tqdm import trange

from pyro_hams import HAMS, SamplingWarning, VectorizedMCMC

RANKS, THINNING, BINS = 99, 5, 10


def hierarchy(y=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("group", 8):
        effect = pyro.sample("effect", dist.Normal(mean, spread))
        with pyro.plate("repeat", 4):
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)


def series(y=None):
    level = pyro.sample("level", dist.Normal(2.0, 0.3))
    step = pyro.sample("step", dist.LogNormal(-1.5, 0.3))
    lags = torch.arange(70.0)
    factor = (0.8 ** (lags[:, None] - lags)).tril()  # An autoregression with coefficient 0.8
    state = pyro.sample(
        "state", dist.MultivariateNormal(level.expand(70), scale_tril=step * factor)
    )
    pyro.sample("y", dist.Poisson(state.exp()).to_event(1), obs=y)


def walk(y=None):
    step = pyro.sample("step", dist.HalfNormal(0.3))
    noise = pyro.sample("noise", dist.LogNormal(-0.5, 0.5))
    moves = dist.Normal(0.0, step).expand([50]).to_event(1)
    if y is None:
        level = pyro.deterministic("level", moves.sample().cumsum(0))
    else:  # The same prior, as a factor on a flat site
        level = pyro.sample("level", dist.Normal(torch.zeros(50), 1.0).mask(False).to_event(1))
        pyro.factor("moves", moves.log_prob(level.diff(prepend=torch.zeros(1))))
    pyro.sample("y", dist.Normal(level, noise).to_event(1), obs=y)


def ranks_of(model, repetitions):
    """The rank of each site's last entry in every repetition, and the number that warned."""
    ranks, warned = {}, 0
    for seed in trange(repetitions, desc=model.__name__, disable=None):
        pyro.set_rng_seed(seed)
        truth = pyro.poutine.trace(model).get_trace().nodes
        mcmc = VectorizedMCMC(
            HAMS(model), RANKS * THINNING, 200, num_chains=1, disable_progbar=True
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SamplingWarning)
            mcmc.run(truth["y"]["value"])
        warned += any(warning.category is SamplingWarning for warning in caught)
        for name, draws in mcmc.get_samples().items():
            below = draws[::THINNING] < truth[name]["value"]
            ranks.setdefault(name, []).append(int(below.sum(0).flatten()[-1]))
    return ranks, warned


args = options(__doc__)
torch.set_default_dtype(torch.float64)
repetitions = 1 if args.small else 200
figure, rows = plt.subplots(3, 3, figsize=(9, 6.5), sharey=True, layout="constrained")
for model, row in zip((hierarchy, series, walk), rows, strict=True):
    ranks, warned = ranks_of(model, repetitions)
    print(f"{model.__name__}: {warned} of {repetitions} runs warned")
    for axes, (name, values) in zip(row, ranks.items(), strict=True):
        counts, _, _ = axes.hist(values, np.linspace(0, RANKS + 1, BINS + 1), rwidth=0.9)
        axes.axhspan(*stats.binom.interval(0.99, repetitions, 1 / BINS), color="0.85", zorder=0)
        axes.set_title(
            title := f"{model.__name__}, {name}: p = {stats.chisquare(counts).pvalue:.2f}"
        )
        print(title)
save(figure, args.output / "calibration.png")
