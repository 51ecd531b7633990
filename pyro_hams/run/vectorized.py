"""This module holds ``VectorizedMCMC``, the driver that runs all chains in one tensor."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.util import select_samples
from torch import Tensor
from torch.distributions import Transform

from pyro_hams.adaptation.settings import validate_count
from pyro_hams.diagnostics.findings import Diagnosis, warn_about
from pyro_hams.diagnostics.slow_path import SlowPathNotice
from pyro_hams.diagnostics.summary import diagnose_sites, print_summary
from pyro_hams.errors import SamplingWarning, warn
from pyro_hams.run import executors, reports
from pyro_hams.run.checkpoint.store import Checkpoint, Run
from pyro_hams.run.hooks import call_hook
from pyro_hams.run.job import Job
from pyro_hams.run.kernels.base import Kernel
from pyro_hams.run.progress import ProgressBar
from pyro_hams.run.results import UNFINISHED_CHECKS, draw_seed, select_saved_sites
from pyro_hams.run.sampler import Sampler
from pyro_hams.run.state import State
from pyro_hams.run.storage import Storage
from pyro_hams.threads import claim_threads
from pyro_hams.trees import leaves


class VectorizedMCMC:
    """Run a pyro_hams kernel on a batch of chains, with the methods of Pyro's ``MCMC``.

    Args:
        kernel: ``HAMS(model)``, or any other kernel of this package.
        num_samples: The draws to keep from each chain.
        warmup_steps: The warm-up draws; by default those of the checkpoint, else ``num_samples``.
        num_chains: The number of chains.
        seed: Fixes the draws; by default that of the checkpoint, else one from torch's generator.
        initial_params: Unconstrained starting values, with the chains along the first dimension. A
            single chain's have no such dimension.
        save_params: The latent sites to keep, if not all.
        hook_fn: Called as ``hook_fn(kernel, samples, stage, i)`` for each draw of each chain, as
            by Pyro's ``MCMC``, once the batch of draws that holds it is done. ``stage`` is
            "Warmup" or "Sample", and with several chains ends in the chain's number, as in
            "Sample [2]". The hook runs in the calling process, and cannot steer the chains. Raising
            ``KeyboardInterrupt`` ends the run and keeps its draws.
        disable_progbar: Hide the progress bar.
        num_groups: Chains pool their warm-up within a group, and groups are independent. The
            default is 1, or with an executor ``min(num_chains, 4)``.
        checkpoint: A directory in which the run is saved as it goes, and from which it resumes.
        executor: A ``concurrent.futures.Executor`` or Dask ``Client`` that runs the groups.
    """

    def __init__(
        self,
        kernel: Kernel,
        num_samples: int,
        warmup_steps: int | None = None,
        *,
        num_chains: int = 4,
        seed: int | None = None,
        initial_params: Mapping[str, Tensor] | None = None,
        save_params: Sequence[str] | None = None,
        hook_fn: Callable[[Kernel, dict[str, Tensor], str, int], object] | None = None,
        disable_progbar: bool = False,
        num_groups: int | None = None,
        checkpoint: str | os.PathLike | None = None,
        executor: Any = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be from pyro_hams, such as HAMS(model); got {type(kernel).__name__}"
            )
        self.kernel = kernel
        self.num_samples = validate_count("num_samples", num_samples, 1)
        self.num_chains = validate_count("num_chains", num_chains, 1)
        self._given_warmup = _check_optional_count("warmup_steps", warmup_steps, 0)
        self._given_seed = _check_optional_count("seed", seed, 0)
        self.warmup_steps = self.num_samples if self._given_warmup is None else self._given_warmup
        default_groups = 1 if executor is None else min(self.num_chains, 4)
        self._num_groups = _check_optional_count("num_groups", num_groups, 1) or default_groups
        if self._num_groups > self.num_chains:
            raise ValueError(
                f"num_groups must be at most num_chains={num_chains}; got {num_groups}"
            )
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise ValueError(f"checkpoint must be None or a path; got {checkpoint!r}")
        if hook_fn is not None and not callable(hook_fn):
            raise ValueError(f"hook_fn must be None or callable; got {hook_fn!r}")
        if executor is not None:
            executors.as_executor(executor)
        self._initial_params = _split_by_chain(
            initial_params, self.num_chains, kernel.model is not None
        )
        self._save_params, self._disable_progbar = save_params, disable_progbar
        self._checkpoint, self._executor, self._hook_fn = checkpoint, executor, hook_fn
        self.transforms: Mapping[str, Transform] | None = None
        # ArviZ's from_pyro reads these four attributes by name.
        self._samples: dict[str, Tensor] | None = None
        self._diagnostics: list[dict[str, Any]] = []
        self._args: tuple = ()
        self._kwargs: dict[str, Any] = {}

    def run(self, /, *args: Any, **kwargs: Any) -> None:
        """Warm up and sample, passing the arguments to the model. Ctrl-C keeps the draws so far."""
        self.kernel._forget_transforms(self)
        checkpoint = None if self._checkpoint is None else Checkpoint(self._checkpoint)
        with (
            closing(checkpoint) if checkpoint else nullcontext(),
            self._enter_work(),
            closing(ProgressBar(self._disable_progbar)) as progress,
        ):
            run = self._set_up(args, kwargs, checkpoint)
            if checkpoint is None:
                states = [sampler.init_state() for sampler in run.samplers]
            else:
                states = checkpoint.resume(run)
            self.kernel._expose_potential_fn(run.samplers[0])
            findings: tuple[Diagnosis, ...] = (UNFINISHED_CHECKS,)
            try:
                with suppress(KeyboardInterrupt):  # The draws so far are still checked.
                    self._advance(run, states, checkpoint, progress)
                self._keep_draws(run, states)  # An error in the checks must not lose them.
                findings = reports.check_draws(run, states)
                self._finish(run, states, findings, checkpoint)
            except KeyboardInterrupt:
                # The interrupt may have come while this thread was waiting for its turn.
                with self._enter_work():
                    self._finish(run, states, findings, checkpoint)

    def get_samples(
        self, num_samples: int | None = None, group_by_chain: bool = False
    ) -> dict[str, Tensor]:
        """Return the draws of the latent sites, or ``num_samples`` of them with replacement."""
        with claim_threads():
            if group_by_chain:
                return select_samples(self._require_samples(), num_samples, True)
            # Pyro's own way to join the chains fails on a site of size zero.
            joined = {
                name: draws.flatten(0, 1)[None] for name, draws in self._require_samples().items()
            }
            return {name: one[0] for name, one in select_samples(joined, num_samples, True).items()}

    def diagnostics(self) -> dict[str, Any]:
        """Return each site's ``n_eff`` and ``r_hat``, and each chain's report.

        The first two are NaN for fewer than four draws a chain.
        """
        with claim_threads():
            result: dict[str, Any] = diagnose_sites(self._get_nonempty_samples())
        for key in self._diagnostics[0] if self._diagnostics else ():
            result[key] = {f"chain {i}": report[key] for i, report in enumerate(self._diagnostics)}
        return result

    def summary(self, prob: float = 0.9) -> None:
        """Print a table of the posterior, with intervals that hold the probability ``prob``."""
        with claim_threads():
            print_summary(self._get_nonempty_samples(), prob)
        print(f"Number of divergences: {sum(len(r['divergences']) for r in self._diagnostics)}")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_executor": None, "_hook_fn": None}

    def _enter_work(self) -> AbstractContextManager:
        """Enter ``claim_threads``, with a single thread if there are several groups.

        Groups may run side by side on an executor, so each gets one thread wherever it runs.
        """
        return claim_threads(None if self._num_groups == 1 else 1)

    def _require_samples(self) -> dict[str, Tensor]:
        if self._samples is None:
            raise RuntimeError("There are no draws yet: call run(...) first")
        return self._samples

    def _get_nonempty_samples(self) -> dict[str, Tensor]:
        """Return the draws without the sites of size zero, which have no statistics."""
        return {k: draws for k, draws in self._require_samples().items() if draws.shape[2:].numel()}

    def _set_up(self, args: tuple, kwargs: dict, checkpoint: Checkpoint | None) -> Run:
        """Build a sampler for each group, and the storage for all draws.

        A checkpoint supplies the default seed and length of warm-up, and the conventions under
        which its run began.
        """
        seed = _pick_first_given(self._given_seed, checkpoint and checkpoint.get_saved("seed"))
        seed = draw_seed() if seed is None else seed
        stored_warmup = checkpoint and checkpoint.get_saved("warmup_steps")
        warmup_steps = _pick_first_given(self._given_warmup, stored_warmup, self.num_samples)
        bounds = np.linspace(0, self.num_chains, self._num_groups + 1).round().astype(int).tolist()
        chains = [slice(*pair) for pair in pairwise(bounds)]
        source = self.kernel._source
        if checkpoint:
            source = replace(source, conventions=checkpoint.conventions)
        settings = self.kernel._settings
        is_read = settings.keep_warmup or self._hook_fn is not None
        whole_job = Job(source, settings, args, kwargs, None, 0, warmup_steps, seed, is_read)
        samplers = [Sampler(job) for job in self._split_job(whole_job, chains)]
        layout = samplers[0].layout
        saved = select_saved_sites(layout, self._save_params)
        storage = Storage(layout, saved, settings, self.num_chains, warmup_steps, self.num_samples)
        return Run(samplers, chains, storage, seed)

    def _split_job(self, whole_job: Job, chains: Sequence[slice]) -> list[Job]:
        """Give each group its chains, their starting values, and a seed of its own."""
        given = self._initial_params
        if given is None and self.kernel._given_params:
            given = [self.kernel._given_params] * self.num_chains
        seeds = np.random.SeedSequence(whole_job.seed).generate_state(len(chains)).tolist()
        return [
            whole_job._replace(
                initial_params=given and given[group_chains],
                num_chains=group_chains.stop - group_chains.start,
                seed=seed,
            )
            for group_chains, seed in zip(chains, seeds, strict=True)
        ]

    def _advance(
        self, run: Run, states: list[State], checkpoint: Checkpoint | None, progress: ProgressBar
    ) -> None:
        """Update ``states`` in place until the run ends or is interrupted, and store the draws."""
        samplers, chains, storage, _ = run
        until = storage.warmup_steps + self.num_samples
        if self._executor is None:
            updates = executors.advance_in_process(samplers, states, until)
        else:
            updates = executors.advance_on_executor(
                executors.as_executor(self._executor), samplers, states, until
            )
        done = min(state.draws for state in states)
        first_group, settings = samplers[0], self.kernel._settings
        notice, draws_left = (
            SlowPathNotice(settings.jit_compile),
            max(until - done, 0) * self.num_chains,
        )
        notice.before_run(
            first_group.target, first_group.starts, draws_left, settings.steps_per_draw
        )
        progress.end_set_up(storage.warmup_steps, self.num_samples, done)
        try:
            with closing(progress), closing(updates):  # type: ignore[type-var]
                for group, state, batches in updates:
                    first = before = states[group].draws
                    for draws in batches:
                        storage.write(chains[group], first, draws, self.kernel.transforms)
                        first += draws.length
                    # The state is replaced only now, so that after an interrupt every draw that it
                    # counts has been stored.
                    states[group] = state
                    progress.update(states, group, batches)
                    if self._hook_fn:
                        call_hook(self._hook_fn, self.kernel, run, group, before, batches)
                    if not group:
                        first_group.warn_if_not_compiled(state)
                        notice.during_run(first_group.target, first_group.starts)
                    if checkpoint:
                        checkpoint.save_if_due(run, states)
        finally:
            if checkpoint:
                with self._enter_work():
                    checkpoint.save_last(run, states)

    def _keep_draws(self, run: Run, states: Sequence[State]) -> None:
        """Make the draws so far available to ``get_samples``."""
        job = run.samplers[0].job
        self._samples, self._diagnostics = reports.read_samples(run, states), []
        self.warmup_steps, self._args, self._kwargs = job.warmup_steps, job.args, dict(job.kwargs)
        self.kernel._step_size = states[0].tuning.step_size

    def _finish(
        self,
        run: Run,
        states: Sequence[State],
        findings: tuple[Diagnosis, ...],
        checkpoint: Checkpoint | None,
    ) -> None:
        """Keep the results and warn. If this is interrupted, it may be called again."""
        self._keep_draws(run, states)
        records = reports.record_chains(run, states, findings)
        self._diagnostics = [record.diagnostics() for record in records]
        self.kernel._expose_transforms(self, has_hook=self._hook_fn is not None)
        if checkpoint:
            checkpoint.save_last(run, states)
            checkpoint.wait()
        kept = reports.count_kept_draws(run, states)
        if kept < self.num_samples:
            resume = " The same call goes on from the checkpoint." if self._checkpoint else ""
            warn(
                f"The run was interrupted. It keeps {kept} of the {self.num_samples} draws of each "
                f"chain.{resume}",
                SamplingWarning,
            )
        warn_about(findings)


def _check_optional_count(name: str, value: int | None, minimum: int) -> int | None:
    return None if value is None else validate_count(name, value, minimum, "None or ")


def _pick_first_given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _split_by_chain(
    params: Mapping[str, Any] | None, chains: int, has_model: bool
) -> list[Mapping[str, Any]] | None:
    """Split initial values by chain. As in Pyro, a single chain's have no chain dimension."""
    if not params:
        return None
    split = {}
    for name, given in params.items():
        value = torch.as_tensor(given) if not isinstance(given, Tensor) else given
        if chains > 1 and value.shape[:1] != (chains,):
            raise ValueError(
                f"initial_params[{name!r}] must have the {chains} chains along its first "
                f"dimension; got shape {tuple(value.shape)}"
            )
        # Python numbers are not made into tensors yet, since the default dtype may be less precise
        # than their site's.
        is_exact = has_model and all(type(leaf) in (int, float) for leaf in leaves(given))
        values = np.asarray(given).tolist() if is_exact else value
        split[name] = values if chains > 1 else [values]
    return [{name: values[chain] for name, values in split.items()} for chain in range(chains)]
