"""A mixture of three clusters, and the cluster that each point came from."""

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from command_line import options, save

from pyro_hams import HAMS, VectorizedMCMC, to_arviz


def model(points):
    shares = pyro.sample("shares", dist.Dirichlet(torch.full((3,), 5.0)))
    # Ordering the centres from left to right gives each cluster one label in every chain.
    in_order = dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,))
    across = pyro.sample("across", in_order)
    pyro.factor("across prior", dist.Normal(0.0, 3.0).log_prob(across).sum())
    with pyro.plate("clusters", 3):
        up = pyro.sample("up", dist.Normal(0.0, 3.0))
    centres, spread = torch.stack([across, up], -1), pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("rows", len(points)):
        cluster = pyro.sample("cluster", dist.Categorical(shares))
        pyro.sample("points", dist.Normal(centres[cluster], spread).to_event(1), obs=points)


args = options(__doc__)
torch.manual_seed(0)
truth = torch.randint(3, (120 if args.small else 400,))
true_centres = torch.tensor([[-2.5, 0.0], [0.0, 2.0], [2.0, -0.5]])
points = true_centres[truth] + 0.85 * torch.randn(len(truth), 2)

mcmc = VectorizedMCMC(HAMS(model), num_samples=200 if args.small else 1000, seed=0)
mcmc.run(points)
clusters = to_arviz(mcmc, discrete=True).posterior["cluster"].values  # (chain, draw, rows)
chances = np.stack([(clusters == k).mean((0, 1)) for k in range(3)], -1)
print(
    f"The likeliest cluster is the true one for {(chances.argmax(1) == truth.numpy()).mean():.0%}"
)
print(f"The posterior expects it to be for {chances.max(1).mean():.0%}")

colours = np.array([[0.0, 0.45, 0.7], [0.9, 0.62, 0.0], [0.0, 0.62, 0.45]])
is_unsure = chances.max(1) < 0.9
figure, axes = plt.subplots(figsize=(6, 4.5))
axes.scatter(*points.T, c=chances @ colours, s=22)
axes.scatter(*points[is_unsure].T, s=60, fc="none", ec="black", label="no cluster above 90%")
axes.set(title="Each point's cluster, blended by probability", aspect="equal")
axes.legend()
save(figure, args.output / "mixture.png")
