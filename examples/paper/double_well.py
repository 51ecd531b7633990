"""Measure how well each sampler recovers the temperature of Song and Tan's double well."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from math import ceil, exp, inf

import torch
from matplotlib.figure import Figure
from paper_samplers import PAPER_SAMPLERS, Sampler, run_chains
from scipy.integrate import quad
from sizes import Option, markdown_table, parse
from torch import Tensor
from tqdm import tqdm

from pyro_hams import to_arviz
from pyro_hams.diagnostics import (
    configurational_temperature,
    kinetic_temperature,
    virial_temperature,
)

COUNTS = {
    "repetitions": Option(quick=200, paper=3000, least=2, help="chains at each step size"),
    "draws": Option(quick=1000, paper=10_000, least=10, help="steps of each chain"),
    "step_sizes": Option(quick=4, paper=8, least=1, help="evenly spaced, up to 0.32"),
}
LARGEST_STEP_SIZE = 0.32
BIN_EDGES = torch.linspace(-2, 2, 17, dtype=torch.float64)
ERRORS = ("T_C1 error", "T_C2 error", "T_K error", "Density error")
DRAWS_PER_BATCH = 10**7  # Bounds the memory of a run.

Scores = dict[str, float]
Curves = dict[Sampler, dict[float, Scores]]


def energy(x):
    return (x * x - 1) ** 2 + x


def slope(x: Tensor) -> Tensor:
    return 4 * x * (x * x - 1) + 1


def curvature(x: Tensor) -> Tensor:
    return 12 * x * x - 4


def potential(params: Mapping[str, Tensor]) -> Tensor:
    return energy(params["x"])


def bin_probabilities() -> Tensor:
    def mass(low: float, high: float) -> float:
        return quad(lambda x: exp(-energy(x)), low, high)[0]

    masses = [mass(*edges) for edges in pairwise(BIN_EDGES.tolist())]
    return BIN_EDGES.new_tensor(masses) / mass(-inf, inf)


def compute_bin_fractions(x: Tensor) -> Tensor:
    """The fraction of each chain's draws in each bin."""
    counts = x.new_zeros(len(x), len(BIN_EDGES) + 1)
    counts.scatter_add_(1, torch.bucketize(x, BIN_EDGES), torch.ones_like(x))
    return counts[:, 1:-1] / x.shape[1]


def run_batch(
    sampler: Sampler, step_size: float, chains: int, options: Namespace, seed: int
) -> Tensor:
    """A row for each chain: its four errors, then its acceptance rate."""
    kernel = sampler.kernel(
        potential_fn=potential,
        step_size=step_size,
        adapt_step_size=False,
        friction=1.0,
        preconditioner="identity",
        steps_per_draw=1,
        keep_momentum=True,
    )
    generator = torch.Generator().manual_seed(seed)
    start = 2 * torch.rand(chains, dtype=torch.float64, generator=generator) - 1
    mcmc = run_chains(kernel, start, options.draws, seed, progress=False)
    x = mcmc.get_samples(group_by_chain=True)["x"]
    stats, gradients = to_arviz(mcmc).sample_stats, slope(x)
    columns = [
        virial_temperature(x, gradients) - 1,
        configurational_temperature(gradients, curvature(x)) - 1,
        kinetic_temperature(stats["momentum"]) - 1,
        (compute_bin_fractions(x) - bin_probabilities()).abs().mean(1),
        torch.from_numpy(stats["acceptance_rate"].values.mean(1)),
    ]
    return torch.stack(columns, 1)


def score(sampler: Sampler, step_size: float, options: Namespace, seed: int) -> Scores:
    """Root mean squared errors, and the mean acceptance rate, over the repetitions."""
    count = min(
        ceil(options.repetitions * options.draws / DRAWS_PER_BATCH), options.repetitions // 2
    )
    batches = torch.arange(options.repetitions).tensor_split(count)
    rows = torch.cat(
        [
            run_batch(sampler, step_size, len(batch), options, seed + int(batch[0]))
            for batch in batches
        ]
    )
    errors = rows[:, :-1].square().mean(0).sqrt().tolist()
    return {**dict(zip(ERRORS, errors, strict=True)), "Acceptance": float(rows[:, -1].mean())}


def tables(curves: Curves) -> str:
    """For each score, a table of samplers by step sizes."""
    sections = []
    for name in (*ERRORS, "Acceptance"):
        rows = [
            {
                "Sampler": sampler.name,
                **{f"{eps:.3g}": f"{s[name]:.4f}" for eps, s in curve.items()},
            }
            for sampler, curve in curves.items()
        ]
        sections.append(f"## {name}, by step size\n\n{markdown_table(rows)}")
    return "\n".join(sections)


def plot(curves: Curves) -> Figure:
    figure = Figure(figsize=(10, 6), dpi=90, layout="constrained")
    *panels, spare = figure.subplots(2, 3).flat
    for axes, name in zip(panels, (*ERRORS, "Acceptance"), strict=True):
        for sampler, curve in curves.items():
            values = [scores[name] for scores in curve.values()]
            axes.plot(list(curve), values, ".-", color=sampler.colour, label=sampler.name)
        axes.set(title=name, xlabel="Step size", yscale="log" if name in ERRORS else "linear")
        axes.grid(alpha=0.3, which="both")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    spare.set_axis_off()
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(__doc__, COUNTS, arguments)
    step_sizes = [
        LARGEST_STEP_SIZE * (i + 1) / options.step_sizes for i in range(options.step_sizes)
    ]
    settings = list(product(PAPER_SAMPLERS, step_sizes))
    curves: Curves = {sampler: {} for sampler in PAPER_SAMPLERS}
    for number, (sampler, step_size) in enumerate(tqdm(settings, desc="Double well")):
        seed = (options.seed * len(settings) + number) * options.repetitions
        curves[sampler][step_size] = score(sampler, step_size, options, seed)
    (options.output / "double-well.md").write_text(tables(curves))
    plot(curves).savefig(options.output / "double-well.png")
    print(f"\n{tables(curves)}\nWrote {options.output / 'double-well'}.md and its figure.")


if __name__ == "__main__":
    main()
