"""See how far the Cox table moves with what the paper leaves open.

That is its simulated data, its preconditioner, and how near to 70% its acceptance rates were.
"""

from collections.abc import Sequence
from math import log

import cox
from latent import TARGET_ACCEPTANCE, run, summarize
from paper_samplers import PAPER_SAMPLERS
from sizes import Option, markdown_table, parse

COUNTS = cox.COUNTS | {
    "repetitions": Option(quick=4, paper=8, least=2, help="chains of each sampler"),
    "burn_in": Option(quick=300, paper=1500, least=1, help="steps that tune the step size"),
    "data_sets": Option(quick=2, paper=6, least=1, help="simulated data sets"),
}
SAMPLERS = [sampler for sampler in PAPER_SAMPLERS if sampler.name in ("HAMS-A", "BAOAB")]
PRINTED_INTENSITY = log(cox.MEAN_INTENSITY)  # The paper's formula lacks an exponential.
LOWER_ACCEPTANCE = 0.6


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(__doc__, COUNTS, arguments)
    basis, first = cox.prior_eigenbasis(options.half_side), options.seed
    variants = {
        "The printed preconditioner": (first, PRINTED_INTENSITY, TARGET_ACCEPTANCE),
        f"Acceptance of {LOWER_ACCEPTANCE}": (first, cox.MEAN_INTENSITY, LOWER_ACCEPTANCE),
    }
    for seed in range(first, first + options.data_sets):
        variants[f"Data set {seed}"] = seed, cox.MEAN_INTENSITY, TARGET_ACCEPTANCE
    rows = []
    for name, (seed, intensity, acceptance) in variants.items():
        counts = cox.simulate(basis, seed)
        problem = cox.cox_problem(basis, counts, intensity=intensity)
        row = {"Variant": name, "Largest count": f"{counts.max():.0f}"}
        for sampler in SAMPLERS:
            outcome = summarize(sampler, *run(problem, sampler, options, 100 * seed, acceptance))
            row[f"{sampler.name}, step size"] = f"{outcome.step_size:.3f}"
            sizes = outcome.ess1.median(), outcome.ess1.max()
            row[f"{sampler.name}, ESS1 median / max"] = " / ".join(f"{s:,.0f}" for s in sizes)
        rows.append(row)
        (options.output / "cox-sensitivity.md").write_text(markdown_table(rows))
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
