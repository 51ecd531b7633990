"""Run a model on new arguments for one draw, and decide which fitted values still apply to it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import is_identically_one
from torch import Tensor

from pyro_hams.errors import ModelError, quote_names
from pyro_hams.export.factors import has_flat_prior
from pyro_hams.export.posteriors import FittedModel, ObservedRows
from pyro_hams.export.predictive import Simulator
from pyro_hams.export.sites import (
    is_deterministic,
    is_drawn_as_scored,
    is_factor,
    is_observation,
    plate_sizes,
)
from pyro_hams.model.call import ModelCall
from pyro_hams.model.distribution_utils import find_widest_parameter, unwrap
from pyro_hams.model.parameter_checks import iter_parameter_conditions
from pyro_hams.model.sites import Site, is_marginalized, iter_sample_sites


class Levels(NamedTuple):
    """The plates that gain entries, and the plates or sites that are drawn afresh."""

    new: frozenset[str] = frozenset()
    redrawn: frozenset[str] = frozenset()


class Predictor:
    """This maps one draw to its predictions, and notes how each latent site was treated."""

    def __init__(self, call: ModelCall, model: FittedModel, levels: Levels) -> None:
        self._call, self._model, self._levels = call, model, levels
        self.kept: dict[str, Site] = {}  # These have their fitted values, and no others.
        self.renewed: dict[str, str] = {}  # These got new entries, for the reason given.
        self.resized: dict[str, str] = {}  # These were drawn afresh though nobody asked.
        self.unfilled: dict[str, None] = {}  # These keep placeholders that cannot be drawn.
        self.unconditioned: dict[str, None] = {}

    def __call__(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        trace, drawn = self.trace(values)
        found, redrawn = {}, list[str]()
        for site in iter_sample_sites(trace):
            name = site["name"]
            is_drawn = name in drawn and not is_factor(site) and name not in self.kept
            if is_drawn or is_deterministic(site) or (name in values and self._is_summed_out(site)):
                found[name] = site["value"].detach()
            if is_drawn and (name in values or name not in (self._model.observed or drawn)):
                redrawn.append(name)
            elif redrawn and is_observation(site):
                self.unconditioned |= dict.fromkeys(redrawn)
                redrawn.clear()
        return found

    def trace(
        self, values: Mapping[str, Tensor], others: Mapping[str, Tensor] | None = None
    ) -> tuple[Any, set[str]]:
        """Run the model, and return its trace and the names of the sites that were drawn.

        A site that is not in ``values`` takes any value in ``others`` that has its shape.
        """

        def choose(site: Site) -> Tensor | None:
            if (name := site["name"]) in values:
                return self._choose(site, _cast(values[name], site), simulator)
            other = (others or {}).get(name)
            return other if other is not None and other.shape == site["fn"].shape() else None

        simulator = Simulator(self._call, choose)
        return self._call.trace(simulator), simulator.drawn

    def _is_summed_out(self, site: Site) -> bool:
        return is_marginalized(site) and site["name"] not in self._call.conventions.sampled

    def _choose(self, site: Site, fitted: Tensor, simulator: Simulator) -> Tensor | None:
        """Return the site's value, or None if all of it must be drawn from its distribution."""
        name, changes = site["name"], dict(self._list_size_changes(site, fitted))
        if asked := self._levels.redrawn & {name, *plate_sizes(site)}:
            self._renew(site, f"redraw names {min(asked)!r}")
            return None
        if unasked := [
            change for plate, change in changes.items() if plate not in self._levels.new
        ]:
            self._renew(site, self.resized.setdefault(name, unasked[0]))
            return None
        region = self._locate_fitted_entries(site, fitted)
        is_whole = fitted.shape == site["fn"].shape()
        if is_whole:
            self.kept[name] = site
        else:
            self._renew(site, next(iter(changes.values())))
        is_placeholder = self._find_placeholders(site, fitted)
        if is_whole and is_placeholder is None:
            return fitted
        value = simulator.draw(site, site["fn"]).clone()
        value[region] = (
            fitted if is_placeholder is None else value[region].where(is_placeholder, fitted)
        )
        return value

    def _list_size_changes(self, site: Site, fitted: Tensor) -> Iterator[tuple[str, str]]:
        """Yield each plate around the site whose size has changed, and a description of that."""
        known = self._model.plates.get(site["name"])
        for frame in site["cond_indep_stack"]:
            before = frame.size if known is None else known.get(frame.name, frame.size)
            if known is None and frame.vectorized:
                dim = frame.dim - len(site["fn"].event_shape)
                before = fitted.shape[dim] if fitted.dim() >= -dim else before
            if before != frame.size:
                change = (
                    f"plate {frame.name!r} had {before} entries in the run and has {frame.size}"
                )
                yield frame.name, change

    def _locate_fitted_entries(self, site: Site, fitted: Tensor) -> tuple[slice, ...]:
        """Return where the fitted entries lie in the site's value, or raise if they do not fit."""
        shape, event_dims = site["fn"].shape(), len(site["fn"].event_shape)
        frames = (
            f for f in site["cond_indep_stack"] if f.vectorized and f.name in self._levels.new
        )
        may_grow = {len(shape) + frame.dim - event_dims for frame in frames}
        sizes = enumerate(zip(fitted.shape, shape, strict=False))
        if fitted.dim() != len(shape) or any(
            a != b and (d not in may_grow or a > b) for d, (a, b) in sizes
        ):
            raise ModelError(
                f"Site {site['name']!r} had the shape {tuple(fitted.shape)} in the run, and has "
                f"{tuple(shape)} with these arguments, so its draws do not fit. Keep its shape, or "
                "put the dimension that changes in a pyro.plate to have it drawn afresh. A plate "
                "in new_levels may only grow."
            )
        return tuple(map(slice, fitted.shape))

    def _find_placeholders(self, site: Site, fitted: Tensor) -> Tensor | None:
        """Return a mask of the fitted entries that must come from the prior instead, if any."""
        if (mask := self._model.placeholders.get(site["name"])) is None:
            return None
        conditions = iter_parameter_conditions(unwrap(site["fn"]))
        is_proper = not has_flat_prior(site) and is_identically_one(site["scale"])
        if not (is_proper and all(condition.holds.all() for condition in conditions)):
            self.unfilled[site["name"]] = None
            return None
        return mask.to(fitted.device)[(..., *[None] * (fitted.dim() - mask.dim()))]

    def _renew(self, site: Site, reason: str) -> None:
        self.renewed[site["name"]] = reason
        if not is_drawn_as_scored(site):
            raise make_undrawable_error(site["name"], reason)


def make_undrawable_error(name: str, reason: str) -> ModelError:
    return ModelError(
        f"The draws of site {name!r} do not fit, because {reason}. It cannot be drawn afresh "
        "either: its prior is flat, masked or scaled, or a pyro.factor or an observed function of "
        "latents may be a part of it. Keep the plate's size."
    )


def has_entry_for_each_row(latent: Site, rows: ObservedRows) -> bool:
    """Return whether a latent site seems to have an entry for each of these observations."""
    plates = frozenset(plate_sizes(latent))
    if plates and rows.plates:
        return plates == rows.plates
    shape = tuple(size for size in latent["fn"].shape() if size > 1)
    return torch.Size(rows.shape).numel() > 1 and shape[: len(rows.shape)] == rows.shape


def list_warnings(predictor: Predictor, caller: str) -> Iterator[str]:
    """Yield a warning for each way in which the calls so far may have surprised the user."""
    if resized := predictor.resized:
        yield (
            f"{caller} draws {quote_names(resized)} afresh from the prior, given the other sites, "
            f"because {next(iter(resized.values()))}. To keep the fitted entries and draw only the "
            "added ones, name the plate in new_levels= of pyro_hams.Predictive. To draw them all "
            "without this warning, name it in redraw=."
        )
    if predictor.unfilled:
        yield (
            f"{caller} keeps placeholders in the masked entries of "
            f"{quote_names(predictor.unfilled)}, since their prior cannot be drawn from. Whatever "
            "depends on them is wrong."
        )
    if predictor.unconditioned:
        yield (
            f"{caller} draws {quote_names(predictor.unconditioned)} without regard to the "
            "observations that follow. Only a new run can condition on those."
        )


def _cast(value: Tensor, site: Site) -> Tensor:
    """Move draws from a file or a dict to the site's device, and widen them to its dtype."""
    if (like := find_widest_parameter(site["fn"])) is None:
        return value
    dtype = (
        torch.promote_types(value.dtype, like.dtype) if value.is_floating_point() else value.dtype
    )
    return value.to(like.device, dtype)
