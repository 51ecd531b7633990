"""A whole analysis of daily bicycle hires: fit, check, compare two models, and predict."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from command_line import options, save

from pyro_hams import HAMS, Predictive, VectorizedMCMC, log_marginal_likelihood, predict, to_arviz

warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")  # A daily notice from ArviZ 0.23
import arviz as az  # noqa: E402

STATIONS = ["Harbour", "Market", "Park", "Campus", "Museum", "Depot"]


def model(station, warmth, hires=None, overdispersed=False, stations=6):
    base = pyro.sample("base", dist.Normal(3.0, 1.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    shape = pyro.sample("shape", dist.LogNormal(2.0, 1.0)) if overdispersed else None
    with pyro.plate("station", stations):
        level = pyro.sample("level", dist.Normal(base, spread))
    with pyro.plate("day", len(station)):
        mean = pyro.deterministic("mean", (level[station] + slope * warmth).exp(), event_dim=0)
        counts = dist.GammaPoisson(shape, shape / mean) if overdispersed else dist.Poisson(mean)
        pyro.sample("hires", counts, obs=hires)


args = options(__doc__)
pyro.set_rng_seed(0)
station, warmth = torch.arange(240) % 6, torch.randn(240)
true_mean = (torch.tensor([3.4, 3.0, 2.6, 3.2, 2.2, 2.8])[station] + 0.4 * warmth).exp()
hires = dist.GammaPoisson(6.0, 6.0 / true_mean).sample()

# Fit
runs, results = {}, {}
for name, overdispersed in {"Poisson": False, "negative binomial": True}.items():
    runs[name] = VectorizedMCMC(HAMS(model), num_samples=300 if args.small else 1000, seed=0)
    runs[name].run(station, warmth, hires, overdispersed)
    results[name] = to_arviz(runs[name], posterior_predictive=True, coords={"station": STATIONS})

# Check the chains, and then whether each model could have made data as scattered as these.
best = results["negative binomial"]
print(az.summary(best, var_names=["slope", "shape", "spread"]))
figure, (traces, *checks) = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
traces.plot(best.posterior["slope"].values.T, lw=0.3)
traces.set(title="The four chains of the slope", xlabel="draw")
for axes, (name, result) in zip(checks, results.items(), strict=True):
    mean = result.posterior["mean"].mean(["chain", "draw"]).values
    new = result.posterior_predictive["hires"].values[0, :50]
    bins = np.linspace(0, 2.6, 27)
    for counts in new:
        axes.hist(counts / mean, bins, histtype="step", color="C0", alpha=0.2)
    axes.hist(hires.numpy() / mean, bins, histtype="step", color="black", lw=2, label="data")
    axes.plot([], color="C0", label="50 simulations")
    axes.set(title=name, xlabel="hires over their fitted mean", ylabel="days")
    axes.legend()
save(figure, args.output / "analysis-checks.png")

# Compare them by their predictions, and then by the support that the data give them.
print(az.compare(results))
poisson, other = (log_marginal_likelihood(run) for run in runs.values())
error = np.hypot(poisson.standard_error, other.standard_error)
print(
    f"Log Bayes factor against the Poisson: {other.estimate - poisson.estimate:.2f} ± {error:.3f}"
)

# Predict
grid = torch.linspace(-2.5, 2.5, 30)
new = predict(runs["negative binomial"], torch.zeros(30, dtype=int), grid, overdispersed=True)
figure, axes = plt.subplots(figsize=(6, 3.6))
for site, alpha, label in (("hires", 0.2, "90% of new days"), ("mean", 0.6, "90% for the mean")):
    low, high = np.quantile(new[site], [0.05, 0.95], axis=(0, 1))
    axes.fill_between(grid, low, high, color="C0", alpha=alpha, lw=0, label=label)
axes.plot(warmth[station == 0], hires[station == 0], "k.", label="data")
axes.set(title=f"Hires at {STATIONS[0]}", xlabel="warmth, standardised", ylabel="hires a day")
axes.legend(loc="upper left")
save(figure, args.output / "analysis-predictions.png")

# Predict for a seventh station, beside the first. The model and a saved export are enough for that.
best.to_netcdf(saved := str(args.output / "hires.nc"))
planned = Predictive(model, az.from_netcdf(saved), new_levels=["station"])
both = planned(torch.tensor([0, 6]), torch.zeros(2), overdispersed=True, stations=7)["mean"]
print("90% intervals for their means:", np.quantile(both, [0.05, 0.95], axis=(0, 1)).T.round(1))
