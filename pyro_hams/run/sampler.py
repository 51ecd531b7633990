"""This module holds ``Sampler``, which takes one group of chains through warm-up and sampling.

Both drivers are thin wrappers of it: ``kernels/chain.py`` for Pyro's ``MCMC``, and
``vectorized.py``. A driver calls ``init_state``, and then ``advance`` until it has enough draws.
Each call does a short piece of work, so that a run can be interrupted, saved or moved to another
process in between. ``warmup.py`` runs the adaptation.

The sampler also checks the compiled density and the reparameterization, at the end of warm-up and
at the most extreme of the kept draws. If the compiled density is wrong, it goes on with a slower
back end. If the reparameterization is wrong, it adapts again without it.
"""

import time
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from pyro_hams.adaptation.adapters.step_size import find_step_size_without_warmup
from pyro_hams.adaptation.budget import count_starts, make_budget
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.initialize import init_chain_state
from pyro_hams.adaptation.mass_matrix.selection import dense_bytes
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.devices import scale_batch_size
from pyro_hams.diagnostics.findings import RunFacts
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.mcmc.metrics.linear_maps import strip_indicator_scaling
from pyro_hams.mcmc.stepper import ChainState
from pyro_hams.memory import measure_memory
from pyro_hams.reparam.verification import find_failing_sites
from pyro_hams.run.check_budget import CheckBudget
from pyro_hams.run.checkpoint.legacy.tuned_settings import drop_outdated_tuning
from pyro_hams.run.draws import Draws, make_draws
from pyro_hams.run.extreme_draws import MAX_CHECKED_DRAWS, ExtremeDrawSelector
from pyro_hams.run.job import Job
from pyro_hams.run.preparation import prepare
from pyro_hams.run.run_facts import (
    collect_run_facts,
    compute_monitored_statistics,
    select_monitored_coordinates,
    update_has_moved,
)
from pyro_hams.run.state import State
from pyro_hams.run.warmup import advance_warmup, begin_warmup
from pyro_hams.seeding import use_seed
from pyro_hams.target.backend import Backend
from pyro_hams.target.mode_jumps import JumpingTarget
from pyro_hams.target.model_potential import VerificationResult
from pyro_hams.target.target import Target
from pyro_hams.thresholds import FIRST_STEP_SIZE, PROPOSAL_ADAPTATION_RATE

_STEPS_PER_CALL = 2048
# The draws of one call then stay in the cache, and in memory that the next call can reuse.
_ELEMENTS_PER_CALL = 2**19
# A resumed chain counts as unmoved within this many standard deviations. Rounding to float32 and
# back moves it less.
_RESUME_TOLERANCE = 0.1
_CHECKED_CHAINS = 4  # Only this many chains are checked, since each check runs the Python model.
# The reparameterization is checked at this many points at the end of warm-up, and then near each
# extreme draw. The first check has a chance of 1% of missing a region that holds one point in
# eight.
_POINTS_AFTER_WARMUP, _POINTS_PER_EXTREME = 32, 4


class Sampler:
    """A sampler maps one ``State`` of a group to the next.

    Construction checks and traces the model. ``target`` and ``starts`` are in the model's
    unconstrained coordinates, whereas a state's positions may be in reparameterized ones.
    """

    def __init__(self, job: Job) -> None:
        began = time.perf_counter()
        self.given_settings = job.settings  # A checkpoint compares these, and not those in use.
        source, fixed = job.source, job.settings.preconditioner
        if isinstance(fixed, FixedPreconditioner) and fixed._pyro_coordinates:
            source = replace(source, conventions=source.conventions.use_pyro_coordinates())
        settings = drop_outdated_tuning(job.settings)
        self.job = job._replace(source=source, settings=settings)
        tunes = job.warmup_steps > 0 and settings.tunes_anything
        with use_seed(job.seed):
            self.target, self.starts = prepare(
                source,
                job.args,
                job.kwargs,
                job.initial_params,
                count_starts(job.num_chains) if tunes else job.num_chains,
                traced=settings.jit_compile is not False,
                chains=job.num_chains,
            )
        self.layout, self._has_tuning = self.target.layout, tunes
        if not self.layout.continuous.dim:
            self.given_settings = settings.drop_continuous_settings()
            self.job = self.job._replace(settings=self.given_settings)
        self._refuse_oversized_preconditioner()
        self._extremes, self._checks = (
            ExtremeDrawSelector(),
            CheckBudget(self.target, job.num_chains),
        )
        self.coordinates = Coordinates(self.target, self.starts[:2], job.seed)
        self._set_up_seconds = time.perf_counter() - began
        self._warned = False

    def init_state(self, reparam_failed_at: tuple[str, ...] = ()) -> State:
        """Return the state of the chains at their starting points, before any warm-up."""
        settings, position = (
            self._get_settings(reparam_failed_at),
            self.starts[: self.job.num_chains],
        )
        preconditioner = settings.get_fixed_preconditioner(self.layout.continuous_part(position))
        reparam = settings.get_fixed_reparam(self.layout, position)
        position = self.coordinates.convert(position, None, reparam)
        target = self.coordinates.target(reparam)
        chain_state = init_chain_state(target, position, preconditioner, self.job.make_generator(0))
        tuning = settings.make_initial_tuning(preconditioner, FIRST_STEP_SIZE, target)
        if not self.job.warmup_steps and settings.adapt_step_size and not settings.step_size:
            tuning = find_step_size_without_warmup(
                self.coordinates.stepper(reparam), settings, tuning, chain_state
            )
        scale = torch.ones_like(self.layout.continuous_part(position[0]))
        return State(
            adaptation=AdaptationState(reparam, chain_state, tuning, position[:0], scale, ()),
            warmup=None,
            steps_per_draw=1 if settings.steps_per_draw == "auto" else settings.steps_per_draw,
            draws=0,
            monitored_coordinates=select_monitored_coordinates(
                self.layout, position.new_zeros(0, dtype=torch.int64)
            ),
            seconds=(("set-up", self._set_up_seconds),),
            reparam_failed_at=reparam_failed_at,
        )

    @torch.no_grad()
    def advance(self, state: State, max_draws: int) -> tuple[State, Draws | None]:
        """Do a short piece of work, and return the new state and the draws that it made, if any.

        The draws are either all from warm-up or all kept. ``max_draws`` bounds only the number of
        kept draws, and those are the same however they are divided among calls.
        """
        began, in_warmup = time.perf_counter(), state.draws < self.job.warmup_steps
        if in_warmup and self._is_adaptive(state):
            after, draws = self._adapt(state)
        else:
            left = self.job.warmup_steps - state.draws if in_warmup else max_draws
            after, draws = self._sample(state, min(left, max(max_draws, 1)))
        if in_warmup and after.draws == self.job.warmup_steps:
            position = after.chain_state.chains.position
            if not self.is_exact(after):
                self.target.model.fall_back_after_mismatch(
                    self.unconstrained_positions(after), "at the end of warm-up"
                )
                after, draws = self._restart_warmup(after, state.draws), None
            elif failed := self._check_reparam(after, position, _POINTS_AFTER_WARMUP):
                after = after._replace(reparam_failed_at=failed)
                after, draws = self._restart_warmup(after, state.draws), None
        part = "windows" if state.warmup or not self._is_adaptive(state) else "start"
        after = after._replace(backend=self.get_backend(after))
        seconds = time.perf_counter() - began
        return after.add_time(part if in_warmup else "sampling", seconds), draws

    def get_backend(self, state: State) -> Backend:
        """Return the back end that evaluates the density for this state."""
        return self._get_target(state).backend

    def is_exact(self, state: State) -> bool:
        """Return whether the energies that the chains carry agree with the Python model's."""
        if not self._get_target(state).traced:
            return True
        # Two thirds of the budget are left for the extreme draws.
        count = max(self._checks.count_affordable(state.chain_state.steps, 3, _CHECKED_CHAINS), 1)
        positions = self.unconstrained_positions(state, count)
        self._checks.spend(len(positions))
        return self.target.model.agrees(positions, self.compute_model_energy(state)[:count])

    def unconstrained_positions(self, state: State, chains: int | None = _CHECKED_CHAINS) -> Tensor:
        """Return the positions of the first ``chains`` chains in the model's own coordinates."""
        return self.coordinates.convert(
            state.chain_state.chains.position[:chains], state.reparam, None
        )

    def compute_model_energy(self, state: State) -> Tensor:
        """Return each chain's potential energy, without the Jacobian of the reparameterization."""
        chains, target = state.chain_state.chains, self._get_target(state)
        return chains.potential + target.to_model(chains.position).log_det

    def collect_run_facts(self, state: State) -> RunFacts:
        """Collect what the diagnostics need to know about the run, besides its draws."""
        is_exact = self.is_exact(state)
        return collect_run_facts(
            self.coordinates, self.job.settings, state, is_exact, self.job.make_generator(0)
        )

    def resume(self, state: State, position: Tensor) -> State:
        """Return a state from which to continue a stored one.

        ``position`` is where its chains were, in the model's unconstrained coordinates. The
        reparameterization is rebuilt from the model's graph, and another release may build another
        one. If it no longer maps ``position`` to the stored positions, the chains adapt again.
        """
        target, stored = self._get_target(state), state.chain_state.chains.position
        if isinstance(target, JumpingTarget):  # Its way back from the model may pick another mode.
            stored, target = target.choose_modes(stored).position, target.inner
        error = target.from_model(position) - stored
        offsets = (self.layout.continuous_part(error) / state.adaptation.scale).abs()
        if not offsets.numel() or offsets.max() < _RESUME_TOLERANCE:
            return state
        # A map that differs in only a few coordinates leaves the tuning valid, but not the
        # energies.
        is_close = offsets.mean() < _RESUME_TOLERANCE
        return self.move_to(state, position) if is_close else self.retune_from(state, position)

    @torch.no_grad()
    def retune_from(self, old: State, position: Tensor) -> State:
        """Discard the tuning of ``old``, and continue from ``position`` with its count of draws.

        ``position`` is in the model's unconstrained coordinates. If warm-up was already over, this
        repeats the whole adaptation before it returns, and drops the draws of that.
        """
        fresh = self.init_state(old.reparam_failed_at)
        adaptation = fresh.adaptation._replace(
            chain_state=ChainState(fresh.chain_state.chains, old.chain_state.steps),
            decisions=old.adaptation.decisions,
        )
        state = self.move_to(fresh._replace(adaptation=adaptation, backend=old.backend), position)
        if (kept := old.draws - self.job.warmup_steps) >= 0:
            while self._is_adaptive(state) and state.draws < self.job.warmup_steps:
                state = self._adapt(state)[0]
            state = state._replace(monitored_coordinates=old.monitored_coordinates, retuned_at=kept)
        return state._replace(draws=old.draws)

    def move_to(self, state: State, position: Tensor) -> State:
        """Move the chains to ``position``, in the model's own coordinates, with fresh momentum."""
        steps, preconditioner = state.chain_state.steps, state.tuning.preconditioner
        generator = self.job.make_generator(steps, 1)
        position = self.coordinates.convert(position, None, state.reparam)
        chain_state = init_chain_state(self._get_target(state), position, preconditioner, generator)
        return state.replace_chain_state(state.chain_state.replace_chains(chain_state.chains))

    def _get_settings(self, reparam_failed_at: tuple[str, ...]) -> Settings:
        return self.job.settings.drop_fixed_reparam() if reparam_failed_at else self.job.settings

    def _is_adaptive(self, state: State) -> bool:
        """Return whether warm-up adapts anything, as it must after a failed reparameterization."""
        return self._has_tuning or bool(state.reparam_failed_at and self.job.warmup_steps)

    def _check_reparam(self, state: State, positions: Tensor, count: int) -> tuple[str, ...]:
        """Return the sites at which the reparameterization fails near these positions."""
        target = self._get_target(state)
        if not target.transforms or not len(positions):
            return ()
        if isinstance(target, JumpingTarget):
            positions, target = target.choose_modes(positions).position, target.inner
        preconditioner = strip_indicator_scaling(state.tuning.preconditioner)
        generator = self.job.make_generator(state.chain_state.steps, 2)
        return tuple(find_failing_sites(target, positions, preconditioner, count, generator))

    def _get_target(self, state: State) -> Target:
        """Return the target in this state's coordinates.

        Another process may have fallen back to a slower back end, in which case this one follows.
        """
        self.target.fall_back(state.backend)
        return self.coordinates.target(state.reparam)

    def _adapt(self, state: State) -> tuple[State, Draws | None]:
        """Initialize the chains for warm-up, or run some rounds of the adaptation schedule."""
        self.target.fall_back(state.backend)
        job, settings = self.job, self._get_settings(state.reparam_failed_at)
        budget = make_budget(settings, self.target, job.warmup_steps, job.num_chains)
        coordinates = (
            self.coordinates.without_reparam if state.reparam_failed_at else self.coordinates
        )
        context = Context(coordinates, settings, budget)
        if state.warmup is None:
            return begin_warmup(job, context, state, self.starts), None
        return advance_warmup(job, context, state, self._choose_steps_per_call())

    def _sample(self, state: State, max_draws: int) -> tuple[State, Draws | None]:
        """Make up to ``max_draws`` draws with fixed tuning, and check extreme kept ones."""
        settings, thin = self.job.settings, state.steps_per_draw
        elements = scale_batch_size(self.layout.device, _ELEMENTS_PER_CALL)
        rows = min(
            self._choose_steps_per_call() // thin,
            elements // state.chain_state.chains.position.numel(),
        )
        rows = max(1, min(rows, max_draws))
        target = self._get_target(state)
        is_kept = state.draws >= self.job.warmup_steps
        chain_state, record = self.coordinates.stepper(state.reparam).run(
            settings.scheme,
            state.tuning,
            state.chain_state,
            rows,
            thin,
            metropolis=settings.metropolis,
            jump_tuning_rate=0.0 if is_kept else PROPOSAL_ADAPTATION_RATE,
        )
        draws = make_draws(target, settings, state.tuning, record, slice(None))
        if is_kept:
            extreme_positions, audit = self._verify_extreme_draws(state, record, chain_state.steps)
            if audit.is_disproved:  # These draws are dropped, and made again in Python.
                return self.move_to(state, self.unconstrained_positions(state, None)), None
            if failed := self._check_reparam(
                state, extreme_positions, _POINTS_PER_EXTREME * len(extreme_positions)
            ):
                position = self.unconstrained_positions(state, None)
                return self.retune_from(state._replace(reparam_failed_at=failed), position), None
            draws.stats.update(compute_monitored_statistics(target, state, record, audit))
            state = state._replace(has_moved=update_has_moved(self.layout, state, record))
        return state.replace_chain_state(chain_state)._replace(draws=state.draws + rows), draws

    def _verify_extreme_draws(
        self, state: State, record: StepRecord, steps: int
    ) -> tuple[Tensor, VerificationResult]:
        """Check as many of the most extreme draws as the budget allows, and return them too.

        Whatever the budget, the first call runs the model at one draw.
        """
        model = self.target.model
        count = self._checks.count_affordable(steps, model.runs_per_draw_check, MAX_CHECKED_DRAWS)
        positions = self._extremes.select(
            record.position.flatten(0, 1),
            record.potential.flatten(),
            max(count, not self._extremes.has_selected),
        )
        self._checks.spend(len(positions) * (model.runs_per_draw_check if count else 1))
        in_model = self.coordinates.convert(positions, state.reparam, None)
        return positions, model.verify_draws(in_model, checks_sums=count > 0)

    def _choose_steps_per_call(self) -> int:
        """Return enough steps to hide the cost of a call, but no more than take about a second."""
        steps = _STEPS_PER_CALL if self.target.traced else 16
        work = (self.target.work + self.target.discrete_work) * self.job.num_chains
        return min(steps, scale_batch_size(self.layout.device, 2**31) // (work + 1))

    def _restart_warmup(self, state: State, draws: int) -> State:
        """Restart warm-up without the code that proved wrong. The count stays at ``draws``."""
        fresh = self.init_state(state.reparam_failed_at)
        if not self._is_adaptive(fresh):
            fresh = self.move_to(fresh, self.unconstrained_positions(state, None))
        return fresh._replace(draws=draws)

    def warn_if_not_compiled(self, state: State) -> None:
        """Tell a user who asked for compilation, once, that it did not happen."""
        backend = self.get_backend(state)
        if self.job.settings.jit_compile and backend.name != "compiled" and not self._warned:
            self._warned = True
            warnings.warn(
                f"jit_compile=True, but the model was not compiled: {backend.reason}. The draws "
                f"come from the slower {backend.name} path.",
                stacklevel=2,
            )

    def _refuse_oversized_preconditioner(self) -> None:
        needed = dense_bytes(dim := self.layout.continuous.dim)
        if self.job.settings.preconditioner == "dense" and needed > measure_memory().total:
            raise ValueError(
                f'preconditioner="dense" (or full_mass=True) needs {needed / 1e9:,.0f} GB for '
                f'{dim:,} coordinates. Use "auto", "banded" or "low_rank".'
            )
