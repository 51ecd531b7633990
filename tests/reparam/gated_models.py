"""Generate hierarchies, series and fields whose weights are awkward functions of hyperparameters.

A weight may pass through zero, underflow, change sign, or depend on a sampled indicator or count.
"""

import random
from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from hierarchies import flat, wiggle

SIZE = 20
SAMPLED = {"enumerate": None}


def days():
    return torch.arange(float(SIZE))


def draw_real(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def draw_positive(name):
    return pyro.sample(name, dist.HalfNormal(1.0))


def draw_day(name):
    return pyro.sample(name, dist.Uniform(0.0, float(SIZE)))


def draw_discrete(name, prior, *shape):
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)), infer=SAMPLED)


# Each function samples its own hyperparameter, and returns one weight or one for each day.
POSITIVE_WEIGHTS = {
    "positive": draw_positive,
    # No float64 holds the precision of a smaller scale. A run's own check covers that range.
    "decaying": lambda name: (-draw_positive(name) * days() / 4).exp().clamp(min=1e-140),
    "logistic": lambda name: (days() - draw_day(name)).sigmoid(),
}
WEIGHTS = {
    **POSITIVE_WEIGHTS,
    "signed": draw_real,
    "rectified": lambda name: draw_real(name).relu(),
    "root of rectified": lambda name: draw_real(name).relu().sqrt(),
    "root where defined": lambda name: torch.where((a := draw_real(name)) > 0, a.abs().sqrt(), 0),
    "rarely positive": lambda name: (draw_real(name) - 3).relu(),
    "oscillating": lambda name: (days() * draw_real(name)).sin(),
    "underflowing": lambda name: (-draw_positive(name) * days() ** 2).exp(),
    "known and tiny": lambda name: draw_positive(name) * (-3 * days()).exp(),
    "ramp": lambda name: (days() - draw_day(name)).clamp(0, 1),
    "from a sampled day": lambda name: 1.0 * (days() > draw_discrete(name, dist.Poisson(8.0))),
    "switch": lambda name: draw_discrete(name, dist.Bernoulli(0.5)),
    "switches": lambda name: draw_discrete(name, dist.Bernoulli(0.5), SIZE),
    "root of counts": lambda name: draw_discrete(name, dist.Poisson(1.0), SIZE).sqrt(),
}
PRIORS = {
    "normal": lambda scale: dist.Normal(0.0, scale),
    "student": lambda scale: dist.StudentT(4.0, 0.0, scale),
    "laplace": lambda scale: dist.Laplace(0.0, scale),
}


class Parts(NamedTuple):
    """The pieces from which a structure builds its linear predictor."""

    effects: Callable  # It samples a site of SIZE entries, given a name and perhaps a scale.
    scale: Callable
    link: Callable
    positive_scale: Callable


def nested(parts):
    parents = parts.scale("scale") * parts.effects("parents")
    return parts.link("link") * parents[torch.arange(SIZE) // 4] + parts.effects("effects")


def centred(parts):
    return parts.link("link") * parts.effects("effects", parts.positive_scale("scale"))


def walk(parts):
    return (parts.scale("scale") * parts.effects("effects")).cumsum(0)


def walk_with_a_start_and_a_drift(parts):
    steps = parts.scale("scale") * parts.effects("effects") + 0.3 * parts.link("link")
    return torch.cat([draw_real("first")[None], steps]).cumsum(0)[1:]


def walk_with_centred_steps(parts):
    return parts.effects("effects", parts.positive_scale("scale")).cumsum(0)


def walk_with_two_regimes(parts):
    effects, is_late = parts.effects("effects"), days() > draw_day("day")
    return torch.where(
        is_late, parts.scale("scale") * effects, parts.link("link") * effects
    ).cumsum(0)


def sum_of_a_walk(parts):
    return walk(parts).cumsum(0) / SIZE


def weighted_sum_of_a_plain_walk(parts):
    slopes = (draw_positive("scale") * parts.effects("effects")).cumsum(0)
    return (parts.link("link") * slopes).cumsum(0) / SIZE


def weighted_sum_of_a_walk(parts):
    return (parts.link("link") * walk(parts)).cumsum(0) / SIZE


def local_trend(parts):
    return (walk(parts) / SIZE + parts.link("link") * parts.effects("jumps")).cumsum(0)


def autoregression(parts):
    memory = parts.link("link").tanh().expand(SIZE)
    steps, values = parts.scale("scale") * parts.effects("effects"), [torch.zeros(())]
    for day in range(SIZE):
        values.append(memory[day] * values[-1] + steps[day])
    return torch.stack(values[1:])


def field_on_a_ring(parts):
    x = flat("effects", SIZE)
    roughness = (parts.link("link") * (x - x.roll(1))).square().sum()
    pyro.factor("neighbours", -(roughness + x.square().sum()) / 2)
    return parts.scale("scale") * x


STRUCTURES = [
    nested,
    centred,
    walk,
    walk_with_a_start_and_a_drift,
    walk_with_centred_steps,
    walk_with_two_regimes,
    sum_of_a_walk,
    weighted_sum_of_a_plain_walk,
    weighted_sum_of_a_walk,
    local_trend,
    autoregression,
    field_on_a_ring,
]


class GatedModel(NamedTuple):
    """A Pyro model, which prints as the choices that made it."""

    structure: Callable
    scale: str
    link: str
    positive_scale: str
    prior: str
    has_counts: bool

    @property
    def is_gaussian(self):
        """Whether the latent field is Gaussian given the hyperparameters."""
        return self.prior == "normal" and not self.has_counts

    def __call__(self):
        def sample_effects(name, scale=1.0):
            return pyro.sample(name, PRIORS[self.prior](scale).expand([SIZE]).to_event(1))

        weights = WEIGHTS[self.scale], WEIGHTS[self.link], WEIGHTS[self.positive_scale]
        predictor = self.structure(Parts(sample_effects, *weights))
        if self.has_counts:
            rate = torch.nn.functional.softplus(predictor) + 0.1
            pyro.sample("y", dist.Poisson(rate).to_event(1), obs=(1.5 + wiggle(SIZE)).round())
        else:
            pyro.sample("y", dist.Normal(predictor, 0.7).to_event(1), obs=wiggle(SIZE))


def generate_model(seed):
    choose = random.Random(seed).choice
    return GatedModel(
        structure=STRUCTURES[seed % len(STRUCTURES)],
        scale=choose([*WEIGHTS]),
        link=choose([*WEIGHTS]),
        positive_scale=choose([*POSITIVE_WEIGHTS]),
        prior=choose(["normal", "normal", *PRIORS]),
        has_counts=choose([False, False, True]),
    )
