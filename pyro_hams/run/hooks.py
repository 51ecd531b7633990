"""Call a ``hook_fn`` that was written for Pyro's ``MCMC`` on the draws of ``VectorizedMCMC``."""

from collections.abc import Callable, Sequence

from pyro_hams.run.checkpoint.store import Run
from pyro_hams.run.draws import Draws
from pyro_hams.run.kernels.base import Kernel
from pyro_hams.run.kernels.chain import Params, split_for_pyro
from pyro_hams.threads import release_threads


def call_hook(
    hook_fn: Callable, kernel: Kernel, run: Run, group: int, first: int, batches: Sequence[Draws]
) -> None:
    """Call the hook for each draw of each chain of ``group``.

    ``first`` is the number of the first draw, counted from the start of warm-up.
    """
    for draws in batches:
        for batch in draws.expand_rows():
            sites = split_for_pyro(run.samplers[group], batch.values)
            # The hook may wait for another thread, which then needs its turn to run.
            with release_threads():
                _call_on_batch(hook_fn, kernel, run, group, first, sites, batch.stats)
            first += batch.length


def _call_on_batch(
    hook_fn: Callable,
    kernel: Kernel,
    run: Run,
    group: int,
    first: int,
    sites: Params,
    stats: Params,
) -> None:
    """Call the hook as Pyro does, while the kernel reports each draw's step size and energy."""
    chains, warmup_steps = run.chains[group], run.storage.warmup_steps
    is_single_chain = run.chains[-1].stop == 1
    suffixes = [
        "" if is_single_chain else f" [{chain}]" for chain in range(chains.start, chains.stop)
    ]
    energies, step_sizes = -stats["lp"], stats["step_size"][:, 0].tolist()
    try:
        for row, step_size in enumerate(step_sizes):
            number = first + row
            stage = "Warmup" if number < warmup_steps else "Sample"
            i = number if number < warmup_steps else number - warmup_steps
            for chain, suffix in enumerate(suffixes):
                kernel._step_size, kernel._served_energy = step_size, energies[row, chain]
                samples = {name: values[row, chain] for name, values in sites.items()}
                hook_fn(kernel, samples, stage + suffix, i)
    finally:
        kernel._served_energy = None
