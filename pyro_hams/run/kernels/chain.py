"""Adapt ``Sampler`` to Pyro's drivers, which ask one chain for one draw at a time."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_hams.diagnostics.findings import Diagnosis, diagnose_chains
from pyro_hams.diagnostics.outcomes import flag_divergences
from pyro_hams.diagnostics.slow_path import SlowPathNotice
from pyro_hams.diagnostics.tally import DivergenceCounter
from pyro_hams.errors import ModelError
from pyro_hams.model.density import evaluation_mode
from pyro_hams.model.potential import is_finite
from pyro_hams.run.draws import Draws
from pyro_hams.run.job import Job
from pyro_hams.run.kernels.potential import mark_constrained
from pyro_hams.run.progress import keep_moving
from pyro_hams.run.results import Arrays, ChainRecord, as_arrays, record_group
from pyro_hams.run.sampler import Sampler
from pyro_hams.threads import claim_threads

Params = dict[str, Tensor]


class Chain:
    """A chain makes draws in batches, and serves them one at a time from a queue.

    It does so because a call into the sampler costs more than a compiled step.
    """

    def __init__(self, job: Job, notice: SlowPathNotice | None, bar: Any = None) -> None:
        self._notice, self._bar = notice, bar
        self.sampler = Sampler(job)
        self.state = self.sampler.init_state()
        values = self.sampler.target.values(self.sampler.starts[:1])
        self.first: Params = split_for_pyro(self.sampler, values[0])
        self.saved = list(self.first)  # These are the sites that keep_warmup keeps.
        self.status: dict[str, str] = {}
        self._batches: Iterator[Draws] = iter(())  # These draws are made but not yet queued.
        self._last = dict(self.first)
        self._empty = {name: value for name, value in self.first.items() if not value.numel()}
        self._queue: deque[tuple[Tensor, ...]] = deque()
        # This covers the whole current batch, including the draws that have been served.
        self._queued_lp = -self.sampler.compute_model_energy(self.state)
        self._served = 0
        self._is_moved_by_caller = False
        self._warmup = _GrowingColumns()
        self._warmup_values = _GrowingColumns()
        self._kept = _GrowingColumns()
        self._acceptance_sum = 0.0
        self._divergences = DivergenceCounter()

    def next_draw(self, params: Mapping[str, Tensor]) -> Params:
        """Return the next draw, after moving to ``params`` if they differ from the last one."""
        params = {**self._empty, **params}
        if any(params[name] is not value for name, value in self._last.items()):
            with claim_threads():
                self._move_to(params)
        if not self._queue:
            with claim_threads():
                while not self._queue:
                    self._refill()
        self._served += 1
        self._last = dict(zip(self.first, self._queue.popleft(), strict=True))
        return dict(self._last)

    @property
    def potential_energy(self) -> Tensor:
        return -self._queued_lp[-1 - len(self._queue)]

    def check_draws(self) -> tuple[Diagnosis, ...]:
        """Diagnose this chain from its own draws alone. This runs the model, and may take long."""
        stats = {name: values[:, None] for name, values in self._get_kept_statistics().items()}
        return tuple(diagnose_chains(stats, self.sampler.collect_run_facts(self.state)))

    def record(self, findings: tuple[Diagnosis, ...]) -> ChainRecord:
        """Return the record of the draws that were served, without those still in the queue."""
        job, warmup_draws = self.sampler.job, min(self._served, self.sampler.job.warmup_steps)
        warmup_stats = self._warmup.first(warmup_draws)
        return ChainRecord(
            record_group(self.sampler, self.state, job.seed),
            self._get_kept_statistics(),
            as_arrays(self._warmup_values.first(warmup_draws)),
            flag_divergences(as_arrays(warmup_stats), self.state.proposals_per_draw),
            findings,
        )

    def _get_kept_statistics(self) -> Arrays:
        kept = self._kept.first(max(self._served - self.sampler.job.warmup_steps, 0))
        return flag_divergences(as_arrays(kept), self.state.proposals_per_draw)

    def _refill(self) -> None:
        """Queue the next batch of draws. If none is ready, only advance the sampler."""
        sampler, kept = self.sampler, self._served - self.sampler.job.warmup_steps
        if (draws := next(self._batches, None)) is None:
            self._advance(kept)
            return
        sites = split_for_pyro(sampler, draws.values[:, 0])
        self._queue.extend(zip(*(values.unbind() for values in sites.values()), strict=True))
        stats = {name: values[:, 0] for name, values in draws.stats.items()}
        self._queued_lp = stats["lp"]
        if kept >= 0:
            self._kept.append(stats)
        elif sampler.job.settings.keep_warmup:
            self._warmup.append(stats)
            if self.saved:
                self._warmup_values.append({name: sites[name] for name in self.saved})
        self._update_status(draws, kept)

    def _advance(self, kept: int) -> None:
        sampler = self.sampler
        # The driver does not say how many draws it wants. Users ask for round numbers, so a batch
        # that ends on one seldom overshoots.
        batch = 100 if kept >= 100 else 25
        ahead = 1 if self._is_moved_by_caller or not sampler.target.traced else batch - kept % batch
        with keep_moving(self._bar, "Start"):
            self.state, draws = sampler.advance(self.state, ahead)
        self._bar = None  # From here on, Pyro's driver moves it.
        self._batches = iter(()) if draws is None else draws.expand_rows()
        sampler.warn_if_not_compiled(self.state)
        if self._notice:
            self._notice.during_run(sampler.target, sampler.starts)

    def _update_status(self, draws: Draws, kept: int) -> None:
        """Update the text that Pyro's progress bar shows."""
        rates = draws.stats["acceptance_rate"]
        self._acceptance_sum = float(rates.sum()) + (self._acceptance_sum if kept > 0 else 0)
        self.status = {
            "step size": f"{self.state.tuning.step_size:.2e}",
            "acc. prob": f"{self._acceptance_sum / (max(kept, 0) + len(rates)):.3f}",
        }
        if kept >= 0:
            steps = self.state.proposals_per_draw
            self._divergences = self._divergences.add_batch(draws.stats["n_divergent"], steps)
            self.status |= {"steps/draw": str(steps), "divergences": str(self._divergences.total)}

    def _move_to(self, params: Mapping[str, Tensor]) -> None:
        """Move to values that the caller has changed, as another kernel of a Gibbs sweep does.

        From then on the chain makes one draw at a time, since any further ones would be discarded.
        """
        if all(torch.equal(params[name], value) for name, value in self._last.items()):
            return
        with evaluation_mode(gradient=False):
            position = self.sampler.target.density.unconstrain(params).detach()
        state = self.sampler.move_to(self.state, position[None])
        if not is_finite(
            state.chain_state.chains.potential, state.chain_state.chains.gradient
        ).all():
            raise ModelError(
                "The params passed to sample() have zero density. They are constrained values, "
                "like those that it returns."
            )
        if self._served >= self.sampler.job.warmup_steps:
            self._kept.length -= len(self._queue)
            self._queue.clear()
        self.state, self._is_moved_by_caller = state, True


def split_for_pyro(sampler: Sampler, values: Tensor) -> Params:
    """Split flat values by site, in the form that Pyro's driver and hooks receive.

    The values of a model are constrained, and are marked as such for ``PotentialFunction``.
    """
    sites = sampler.layout.split_values(values)
    if sampler.job.source.model is None:
        return sites
    # Pyro's summary needs floating-point values.
    if all(latent.is_label for latent in sampler.layout.latents):
        sites = {name: value.to(values.dtype) for name, value in sites.items()}
    return {name: mark_constrained(value) for name, value in sites.items()}


class _GrowingColumns:
    """This holds named tensors that grow along their first dimension.

    Their capacity doubles, since a few large buffers do not fragment the heap as many small ones
    do.
    """

    def __init__(self) -> None:
        self.length = 0
        self._buffers: dict[str, Tensor] = {}

    def append(self, columns: Mapping[str, Tensor]) -> None:
        end = self.length + len(next(iter(columns.values())))
        for name, column in columns.items():
            buffer = self._buffers.get(name, column[:0])
            if len(buffer) < end:
                grown = column.new_empty(2 * end, *column.shape[1:])
                grown[: self.length] = buffer[: self.length]
                buffer = self._buffers[name] = grown
            buffer[self.length : end] = column
        self.length = end

    def first(self, count: int) -> dict[str, Tensor]:
        return {name: buffer[:count].clone() for name, buffer in self._buffers.items()}
