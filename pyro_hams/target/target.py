"""The posterior as the sampler sees it: traced where that is proven right, else in Python."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.caching import RecentCache
from pyro_hams.compiler import (
    CompilationFailed,
    Function,
    Untraceable,
    is_recording,
    summary_of,
    trace_of,
)
from pyro_hams.compiler.context import is_deferring_guards
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.errors import ModelError, raise_if_interruption
from pyro_hams.model.density import (
    Density,
    ModelDensity,
    differentiate,
    evaluating,
    gradient_of,
    means_zero_density,
)
from pyro_hams.model.enumeration.validation import is_right_sum_at_draws
from pyro_hams.model.numerics import clamps
from pyro_hams.target.backend import Backend, fastest_path
from pyro_hams.target.gibbs_blocks import GibbsBlocks, find_gibbs_blocks
from pyro_hams.target.verify import is_negligible, is_rounding

_PYTHON_WORK = 3_000_000  # A run of Pyro's handlers costs about as much as this arithmetic.
# Traces that miss more points than this, and this share of all, only add to Python's time.
_FEWEST_MISSES, _MISSED_SHARE = 200, 0.5
# Moving a clamp that holds up a density shifts its logarithm by about one, and any other by little.
_CLAMP_SHIFT = 0.1
_ENERGY, _GRADIENT, _VALUES, _TERMS = range(4)


_PATHS = ("compiled", "traced", "python")
_NOT_TRIED = Backend("python", "jit_compile=False")
DISPROVED = Backend("python", "the traced graph disagreed with the Python model at a kept draw")


class VerificationResult(NamedTuple):
    is_disproved: bool = False
    clamped_term: int | None = None  # One that a clamp or an overflow cuts off: see ``term_names``
    has_wrong_sum: bool = False  # Over the discrete sites


class PythonPotential:
    """Runs the model itself, once for each position."""

    def __init__(self, density: Density) -> None:
        self.density = density
        # A step has already run the model at each draw, so its values need no second run.
        self._recent: RecentCache[Tensor] = RecentCache(min(2**22 // density.layout.dim, 2048))

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient, values = self.everything(positions)
        self._remember(positions, values)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        energy, _, values = self._each(self._without_gradient, positions)
        self._remember(positions, values)
        return energy

    def values(self, positions: Tensor) -> Tensor:
        def evaluate(row: Tensor) -> Tensor:
            return self._each(self._without_gradient, row[None])[2][0]

        return torch.stack([self._recent.get(_key(r), partial(evaluate, r)) for r in positions])

    def everything(self, positions: Tensor) -> Sequence[Tensor]:
        """The energy, the gradient and the latent values."""
        return self._each(partial(differentiate, self.density), positions)

    def at(self, position: Tensor) -> Sequence[Tensor]:
        """``everything`` for one position, and then the terms. This is what gets traced."""
        return self._guarded(partial(self._with_terms, gradient=True), position, outputs=4)

    def in_detail(self, positions: Tensor, gradient: bool = False) -> Sequence[Tensor]:
        """``everything``, and then the terms. Unless it is asked for, the gradient is zero."""
        return self._each(partial(self._with_terms, gradient=gradient), positions, outputs=4)

    @property
    def term_names(self) -> tuple[str, ...]:
        """The site of each term but the last, which holds all else, such as the Jacobians."""
        return self.density.scored if isinstance(self.density, ModelDensity) else ()

    def _with_terms(self, position: Tensor, gradient: bool) -> Sequence[Tensor]:
        with evaluating(gradient):
            position = position.clone().requires_grad_(gradient)
            if isinstance(self.density, ModelDensity):
                energy, values, by_site = self.density.with_terms(position)
            else:
                energy, values = self.density(position)
                by_site = {"": -energy}
            slope = gradient_of(energy, position) if gradient else torch.zeros_like(position)
        with torch.no_grad():
            zero = energy.new_zeros(())
            named = [by_site.pop(name, zero) for name in self.term_names]
            terms = torch.stack([*named, sum(by_site.values(), zero)]).to(energy.dtype)
        return energy.detach(), slope, values, terms

    def _remember(self, positions: Tensor, values: Tensor) -> None:
        for position, value in zip(positions, values, strict=True):
            self._recent.get(_key(position), value.clone)

    def _without_gradient(self, position: Tensor) -> Sequence[Tensor]:
        with evaluating(gradient=False):
            energy, values = self.density(position)
        return energy, position, values

    def _each(
        self, evaluate: Callable[[Tensor], Sequence[Tensor]], rows: Tensor, outputs: int = 3
    ) -> list[Tensor]:
        if len(rows) == 1:
            return [torch.stack([each]) for each in self._guarded(evaluate, rows[0], outputs)]
        # A small result that outlived its run would split the memory that the next run needs.
        results: list[Tensor] = []
        for number, row in enumerate(rows):
            found = self._guarded(evaluate, row, outputs)
            results = results or [each.new_empty((len(rows), *each.shape)) for each in found]
            for place, each in enumerate(found):
                results[place] = results[place].to(torch.result_type(results[place][number], each))
                results[place][number] = each
            del found, each
        return results

    def _guarded(
        self, evaluate: Callable[[Tensor], Sequence[Tensor]], position: Tensor, outputs: int = 3
    ) -> Sequence[Tensor]:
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
    """A potential, and the one place that holds its path. The path only ever gets slower."""

    def __init__(self, density: Density, example: Tensor | None = None) -> None:
        """``example`` is a position at which the model can be recorded for its discrete terms."""
        self.density, self._example = density, example
        self._gibbs_blocks: GibbsBlocks | None = None
        self.layout = density.layout
        self.python = PythonPotential(density)
        self.traced: Function | None = None
        self.path = _NOT_TRIED
        self._evaluations = 0

    def try_tracing(self, positions: Tensor) -> None:
        """Trace at the first position, and trust the trace if it is right at the others."""
        try:
            self.traced = Function(self.python.at, positions[0])
            self.path = fastest_path(self.traced, positions.device)
            results = [*self(positions[1:]), self.values(positions[1:])]
        except ModelError:
            raise
        except Untraceable as reason:
            return self.fall_back(Backend("python", str(reason)), always=True)
        except Exception as error:
            raise_if_interruption(error)
            # The model ran a moment ago, so the fault lies in tracing.
            return self.fall_back(
                Backend("python", f"tracing raised {summary_of(error)}"), always=True
            )
        if not self.agrees(positions[1:], *results):
            self.fall_back(Backend("python", "the traced graph disagrees with the Python model"))

    def fall_back(self, path: Backend, always: bool = False) -> None:
        """Take ``path`` if it is slower than the present one."""
        if always or _PATHS.index(path.name) > _PATHS.index(self.path.name):
            self.path = path
            if path.name == "python":
                self.traced = None
            elif self.traced:
                self.traced.interpret()
            self._gibbs_blocks = None

    def distrust(self, positions: Tensor, when: str) -> None:
        """Steps gave wrong energies at these positions, so leave the code that is at fault."""
        if self.path.name == "compiled" and self.agrees(positions, self.energy(positions)):
            self.fall_back(
                Backend("traced", f"the compiled step disagreed with the Python model {when}")
            )
        else:
            self.fall_back(
                Backend("python", f"the traced graph disagreed with the Python model {when}")
            )

    def count(self, evaluations: int) -> None:
        """Note this much use, and give up traces whose guards fail at most points."""
        self._evaluations += evaluations
        traced = self.traced
        if traced and traced.misses > max(_FEWEST_MISSES, _MISSED_SHARE * self._evaluations):
            where = traced.traces[0].guarded_at
            self.fall_back(
                Backend("python", f"Python takes too many different branches, as at {where}")
            )

    def agrees(self, positions: Tensor, energy: Tensor, *others: Tensor) -> bool:
        """Whether these are the Python model's energy, and then its gradient and values."""
        expected, *expected_others, terms = self.python.in_detail(positions, gradient=bool(others))
        pairs = zip(others, expected_others, strict=False)
        return self._has_energy(positions, energy, expected, terms) and all(
            _are_close(found, wanted)[expected.isfinite()].all() for found, wanted in pairs
        )

    def audit(self, positions: Tensor) -> VerificationResult:
        """Run the Python model at points that chains have reached, in this density's coordinates.

        If the trace is wrong at any, the path becomes ``DISPROVED``.
        """
        if not len(positions) or not (self.traced or isinstance(self.density, ModelDensity)):
            return VerificationResult()
        with clamps.inspected() as inspection:
            expected, _, values, terms = self.python.in_detail(positions)
        if self.traced:
            is_right = self._has_energy(positions, self.energy(positions), expected, terms)
            if not is_right or not _are_close(self.values(positions), values).all():
                self.fall_back(DISPROVED)
                return VerificationResult(is_disproved=True)
        if not is_right_sum_at_draws(self.density, positions):
            return VerificationResult(has_wrong_sum=True)
        by_site = self.layout.split_values(values)
        for term, name in enumerate(self.python.term_names):
            if name in by_site and clamps.nears_overflow(by_site[name]):
                return VerificationResult(clamped_term=term)
        if not inspection.met_one:
            return VerificationResult()
        with clamps.inspected(moved=True):
            shifts = (self.python.in_detail(positions)[-1] - terms).nan_to_num(0.0).abs().amax(0)
        return VerificationResult(
            clamped_term=int(shifts.argmax()) if shifts.max() > _CLAMP_SHIFT else None
        )

    def _has_energy(self, positions: Tensor, found: Tensor, wanted: Tensor, terms: Tensor) -> bool:
        if (found.isfinite() != wanted.isfinite()).any():
            return False
        doubtful = wanted.isfinite() & ~is_negligible(found - wanted, self.layout)
        if not doubtful.any():
            return True
        positions, gaps, terms = positions[doubtful], (found - wanted)[doubtful], terms[doubtful]
        traced = self.traced.by_torch(positions, outputs=(_TERMS,))[0] if self.traced else terms
        return all(
            is_rounding(gap, own - row, row, self._terms_at, position, self.layout)
            for gap, own, row, position in zip(gaps, traced, terms, positions, strict=True)
        )

    def _terms_at(self, positions: Tensor) -> Tensor:
        return self.python.in_detail(positions)[-1]

    @property
    def is_native(self) -> bool:
        return self.traced is not None and self.traced.is_native

    @property
    def whole_graph(self) -> Function | None:
        """The traced function, if one trace has served at every point so far."""
        return self.traced if self.traced and len(self.traced.traces) == 1 else None

    @property
    def work(self) -> int:
        """Roughly the cost of one gradient, in multiplications."""
        return self.traced.size.work if self.traced else _PYTHON_WORK + 30 * self.layout.dim

    @property
    def gibbs_blocks(self) -> GibbsBlocks:
        """How the discrete entries are updated."""
        if self._gibbs_blocks is None:
            self._gibbs_blocks = find_gibbs_blocks(self.layout, self._graph_of_terms())
            if self._gibbs_blocks.terms and not self.is_native:
                self._gibbs_blocks.terms.interpret()
        return self._gibbs_blocks

    def _graph_of_terms(self) -> Trace | None:
        """None where a graph has proved wrong, or holds only for some of Python's branches."""
        graph = self.traced.traces[0] if self.traced else None
        if self.path == _NOT_TRIED and self._example is not None:
            graph = graph_of(self.density, self._example)
        return None if graph is None or graph.guarded_at else graph

    @property
    def discrete_work(self) -> int:
        """Roughly what the updates of discrete entries add to a step, in multiplications."""
        if not self.layout.has_discrete:
            return 0
        each = self.gibbs_blocks.terms.size.work if self.gibbs_blocks.terms else self.work // 2
        return self.work + (1 + self.gibbs_blocks.groups_per_step) * each

    # A whitened target has these too, and there they are not trivial.
    @property
    def base(self) -> "Target":
        return self

    def own_coordinates(self, positions: Tensor) -> tuple[Tensor, float]:
        return positions, 0.0

    def from_model(self, positions: Tensor) -> Tensor:
        return positions

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self._from_trace(positions, _ENERGY, _GRADIENT) or self.python(positions)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        # Outside a compiled step, code for the energy alone would cost more than it saves.
        unused = [_GRADIENT] if self.is_native and not is_recording() else []
        return (self._from_trace(positions, _ENERGY, *unused) or [self.python.energy(positions)])[0]

    def values(self, positions: Tensor) -> Tensor:
        """The flat, constrained values of the latent sites."""
        return (self._from_trace(positions, _VALUES) or [self.python.values(positions)])[0]

    def _from_trace(self, positions: Tensor, *outputs: int) -> list[Tensor] | None:
        if self.traced is None:
            return None
        try:
            results = self.traced(positions, outputs=outputs)
        except CompilationFailed as failure:
            self.fall_back(Backend("traced", str(failure)))
            return self._from_trace(positions, *outputs)
        if not is_deferring_guards():  # The loop counts those of its steps that it keeps.
            self.count(len(positions))
        return results


def graph_of(density: Density, position: Tensor) -> Trace | None:
    """The energy as it is recorded at one position, and not checked."""
    try:
        with evaluating(gradient=False):
            return trace_of(lambda at: [density(at)[0]], [position])
    except Exception as error:
        raise_if_interruption(error)
        # The model ran a moment ago, so the fault lies in recording it.
        return None


def _are_close(found: Tensor, wanted: Tensor) -> Tensor:
    size = 1 + wanted.norm(dim=-1)
    return ((found - wanted).norm(dim=-1) <= 0.01 * size) | ~size.isfinite()


def _key(position: Tensor) -> bytes:
    return position.cpu().numpy().tobytes()
