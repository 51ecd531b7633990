"""One model for both Pyro and NumPyro: its first argument is either class below."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyro
import pyro.distributions
import torch


class _Float64Distributions:
    """``pyro.distributions``, but Python floats become float64 whatever torch's default is."""

    def __getattr__(self, name):
        family = getattr(pyro.distributions, name)

        def make(*args, **kwargs):
            args = [torch.tensor(a, dtype=torch.float64) if type(a) is float else a for a in args]
            return family(*args, **kwargs)

        return make


class Pyro:
    sample, plate, factor = map(staticmethod, (pyro.sample, pyro.plate, pyro.factor))
    dist = _Float64Distributions()
    xp = torch

    @staticmethod
    def iterate(step, start, count):
        """Stack ``start`` and the ``count`` states that follow it."""
        path = [start]
        for _ in range(count):
            path.append(step(path[-1]))
        return torch.stack(path)


class _Lazy:
    """A class attribute that is imported when it is read, so that Pyro runs need no JAX."""

    def __init__(self, module, name=None):
        self.module, self.name = module, name

    def __get__(self, instance, owner):
        module = importlib.import_module(self.module)
        return getattr(module, self.name) if self.name else module


class NumPyro:
    sample, plate, factor = (_Lazy("numpyro", name) for name in ("sample", "plate", "factor"))
    dist = _Lazy("numpyro.distributions")
    xp = _Lazy("jax.numpy")

    @staticmethod
    def iterate(step, start, count):
        """The same by ``scan``, since XLA can take minutes to compile an unrolled loop."""
        from jax import lax

        return lax.scan(lambda z, _: (step(z), z), start, length=count + 1)[1]


@dataclass(frozen=True)
class Workload:
    model: Callable
    numpyro_model: Callable
    arrays: tuple[np.ndarray, ...]

    @property
    def args(self) -> tuple[torch.Tensor, ...]:
        return tuple(torch.from_numpy(a) for a in self.arrays)


def simulate_workload(model, simulate, **sizes):
    arrays = simulate(np.random.default_rng(1), **sizes)
    return Workload(partial(model, Pyro), partial(model, NumPyro), tuple(arrays))
