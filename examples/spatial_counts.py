"""A smooth map of rates from simulated counts on a grid, on a GPU if there is one."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from command_line import options, save

from pyro_hams import HAMS, VectorizedMCMC


def model(counts):
    # Constants made from the data share its device and dtype.
    flat = dist.Normal(torch.zeros_like(counts), 1.0).to_event(2).mask(False)
    log_rate = pyro.sample("log_rate", flat)
    roughness = log_rate.diff(dim=0).square().sum() + log_rate.diff(dim=1).square().sum()
    pyro.factor("neighbours", -roughness / (2 * 0.25**2))
    pyro.sample("counts", dist.Poisson(log_rate.exp()).to_event(2), obs=counts)


args = options(__doc__)
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
side = torch.linspace(0, 1, 10 if args.small else 40, device=device)
truth = (0.7 + 1.2 * (7 * side[:, None]).sin() * (5 * side).cos()).exp()
counts = torch.poisson(truth)

mcmc = VectorizedMCMC(HAMS(model), num_samples=100 if args.small else 1000, seed=0)
mcmc.run(counts)
rates = mcmc.get_samples()["log_rate"].exp()
print(f"Sampled {counts.numel()} rates on {rates.device}")
for name, estimate in [("counts", counts), ("posterior mean", rates.mean(0))]:
    print(f"Mean error of the {name}: {(estimate - truth).abs().mean():.2f}")

figure, panels = plt.subplots(1, 3, figsize=(9, 3))
maps = {"true rate": truth, "counts": counts, "posterior mean": rates.mean(0)}
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    image = axes.imshow(values.cpu(), vmin=0, vmax=8)
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=panels, shrink=0.8)
save(figure, args.output / "spatial_counts.png")
