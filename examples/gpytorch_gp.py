"""A GPyTorch exact Gaussian process, with priors on its hyperparameters.

Needs the `gpytorch` extra.
"""

import gpytorch
import pyro
import torch
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior
from library_runs import parse_options, print_execution_path, run_and_report, run_mcmc
from pyro.infer import MCMC, NUTS

from pyro_hams import HAMS


class Regression(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=LogNormalPrior(-3.0, 1.0), noise_constraint=gpytorch.constraints.Positive()
        )
        super().__init__(x, y, likelihood)
        self.mean = gpytorch.means.ConstantMean(constant_prior=NormalPrior(0.0, 1.0))
        self.kernel = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(lengthscale_prior=GammaPrior(3.0, 10.0)),
            outputscale_prior=GammaPrior(2.0, 2.0),
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def model(x, y):
    with gpytorch.settings.fast_computations(False, False, False):  # Exact, and so not random
        sampled = gp.pyro_sample_from_prior()
        pyro.sample("y", sampled.likelihood(sampled(x)), obs=y)


args = parse_options(__doc__, rival="Pyro's NUTS")
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
x, new_x = torch.rand(2, 40)
y = (6 * x).sin() + 0.2 * torch.randn(40)
gp = Regression(x, y)

torch.manual_seed(args.seed)
draws, warmup = (200, 200) if args.small else (1000, 500)
mcmc = MCMC((NUTS if args.rival else HAMS)(model), num_samples=draws, warmup_steps=warmup)
run_and_report(lambda: run_mcmc(mcmc, x, y))
if not args.rival:
    print_execution_path(mcmc)

gp.pyro_load_from_samples({name: values[::10] for name, values in mcmc.get_samples().items()})
gp.eval()
with torch.no_grad():
    predicted = gp(new_x[:, None].expand(draws // 10, -1, -1)).mean.mean(0)
print(f"Mean error at new points: {(predicted - (6 * new_x).sin()).abs().mean():.3f}")
