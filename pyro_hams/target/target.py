"""The posterior as the sampler sees it: the energy, its gradient and the latent values.

The energy is the negative log density in unconstrained coordinates. ``PythonPotential`` computes it
by running the model, and is the reference. ``Target`` uses a trace of that computation for as long
as the two agree. It compares them after tracing, at the end of warm-up and at extreme draws, and
falls back to a slower back end if they differ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.caching import RecentCache
from pyro_hams.compiler import (
    CompilationFailed,
    Function,
    Untraceable,
    is_recording,
    record_trace,
    summarize_error,
)
from pyro_hams.compiler.context import is_deferring_guards
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.errors import ModelError, raise_if_interruption
from pyro_hams.model.density import (
    Density,
    ModelDensity,
    compute_gradient,
    differentiate,
    evaluation_mode,
    means_zero_density,
)
from pyro_hams.model.enumeration.validation import is_marginalization_valid_at_draws
from pyro_hams.model.numerics import clamps
from pyro_hams.target.backend import Backend, select_backend
from pyro_hams.target.gibbs_blocks import GibbsBlocks, find_gibbs_blocks
from pyro_hams.target.verify import is_negligible, is_rounding

_PYTHON_WORK = 3_000_000  # A run of Pyro's handlers costs about this many multiplications.
# A miss is a point at which the guards of every trace fail. Once the misses exceed both this number
# and this fraction of all points, the traces only add to Python's time.
_FEWEST_MISSES, _MISSED_FRACTION = 200, 0.5
# If a density rests on a clamp, moving the clamp shifts its logarithm by about one. Moving any
# other clamp shifts it by much less than this threshold.
_CLAMP_SHIFT = 0.1
_ENERGY, _GRADIENT, _VALUES, _TERMS = range(4)  # These number the outputs of the traced function.

_BACKENDS = ("compiled", "traced", "python")  # The fastest comes first.
_NOT_TRIED = Backend("python", "jit_compile=False")
DISPROVED = Backend("python", "the traced graph disagreed with the Python model at a kept draw")


class VerificationResult(NamedTuple):
    """The first fault, if any, that a run of the Python model at the draws has found."""

    is_disproved: bool = False  # The trace disagrees with the Python model.
    # A clamp or an overflow cuts off this term. It is an index into ``term_names``, or one past its
    # end for the remainder.
    clamped_term: int | None = None
    has_wrong_sum: bool = False  # The marginalization of the discrete sites is wrong.


class PythonPotential:
    """Evaluates the potential by running the model itself, once for each position."""

    def __init__(self, density: Density) -> None:
        self.density = density
        # A step has already run the model at each draw, so this cache of the latent values saves a
        # second run.
        self._recent: RecentCache[Tensor] = RecentCache(min(2**22 // density.layout.dim, 2048))

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient, values = self.evaluate(positions)
        self._remember(positions, values)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        energy, _, values = self._map_rows(self._compute_energy, positions)
        self._remember(positions, values)
        return energy

    def values(self, positions: Tensor) -> Tensor:
        def evaluate(row: Tensor) -> Tensor:
            return self._map_rows(self._compute_energy, row[None])[2][0]

        return torch.stack(
            [self._recent.get(_make_key(r), partial(evaluate, r)) for r in positions]
        )

    def evaluate(self, positions: Tensor) -> Sequence[Tensor]:
        """Return the energy, the gradient and the latent values at each position."""
        return self._map_rows(partial(differentiate, self.density), positions)

    def evaluate_one(self, position: Tensor) -> Sequence[Tensor]:
        """Return the energy, the gradient, the latent values and the terms at a single position.

        This is the function that gets traced.
        """
        return self._evaluate_or_nan(
            partial(self._compute_terms, gradient=True), position, outputs=4
        )

    def evaluate_terms(self, positions: Tensor, gradient: bool = False) -> Sequence[Tensor]:
        """Return the energy, the gradient, the latent values and the terms at each position.

        The gradient is zero unless it is asked for.
        """
        return self._map_rows(partial(self._compute_terms, gradient=gradient), positions, outputs=4)

    @property
    def term_names(self) -> tuple[str, ...]:
        """The site of each term but the last, which holds all else, such as the Jacobians."""
        return self.density.scored if isinstance(self.density, ModelDensity) else ()

    def _compute_terms(self, position: Tensor, gradient: bool) -> Sequence[Tensor]:
        """Evaluate the model at one position, and keep each site's log density as a term."""
        with evaluation_mode(gradient):
            position = position.clone().requires_grad_(gradient)
            if isinstance(self.density, ModelDensity):
                energy, values, by_site = self.density.evaluate_with_terms(position)
            else:
                energy, values = self.density(position)
                by_site = {"": -energy}
            grad = compute_gradient(energy, position) if gradient else torch.zeros_like(position)
        with torch.no_grad():
            zero = energy.new_zeros(())
            named = [by_site.pop(name, zero) for name in self.term_names]
            terms = torch.stack([*named, sum(by_site.values(), zero)]).to(energy.dtype)
        return energy.detach(), grad, values, terms

    def _remember(self, positions: Tensor, values: Tensor) -> None:
        for position, value in zip(positions, values, strict=True):
            self._recent.get(_make_key(position), value.clone)

    def _compute_energy(self, position: Tensor) -> Sequence[Tensor]:
        """Evaluate the energy and the values. The position fills the gradient's place."""
        with evaluation_mode(gradient=False):
            energy, values = self.density(position)
        return energy, position, values

    def _map_rows(
        self, evaluate: Callable[[Tensor], Sequence[Tensor]], rows: Tensor, outputs: int = 3
    ) -> list[Tensor]:
        """Evaluate the rows one at a time, and stack each of the outputs."""
        if len(rows) == 1:
            return [
                torch.stack([each]) for each in self._evaluate_or_nan(evaluate, rows[0], outputs)
            ]
        # The results are copied into tensors that are allocated once. Small tensors that outlived
        # their run of the model would fragment the memory that the next run needs.
        results: list[Tensor] = []
        for number, row in enumerate(rows):
            found = self._evaluate_or_nan(evaluate, row, outputs)
            results = results or [each.new_empty((len(rows), *each.shape)) for each in found]
            for place, each in enumerate(found):
                results[place] = results[place].to(torch.result_type(results[place][number], each))
                results[place][number] = each
            del found, each
        return results

    def _evaluate_or_nan(
        self, evaluate: Callable[[Tensor], Sequence[Tensor]], position: Tensor, outputs: int = 3
    ) -> Sequence[Tensor]:
        """Evaluate one position. Return NaN if it is not finite, or on a zero-density error."""
        try:
            # The user's code should never meet the NaN of a step that has already failed.
            if is_recording() or position.isfinite().all():
                return evaluate(position)
        except Exception as error:
            if not means_zero_density(error):
                raise
        layout, nan = self.density.layout, position.new_full((), torch.nan)
        energy = nan.to(layout.energy_dtype)
        terms = energy.expand(len(self.term_names) + 1)
        return (energy, nan.expand(layout.dim), nan.expand(sum(layout.sizes)), terms)[:outputs]


class Target:
    """A potential, and the one place that records its back end.

    It starts on the Python model. After ``try_tracing``, the back end only ever gets slower.
    """

    def __init__(self, density: Density, example: Tensor | None = None) -> None:
        """Wrap a density, without tracing it yet.

        If it is never traced, it is recorded at the position ``example`` to find its Gibbs blocks.
        """
        self.density, self._example = density, example
        self._gibbs_blocks: GibbsBlocks | None = None
        self.layout = density.layout
        self.python = PythonPotential(density)
        self.traced: Function | None = None
        self.backend = _NOT_TRIED
        self._evaluations = 0

    def try_tracing(self, positions: Tensor) -> None:
        """Trace at the first position, and trust the trace if it is right at the others."""
        try:
            self.traced = Function(self.python.evaluate_one, positions[0])
            self.backend = select_backend(self.traced, positions.device)
            results = [*self(positions[1:]), self.values(positions[1:])]
        except ModelError:
            raise
        except Untraceable as reason:
            return self.fall_back(Backend("python", str(reason)), always=True)
        except Exception as error:
            raise_if_interruption(error)
            # The model ran a moment ago, so the fault lies in tracing.
            return self.fall_back(
                Backend("python", f"tracing raised {summarize_error(error)}"), always=True
            )
        if not self.agrees(positions[1:], *results):
            self.fall_back(Backend("python", "the traced graph disagrees with the Python model"))

    def fall_back(self, backend: Backend, always: bool = False) -> None:
        """Switch to ``backend`` if it is slower than the present one, or if ``always`` is set."""
        if always or _BACKENDS.index(backend.name) > _BACKENDS.index(self.backend.name):
            self.backend = backend
            if backend.name == "python":
                self.traced = None
            elif self.traced:
                self.traced.interpret()
            self._gibbs_blocks = None

    def fall_back_after_mismatch(self, positions: Tensor, when: str) -> None:
        """Abandon the code that gave wrong energies at these positions.

        If the traced energy is right there, then the compiled step is at fault. Otherwise the trace
        is. ``when`` completes the reason that is reported to the user.
        """
        if self.backend.name == "compiled" and self.agrees(positions, self.energy(positions)):
            self.fall_back(
                Backend("traced", f"the compiled step disagreed with the Python model {when}")
            )
        else:
            self.fall_back(
                Backend("python", f"the traced graph disagreed with the Python model {when}")
            )

    def count_evaluations(self, evaluations: int) -> None:
        """Count evaluations of the traces, and abandon them if their guards mostly fail."""
        self._evaluations += evaluations
        traced = self.traced
        if traced and traced.misses > max(_FEWEST_MISSES, _MISSED_FRACTION * self._evaluations):
            where = traced.traces[0].guarded_at
            self.fall_back(
                Backend("python", f"Python takes too many different branches, as at {where}")
            )

    def agrees(self, positions: Tensor, energy: Tensor, *others: Tensor) -> bool:
        """Return whether these results match those of the Python model at the positions.

        ``others`` may hold the gradient and then the latent values.
        """
        expected, *expected_others, terms = self.python.evaluate_terms(
            positions, gradient=bool(others)
        )
        pairs = zip(others, expected_others, strict=False)
        return self._has_same_energy(positions, energy, expected, terms) and all(
            _are_close(found, wanted)[expected.isfinite()].all() for found, wanted in pairs
        )

    def verify_draws(self, positions: Tensor) -> VerificationResult:
        """Look for faults by running the Python model at points that the chains have reached.

        The positions are in this density's coordinates. If the trace is wrong at any of them, the
        back end becomes ``DISPROVED``. Otherwise this checks the marginalization of discrete sites,
        and then whether an overflow or one of torch's clamps cuts off a term.
        """
        if not len(positions) or not (self.traced or isinstance(self.density, ModelDensity)):
            return VerificationResult()
        with clamps.inspect_clamps() as inspection:
            expected, _, values, terms = self.python.evaluate_terms(positions)
        if self.traced:
            is_right = self._has_same_energy(positions, self.energy(positions), expected, terms)
            if not is_right or not _are_close(self.values(positions), values).all():
                self.fall_back(DISPROVED)
                return VerificationResult(is_disproved=True)
        if not is_marginalization_valid_at_draws(self.density, positions):
            return VerificationResult(has_wrong_sum=True)
        by_site = self.layout.split_values(values)
        for term, name in enumerate(self.python.term_names):
            if name in by_site and clamps.is_near_overflow(by_site[name]):
                return VerificationResult(clamped_term=term)
        if not inspection.is_near_clamp:
            return VerificationResult()
        with clamps.inspect_clamps(moved=True):
            shifts = (
                (self.python.evaluate_terms(positions)[-1] - terms).nan_to_num(0.0).abs().amax(0)
            )
        return VerificationResult(
            clamped_term=int(shifts.argmax()) if shifts.max() > _CLAMP_SHIFT else None
        )

    def _has_same_energy(
        self, positions: Tensor, found: Tensor, wanted: Tensor, terms: Tensor
    ) -> bool:
        """Return whether the energies ``found`` equal Python's, ``wanted``, up to rounding."""
        if (found.isfinite() != wanted.isfinite()).any():
            return False
        doubtful = wanted.isfinite() & ~is_negligible(found - wanted, self.layout)
        if not doubtful.any():
            return True
        positions, gaps, terms = positions[doubtful], (found - wanted)[doubtful], terms[doubtful]
        traced = (
            self.traced.call_in_torch(positions, outputs=(_TERMS,))[0] if self.traced else terms
        )
        return all(
            is_rounding(
                gap, traced_row - row, row, self._compute_python_terms, position, self.layout
            )
            for gap, traced_row, row, position in zip(gaps, traced, terms, positions, strict=True)
        )

    def _compute_python_terms(self, positions: Tensor) -> Tensor:
        return self.python.evaluate_terms(positions)[-1]

    @property
    def is_native(self) -> bool:
        """Whether the traced model runs as machine code from LLVM."""
        return self.traced is not None and self.traced.is_native

    @property
    def whole_graph(self) -> Function | None:
        """The traced function, if one trace has served at every point so far."""
        return self.traced if self.traced and len(self.traced.traces) == 1 else None

    @property
    def work(self) -> int:
        """The approximate cost of one gradient, in multiplications."""
        return self.traced.size.work if self.traced else _PYTHON_WORK + 30 * self.layout.dim

    @property
    def gibbs_blocks(self) -> GibbsBlocks:
        """The blocks in which the discrete entries are updated. They are found on first use."""
        if self._gibbs_blocks is None:
            self._gibbs_blocks = find_gibbs_blocks(self.layout, self._find_energy_graph())
            if self._gibbs_blocks.terms and not self.is_native:
                self._gibbs_blocks.terms.interpret()
        return self._gibbs_blocks

    def _find_energy_graph(self) -> Trace | None:
        """Return a graph of the energy that is valid at every position.

        Return None if tracing has failed or proved wrong, or if the graph holds for only some of
        Python's branches.
        """
        graph = self.traced.traces[0] if self.traced else None
        if self.backend == _NOT_TRIED and self._example is not None:
            graph = record_energy(self.density, self._example)
        return None if graph is None or graph.guarded_at else graph

    @property
    def discrete_work(self) -> int:
        """The approximate cost that the discrete updates add to a step, in multiplications."""
        if not self.layout.has_discrete:
            return 0
        each = self.gibbs_blocks.terms.size.work if self.gibbs_blocks.terms else self.work // 2
        return self.work + (1 + self.gibbs_blocks.groups_per_step) * each

    # The next three are identities here. ``ReparameterizedTarget`` gives them their meaning.
    @property
    def base(self) -> "Target":
        return self

    def to_base_coordinates(self, positions: Tensor) -> tuple[Tensor, float]:
        return positions, 0.0

    def from_model(self, positions: Tensor) -> Tensor:
        return positions

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self._run_trace(positions, _ENERGY, _GRADIENT) or self.python(positions)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        # Outside a compiled step, reuse the code that also computes the gradient. Compiling code
        # for the energy alone would cost more than it saves.
        unused = [_GRADIENT] if self.is_native and not is_recording() else []
        return (self._run_trace(positions, _ENERGY, *unused) or [self.python.energy(positions)])[0]

    def values(self, positions: Tensor) -> Tensor:
        """Return the constrained values of the latent sites, flattened."""
        return (self._run_trace(positions, _VALUES) or [self.python.values(positions)])[0]

    def _run_trace(self, positions: Tensor, *outputs: int) -> list[Tensor] | None:
        """Return these outputs of the traced function, or None if there is no trace."""
        if self.traced is None:
            return None
        try:
            results = self.traced(positions, outputs=outputs)
        except CompilationFailed as failure:
            self.fall_back(Backend("traced", str(failure)))
            return self._run_trace(positions, *outputs)
        # While guards are deferred, the loop over steps counts those evaluations that it keeps.
        if not is_deferring_guards():
            self.count_evaluations(len(positions))
        return results


def record_energy(density: Density, position: Tensor) -> Trace | None:
    """Record the energy at one position, without checking the trace. Return None on failure."""
    try:
        with evaluation_mode(gradient=False):
            return record_trace(lambda at: [density(at)[0]], [position])
    except Exception as error:
        raise_if_interruption(error)
        # The model ran a moment ago, so the fault lies in recording it.
        return None


def _are_close(found: Tensor, wanted: Tensor) -> Tensor:
    """Return whether each row is within the tolerance for its norm, or that norm is not finite."""
    limit = tolerances.GRADIENT.compute_limit(wanted.norm(dim=-1))
    return ((found - wanted).norm(dim=-1) <= limit) | ~limit.isfinite()


def _make_key(position: Tensor) -> bytes:
    return position.cpu().numpy().tobytes()
