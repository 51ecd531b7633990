"""The model's energy in its own unconstrained coordinates, on the fastest back end that is right.

``PythonPotential`` runs the model, and is the reference. ``ModelPotential`` uses a trace of that
computation for as long as the two agree. It compares them after tracing, at the end of warm-up and
at extreme draws, and falls back to a slower back end if they differ.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.compiler import (
    Function,
    Untraceable,
    is_recording,
    summarize_error,
)
from pyro_hams.compiler.context import is_deferring_guards
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.compiler.passes.hoisting import SplitTrace, hoist_invariants, keep_wanted_entries
from pyro_hams.errors import ModelError, raise_if_interruption
from pyro_hams.model.density import (
    Density,
    ModelDensity,
)
from pyro_hams.model.enumeration.validation import RUNS_PER_DRAW, is_marginalization_valid_at_draws
from pyro_hams.model.numerics import clamps
from pyro_hams.model.potential import ENERGY, GRADIENT, TERMS, VALUES, PythonPotential
from pyro_hams.model.recordings import Recordings
from pyro_hams.target.backend import Backend, select_backend
from pyro_hams.target.gibbs_blocks import GibbsBlocks, find_gibbs_blocks
from pyro_hams.target.verify import is_negligible, is_rounding

_PYTHON_WORK = 3_000_000  # A run of Pyro's handlers costs about this many multiplications.
# Each site adds this many, and each node of the graph stands for this many.
_SITE_WORK, _NODE_WORK = 300_000, 5_000
# A miss is a point at which the guards of every trace fail. Once the misses exceed both this number
# and this fraction of all points, the traces only add to Python's time.
_FEWEST_MISSES, _MISSED_FRACTION = 200, 0.5
# If a density rests on a clamp, moving the clamp shifts its logarithm by about one. Moving any
# other clamp shifts it by much less than this threshold.
_CLAMP_SHIFT = 0.1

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


class ModelPotential:
    """The model's potential, and the one place that records its back end.

    It starts on the Python model. After ``try_tracing``, the back end only ever gets slower.
    """

    def __init__(self, density: Density, position: Tensor) -> None:
        """Wrap a density, without tracing it yet. Its graphs are recorded at ``position``."""
        self.density, self.recordings = density, Recordings(density, position)
        self._gibbs_blocks: GibbsBlocks | None = None
        self.layout = density.layout
        self.python = PythonPotential(density)
        self.traced: Function | None = None
        self._backend = _NOT_TRIED
        self._evaluations = 0
        self._splits: dict[bytes, SplitTrace | None] = {}

    @property
    def backend(self) -> Backend:
        """The back end in use. This is where a failure to compile any part of a step shows."""
        if self._backend.name == "compiled" and self.traced and self.traced.fallback.reason:
            return Backend("traced", self.traced.fallback.reason)
        return self._backend

    def use_trace(self, traced: Function) -> None:
        """Evaluate by this trace from now on, on the fastest back end that can run it."""
        self.traced, self._backend = traced, select_backend(traced, self.layout.device)

    def try_tracing(self, positions: Tensor) -> None:
        """Trace the model, and trust the trace if it is right at these positions."""
        try:
            self.use_trace(self.recordings.gradient)
            results = [*self(positions), self.values(positions)]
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
        if not self.agrees(positions, *results):
            self.fall_back(Backend("python", "the traced graph disagrees with the Python model"))

    def fall_back(self, backend: Backend, always: bool = False) -> None:
        """Switch to ``backend`` if it is slower than the present one, or if ``always`` is set."""
        if always or _BACKENDS.index(backend.name) > _BACKENDS.index(self.backend.name):
            self._backend = backend
            if backend.name == "python":
                self.traced = None
            elif self.traced:
                self.traced.interpret()
            self._gibbs_blocks = None

    def note_slowdown(self, reason: str) -> None:
        """Report why the present back end is slower than it might be."""
        self._backend = self._backend._replace(reason=self._backend.reason or reason)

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

    def take_snapshot(self) -> "ModelPotential":
        """Return a copy that keeps the present back end when this one falls back."""
        snapshot = copy(self)
        if self.traced:
            snapshot.traced = copy(self.traced)
            snapshot.traced.fallback = copy(self.traced.fallback)
        return snapshot

    def count_evaluations(self, evaluations: int) -> None:
        """Count evaluations of the traces, and abandon them if their guards mostly fail."""
        self._evaluations += evaluations
        traced = self.traced
        if traced and traced.misses > max(_FEWEST_MISSES, _MISSED_FRACTION * self._evaluations):
            self.fall_back(Backend("python", describe_branching(traced)))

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

    def verify_draws(self, positions: Tensor, checks_sums: bool = True) -> VerificationResult:
        """Look for faults by running the Python model at points that the chains have reached.

        The positions are in this density's coordinates. If the trace is wrong at any of them, the
        back end becomes ``DISPROVED``. Otherwise this checks the marginalization of discrete sites,
        if ``checks_sums`` is set, and then whether an overflow or one of torch's clamps cuts off a
        term.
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
        if checks_sums and not is_marginalization_valid_at_draws(self.density, positions):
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
        traced = self.traced.call_in_torch(positions, outputs=(TERMS,))[0] if self.traced else terms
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
    def work(self) -> int:
        """The approximate cost of one gradient, in multiplications."""
        return self.traced.size.work if self.traced else _PYTHON_WORK + 30 * self.layout.dim

    @property
    def python_work(self) -> int:
        """The approximate cost of one run of the Python model, in multiplications."""
        nodes = self.traced.size.operations if self.traced else 0
        return (
            max(_PYTHON_WORK, _SITE_WORK * len(self.python.term_names) + _NODE_WORK * nodes)
            + self.work
        )

    @property
    def runs_per_draw_check(self) -> int:
        """The runs of the Python model that ``verify_draws`` takes for one draw."""
        return 1 + RUNS_PER_DRAW * bool(getattr(self.density, "discrete", ()))

    @property
    def gibbs_blocks(self) -> GibbsBlocks:
        """The blocks in which the discrete entries are updated. They are found on first use."""
        if self._gibbs_blocks is None:
            self._gibbs_blocks = find_gibbs_blocks(self.layout, self._find_energy_graph())
            if self._gibbs_blocks.terms:
                self.share_backend(self._gibbs_blocks.terms)
        return self._gibbs_blocks

    def split_at(self, is_field: np.ndarray) -> SplitTrace | None:
        """Split the energy and its gradient in a field into the work that it affects, and the rest.

        Only native code is split, since torch would run the whole as well wherever it has guards.
        The answer never changes, so that a fall to another back end leaves a sweep's state valid.
        """
        if (key := is_field.tobytes()) not in self._splits:
            self._splits[key] = None
            if self.traced and self.is_native:
                whole = self.traced.traces[0]
                outputs = (
                    whole.outputs[ENERGY],
                    keep_wanted_entries(whole.outputs[GRADIENT], is_field),
                )
                self._splits[key] = hoist_invariants(whole._replace(outputs=outputs), is_field)
        return self._splits[key]

    def share_backend(self, function: Function) -> None:
        """Make another function of a step run natively only for as long as the model does."""
        if self.traced and self.traced.is_native:
            function.fallback = self.traced.fallback
        else:
            function.interpret()

    def _find_energy_graph(self) -> Trace | None:
        """Return a graph of the energy that is valid at every position.

        Return None if tracing has failed or proved wrong, or if the graph holds for only some of
        Python's branches.
        """
        graph = self.traced.traces[0] if self.traced else None
        if self.backend == _NOT_TRIED:
            graph = self.recordings.try_energy()
        return None if graph is None or graph.guarded_at else graph

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self._run_trace(positions, ENERGY, GRADIENT) or self.python(positions)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        # Outside a compiled step, reuse the code that also computes the gradient. Compiling code
        # for the energy alone would cost more than it saves.
        unused = [GRADIENT] if self.is_native and not is_recording() else []
        return (self._run_trace(positions, ENERGY, *unused) or [self.python.energy(positions)])[0]

    def values(self, positions: Tensor) -> Tensor:
        """Return the constrained values of the latent sites, flattened."""
        return (self._run_trace(positions, VALUES) or [self.python.values(positions)])[0]

    def _run_trace(self, positions: Tensor, *outputs: int) -> list[Tensor] | None:
        """Return these outputs of the traced function, or None if there is no trace."""
        if self.traced is None:
            return None
        results = self.traced(positions, outputs=outputs)
        # While guards are deferred, the loop over steps counts those evaluations that it keeps.
        if not is_deferring_guards():
            self.count_evaluations(len(positions))
        return results


def describe_branching(traced: Function) -> str:
    """Return the reason why a model with too many branches is not compiled."""
    return f"Python takes too many different branches, as at {traced.traces[0].guarded_at}"


def _are_close(found: Tensor, wanted: Tensor) -> Tensor:
    """Return whether each row is within the tolerance for its norm, or that norm is not finite."""
    limit = tolerances.GRADIENT.compute_limit(wanted.norm(dim=-1))
    return ((found - wanted).norm(dim=-1) <= limit) | ~limit.isfinite()
