"""Stochastic volatility of Google's shares, 2004 to 2008, from Matplotlib's sample data."""

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from command_line import options, save
from matplotlib.cbook import get_sample_data

from pyro_hams import HAMS, VectorizedMCMC, to_arviz


def model(returns):
    zero = returns.new_zeros(())
    step = pyro.sample("step", dist.Exponential(zero + 10.0))
    tails = pyro.sample("tails", dist.Gamma(zero + 2.0, 0.1))
    with pyro.plate("day", len(returns)):
        # A flat site, whose random-walk prior follows as factors, in the centred form
        level = pyro.sample("log_volatility", dist.Normal(zero, 1.0).mask(False))
        pyro.sample("returns", dist.StudentT(tails, 0.0, level.exp()), obs=returns)
    pyro.factor("first", dist.Normal(zero, 2.0).log_prob(level[0]))
    pyro.factor("walk", dist.Normal(level[:-1], step).log_prob(level[1:]).sum())


args = options(__doc__)
prices = get_sample_data("goog.npz")["price_data"][: 80 if args.small else None]
days, returns = prices["date"][1:], 100 * np.diff(np.log(prices["adj_close"]))

mcmc = VectorizedMCMC(HAMS(model), num_samples=200 if args.small else 1000, seed=0)
mcmc.run(torch.from_numpy(returns))
print(mcmc.diagnostics()["tuned settings"]["chain 0"])  # The walk is reparameterized.

posterior = to_arviz(mcmc, log_likelihood=False).posterior
for name in ("step", "tails"):
    print(f"{name}: {float(posterior[name].mean()):.3f} ± {float(posterior[name].std()):.3f}")
volatility = np.exp(posterior["log_volatility"].values)
low, median, high = np.quantile(volatility, [0.05, 0.5, 0.95], axis=(0, 1))

figure, axes = plt.subplots(figsize=(9, 3.2))
axes.plot(days, abs(returns), ".", color="0.6", markersize=3, label="size of the day's return")
axes.fill_between(days, low, high, alpha=0.3, label="90% interval")
axes.plot(days, median, label="volatility")
axes.set(ylabel="percent", ylim=(0, 10))
axes.legend(ncols=3)
save(figure, args.output / "share_prices.png")
