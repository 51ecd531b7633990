"""The posterior as the sampler sees it: traced where that is proven right, else in Python."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from pyro_hams.caching import RecentCache
from pyro_hams.errors import ModelError
from pyro_hams.model.density import Density, differentiate, evaluating, means_zero_density
from pyro_hams.model.program import TracedPotential, trace
from pyro_hams.model.simplify import Untraceable

T = TypeVar("T")

_ELEMENTS_PER_BATCH = 2**18
_PYTHON_WORK = 3_000_000  # A run of Pyro's handlers costs about as much as this arithmetic.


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
        return self._each(lambda position: differentiate(self.density, position), positions)

    def _remember(self, positions: Tensor, values: Tensor) -> None:
        for position, value in zip(positions, values, strict=True):
            self._recent.get(_key(position), value.clone)

    def _without_gradient(self, position: Tensor) -> Sequence[Tensor]:
        with evaluating(gradient=False):
            energy, values = self.density(position)
        return energy, position, values

    def _each(self, evaluate: Callable[[Tensor], Sequence[Tensor]], rows: Tensor) -> list[Tensor]:
        layout = self.density.layout

        def guarded(position: Tensor) -> Sequence[Tensor]:
            try:
                # The user's code should never meet the NaN of a step that has already failed.
                if position.isfinite().all():
                    return evaluate(position)
            except (RuntimeError, ValueError) as error:
                if not means_zero_density(error):
                    raise
            nan = position.new_full((), torch.nan)
            return (
                nan.to(layout.energy_dtype),
                nan.expand(layout.dim),
                nan.expand(sum(layout.sizes)),
            )

        return [torch.stack(outputs) for outputs in zip(*map(guarded, rows), strict=True)]


class Target:
    """A potential that falls back from its trace to the Python model if the trace fails.

    ``why_python`` says why there is no trace, and is empty while there is one.
    """

    def __init__(self, density: Density) -> None:
        self.density = density
        self.layout = density.layout
        self.python = PythonPotential(density)
        self.traced: TracedPotential | None = None
        self.why_python = "jit_compile=False"

    def try_tracing(self, positions: Tensor) -> None:
        """Trace at the first position, and trust the trace if it is right at the others."""
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="There is a performance drop")
                traced = trace(self.density, positions[0].clone())
                try:
                    results = [*traced(positions[1:]), traced.values(positions[1:])]
                except RuntimeError:
                    traced = TracedPotential(traced.program, traced.constants, batched=False)
                    results = [*traced(positions[1:]), traced.values(positions[1:])]
        except ModelError:
            raise
        except Untraceable as reason:
            return self.drop_trace(str(reason))
        except Exception as error:  # The model ran a moment ago, so the fault lies in tracing.
            return self.drop_trace(f"tracing raised {summary_of(error)}")
        self.traced, self.why_python = traced, ""
        if not self.agrees(positions[1:], *results):
            self.drop_trace("the traced graph disagrees with the Python model")

    def drop_trace(self, reason: str) -> None:
        self.traced, self.why_python = None, reason

    def agrees(self, positions: Tensor, energy: Tensor, *others: Tensor) -> bool:
        """Whether these are the Python model's energy, and then its gradient and values."""
        expected, *expected_others = self.python.everything(positions)
        single = any(latent.dtype != torch.float64 for latent in self.layout.latents)
        # An error in the energy biases the draws by its absolute size.
        same = torch.isclose(energy, expected, atol=0.02 if single else 1e-3, rtol=2e-5)
        for found, wanted in zip(others, expected_others, strict=False):
            size = 1 + wanted.norm(dim=-1)
            same &= ((found - wanted).norm(dim=-1) <= 0.01 * size) | ~size.isfinite()
        return bool(torch.where(expected.isfinite(), same, ~energy.isfinite()).all())

    @property
    def work(self) -> int:
        """Roughly the cost of one gradient, in multiplications."""
        return self.traced.program.work if self.traced else _PYTHON_WORK + 30 * self.layout.dim

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = zip(*self._in_batches(lambda p, rows: p(rows), positions), strict=True)
        return _joined(energy), _joined(gradient)

    def energy(self, positions: Tensor) -> Tensor:
        return _joined(self._in_batches(lambda p, rows: p.energy(rows), positions))

    def values(self, positions: Tensor) -> Tensor:
        """The flat, constrained values of the latent sites."""
        return _joined(self._in_batches(lambda p, rows: p.values(rows), positions))

    def _in_batches(
        self, evaluate: Callable[[TracedPotential | PythonPotential, Tensor], T], positions: Tensor
    ) -> list[T]:
        if traced := self.traced:
            size = max(4, _ELEMENTS_PER_BATCH // traced.program.largest_tensor)
            try:
                return [evaluate(traced, rows) for rows in positions.split(size)]
            except (RuntimeError, IndexError) as error:
                self.drop_trace(f"the traced graph raised {summary_of(error)}")
        return [evaluate(self.python, positions)]


def summary_of(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def _key(position: Tensor) -> bytes:
    return position.cpu().numpy().tobytes()


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))
