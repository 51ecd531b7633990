"""Gather the draws, diagnoses and chain records of a complete or interrupted vectorized run."""

from collections.abc import Sequence

from torch import Tensor

from pyro_hams.adaptation.relabelling import drop_labels
from pyro_hams.diagnostics.findings import (
    Diagnosis,
    diagnose_chains,
    diagnose_run,
    keep_first_of_each_kind,
)
from pyro_hams.diagnostics.outcomes import flag_divergences
from pyro_hams.run.checkpoint.store import Run
from pyro_hams.run.results import ChainRecord, as_arrays, record_group
from pyro_hams.run.state import State


def count_kept_draws(run: Run, states: Sequence[State]) -> int:
    """Count the draws after warm-up that every chain has reached."""
    return max(_count_common_draws(run, states) - run.storage.warmup_steps, 0)


def read_samples(run: Run, states: Sequence[State]) -> dict[str, Tensor]:
    """Return the ``(chains, draws, ...)`` kept draws that every chain has reached."""
    return run.storage.read(slice(None), 0, _count_common_draws(run, states))["samples"]


def check_draws(run: Run, states: Sequence[State]) -> tuple[Diagnosis, ...]:
    """Check all chains together, and then each group. This runs the model, and may take long."""
    samples, last = read_samples(run, states), _count_common_draws(run, states)
    # An exchange of labels has a diagnosis of its own, and must not pass for slow mixing.
    for name in {name for s in states for name in s.adaptation.relabelled_sites} & samples.keys():
        size = samples[name].shape[2:].numel()
        samples[name] = drop_labels(samples[name].reshape(*samples[name].shape[:2], size), [size])
    findings = diagnose_run(samples)
    for sampler, state, chains in zip(run.samplers, states, run.chains, strict=True):
        stats = as_arrays(run.storage.read(chains, 0, last)["stats"])
        by_draw = {name: values.swapaxes(0, 1) for name, values in stats.items()}
        findings += diagnose_chains(by_draw, sampler.collect_run_facts(state))
    return tuple(keep_first_of_each_kind(findings))


def record_chains(
    run: Run, states: Sequence[State], findings: tuple[Diagnosis, ...]
) -> list[ChainRecord]:
    """Return a record for each chain. The diagnoses are those of the whole run."""
    records, last = [], _count_common_draws(run, states)
    for sampler, state, chains in zip(run.samplers, states, run.chains, strict=True):
        group, tables = record_group(sampler, state, run.seed), run.storage.read(chains, 0, last)
        arrays = [as_arrays(tables[name]) for name in ("stats", "warmup_samples", "warmup_stats")]
        for chain in range(chains.stop - chains.start):
            stats, warmup_samples, warmup_stats = (
                {name: values[chain] for name, values in table.items()} for table in arrays
            )
            stats = flag_divergences(stats, state.proposals_per_draw)
            warmup_stats = flag_divergences(warmup_stats, state.proposals_per_draw)
            records.append(ChainRecord(group, stats, warmup_samples, warmup_stats, findings))
    return records


def _count_common_draws(run: Run, states: Sequence[State]) -> int:
    """Count the draws that every chain has reached, with those of warm-up."""
    wanted = run.storage.warmup_steps + run.storage.num_samples
    return min(wanted, *(state.draws for state in states))
