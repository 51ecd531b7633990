"""Run the model again at each draw, for deterministic sites and the log-likelihood."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler import Function
from pyro_hams.driver.storage import free_bytes
from pyro_hams.export.sites import is_deterministic, is_observation, pointwise_log_likelihood
from pyro_hams.model.density import LatentHandler, ModelDensity, sample_sites
from pyro_hams.model.discovery import WithoutEnumeration

Key = tuple[str, str]
"""A group of the export, and a site."""

_ELEMENTS_PER_BATCH = 2**20
_FEWEST_DRAWS_TO_TRACE = 50


def leave_out(what: str, why: str) -> None:
    warnings.warn(f"to_arviz leaves out {what}: {why}.", stacklevel=4)


@dataclass(frozen=True)
class Replay:
    """A model, and its trace at one point with the discrete sites at their first values."""

    density: ModelDensity
    values: Mapping[str, Tensor]
    trace: Any

    @classmethod
    def at(cls, density: ModelDensity, position: Tensor) -> "Replay":
        values = density.layout.split_values(density(position)[1])
        return cls(density, values, _plain_trace(density, values))

    def observed_data(self) -> dict[str, Tensor]:
        """The observed values that are data, and not computed from the latents."""
        with torch.enable_grad():
            tracked = {name: value.clone().requires_grad_() for name, value in self.values.items()}
            sites = [
                s for s in sample_sites(_plain_trace(self.density, tracked)) if is_observation(s)
            ]
        return {site["name"]: site["value"] for site in sites if site["value"].grad_fn is None}

    def quantities(
        self, values: Mapping[str, Tensor], likelihood: bool
    ) -> dict[Key, Tensor | None]:
        """Everything computed from one draw. None marks what discrete sites make impossible."""
        nesting = self.density.plate_nesting
        trace = self.density.call.trace(LatentHandler(lambda site: values[site["name"]]), nesting)
        found: dict[Key, Tensor | None] = {
            ("posterior", site["name"]): site["value"]
            for site in sample_sites(trace)
            if is_deterministic(site)
        }
        if likelihood:
            terms = pointwise_log_likelihood(trace, nesting)
            found |= {("log_likelihood", name): value for name, value in terms.items()}
        return found

    def over_draws(self, samples: Mapping[str, Tensor], likelihood: bool) -> dict[Key, np.ndarray]:
        """The quantities at every draw of ``(chains, draws, ...)`` samples."""
        examples = self._computable(likelihood)
        lead = next(iter(samples.values())).shape[:2]
        results = {}
        room = free_bytes(torch.device("cpu")) * 0.8
        for key, example in examples.items():
            if (size := lead.numel() * example.numel() * example.element_size()) > room:
                leave_out(_label(key), f"it needs {size / 1e9:,.1f} GB, more than is free")
                continue
            room -= size
            results[key] = np.empty((lead.numel(), *example.shape), _as_array(example).dtype)
        for first, batch in self._batches(samples, list(results), likelihood) if results else ():
            for key in list(results):
                if key not in batch or batch[key].shape[1:] != results[key].shape[1:]:
                    leave_out(_label(key), "the site is missing or has another shape at some draws")
                    del results[key]
                else:
                    results[key][first : first + len(batch[key])] = _as_array(batch[key])
        return {key: array.reshape(*lead, *array.shape[1:]) for key, array in results.items()}

    def _computable(self, likelihood: bool) -> dict[Key, Tensor]:
        result = {}
        for key, value in self.quantities(self.values, likelihood).items():
            if key[0] == "posterior" and self.density.discrete and value is not None:
                plain = self.trace.nodes[key[1]]["value"]
                if value.shape != plain.shape or not torch.allclose(value, plain, equal_nan=True):
                    value = None
            if value is None:
                leave_out(_label(key), "it depends on discrete sites that were summed out")
            else:
                result[key] = value
        return result

    def _batches(
        self, samples: Mapping[str, Tensor], keys: Sequence[Key], likelihood: bool
    ) -> Iterator[tuple[int, dict[Key, Tensor]]]:
        layout = self.density.layout
        chains, draws = next(iter(samples.values())).shape[:2]

        def rows(chain: int, part: slice) -> Tensor:
            pieces = [samples[latent.name][chain, part] for latent in layout.latents]
            return torch.cat([p.reshape(len(p), -1).to(layout.dtype) for p in pieces], -1)

        def in_python(row: Tensor) -> dict[Key, Tensor]:
            found = self.quantities(layout.split_values(row), likelihood)
            return {key: value[None] for key, value in found.items() if value is not None}

        probes = torch.cat(
            [
                rows(0, slice(0, 1)),
                rows(chains - 1, slice(-1, None)),
                rows(chains // 2, slice(draws // 2, draws // 2 + 1)),
            ]
        )
        traced = (
            _traced(in_python, keys, probes) if chains * draws >= _FEWEST_DRAWS_TO_TRACE else None
        )
        evaluate, size = traced or (lambda batch: in_python(batch[0]), 1)
        for chain in range(chains):
            for first in range(0, draws, size):
                yield chain * draws + first, evaluate(rows(chain, slice(first, first + size)))


def _traced(
    in_python: Callable[[Tensor], dict[Key, Tensor]], keys: Sequence[Key], probes: Tensor
) -> tuple[Callable[[Tensor], dict[Key, Tensor]], int] | None:
    """A batched form of ``in_python`` and a batch size for it, if a trace proves right."""

    def outputs(row: Tensor) -> list[Tensor]:
        found = in_python(row)
        return [found[key][0] for key in keys]

    def evaluate(batch: Tensor) -> dict[Key, Tensor]:
        return dict(zip(keys, compiled(batch), strict=True))

    try:
        compiled = Function(outputs, probes[0])
        found = evaluate(probes)
        for index, row in enumerate(probes):
            expected = in_python(row)
            for key in keys:
                torch.testing.assert_close(found[key][index], expected[key][0], equal_nan=True)
    except Exception:  # Whatever went wrong, the Python model is still right.
        return None
    return evaluate, max(1, _ELEMENTS_PER_BATCH // compiled.size.largest_tensor)


def _plain_trace(density: ModelDensity, values: Mapping[str, Tensor]) -> Any:
    return density.call.trace(WithoutEnumeration(lambda site: values[site["name"]]))


def _label(key: Key) -> str:
    return (
        f"the {'deterministic' if key[0] == 'posterior' else 'log-likelihood of'} site {key[1]!r}"
    )


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
