"""Turn arrays into labelled xarray datasets, in the container of whichever ArviZ is installed."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from pyro_hams.errors import warn
from pyro_hams.export.loops import SiteLoop
from pyro_hams.export.replay import check_memory

# Xarray imports this module through Dask, and Python refuses to import it once the main thread has
# ended. So it is imported early, for fits in other threads. If the main thread has ended already,
# the rest of the package should still be usable.
with suppress(RuntimeError):
    import concurrent.futures.process  # noqa: F401

_SAMPLE_DIMS = ("chain", "draw")
_OBSERVATION_GROUPS = (
    "observed_data",
    "log_likelihood",
    "posterior_predictive",
    "prior_predictive",
)
Groups = Mapping[str, Mapping[str, np.ndarray]]


class Labels(NamedTuple):
    """These label the dimensions of the export.

    ``dims`` names each site's leading dimensions, and takes precedence over its plates. ``coords``
    labels the entries of a dimension, and ``latents`` names the sampled sites.
    """

    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]
    latents: frozenset[str]


class ModelStructure(NamedTuple):
    """These are the model's plates by site, and the loops of its data and of its log-likelihood."""

    plates: Mapping[str, Sequence[str | None]] = {}
    loops: Sequence[SiteLoop] = ()
    likelihood_loops: Sequence[SiteLoop] = ()
    masked: Mapping[str, np.ndarray] = {}  # These rows are left out of the log-likelihood.

    def get_loops(self, group: str) -> Sequence[SiteLoop]:
        return self.likelihood_loops if group == "log_likelihood" else self.loops


def make_container(
    groups: Groups, structure: ModelStructure, labels: Labels, attrs: Mapping[str, Any]
) -> Any:
    """Return an ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x."""
    import xarray

    groups = {g: _join_loops(g, arrays, structure.get_loops(g)) for g, arrays in groups.items()}
    sites = {name for arrays in groups.values() for name in arrays}
    used = {dim for named in labels.dims.values() for dim in named}
    if clashes := sorted(used & (sites | set(_SAMPLE_DIMS))):
        raise ValueError(f"dims uses {clashes}, which also name variables; choose other names")
    stored = {name: _make_storable(name, sites) for name in sorted(sites)}
    datasets = {
        group: xarray.Dataset(
            _label_variables(group, arrays, structure, labels.dims, stored), attrs=dict(attrs)
        )
        for group, arrays in groups.items()
        if arrays
    }
    _warn_of_unused(labels, groups, {str(d) for each in datasets.values() for d in each.sizes})
    for group, dataset in datasets.items():
        coords = (
            _select_prediction_coords(datasets, labels) if group == "predictions" else labels.coords
        )
        datasets[group] = dataset.assign_coords(_make_coordinates(dataset.sizes, coords))
    if terms := datasets.get("log_likelihood"):
        # ArviZ wants a single log-likelihood variable. The sites of a loop become coordinates, so
        # that they can still be read by name.
        loops = structure.likelihood_loops
        parts = [stored[name] for x in loops if stored.get(x.name) in terms for name in x.sites]
        masked = _join_loops("observed_data", structure.masked, loops)
        masked = {stored[name]: rows for name, rows in masked.items() if rows.any()}
        datasets["log_likelihood"] = _drop_masked_rows(terms.set_coords(parts), masked)
    if not version("arviz").startswith("0."):
        return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=dict(attrs)), **datasets})
    with warnings.catch_warnings():
        # ArviZ 0.x announces version 1.0 once a day.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz.InferenceData(attrs=dict(attrs), **datasets)


def _drop_masked_rows(terms: Any, masked: Mapping[str, np.ndarray]) -> Any:
    """Drop the masked rows of each log-likelihood variable, since LOO would count them as data.

    The rows that remain keep their labels. A variable with several dimensions, or with one that it
    shares, gets a flat dimension of its own, along which those labels are coordinates.
    """
    for name in [name for name in terms.data_vars if name in masked]:
        variable, kept = terms[name].variable, np.nonzero(np.atleast_1d(~masked[name]))
        dims, others = variable.dims[len(_SAMPLE_DIMS) :], terms.drop_vars(name)
        shared = {
            dim for key, each in others.variables.items() if key not in dims for dim in each.dims
        }
        if not len(kept[0]):
            terms = others
        elif len(dims) == 1 and dims[0] not in shared:
            terms = terms.isel({dims[0]: kept[0]})
        else:
            row = f"{name}_row"
            labels = {
                f"{name}_{d}": (row, terms[d].values[i]) for d, i in zip(dims, kept, strict=True)
            }
            terms = others.drop_dims(set(dims) - shared).assign_coords(
                {row: range(len(kept[0])), **labels}
            )
            terms[name] = (*_SAMPLE_DIMS, row), variable.values[(..., *kept)]
    return terms


def _get_leading_dims(group: str) -> tuple[str, ...]:
    """Return the dimensions that come before a site's own in this group."""
    return () if group == "observed_data" else _SAMPLE_DIMS


def _join_loops(
    group: str, arrays: Mapping[str, np.ndarray], loops: Sequence[SiteLoop]
) -> Mapping[str, np.ndarray]:
    """Add the joined variable of each loop to a group of observations."""
    if group not in (*_OBSERVATION_GROUPS, "predictions"):
        return arrays
    result = dict(arrays)
    for loop in loops:
        size = sum(arrays[name].nbytes for name in loop.sites if name in arrays)
        fits = check_memory(f"{loop.name!r}, which joins the sites of a loop, from {group}", size)
        if fits and (joined := loop.join(arrays, len(_get_leading_dims(group)))) is not None:
            result[loop.name] = joined
    return result


def _label_variables(
    group: str,
    arrays: Mapping[str, np.ndarray],
    structure: ModelStructure,
    dims: Mapping[str, Sequence[str]],
    stored: Mapping[str, str],
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Pair each array of a group with the names of its dimensions, for ``xarray.Dataset``."""
    lead, variables, sizes = _get_leading_dims(group), {}, dict[str, int]()
    known = {**structure.plates, **{x.name: x.plates for x in structure.get_loops(group)}}
    holds_sites = not group.endswith("sample_stats")
    for name, array in arrays.items():
        shape = array.shape[len(lead) :]
        given = dims.get(name, ()) if holds_sites else ()
        site_plates = known.get(name, ()) if holds_sites else ()
        # Pyro's Predictive pads a site with extra dimensions, so its plates no longer line up.
        if group == "predictions" and len(site_plates) != len(shape):
            site_plates = ()
        plates = [
            plate if plate and sizes.setdefault(plate, size) == size else None
            for plate, size in zip(site_plates, shape, strict=False)
        ]
        names = _name_dimensions(stored[name], len(shape), plates, given, stored)
        variables[stored[name]] = ((*lead, *names), array)
    return variables


def _select_prediction_coords(datasets: Mapping[str, Any], labels: Labels) -> dict[str, Any]:
    """Return the coordinates that apply to the group of predictions.

    Predictions may be for new rows. So a dimension that the run also has keeps its labels only if a
    latent site has that dimension, with the same size.
    """
    new, posterior = datasets["predictions"].sizes, datasets.get("posterior", {})
    run_dims = {dim for g, each in datasets.items() if g != "predictions" for dim in each.sizes}
    shared = {
        dim
        for name in labels.latents & set(posterior)
        for dim, size in posterior[name].sizes.items()
        if new.get(dim) == size
    }
    return {dim: each for dim, each in labels.coords.items() if dim not in run_dims - shared}


def _warn_of_unused(labels: Labels, groups: Groups, dimensions: Collection[str]) -> None:
    """Warn about labels that fit nothing. They are no error, as one dict may serve many models."""
    ranks: dict[str, int] = {}
    for group, arrays in groups.items():
        for name, array in arrays.items() if not group.endswith("sample_stats") else ():
            ranks[name] = max(ranks.get(name, 0), array.ndim - len(_get_leading_dims(group)))
    faults = [
        f"{argument}[{name!r}] names no {kind}{_suggest(name, known)}"
        for argument, given, kind, known in (
            ("coords", labels.coords, "dimension", dimensions),
            ("dims", labels.dims, "exported site", ranks),
        )
        for name in given
        if name not in known
    ]
    faults += [
        f"dims[{name!r}] has {len(named)} names for {ranks[name]} dimensions"
        for name, named in labels.dims.items()
        if len(named) > ranks.get(name, len(named))
    ]
    if faults:
        warn(f"to_arviz cannot use some labels: {'; '.join(faults)}.")


def _suggest(name: Any, known: Collection[str]) -> str:
    """Return a hint with the known name closest to a misspelt one, or an empty string."""
    return "".join(f" (is it {m!r}?)" for m in get_close_matches(str(name), list(known), n=1))


def _make_storable(name: str, sites: set[str]) -> str:
    """Return the name under which a site is stored, and warn if it is not the site's own.

    A variable that is named like a dimension would vanish, and netCDF reads a slash as a path.
    """
    label = name.replace("/", ".")
    while label in _SAMPLE_DIMS or (label != name and label in sites):
        label += "_"
    if label != name:
        warn(f"to_arviz stores site {name!r} as {label!r}.")
    return label


def _name_dimensions(
    label: str,
    count: int,
    plates: Sequence[str | None],
    given: Sequence[str],
    sites: Collection[str],
) -> list[str]:
    """Name each dimension as the user did, or else for its plate, or else as ArviZ would."""
    names = []
    for axis in range(count):
        plate = plates[axis] if axis < len(plates) else None
        if axis < len(given):
            names.append(given[axis])
        elif plate is None:
            names.append(f"{label}_dim_{axis}")
        else:
            names.append(
                plate.replace("/", ".")
                + ("_dim" if plate in sites or plate in _SAMPLE_DIMS else "")
            )
    return names


def _make_coordinates(sizes: Mapping[Any, int], coords: Mapping[str, Any]) -> dict[str, Any]:
    for dim, size in sizes.items():
        if dim in coords and len(coords[dim]) != size:
            raise ValueError(f"coords[{dim!r}] has {len(coords[dim])} labels for {size} entries")
    return {dim: np.asarray(coords.get(dim, range(size))).copy() for dim, size in sizes.items()}
