"""The energy, its gradient and the latent values, computed by running the model itself.

The energy is the negative log density in unconstrained coordinates. This is the slow reference that
every faster evaluation is traced from and compared with.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from pyro_hams.caching import RecentCache
from pyro_hams.compiler import is_recording
from pyro_hams.model.density import (
    Density,
    ModelDensity,
    compute_gradient,
    differentiate,
    evaluation_mode,
    means_zero_density,
)
from pyro_hams.model.filters import match_recordings

ENERGY, GRADIENT, VALUES, TERMS = range(4)  # These number the outputs of ``evaluate_one``.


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
        with evaluation_mode(gradient), match_recordings():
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


def is_finite(energy: Tensor, gradient: Tensor) -> Tensor:
    """Return, for each row, whether the energy and the whole gradient are finite."""
    return energy.isfinite() & gradient.isfinite().all(-1)


def _make_key(position: Tensor) -> bytes:
    return position.cpu().numpy().tobytes()
