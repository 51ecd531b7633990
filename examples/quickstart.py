"""Eight schools (Rubin, 1981): does coaching raise test scores? Prints a summary, saves a plot."""

import warnings

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from pyro_hams import HAMS, to_arviz

warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")  # A daily notice from ArviZ 0.23
warnings.filterwarnings("ignore", "Dataset.to_array is deprecated")  # In ArviZ's own plots
import arviz as az  # noqa: E402

effects = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def model(effects, errors):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.HalfCauchy(5.0))
    with pyro.plate("school", len(effects)):
        effect = pyro.sample("effect", dist.Normal(mean, spread))
        pyro.sample("measured", dist.Normal(effect, errors), obs=effects)


pyro.set_rng_seed(0)
mcmc = MCMC(HAMS(model), num_samples=1000)  # In place of NUTS(model)
mcmc.run(effects, errors)

result = to_arviz(mcmc, coords={"school": list("ABCDEFGH")})
print(az.summary(result, var_names=["mean", "spread", "effect"], kind="stats"))
az.plot_forest(result, var_names=["effect"])
plt.savefig("quickstart.png", bbox_inches="tight")
print("Saved quickstart.png")
