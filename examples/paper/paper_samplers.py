"""The samplers that the paper compares, and a run of one."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from pyro_hams import ABOBA, BAOAB, BP, HAMS, HAMSB, SamplingWarning, VectorizedMCMC


class Sampler(NamedTuple):
    """``matched`` marks an integrator that gets HAMS-A's default friction, and not half of it."""

    name: str
    kernel: Callable[..., Any]
    colour: str
    matched: bool = False


PAPER_SAMPLERS = (
    Sampler("HAMS-A", HAMS, "#000000"),
    Sampler("HAMS-1", partial(HAMS, k=1), "#08519c"),
    Sampler("HAMS-2", partial(HAMS, k=2), "#3d9bd6"),
    Sampler("HAMS-3", partial(HAMS, k=3), "#8fd0ee"),
    Sampler("HAMS-B", HAMSB, "#009e73"),
    Sampler("BAOAB", BAOAB, "#d55e00"),
    Sampler("ABOBA", ABOBA, "#e6b000"),
    Sampler("BP", BP, "#cc79a7"),
)
MATCHED_SAMPLERS = tuple(
    sampler._replace(name=f"{sampler.name}, matched", matched=True)
    for sampler in PAPER_SAMPLERS
    if not sampler.name.startswith("HAMS")
)


def run_chains(kernel: Any, start: Tensor, draws: int, seed: int, progress: bool) -> VectorizedMCMC:
    """Run a chain from each row of ``start``, with no warm-up."""
    mcmc = VectorizedMCMC(
        kernel,
        draws,
        warmup_steps=0,
        num_chains=len(start),
        seed=seed,
        initial_params={"x": start},
        disable_progbar=not progress,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # Slow mixing is what we measure.
        mcmc.run()
    if mcmc.get_samples(group_by_chain=True)["x"].shape[1] < draws:
        raise KeyboardInterrupt  # On Ctrl-C the driver returns the draws so far.
    return mcmc
