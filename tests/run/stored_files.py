"""Read the files of a checkpoint that an older release wrote, without the package's own reader."""

import json

import numpy as np


def read_archive(folder, name, file):
    with np.load(folder / name / file) as arrays:
        return json.loads(arrays["header"].tobytes()), dict(arrays)


def read_draws(folder, name, table):
    header, arrays = read_archive(folder, name, "draws-1.npz")
    return {site: arrays[key] for key, _, own, site, _ in header["blocks"] if own == table}
