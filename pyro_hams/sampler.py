"""A batch of chains: warm up, advance, report. Both drivers are thin faces on this."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from torch import Tensor

from pyro_hams.diagnostics.findings import Watch
from pyro_hams.engine.loop import Record
from pyro_hams.engine.stepper import Stepper, Walk
from pyro_hams.engine.tuning import Tuning
from pyro_hams.model.preparation import Source, prepare
from pyro_hams.model.target import Path
from pyro_hams.preconditioners.choice import ALWAYS_DENSE, dense_bytes
from pyro_hams.settings import Settings
from pyro_hams.warmup import schedule
from pyro_hams.warmup.start import fresh_walk
from pyro_hams.warmup.window import acceptance_probability

DIVERGENCE = 1000.0
_SCOUTS = 8
_WATCHED = 16
_STEPS_PER_CALL = 2048
_ELEMENTS_PER_CALL = 2**21


class Job(NamedTuple):
    """Everything that fixes the draws of a group of chains."""

    source: Source
    settings: Settings
    args: tuple
    kwargs: Mapping[str, Any]
    initial_params: list[Mapping[str, Tensor]] | None  # One for each chain
    num_chains: int
    warmup_steps: int
    seed: int


class State(NamedTuple):
    """Where a group of chains has got to. ``draws`` counts warm-up draws too."""

    walk: Walk
    tuning: Tuning
    warmup: schedule.Warmup | None
    steps_per_draw: int
    draws: int
    modes: Tensor  # Separate modes that the start found, one a row
    watched: Tensor  # The coordinates whose positions and gradients the checks follow
    scale: Tensor | None
    path: Path = Path("compiled")  # The fastest that has not failed, in whichever process


class Draws(NamedTuple):
    """Consecutive draws. Each tensor is ``(draws, chains, ...)``."""

    values: Tensor  # The constrained latent values, flat
    stats: dict[str, Tensor]


class Sampler:
    """Construction checks and traces the model. The methods then map states to states."""

    def __init__(self, job: Job) -> None:
        self.job = job
        settings = job.settings
        self._tunes = job.warmup_steps > 0 and settings.tunes_anything
        with seeded(job.seed):
            self.target, self._starts = prepare(
                job.source,
                job.args,
                job.kwargs,
                job.initial_params,
                max(job.num_chains, _SCOUTS if self._tunes else 0),
                traced=settings.jit_compile is not False,
            )
        self.layout = self.target.layout
        self._refuse_oversized_preconditioner()
        self.stepper = Stepper(self.target, job.seed)
        self._warned = False

    def initial_state(self) -> State:
        """The chains at their starting points, before any warm-up."""
        settings, position = self.job.settings, self._starts[: self.job.num_chains]
        preconditioner = settings.fixed_preconditioner(position)
        return State(
            walk=fresh_walk(self.target, position, preconditioner, self._generator(0)),
            tuning=settings.first_tuning(preconditioner, 0.5),
            warmup=None,
            steps_per_draw=1 if settings.steps_per_draw == "auto" else settings.steps_per_draw,
            draws=0,
            modes=position[:0],
            watched=self._watched(position.new_zeros(0, dtype=torch.int64)),
            scale=None,
        )

    @torch.no_grad()
    def advance(self, state: State, most_draws: int) -> tuple[State, Draws | None]:
        """Do a short stretch of work, and return the draws that it made, if any.

        They are all warm-up draws or all kept ones. Only the number of kept draws is bounded
        by ``most_draws``, and how they are cut into calls does not change them.
        """
        self.target.fall_back(state.path)
        in_warmup = state.draws < self.job.warmup_steps
        if in_warmup and self._tunes:
            after, draws = self._tune(state)
        else:
            left = self.job.warmup_steps - state.draws if in_warmup else most_draws
            after, draws = self._sample(state, min(left, max(most_draws, 1)))
        if in_warmup and after.draws == self.job.warmup_steps and not self.is_exact(after):
            after, draws = self._on_a_slower_path(after, state.draws), None
        return after._replace(path=self.target.path), draws

    def path(self, state: State) -> Path:
        self.target.fall_back(state.path)
        return self.target.path

    def is_exact(self, state: State) -> bool:
        """Whether the energies that the chains carry are those of the Python model."""
        chains = state.walk.chains
        return not self.target.traced or self.target.agrees(
            chains.position[:4], chains.potential[:4]
        )

    def watch(self, state: State) -> Watch:
        """What the checks on the draws need to know about the run."""
        layout, position = self.layout, state.walk.chains.position
        owners = np.searchsorted(np.cumsum(layout.free_sizes), state.watched.tolist(), side="right")
        apart, coarse, noise = [], [], 0.0
        if state.scale is not None:
            if len(state.modes) > 1:
                apart = layout.sites_at((state.modes.std(0) > state.scale).bool())
            coarse = layout.sites_at((layout.resolution_at(position) > state.scale / 4).any(0))
            noise = schedule.energy_noise(self.target, position[0], state.scale, self._generator(0))
        settings = self.job.settings
        return Watch(
            sites=tuple(layout.latents[owner].name for owner in owners),
            has_gradients=settings.scheme.form.gradients_at == "ends",
            metropolis=settings.metropolis,
            num_modes=len(state.modes),
            multimodal_sites=tuple(apart),
            coarse_sites=tuple(coarse),
            energy_noise=noise,
            matches_model=self.is_exact(state),
        )

    def moved_to(self, state: State, position: Tensor) -> State:
        """Restart from a position that came from outside, with fresh momentum."""
        steps, preconditioner = state.walk.steps, state.tuning.preconditioner
        generator = np.random.default_rng([self.job.seed, steps, 1])
        chains = fresh_walk(self.target, position, preconditioner, generator).chains
        return state._replace(walk=Walk(chains, steps))

    def _tune(self, state: State) -> tuple[State, Draws | None]:
        job = self.job
        if state.warmup is None:
            # Extra climbs look for other modes, where they cost little.
            cheap = self.target.traced and self.target.work * _SCOUTS < 4e6
            scouts = 1 if self.layout.dim > ALWAYS_DENSE else _SCOUTS if cheap else _SCOUTS // 2
            starts = self._starts[: max(job.num_chains, scouts)]
            warmup, tuning, walk, modes = schedule.begin(
                self.stepper, job.settings, starts, job.num_chains, self._generator(2**62)
            )
            return state._replace(walk=walk, tuning=tuning, warmup=warmup, modes=modes), None

        # Several rounds go into one call, since turning them into draws has a fixed cost.
        result: schedule.Warmup | schedule.Outcome = state.warmup
        tuning, walk, records, step_sizes = state.tuning, state.walk, [], []
        while isinstance(result, schedule.Warmup):
            step_size, generator = tuning.step_size, self._generator(1 + walk.steps)
            result, tuning, walk, record = schedule.advance(
                self.stepper, job.settings, job.warmup_steps, result, tuning, walk, generator
            )
            records.append(record)
            step_sizes += [step_size] * len(record.position)
            new_window = isinstance(result, schedule.Warmup) and not result.window.share_done
            if new_window or walk.steps - state.walk.steps >= self._steps_per_call():
                break
        after = state._replace(walk=walk, tuning=tuning)
        if isinstance(result, schedule.Warmup):
            due = min(int(schedule.progress_of(result) * job.warmup_steps), job.warmup_steps - 1)
            after = after._replace(warmup=result, draws=max(due, state.draws))
        else:
            after = after._replace(
                warmup=None,
                draws=job.warmup_steps,
                steps_per_draw=result.steps_per_draw,
                watched=self._watched(result.slowest),
                scale=result.scale,
            )
        count = after.draws - state.draws
        if not count:
            return after, None
        # The rounds' stored rows stand for the warm-up draws that fell due during them.
        record = Record(*map(torch.cat, zip(*records, strict=True)))
        rows = len(record.position)
        chosen = torch.linspace(rows - 1, 0, count, device=record.position.device).flip(0)
        distinct, repeats = chosen.round().long().unique(return_inverse=True)
        draws = self._draws(state, record, distinct, warmup=True)
        draws.stats["step_size"][:] = record.potential.new_tensor(step_sizes)[distinct, None]
        return after, Draws(draws.values[repeats], {k: v[repeats] for k, v in draws.stats.items()})

    def _sample(self, state: State, most_draws: int) -> tuple[State, Draws]:
        settings, thin = self.job.settings, state.steps_per_draw
        rows = min(
            self._steps_per_call() // thin, _ELEMENTS_PER_CALL // state.walk.chains.position.numel()
        )
        rows = max(1, min(rows, most_draws))
        walk, record = self.stepper.run(
            settings.scheme, state.tuning, state.walk, rows, thin, metropolis=settings.metropolis
        )
        draws = self._draws(state, record, slice(None), state.draws < self.job.warmup_steps)
        return state._replace(walk=walk, draws=state.draws + rows), draws

    def _steps_per_call(self) -> int:
        """Enough to hide the cost of a call, and few enough to return within a second or so."""
        steps = _STEPS_PER_CALL if self.target.traced else 16
        return min(steps, 2**31 // (self.target.work * self.job.num_chains + 1))

    def _draws(self, state: State, record: Record, rows: Tensor | slice, warmup: bool) -> Draws:
        settings, position = self.job.settings, record.position[rows]
        delta = record.delta.unflatten(0, (len(record.position), -1))[rows]
        accepted = record.accepted.unflatten(0, (len(record.position), -1))[rows]
        finite, lp = delta.isfinite(), -record.potential[rows]
        probability = acceptance_probability(delta) if settings.metropolis else finite.to(lp)
        gradients = delta.shape[1] * (2 if settings.scheme.form.gradients_at == "shifted" else 1)
        stats = {
            "lp": lp,
            "step_size": torch.full_like(lp, state.tuning.step_size),
            "n_steps": torch.full_like(lp, gradients, dtype=torch.int64),
            "acceptance_rate": probability.mean(1),
            "diverging": (~finite | (delta > DIVERGENCE)).any(1),
            "max_energy_error": torch.where(finite, delta, -torch.inf).amax(1),
            "n_accepted": accepted.sum(1),
        }
        if settings.keep_momentum:
            stats["momentum"] = record.momentum[rows]
        if not warmup:
            stats["watched"] = position[..., state.watched]
            stats["watched_gradient"] = record.gradient[rows][..., state.watched]
            stats["n_impossible"] = (~finite).sum(1)
            if len(state.modes) > 1:
                stats["nearest_mode"] = _nearest(position, state.modes, state.scale)
        values = self.target.values(position.flatten(0, 1)).unflatten(0, position.shape[:2])
        return Draws(values, stats)

    def _watched(self, slowest: Tensor) -> Tensor:
        """The slowest coordinates, then the first of each site, smallest sites first."""
        sizes = self.layout.free_sizes
        firsts = sorted(zip(sizes, np.cumsum([0, *sizes]).tolist(), strict=False))
        wanted = [*slowest[:4].tolist(), *(first for size, first in firsts if size)]
        wanted += [*slowest.tolist(), *range(min(self.layout.dim, _WATCHED))]
        return slowest.new_tensor(list(dict.fromkeys(wanted))[:_WATCHED])

    def _on_a_slower_path(self, state: State, draws: int) -> State:
        """Warm up again, without the code that proved wrong. ``draws`` are already out."""
        self.target.distrust(state.walk.chains.position[:4], "at the end of warm-up")
        fresh = self.initial_state()
        if not self._tunes:
            fresh = self.moved_to(fresh, state.walk.chains.position)
        return fresh._replace(draws=draws)

    def warn_if_not_compiled(self, state: State) -> None:
        """Tell a user who asked for compilation, once, that it did not happen."""
        path = self.path(state)
        if self.job.settings.jit_compile and path.name != "compiled" and not self._warned:
            self._warned = True
            warnings.warn(
                f"jit_compile=True, but the model was not compiled: {path.reason}. The draws are "
                f"right, and come from the slower {path.name} path.",
                stacklevel=2,
            )

    def _refuse_oversized_preconditioner(self) -> None:
        needed = dense_bytes(self.layout.dim)
        if self.job.settings.preconditioner == "dense" and needed > psutil.virtual_memory().total:
            raise ValueError(
                f'preconditioner="dense" (or full_mass=True) needs {needed / 1e9:,.0f} GB for '
                f'{self.layout.dim:,} coordinates. Use "auto", "banded" or "low_rank".'
            )

    def _generator(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.job.seed, stream])


def _nearest(position: Tensor, modes: Tensor, scale: Tensor | None) -> Tensor:
    unit = 1 if scale is None else scale
    return torch.stack([((position - mode) / unit).norm(dim=-1) for mode in modes]).argmin(0)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generators for the model's use, and put them back afterwards."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=devices), torch.no_grad():
        torch.default_generator.manual_seed(seed ^ 0x5EED5EED)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed ^ 0x5EED5EED)
        yield
