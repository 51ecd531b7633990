"""Train a neural likelihood with sbi, and sample the posterior that it implies.

Needs the `sbi` extra. The simulator is a damped oscillator, which is read at eight times.
"""

import tempfile

import pyro
import pyro.distributions as dist
import torch
from library_runs import parse_options, print_execution_path, run_and_report, run_mcmc
from sbi.inference import NLE
from sbi.utils import BoxUniform
from sbi.utils.tracking import TensorBoardTracker
from torch.utils.tensorboard import SummaryWriter

from pyro_hams import HAMS, VectorizedMCMC

# The parameters are the amplitude, the damping, the frequency and the resting level.
LOW, HIGH = torch.tensor([0.5, 0.0, 1.0, -1.0]), torch.tensor([2.0, 1.0, 3.0, 1.0])
TRUTH = torch.tensor([1.4, 0.3, 2.2, 0.2])
DRAWS = 4000


def simulate(theta):
    amplitude, damping, frequency, level = theta.T[..., None]
    times = torch.linspace(0, 3, 8)
    path = level + amplitude * (-damping * times).exp() * (frequency * times).cos()
    return path + 0.3 * torch.randn_like(path)


def train(simulations):
    prior = BoxUniform(LOW, HIGH)
    theta = prior.sample((simulations,))
    with tempfile.TemporaryDirectory() as logs, SummaryWriter(logs) as writer:
        trainer = NLE(prior, tracker=TensorBoardTracker(writer), show_progress_bars=False)
        likelihood = trainer.append_simulations(theta, simulate(theta)).train()
    return trainer, likelihood.eval()


def model(likelihood, trials):
    theta = pyro.sample("theta", dist.Uniform(LOW, HIGH).to_event(1))
    # sbi takes the trials first, then a batch of parameters, which here has one entry.
    pyro.factor("trials", likelihood.log_prob(trials[:, None], condition=theta[None]).sum())


def sample_with_sbi(trainer, trials):
    posterior = trainer.build_posterior()
    posterior.sample((DRAWS,), x=trials, show_progress_bars=False)
    # The sampler still has the draws by chain, in its unconstrained coordinates.
    by_chain = posterior.posterior_sampler.get_samples(group_by_chain=True)
    kept = torch.as_tensor(by_chain[:, posterior.warmup_steps :], dtype=trials.dtype)
    return {"theta": posterior.theta_transform.inv(kept)}


def main():
    args = parse_options(__doc__, rival="sbi's default slice sampler")
    torch.manual_seed(0)
    trials = simulate(TRUTH.expand(5, -1))
    trainer, likelihood = train(1000 if args.small else 5000)
    print()

    pyro.set_rng_seed(args.seed)
    if args.rival:
        draws = run_and_report(lambda: sample_with_sbi(trainer, trials))
    else:
        mcmc = VectorizedMCMC(HAMS(model), DRAWS // 4, num_chains=4, disable_progbar=True)
        draws = run_and_report(lambda: run_mcmc(mcmc, likelihood, trials))
        print_execution_path(mcmc)
    rows = {"Truth": TRUTH, "Mean": draws["theta"].mean(0), "Deviation": draws["theta"].std(0)}
    for name, values in rows.items():
        print(f"{name}:", *(f"{value:.3f}" for value in values))


if __name__ == "__main__":
    main()
