"""Compare the samplers on the latent variables of a model, as the paper's two tables do."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from math import ceil, exp, log
from typing import NamedTuple

import torch
from latent_figures import Outcome, plot_efficiency, plot_traces
from paper_samplers import MATCHED_SAMPLERS, PAPER_SAMPLERS, Sampler, run_chains
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from sizes import markdown_table
from torch import Tensor
from tqdm import trange

from pyro_hams import FixedPreconditioner, theory, to_arviz
from pyro_hams.diagnostics import ess_bartlett, ess_between_chains

CUTOFF_SHARE = 0.6  # The paper sums 3,000 lags of 5,000 draws.
TARGET_ACCEPTANCE = 0.7
STUCK_ACCEPTANCE = 0.01
TUNING_ROUNDS = 20
FIRST_STEP_SIZE = 0.1  # Small, since the start is far from the posterior


class Problem(NamedTuple):
    """A posterior on one vector "x", and the map from its draws to the paper's variables."""

    name: str
    potential_fn: Callable[[Mapping[str, Tensor]], Tensor]
    preconditioner: FixedPreconditioner
    dtype: torch.dtype
    to_latents: Callable[[Tensor], Tensor] | None = None


def compare(problem: Problem, options: Namespace) -> None:
    """Run every sampler. The table is rewritten after each, so an interrupt keeps its rows."""
    samplers, outcomes = PAPER_SAMPLERS + MATCHED_SAMPLERS, []
    for number, sampler in enumerate(samplers, 1):
        print(f"{sampler.name} ({number} of {len(samplers)})", flush=True)
        step_size, draws = run(problem, sampler, options, seed=10_000 * options.seed + 100 * number)
        outcomes.append(summarize(sampler, step_size, draws))
        del draws  # They take 4 GB for the Cox process.
        table = markdown_table([table_row(outcome) for outcome in outcomes])
        (options.output / f"{problem.name}.md").write_text(table)
    plot_efficiency(outcomes).savefig(options.output / f"{problem.name}-ess.png")
    plot_traces(outcomes).savefig(options.output / f"{problem.name}-traces.png")
    print(f"\n{table}\nWrote {options.output / problem.name}.md and its figures.")


def run(
    problem: Problem,
    sampler: Sampler,
    options: Namespace,
    seed: int,
    acceptance: float = TARGET_ACCEPTANCE,
) -> tuple[float, Tensor]:
    """Burn in from standard normal values, then draw. Each repetition is one chain.

    The kernels' own warm-up would begin by optimizing to a mode. To keep the paper's start, the
    step size is tuned here, between short runs.
    """
    shape = options.repetitions, problem.preconditioner.dim
    x = torch.randn(shape, dtype=problem.dtype, generator=torch.Generator().manual_seed(seed))
    step_size, steps = FIRST_STEP_SIZE, ceil(options.burn_in / TUNING_ROUNDS)
    for number in trange(TUNING_ROUNDS, desc="Burn-in", disable=None):
        kernel = kernel_for(problem, sampler, step_size, steps)
        mcmc = run_chains(kernel, x, 1, seed + number + 1, progress=False)
        x = mcmc.get_samples()["x"]
        rates = torch.from_numpy(to_arviz(mcmc).sample_stats["acceptance_rate"].values[:, 0])
        if number >= TUNING_ROUNDS // 2:
            x = replace_stuck_chains(x, rates)
        # Near the target, acceptance falls by about as much as the log step size rises.
        step_size = min(step_size * exp(float(rates.mean()) - acceptance), 1.0)

    kernel = kernel_for(problem, sampler, step_size, 1)
    mcmc = run_chains(kernel, x, options.draws, seed + TUNING_ROUNDS + 1, progress=True)
    draws = mcmc.get_samples(group_by_chain=True)["x"]
    if problem.to_latents:
        for chain in draws:
            chain.copy_(problem.to_latents(chain))
    return step_size, draws


def replace_stuck_chains(x: Tensor, rates: Tensor) -> Tensor:
    """Move each chain that accepts next to nothing to where the freest chain is.

    The shared step size can outgrow a chain that is still far out, where the paper would give
    that repetition a smaller one.
    """
    return torch.where(rates[:, None] < STUCK_ACCEPTANCE, x[rates.argmax()], x)


def kernel_for(
    problem: Problem, sampler: Sampler, step_size: float, steps_per_draw: int
) -> MCMCKernel:
    # At this friction an integrator's carryover, exp(-friction * eps), is the square of HAMS-A's.
    matched_friction = -2 * log(theory.optimal_carryover(step_size)) / step_size
    return sampler.kernel(
        potential_fn=problem.potential_fn,
        step_size=step_size,
        adapt_step_size=False,
        friction=matched_friction if sampler.matched else "spectral",
        preconditioner=problem.preconditioner,
        steps_per_draw=steps_per_draw,
    )


def summarize(sampler: Sampler, step_size: float, draws: Tensor) -> Outcome:
    """ESS1 is averaged over repetitions for each coordinate, before any minimum or median."""
    moved = (draws[:, 1:, :8] != draws[:, :-1, :8]).any(-1)
    return Outcome(
        sampler=sampler,
        step_size=step_size,
        acceptance=float(moved.double().mean()),
        ess1=ess_bartlett(draws, round(CUTOFF_SHARE * draws.shape[1])).mean(0),
        ess2=ess_between_chains(draws),
        trace=draws[0, :, draws.shape[-1] // 2].double().clone(),
    )


def table_row(outcome: Outcome) -> dict[str, str]:
    def spread(sizes: Tensor) -> str:
        return " / ".join(f"{size:,.0f}" for size in (sizes.min(), sizes.median(), sizes.max()))

    return {
        "Sampler": outcome.sampler.name,
        "Step size": f"{outcome.step_size:.3f}",
        "Acceptance": f"{outcome.acceptance:.3f}",
        "ESS1, min / median / max": spread(outcome.ess1),
        "ESS2, min / median / max": spread(outcome.ess2),
    }
