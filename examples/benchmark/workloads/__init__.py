"""The benchmark's posteriors. ``WORKLOADS[name]()`` returns a ``Workload``, in float64.

The Pyro models are written as a user would write them, and give the sampler no hints.
"""

from functools import partial

from . import applied, fields, generated, heavy, large, nonlinear, small
from .heavy import judged
from .ppl import Workload
from .small import logistic, prices, schools, volatility
from .stan_programs import PROGRAMS

__all__ = [
    "GENERATED",
    "GROUPS",
    "NAMED_SETS",
    "PROGRAMS",
    "WORKLOADS",
    "Workload",
    "judged",
    "logistic",
    "prices",
    "schools",
    "volatility",
]

WORKLOADS = small.WORKLOADS | applied.WORKLOADS | heavy.WORKLOADS | large.WORKLOADS
WORKLOADS |= fields.WORKLOADS | nonlinear.WORKLOADS
# No threshold was tuned on these seeds.
GENERATED = {
    f"generated_{seed}": partial(generated.generate_in_float64, seed) for seed in range(200, 240)
}
_HEAVY = "slopes trend latent_gp bym2 ratings factors wide_horseshoe ovarian network"
_LARGE = "big_logistic exact_gp survey big_linear"
GROUPS = {"heavy": _HEAVY.split(), "large": _LARGE.split(), "fields": [*fields.WORKLOADS]}
GROUPS["nonlinear"] = [*nonlinear.WORKLOADS]
GROUPS["small"] = [name for name in WORKLOADS if not any(name in g for g in GROUPS.values())]
NAMED_SETS = GROUPS | {"generated": [*GENERATED]}
