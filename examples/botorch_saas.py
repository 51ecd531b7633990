"""BoTorch's sparse Gaussian process (SAAS) finds the 2 inputs of 20 that matter, from 40 points.

Needs the `botorch` extra. Since 0.18 BoTorch's own model is written for NumPyro, so `saas` states
the same priors in Pyro. The draws then go into BoTorch's model, as its own would.
"""

import math

import pyro
import pyro.distributions as dist
import torch
from botorch.fit import fit_fully_bayesian_model_nuts
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.utils.gpytorch_modules import MIN_INFERRED_NOISE_LEVEL
from library_runs import parse_options, print_execution_path, run_and_report
from pyro.infer import MCMC

from pyro_hams import HAMS


def saas(x, y):
    """The sites have BoTorch's names, so that `postprocess_mcmc_samples` can read them."""
    one = x.new_ones(())
    outputscale = pyro.sample("outputscale", dist.Gamma(2 * one, 0.15))
    mean = pyro.sample("mean", dist.Normal(0 * one, 1.0))
    noise = MIN_INFERRED_NOISE_LEVEL + pyro.sample("noise", dist.Gamma(0.9 * one, 10.0))
    shrinkage = pyro.sample("kernel_tausq", dist.HalfCauchy(0.1 * one))
    with pyro.plate("input", x.shape[1]):
        relevance = pyro.sample("_kernel_inv_length_sq", dist.HalfCauchy(one))
    squares = (x[:, None] - x).square() @ (shrinkage * relevance)
    distance = math.sqrt(5) * squares.clamp(min=1e-30).sqrt()  # A root has no gradient at zero.
    matern = (1 + distance + distance**2 / 3) * (-distance).exp()
    covariance = outputscale * matern + noise * torch.eye(len(x), dtype=x.dtype, device=x.device)
    pyro.sample("Y", dist.MultivariateNormal(mean.expand(len(x)), covariance), obs=y.squeeze(-1))


def fit_with_hams(gp, warmup_steps=512, num_samples=256, thinning=16):
    """Do what `fit_fully_bayesian_model_nuts` does, with the same defaults, and return the run."""
    mcmc = MCMC(HAMS(saas), num_samples, warmup_steps, disable_progbar=True)
    # These data have been through the model's input and outcome transforms.
    mcmc.run(gp.pyro_model.train_X, gp.pyro_model.train_Y)
    draws = {name: values[::thinning].cpu().numpy() for name, values in mcmc.get_samples().items()}
    gp.load_mcmc_samples(gp.pyro_model.postprocess_mcmc_samples(draws))
    gp.eval()
    return mcmc


def read_draws(gp):
    """Return the hyperparameters that the model holds, as one chain."""
    found = {
        "mean": gp.mean_module.constant,
        "noise": gp.likelihood.noise,
        "outputscale": gp.covar_module.outputscale,
        "lengthscale": gp.covar_module.base_kernel.lengthscale,
    }
    return {name: values.detach().squeeze()[None] for name, values in found.items()}


def objective(x):
    return (6 * x[:, :1]).sin() + 2 * x[:, 1:2] ** 2


def main():
    args = parse_options(__doc__, rival="BoTorch's NUTS, which is NumPyro's,")
    torch.manual_seed(0)
    x, new_x = torch.rand(2, 40, 20, dtype=torch.float64)
    y = objective(x) + 0.05 * torch.randn(40, 1)
    centre, spread = y.mean(), y.std()
    gp = SaasFullyBayesianSingleTaskGP(x, (y - centre) / spread)

    torch.manual_seed(args.seed)
    # Without thinning, the model keeps every draw, so their effective size can be measured.
    settings = {"warmup_steps": 256 if args.small else 512, "thinning": 1}

    runs = []

    def fit():
        if args.rival:
            fit_fully_bayesian_model_nuts(gp, disable_progbar=True, seed=args.seed, **settings)
        else:
            runs.append(fit_with_hams(gp, **settings))
        return read_draws(gp)

    run_and_report(fit)
    for mcmc in runs:
        print_execution_path(mcmc)
    shortest = sorted(gp.median_lengthscale.argsort()[:2].tolist())
    print("Inputs with the shortest length scales:", shortest)
    with torch.no_grad():
        predicted = centre + spread * gp.posterior(new_x).mixture_mean
    print(f"Mean error at new points: {(predicted - objective(new_x)).abs().mean():.3f}")


if __name__ == "__main__":
    main()
