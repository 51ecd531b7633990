"""Draw the two pictures that explain warm-up in the manual, from real runs."""

from itertools import accumulate
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

from pyro_hams import HAMS, VectorizedMCMC
from pyro_hams.adaptation.step_size import robbins_monro


def hierarchy(y):
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("group", len(y)):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=y)


def regression(x, y):
    slope = pyro.sample("slope", dist.StudentT(3.0, 0.0, 1.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("row", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ slope), obs=y)


def plot_reparameterization():
    y = torch.linspace(-2, 2, 10)
    mcmc = VectorizedMCMC(HAMS(hierarchy), 1000, seed=0)
    mcmc.run(y)
    spread, effect = mcmc.get_samples()["spread"], mcmc.get_samples()["effect"][:, -1]
    # In this model an effect is exactly Gaussian given the spread, so the map has a closed form.
    variance = 1 / (1 + spread**-2)
    standardized = (effect - variance * y[-1]) / variance.sqrt()
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    views = [
        ("As the model is written", "effect", effect),
        ("As the sampler sees it", "effect, standardized given the spread", standardized),
    ]
    for axes, (title, label, values) in zip(panels, views, strict=True):
        axes.scatter(values, spread, s=4, alpha=0.4, linewidths=0)
        axes.set(title=title, xlabel=label, yscale="log", ylim=(0.005, 4))
    panels[0].set_ylabel("spread")
    return figure


def plot_windows():
    pyro.set_rng_seed(0)
    x = torch.randn(60, 1) + 0.3 * torch.randn(60, 12)
    y = dist.Bernoulli(logits=x[:, :3].sum(1)).sample()
    rounds = []

    def tune_and_record(state, feedback):
        rounds.append((feedback.steps, state.step_size, feedback.acceptance))
        return robbins_monro(state, feedback)

    mcmc = VectorizedMCMC(HAMS(regression, tuner=tune_and_record), 1000, seed=0)
    mcmc.run(x, y)
    decisions = mcmc.diagnostics()["warm-up decisions"]["chain 0"]
    ends = [each["step"] for each in decisions if each["subject"].endswith("window")]
    steps, sizes, acceptances = zip(*rounds, strict=True)
    edges = [0, *accumulate(steps)]
    figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
    axes.stairs(sizes, edges, baseline=None, linewidth=2, label="Step size")
    axes.stairs(acceptances, edges, baseline=None, label="Acceptance rate")
    axes.vlines(ends[:-1], 0, 1, "grey", "dotted", label="Refit")
    axes.axvspan(ends[-2], ends[-1], color="grey", alpha=0.15, label="The last window")
    axes.legend(ncols=4, loc="lower right")
    axes.set(xlabel="steps of each chain", xlim=(0, ends[-1]), ylim=(0, 1))
    return figure


if __name__ == "__main__":
    images = Path(__file__).parents[1] / "docs" / "images"
    plot_reparameterization().savefig(images / "warmup-reparameterization.png", dpi=100)
    plot_windows().savefig(images / "warmup-windows.png", dpi=100)
