"""A model's density, for tests that need no sampling."""

import torch

from pyro_hams.model.density import differentiate, evaluation_mode
from pyro_hams.run.preparation import Source, prepare


def prepare_target(model, *args, given=None, traced=False, **options):
    """The model's target, and a position at which it is finite."""
    source = Source(model, None, None, None, None, **options)
    target, starts = prepare(source, args, {}, given and [given], 1, traced)
    return target, starts[0]


def density_of(model, *args, **options):
    return prepare_target(model, *args, **options)[0].density


def log_density(density, *coordinates):
    with evaluation_mode(gradient=False):
        return -float(density(torch.tensor(coordinates, dtype=density.layout.dtype))[0])


def gradient(density, *coordinates):
    return -differentiate(density, torch.tensor(coordinates, dtype=density.layout.dtype))[1]
