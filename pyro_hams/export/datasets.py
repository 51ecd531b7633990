"""Arrays as labelled datasets, in the container of whichever ArviZ is installed."""

# Xarray imports this through Dask, and Python refuses that once the main thread has ended.
import concurrent.futures.process  # noqa: F401
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

_SAMPLE_DIMS = ("chain", "draw")


def container(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    plates: Mapping[str, Sequence[str | None]],
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    attrs: Mapping[str, Any],
) -> Any:
    """Return an ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x.

    ``plates`` and ``dims`` name a site's leading dimensions; ``dims`` wins.
    """
    import xarray

    sites = {name for arrays in groups.values() for name in arrays}
    if clashes := sorted(
        {dim for named in dims.values() for dim in named} & (sites | set(_SAMPLE_DIMS))
    ):
        raise ValueError(f"dims uses {clashes}, which also name variables; choose other names")
    labels = {name: _storable(name, sites) for name in sorted(sites)}
    datasets = {}
    for group, arrays in groups.items():
        lead = () if group == "observed_data" else _SAMPLE_DIMS
        variables = {}
        for name, array in arrays.items():
            is_site = not group.endswith("sample_stats")
            given = dims.get(name, ()) if is_site else ()
            own = plates.get(name, ()) if is_site else ()
            names = _dimension_names(labels[name], array.ndim - len(lead), own, given, sites)
            variables[labels[name]] = ((*lead, *names), array)
        if variables:
            dataset = xarray.Dataset(variables, attrs=dict(attrs))
            datasets[group] = dataset.assign_coords(_coordinates(dataset.sizes, coords))
    if not version("arviz").startswith("0."):
        return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=dict(attrs)), **datasets})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # A daily notice about ArviZ 1.0
        import arviz
    return arviz.InferenceData(attrs=dict(attrs), **datasets)


def _storable(name: str, sites: set[str]) -> str:
    """A variable named like a dimension would vanish, and netCDF reads a slash as a path."""
    label = name.replace("/", ".")
    while label in _SAMPLE_DIMS or (label != name and label in sites):
        label += "_"
    if label != name:
        warnings.warn(f"to_arviz stores site {name!r} as {label!r}.", stacklevel=5)
    return label


def _dimension_names(
    label: str, count: int, plates: Sequence[str | None], given: Sequence[str], sites: set[str]
) -> list[str]:
    names = []
    for axis in range(count):
        plate = plates[axis] if axis < len(plates) else None
        if axis < len(given):
            names.append(given[axis])
        elif plate is None:
            names.append(f"{label}_dim_{axis}")
        else:
            names.append(
                plate.replace("/", ".") + ("_dim" if plate in (*sites, *_SAMPLE_DIMS) else "")
            )
    return names


def _coordinates(sizes: Mapping[Any, int], coords: Mapping[str, Any]) -> dict[str, Any]:
    for dim, size in sizes.items():
        if dim in coords and len(coords[dim]) != size:
            raise ValueError(f"coords[{dim!r}] has {len(coords[dim])} labels for {size} entries")
    return {dim: np.array(coords.get(dim, range(size))) for dim, size in sizes.items()}
