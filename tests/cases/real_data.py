"""The real data sets of eight applied workloads, which the benchmark replaces with simulations.

They are from posteriordb (Magnusson, Bürkner and Vehtari), and are read from ``../shared``.
"""

from dataclasses import replace

import numpy as np
from benchmark.workloads import WORKLOADS
from shared_data import read_or_skip


def _to_floats(values):
    return np.array(values, dtype=np.float64)


def _to_indices(values):
    """Convert Stan's indices, which count from 1, to NumPy's."""
    return np.array(values, dtype=np.int64) - 1


def _convert_radon(data):
    floor, y = _to_floats(data["floor_measure"]), _to_floats(data["log_radon"])
    return _to_indices(data["county_idx"]), floor, y


def _convert_pilots(data):
    return _to_indices(data["group_id"]), _to_indices(data["scenario_id"]), _to_floats(data["y"])


def _convert_bym2(data):
    edges = _to_indices(data["node1"]), _to_indices(data["node2"])
    return *edges, *(_to_floats(data[key]) for key in ("scaling_factor", "E", "y"))


def _convert_drivers(data):
    petrol, law, y = (_to_floats(data[key]) for key in ("x", "w", "y"))
    return np.arange(len(y)) % 12, petrol - petrol.mean(), law, y


# Each workload has a file, and a function from the file's contents to the model's arguments.
_DATA_SETS = {
    "radon": ("radon_mn", _convert_radon),
    "pilots": ("pilots", _convert_pilots),
    "irt_2pl": ("irt_2pl", lambda d: (_to_floats(d["y"]),)),
    "bym2": ("traffic_accident_nyc", _convert_bym2),
    "drivers": ("uk_drivers", _convert_drivers),
    "ovarian": ("ovarian", lambda d: (_to_floats(d["x"]), _to_floats(d["y"]))),
    "capture": ("Mh_data", lambda d: (_to_floats(d["y"]),)),
    "lotka_volterra": ("hudson_lynx_hare", lambda d: (_to_floats([d["y_init"], *d["y"]]),)),
}
NAMES = list(_DATA_SETS)


def load_workload(name):
    """Return the benchmark's workload, with its real data if it is one of ``NAMES``."""
    if name not in _DATA_SETS:
        return WORKLOADS[name]()
    file, convert = _DATA_SETS[name]
    arrays = convert(read_or_skip(f"benchmarks/applied_data/{file}.json"))
    return replace(WORKLOADS[name](), arrays=arrays)
