"""Run the model again at each draw, for discrete and deterministic sites and the log-likelihood.

The sampler stores only the sampled latent sites, so all else is recomputed here. This module says
what to compute at one draw, and ``batches.py`` runs that at all of them. Marginalized discrete
sites are drawn exactly from their conditional distribution, by variable elimination and backward
sampling. A quantity that cannot be computed correctly is left out with a warning.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.compiler.tracing.untraced_reads import get_storage_key
from pyro_hams.errors import raise_if_interruption, warn
from pyro_hams.export.batches import (
    USABLE_MEMORY_FRACTION,
    RowOutputs,
    RowReader,
    TensorDict,
    map_rows,
)
from pyro_hams.export.factors import Role, classify_factors, find_residuals
from pyro_hams.export.likelihood import Subjects, compute_terms
from pyro_hams.export.sites import (
    find_local_discrete_sites,
    full_shape,
    is_deterministic,
    is_factor,
    is_observation,
)
from pyro_hams.memory import measure_memory
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.dependents import find_dependents
from pyro_hams.model.discovery import NonEnumeratingHandler
from pyro_hams.model.enumeration import variable_elimination
from pyro_hams.model.enumeration.validation import ConcreteValuesHandler, choose_index
from pyro_hams.model.graph_analysis import analyze_structure
from pyro_hams.model.sites import (
    Site,
    find_masked_entries,
    is_marginalized,
    iter_sample_sites,
    iter_scored_sites,
    log_prob,
)
from pyro_hams.run.results import as_array

Key = tuple[str, str]
"""A key names a group of the export and a site."""

NEEDS_DISCRETE_DRAWS = (
    "it depends on discrete sites that were marginalized, which discrete=True would draw"
)
# Copying fewer bytes than this takes less time than reading the memory limits.
_SMALL_BYTES = 2**20


def leave_out(what: str, why: str) -> None:
    """Warn that the export omits ``what``, and say why."""
    warn(f"to_arviz leaves out {what}: {why}.", UserWarning)


def check_memory(what: str, size: int) -> bool:
    """Return whether ``size`` more bytes fit, and if not warn that ``what`` is left out."""
    fits = size < _SMALL_BYTES or size <= USABLE_MEMORY_FRACTION * measure_memory().free
    if not fits:
        leave_out(what, f"it needs {size / 1e9:,.1f} GB, more than is free")
    return fits


@dataclass(frozen=True)
class Replay:
    """A replay holds a model, and its Pyro trace at one point of positive density.

    In that trace the marginalized sites take the first values of their supports. With
    ``draws_discrete``, each draw is completed by an exact draw of those sites. That takes a uniform
    number for each of their entries as an input, which keeps the computation a pure function that
    can be traced. ``likelihood_factors`` is the user's choice of the factors that belong to the
    likelihood, or None to go by their roles.
    """

    density: ModelDensity
    position: Tensor
    values: Mapping[str, Tensor]
    trace: Any
    draws_discrete: bool
    likelihood_factors: frozenset[str] | None = None

    @classmethod
    def at(cls, density: ModelDensity, position: Tensor, discrete: bool) -> "Replay":
        """Run the model at an unconstrained position.

        ``discrete`` asks for the marginalized sites.
        """
        values = density.layout.split_values(density(position)[1])
        trace = _trace_without_enumeration(density, values)
        return cls(density, position, values, trace, discrete and bool(density.discrete))

    def cast_samples(self, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Cast draws to the dtype and the device that the model gives each site."""
        return {name: draws.to(self.trace.nodes[name]["value"]) for name, draws in samples.items()}

    def get_observed_data(self) -> dict[str, Tensor]:
        """Return the observed values that are data, and are not computed from the latent sites."""
        return {
            site["name"]: site["value"].to_dense().expand(full_shape(site)).clone()
            for site in iter_sample_sites(self.trace)
            if is_observation(site) and site["name"] not in self.constraints
        }

    @cached_property
    def constraints(self) -> list[str]:
        """These observed sites have values that depend on latent ones, as in a soft sum to zero.

        The model's recorded graph shows the dependence. Autograd and a second run at another point
        find some cases that it misses, as when the model cannot be recorded, or Python reads a
        latent value.
        """
        latents = [self.trace.nodes[name]["value"] for name in self.values]
        # Integer sites have no gradient.
        latents = [value for value in latents if value.requires_grad]
        other = self._other_trace

        def depends(name: str, value: Tensor) -> bool:
            if value.requires_grad and latents:
                gradients = torch.autograd.grad(
                    value, latents, torch.ones_like(value), retain_graph=True, allow_unused=True
                )
                if any(gradient is not None for gradient in gradients):
                    return True
            return name in other and not _are_equal(other[name]["value"], value)

        values = {s["name"]: s["value"] for s in iter_sample_sites(self.trace) if is_observation(s)}
        # Data lie in the same memory in every run, so most models need not be recorded.
        are_data = all(
            name in other and get_storage_key(other[name]["value"]) == get_storage_key(value)
            for name, value in values.items()
        )
        found = (
            set() if are_data else find_dependents(self.density, self.trace, _get_observed_value)
        )
        return [name for name, value in values.items() if name in found or depends(name, value)]

    @cached_property
    def residuals(self) -> set[str]:
        """These constraints observe data less a prediction, and so belong to the likelihood."""
        names = self.constraints
        return find_residuals(self.density, self.values, names) if names else set()

    @cached_property
    def factor_roles(self) -> dict[str, Role]:
        """This says of each ``pyro.factor`` whether it belongs to the likelihood or the prior."""
        if not any(map(is_factor, iter_scored_sites(self.trace))):
            return {}
        return classify_factors(self.trace, self.values, {*self.constraints} - self.residuals)

    @cached_property
    def likelihood_sites(self) -> set[str]:
        """The log-likelihood is the sum of these sites' log densities."""
        factors = self.likelihood_factors
        if factors is None:
            roles = self.factor_roles.items()
            factors = frozenset(name for name, role in roles if role is Role.LIKELIHOOD)
        observed = {s["name"] for s in iter_scored_sites(self.trace) if is_observation(s)}
        return observed.difference(self.constraints) | self.residuals | factors

    @cached_property
    def subjects(self) -> dict[str, Subjects]:
        """These variables of the log-likelihood have a term for each subject."""
        if self.draws_discrete or not self.density.discrete:
            return {}
        trace = self._trace_enumerated(self.values)
        return compute_terms(self.density, trace, self.likelihood_sites, self.residuals)[1]

    @cached_property
    def unused_entries(self) -> Mapping[str, Tensor]:
        """This marks, by site, the masked latent entries on which nothing depends."""
        if all(find_masked_entries(self.trace.nodes[name]) is None for name in self.values):
            return {}
        return analyze_structure(self.density, self.position).unused_entries

    @cached_property
    def _other_trace(self) -> Mapping[str, Site]:
        """These are the sites at the negated position.

        The marginalized ones take the last values of their supports.
        """
        try:
            values = self.density.layout.split_values(self.density(-self.position)[1])
            return self.density.call.trace(ConcreteValuesHandler(values, choose_index(-1))).nodes
        except Exception as error:
            raise_if_interruption(error)
            # The model may well fail at that point, since no chain need have come near it.
            return {}

    def compute_example(self, likelihood: bool) -> dict[Key, Tensor | None]:
        """Compute every quantity at the replay's own point.

        A log-likelihood is None if marginalized sites make its observations depend on each other.
        """
        uniforms = torch.full((sum(self._discrete_sizes),), 0.5, device=self.density.layout.device)
        return self._compute_quantities(self.values, uniforms, likelihood)

    def evaluate_at_draws(
        self, samples: Mapping[str, Tensor], likelihood: bool
    ) -> dict[Key, np.ndarray]:
        """Compute the deterministic and discrete sites, and any log-likelihood, at every draw.

        The samples and the results have the shape ``(chains, draws, ...)``.
        """
        return self._evaluate_at_draws(samples, self._find_computable(likelihood))

    def draw_marginalized_sites(self, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Draw the marginalized sites exactly, given each draw of the samples."""
        examples = {("posterior", site["name"]): site["value"] for site in self._discrete_sites}
        arrays = self._evaluate_at_draws(samples, examples)
        return {name: torch.from_numpy(arrays[group, name]) for group, name in examples}

    def find_local_discrete_sites(self) -> set[str]:
        """Return the marginalized sites of which each entry affects one observation alone."""
        if not self.density.discrete:
            return set()
        return find_local_discrete_sites(self.density, self._trace_enumerated(self.values))

    def _trace_enumerated(self, values: Mapping[str, Tensor]) -> Any:
        """Run the model at these values, with the marginalized sites enumerated."""
        handler = LatentHandler(lambda site: values[site["name"]])
        return self.density.call.trace(handler, self.density.plate_nesting)

    def _evaluate_at_draws(
        self, samples: Mapping[str, Tensor], examples: Mapping[Key, Tensor]
    ) -> dict[Key, np.ndarray]:
        """Compute the quantities in ``examples`` at every draw.

        One that does not fit in memory, or that changes its shape, is left out with a warning.
        """
        layout, lead = self.density.layout, next(iter(samples.values())).shape[:2]
        if not (arrays := self._allocate_arrays(examples, lead.numel())):
            return {}
        likelihood = any(group == "log_likelihood" for group, _ in arrays)
        # These sites lie on a Python branch that the replay's own point did not take.
        unforeseen = set[Key]()

        def compute(inputs: TensorDict) -> dict[Key, Tensor]:
            values, uniforms = inputs["draw"].split([sum(layout.sizes), sum(self._discrete_sizes)])
            found = self._compute_quantities(layout.split_values(values), uniforms, likelihood)
            new = (key for key in found if key[1] not in self.trace.nodes)
            unforeseen.update(key for key in new if key[1] not in self.subjects)
            return {key: value for key in arrays if (value := found.get(key)) is not None}

        results = RowOutputs(lead.numel(), {key: torch.from_numpy(a) for key, a in arrays.items()})
        map_rows(compute, self._make_reader(samples), results, is_random=False)
        for key in results.ragged:
            leave_out(self._describe(key), "the site is missing or has another shape at some draws")
        for key in sorted(unforeseen):
            leave_out(self._describe(key), "the site is missing at some draws")
        return {key: arrays[key].reshape(*lead, *arrays[key].shape[1:]) for key in results.complete}

    def _allocate_arrays(self, examples: Mapping[Key, Tensor], rows: int) -> dict[Key, np.ndarray]:
        """Return an empty array for each quantity that fits in memory, and warn of the others."""
        arrays, bytes_left = {}, USABLE_MEMORY_FRACTION * measure_memory().free
        for key, example in examples.items():
            if (size := rows * as_array(example).nbytes) > bytes_left:
                leave_out(self._describe(key), f"it needs {size / 1e9:,.1f} GB, more than is free")
                continue
            bytes_left -= size
            arrays[key] = np.empty((rows, *example.shape), as_array(example).dtype)
        return arrays

    def _make_reader(self, samples: Mapping[str, Tensor]) -> RowReader:
        """Return a reader of the draws, which are numbered chain after chain.

        A draw is one vector: its latent values, and then the uniform numbers for its marginalized
        sites. These are made as they are read, since all of them would take as much memory as the
        results.
        """
        layout, draws = self.density.layout, next(iter(samples.values())).shape[1]
        seed = int(torch.randint(2**62, (), device="cpu"))
        precision = np.dtype(np.float64 if layout.dtype == torch.float64 else np.float32)

        def read(rows: Tensor) -> TensorDict:
            place = rows // draws, rows % draws
            pieces = [samples[latent.name][place] for latent in layout.latents]
            if count := sum(self._discrete_sizes):
                pieces.append(
                    torch.from_numpy(_make_uniforms(seed, rows.numpy(), count, precision))
                )
            flat = [piece.reshape(len(piece), piece.shape[1:].numel()) for piece in pieces]
            return {"draw": torch.cat([p.to(layout.device, layout.dtype) for p in flat], -1)}

        return read

    @cached_property
    def _discrete_sites(self) -> list[Site]:
        return [
            s for s in iter_sample_sites(self.trace) if self.draws_discrete and is_marginalized(s)
        ]

    @cached_property
    def _discrete_sizes(self) -> list[int]:
        return [site["fn"].batch_shape.numel() for site in self._discrete_sites]

    def _compute_quantities(
        self, values: Mapping[str, Tensor], uniforms: Tensor, likelihood: bool
    ) -> dict[Key, Tensor | None]:
        """Compute every quantity at one draw. ``uniforms`` decides the marginalized sites."""
        density, trace = self.density, self._trace_enumerated(values)
        found: dict[Key, Tensor | None] = {}
        if likelihood:
            found |= {("log_likelihood", k): v for k, v in self._compute_terms(trace).items()}
        if self.draws_discrete:
            drawn = self._draw_discrete(trace, uniforms)
            found |= {("posterior", name): value for name, value in drawn.items()}
            tied = [name for (_, name), value in found.items() if value is None]
            if tied or any(map(is_deterministic, iter_sample_sites(trace))):
                trace = _trace_without_enumeration(density, {**values, **drawn})
            # Observations that share a discrete site are independent once it has been drawn.
            found |= {("log_likelihood", name): log_prob(trace.nodes[name]) for name in tied}
        for site in filter(is_deterministic, iter_sample_sites(trace)):
            found["posterior", site["name"]] = site["value"]
        return {key: value if value is None else value.detach() for key, value in found.items()}

    def _compute_terms(self, trace: Any) -> dict[str, Tensor | None]:
        """Return the pointwise log-likelihood of an enumerated trace, by variable."""
        # A Python branch may hold observed sites that the replay's own point did not reach.
        new = (s for s in iter_scored_sites(trace) if s["name"] not in self.trace.nodes)
        counted = self.likelihood_sites | {site["name"] for site in new if is_observation(site)}
        by_site, subjects = compute_terms(self.density, trace, counted, self.residuals)
        for name, terms in by_site.items() if self.density.discrete else ():
            by_site[name] = terms if terms is None else terms.reshape(self._get_batch_shape(name))
        if self.draws_discrete:
            return by_site
        joined = {name for each in subjects.values() for name in each.sites}
        by_site = {name: terms for name, terms in by_site.items() if name not in joined}
        return by_site | {name: each.terms for name, each in subjects.items()}

    def _describe(self, key: Key) -> str:
        """Describe a quantity for a warning."""
        kind = "discrete" if key[1] in self.density.discrete else "deterministic"
        return f"the {kind if key[0] == 'posterior' else 'log-likelihood of'} site {key[1]!r}"

    def _get_batch_shape(self, name: str) -> torch.Size:
        if is_factor(site := self.trace.nodes[name]):
            return site["fn"].batch_shape
        shape = full_shape(site)
        return shape[: len(shape) - len(site["fn"].event_shape)]

    def _draw_discrete(self, trace: Any, uniforms: Tensor) -> dict[str, Tensor]:
        """Draw the marginalized sites jointly from an enumerated trace, by backward sampling."""
        pieces = zip(self._discrete_sites, uniforms.split(self._discrete_sizes), strict=True)
        by_site = {site["name"]: piece.reshape(site["fn"].batch_shape) for site, piece in pieces}
        indices = variable_elimination.draw(
            variable_elimination.eliminate(self.density.factors(trace))[1], by_site
        )
        drawn = {}
        for site in self._discrete_sites:
            name, fn = site["name"], site["fn"]
            support = fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
            # Variable elimination skips a site that has only one possible value.
            index = indices[name] if name in indices else torch.zeros_like(by_site[name]).long()
            drawn[name] = support.index_select(0, index.reshape(-1)).reshape(site["value"].shape)
        return drawn

    def _find_computable(self, likelihood: bool) -> dict[Key, Tensor]:
        """Return an example of each quantity that can be exported, and warn about the others."""
        result, lost = {}, defaultdict(list)
        for (group, name), value in self.compute_example(likelihood).items():
            if value is None or (group == "posterior" and self._varies_with_discrete(name, value)):
                lost[group].append(name)
            else:
                result[group, name] = value
        # One warning covers a group, since a Markov chain may have a site for each time step.
        for group, (first, *others) in lost.items():
            more = f" and {len(others)} more" if others else ""
            leave_out(self._describe((group, first)) + more, NEEDS_DISCRETE_DRAWS)
        return result

    def _varies_with_discrete(self, name: str, enumerated: Tensor) -> bool:
        """Return whether a deterministic site depends on marginalized sites that are not drawn."""
        if self.draws_discrete or not self.density.discrete:
            return False
        if name in self._discrete_dependents:
            return True
        # Both ends of the support are compared, because a minimum over the enumerated values, for
        # example, equals the result at the first values.
        plains = (
            trace.nodes[name]["value"]
            for trace in self._traces_at_support_ends
            if name in trace.nodes
        )
        return any(
            enumerated.shape != plain.shape
            or not tolerances.SAME_ARITHMETIC.are_close(enumerated, plain)
            for plain in plains
        )

    @cached_property
    def _discrete_dependents(self) -> set[str]:
        """The model's graph shows that these deterministic sites depend on a marginalized one."""
        density = self.density
        return find_dependents(density, self.trace, _get_deterministic_value, density.discrete)

    @cached_property
    def _traces_at_support_ends(self) -> tuple[Any, Any]:
        """These traces have the marginalized sites at their first and at their last values."""
        return self.trace, self.density.call.trace(
            ConcreteValuesHandler(self.values, choose_index(-1))
        )


def _make_uniforms(seed: int, rows: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    """Return ``count`` uniform numbers for each row, which are the same in whatever batch it is.

    Each row has its own stretch of one stream, and the generator jumps to the start of each run of
    consecutive rows.
    """
    # One step of the generator gives two numbers in float32, so a stretch has an even length.
    width, parts = count + count % 2, []
    for run in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1):
        stream = np.random.PCG64(seed).advance(int(run[0]) * width * dtype.itemsize // 8)
        parts.append(np.random.Generator(stream).random((len(run), width), dtype))
    return np.concatenate(parts)[:, :count]


def _get_observed_value(site: Site) -> Tensor | None:
    return site["value"].to_dense() if is_observation(site) else None


def _get_deterministic_value(site: Site) -> Tensor | None:
    return site["value"] if is_deterministic(site) else None


def _trace_without_enumeration(density: ModelDensity, values: Mapping[str, Tensor]) -> Any:
    """Run the model without enumeration.

    A marginalized site that is not in ``values`` takes its first value.
    """
    return density.call.trace(NonEnumeratingHandler(lambda site: values[site["name"]], values))


def _are_equal(a: Tensor, b: Tensor) -> bool:
    if a is b or a.shape != b.shape:
        return a is b
    a, b = a.to_dense(), b.to_dense()
    return bool(((a == b) | (a.isnan() & b.isnan())).all())
