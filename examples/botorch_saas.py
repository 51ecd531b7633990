"""BoTorch's sparse Gaussian process (SAAS) finds the 2 inputs of 20 that matter, from 40 points.

Needs the `botorch` extra. The fit is that of `fit_fully_bayesian_model_nuts`, with another kernel.
"""

import torch
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from gp_runs import options, run_and_report
from pyro.infer import MCMC, NUTS

from pyro_hams import HAMS


def objective(x):
    return (6 * x[:, :1]).sin() + 2 * x[:, 1:2] ** 2


args = options(__doc__)
torch.manual_seed(0)
x, new_x = torch.rand(2, 40, 20, dtype=torch.float64)
y = objective(x) + 0.05 * torch.randn(40, 1)
centre, spread = y.mean(), y.std()
gp = SaasFullyBayesianSingleTaskGP(x, (y - centre) / spread).train()

torch.manual_seed(args.seed)
if args.nuts:  # BoTorch's own settings
    kernel = NUTS(gp.pyro_model.sample, full_mass=True, max_tree_depth=6)
else:
    kernel = HAMS(gp.pyro_model.sample)
mcmc = MCMC(kernel, num_samples=256, warmup_steps=256 if args.small else 512)
run_and_report(mcmc)

draws = gp.pyro_model.postprocess_mcmc_samples(mcmc.get_samples())
gp.load_mcmc_samples({name: values[::16] for name, values in draws.items()})
gp.eval()
print(
    "Inputs with the shortest length scales:", sorted(gp.median_lengthscale.argsort()[:2].tolist())
)
with torch.no_grad():
    predicted = centre + spread * gp.posterior(new_x).mixture_mean
print(f"Mean error at new points: {(predicted - objective(new_x)).abs().mean():.3f}")
