"""Do slopes differ between groups? Compare two models of simulated data, then check the better."""

import warnings

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from command_line import options, save

from pyro_hams import HAMS, VectorizedMCMC, to_arviz

warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")  # A daily notice from ArviZ 0.23
import arviz as az  # noqa: E402


def model(x, group, y, varying_slopes):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    if varying_slopes:
        # Centred, as one would write it on paper. Warm-up finds the form that samples best.
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("group", int(group.max()) + 1):
            slope = pyro.sample("group_slope", dist.Normal(slope, spread))[group]
    with pyro.plate("row", len(y)):
        pyro.sample("y", dist.Normal(intercept + slope * x, noise), obs=y)


args = options(__doc__)
torch.manual_seed(0)
group = torch.arange(12 if args.small else 30).repeat_interleave(16)
x = torch.randn(len(group))
y = 1 + (2 + 0.25 * torch.randn(30))[group] * x + 0.7 * torch.randn(len(group))

fits = {}
for name, varying_slopes in [("one slope", False), ("varying slopes", True)]:
    mcmc = VectorizedMCMC(HAMS(model), num_samples=300 if args.small else 1000, seed=0)
    mcmc.run(x, group, y, varying_slopes)
    fits[name] = to_arviz(mcmc, posterior_predictive=varying_slopes)

print(mcmc.diagnostics()["tuned settings"]["chain 0"])
best = fits["varying slopes"]
print(az.summary(best, var_names=["intercept", "slope", "spread", "noise"]))
print(az.loo(best))
print(az.compare(fits))
plot_predictive = az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc  # 1.x or 0.x
plot_predictive(best.isel(draw=slice(25)) if az.__version__ < "1" else best)
save(plt.gcf(), args.output / "hierarchical_regression.png")
