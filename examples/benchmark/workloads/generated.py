"""As many multilevel models as one likes, of the kinds that brms and INLA users write.

``generate(seed)`` gives a ``Workload`` for Pyro and NumPyro, and ``describe(seed)`` its formula. A
seed picks the rows, the family, one to three terms, how each is written, and how strong each really
is. A constant that was tuned on some seeds can be tested on others. Set torch's default dtype to
float64.
"""

import math
from functools import partial

import numpy as np
import pyro
import torch

from .ppl import NumPyro, Pyro, Workload


class _Design:
    """Collects the terms. ``truth`` holds the values at which the data are simulated."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.rows = self.size(150, 4000)
        self.truth, self.words, self.count = {}, [], 0

    def size(self, least, most):
        return round(math.exp(self.rng.uniform(math.log(least), math.log(most))))

    def name(self, kind):
        self.count += 1
        return f"{kind}{self.count}"

    def spread(self, name, least=0.05, most=1.0, shape=()):
        self.truth[name] = np.exp(self.rng.uniform(math.log(least), math.log(most), shape))

    def members(self, levels):
        """Groups of unequal size."""
        return self.rng.choice(levels, self.rows, p=self.rng.dirichlet(np.full(levels, 2.0)))

    def is_centred(self, word):
        centred = bool(self.rng.integers(2))
        self.words.append(f"{word}, {'centred' if centred else 'non-centred'}")
        return centred


def _effects(design, word, levels, heavy=False, most=1.0):
    """A function that samples exchangeable effects with a learnt spread."""
    name, centred = design.name(word), design.is_centred(f"{word}({levels})")
    design.spread(f"{name}_sd", most=most)

    def sample(ppl):
        spread = ppl.sample(f"{name}_sd", ppl.dist.HalfNormal(1.0))
        scale = spread if centred else 1.0
        with ppl.plate(f"{name}_levels", levels):
            value = ppl.sample(
                name, ppl.dist.StudentT(4.0, 0.0, scale) if heavy else ppl.dist.Normal(0.0, scale)
            )
        return value if centred else spread * value

    return sample


def groups(design, heavy=False):
    levels = design.size(4, design.rows // 5)
    member, effects = (
        design.members(levels),
        _effects(design, "heavy" if heavy else "groups", levels, heavy, 0.6 if heavy else 1.0),
    )
    return lambda ppl: effects(ppl)[ppl.xp.asarray(member)]


def heavy_groups(design):
    return groups(design, heavy=True)


def nested(design):
    outer = design.size(4, 20)
    inner = outer * design.size(2, 10)
    member = design.members(inner)
    top, bottom = _effects(design, "outer", outer), _effects(design, "inner", inner)
    return lambda ppl: (
        top(ppl)[ppl.xp.asarray(member % outer)] + bottom(ppl)[ppl.xp.asarray(member)]
    )


def interaction(design):
    a, b = design.size(3, 12), design.size(3, 12)
    i, j = design.members(a), design.members(b)
    parts = [
        (_effects(design, word, levels, most=0.7), member)
        for word, levels, member in (("rows", a, i), ("columns", b, j), ("cells", a * b, i * b + j))
    ]
    return lambda ppl: sum(effects(ppl)[ppl.xp.asarray(member)] for effects, member in parts)


def slopes(design):
    name, levels, width = (
        design.name("slopes"),
        design.size(8, design.rows // 10),
        int(design.rng.integers(2, 4)),
    )
    member, X = (
        design.members(levels),
        np.c_[np.ones(design.rows), design.rng.normal(size=(design.rows, width - 1))],
    )
    centred = design.is_centred(f"slopes({levels} x {width})")
    design.spread(f"{name}_sd", 0.1, 0.7, (width,))

    def term(ppl):
        dist, xp = ppl.dist, ppl.xp
        spread = ppl.sample(f"{name}_sd", dist.HalfNormal(xp.ones(width)).to_event(1))
        root = spread[:, None] * ppl.sample(f"{name}_root", dist.LKJCholesky(width, 2.0))
        with ppl.plate(f"{name}_levels", levels):
            if centred:
                value = ppl.sample(name, dist.MultivariateNormal(xp.zeros(width), scale_tril=root))
            else:
                value = ppl.sample(name, dist.Normal(xp.zeros(width), 1.0).to_event(1)) @ root.T
        return (value[xp.asarray(member)] * xp.asarray(X)).sum(-1)

    return term


def _flat(ppl, name, size):
    return ppl.sample(name, ppl.dist.Normal(ppl.xp.zeros(size), 1.0).to_event(1).mask(False))


def walk(design, weight=None):
    name, length = design.name("walk"), design.size(30, min(400, design.rows))
    time = np.arange(design.rows) * length // design.rows
    centred = design.is_centred(f"{'walk' if weight is None else 'drifting slope'}({length})")
    design.spread(f"{name}_sd", 0.2 / length**0.5, 1.2 / length**0.5)
    steps = design.rng.normal(size=length)
    design.truth[name] = design.truth[f"{name}_sd"] * steps.cumsum() if centred else steps

    def term(ppl):
        dist, xp = ppl.dist, ppl.xp
        step = ppl.sample(f"{name}_sd", dist.HalfNormal(0.3))
        if centred:
            path = _flat(ppl, name, length)
            ppl.factor(
                f"{name}_steps",
                dist.Normal(0.0, step)
                .log_prob(path - xp.concatenate([xp.zeros(1), path[:-1]]))
                .sum(),
            )
        else:
            path = step * xp.cumsum(
                ppl.sample(name, dist.Normal(xp.zeros(length), 1.0).to_event(1)), 0
            )
        return path[xp.asarray(time)] * (1.0 if weight is None else xp.asarray(weight))

    return term


def drifting_slope(design):
    return walk(design, design.rng.normal(size=design.rows))


def autoregression(design):
    name, length = design.name("ar"), design.size(30, min(400, design.rows))
    time, memory = np.arange(design.rows) * length // design.rows, design.rng.uniform(0.5, 0.95)
    design.words.append(f"autoregression({length})")
    design.spread(f"{name}_sd", 0.1, 0.3)
    path = design.truth[f"{name}_sd"] * design.rng.normal(size=length)
    for t in range(1, length):
        path[t] += memory * path[t - 1]
    design.truth |= {name: path, f"{name}_memory": memory}

    def term(ppl):
        dist = ppl.dist
        step, memory = (
            ppl.sample(f"{name}_sd", dist.HalfNormal(0.5)),
            ppl.sample(f"{name}_memory", dist.Beta(2.0, 2.0)),
        )
        path = _flat(ppl, name, length)
        ppl.factor(
            f"{name}_first", dist.Normal(0.0, step / ppl.xp.sqrt(1 - memory**2)).log_prob(path[0])
        )
        ppl.factor(f"{name}_rest", dist.Normal(memory * path[:-1], step).log_prob(path[1:]).sum())
        return path[ppl.xp.asarray(time)]

    return term


def spline(design):
    knots, x = design.size(8, 40), design.rng.uniform(size=design.rows)
    basis = np.clip(1 - abs(x[:, None] * (knots - 1) - np.arange(knots)), 0, None)
    basis = basis @ np.tril(np.ones((knots, knots))) / knots**0.5  # A penalty on first differences
    effects = _effects(design, "spline", knots)
    return lambda ppl: ppl.xp.asarray(basis) @ effects(ppl)


def process(design):
    """A Gaussian process on a basis of sines, with a learnt range."""
    name, count = design.name("process"), design.size(15, 50)
    frequency = np.pi * np.arange(1, count + 1) / 3
    basis = np.sin(frequency * (design.rng.uniform(-1, 1, (design.rows, 1)) + 1.5)) / 1.5**0.5
    design.words.append(f"Gaussian process({count})")
    design.spread(f"{name}_sd", 0.2)
    design.spread(f"{name}_range", 0.2, 0.6)

    def term(ppl):
        dist, xp = ppl.dist, ppl.xp
        spread, reach = (
            ppl.sample(f"{name}_sd", dist.HalfNormal(1.0)),
            ppl.sample(f"{name}_range", dist.LogNormal(-1.0, 0.5)),
        )
        roots = (
            spread * xp.sqrt(2.5066 * reach) * xp.exp(-((reach * xp.asarray(frequency)) ** 2) / 4)
        )
        return xp.asarray(basis) @ (
            roots * ppl.sample(name, dist.Normal(xp.zeros(count), 1.0).to_event(1))
        )

    return term


def lattice(design):
    """An intrinsic autoregression on a grid, with a soft sum to zero."""
    name, side = design.name("lattice"), design.size(5, 16)
    cell, grid = (
        design.rng.integers(side**2, size=design.rows),
        np.arange(side**2).reshape(side, side),
    )
    a, b = (
        np.r_[grid[1:].ravel(), grid[:, 1:].ravel()],
        np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()],
    )
    design.words.append(f"lattice({side} x {side})")
    design.spread(f"{name}_sd", 0.1, 0.8)
    differences = np.eye(side**2)[a] - np.eye(side**2)[b]
    design.truth[name] = np.linalg.pinv(differences) @ design.rng.normal(size=len(a))

    def term(ppl):
        xp, field = ppl.xp, _flat(ppl, name, side**2)
        ppl.factor(
            f"{name}_smooth", -0.5 * ((field[xp.asarray(a)] - field[xp.asarray(b)]) ** 2).sum()
        )
        ppl.factor(f"{name}_sum", ppl.dist.Normal(0.0, 0.001 * side**2).log_prob(field.sum()))
        return ppl.sample(f"{name}_sd", ppl.dist.HalfNormal(1.0)) * field[xp.asarray(cell)]

    return term


def growth(design):
    """Not linear: each group rises to its own height at its own rate."""
    name, levels = design.name("growth"), design.size(8, design.rows // 12)
    member, age = design.members(levels), design.rng.uniform(0, 4, design.rows)
    height, rate = (
        _effects(design, "height", levels, most=0.3),
        _effects(design, "rate", levels, most=0.6),
    )
    design.truth[name] = np.array([0.5, 0.0])

    def term(ppl):
        xp, at = ppl.xp, ppl.xp.asarray(member)
        typical = ppl.sample(name, ppl.dist.Normal(xp.zeros(2), 0.5).to_event(1))
        return xp.exp(typical[0] + height(ppl)[at]) * (
            0.5 - xp.exp(-xp.exp(typical[1] + rate(ppl)[at]) * xp.asarray(age))
        )

    return term


def loadings(design):
    """Not linear: each item responds to a person's trait with its own positive weight."""
    people, items = design.size(10, design.rows // 12), design.size(5, 20)
    person, item = design.members(people), design.members(items)
    name, weights = design.name("trait"), _effects(design, "loadings", items, most=0.4)
    design.words.append(f"traits({people})")

    def term(ppl):
        xp = ppl.xp
        trait = ppl.sample(name, ppl.dist.Normal(xp.zeros(people), 1.0).to_event(1))
        return xp.exp(weights(ppl))[xp.asarray(item)] * trait[xp.asarray(person)]

    return term


def _family(design):
    family = str(
        design.rng.choice(
            [
                "normal",
                "normal",
                "unequal noise",
                "student",
                "bernoulli",
                "bernoulli",
                "poisson",
                "negative binomial",
            ]
        )
    )
    design.words.insert(0, f"{family}, {design.rows} rows")
    design.spread("noise", 0.1, 1.5)
    design.truth |= {"freedom": 4.0, "dispersion": 5.0}
    if family == "unequal noise":
        levels = design.size(4, design.rows // 15)
        member, log_noise = design.members(levels), _effects(design, "noise", levels, most=0.5)

    def outcome(ppl, predictor):
        dist, xp = ppl.dist, ppl.xp
        if family == "bernoulli":
            return dist.Bernoulli(logits=predictor)
        if family == "poisson":
            return dist.Poisson(xp.exp(predictor))
        if family == "negative binomial":
            dispersion = ppl.sample("dispersion", dist.Gamma(2.0, 0.2))
            return dist.GammaPoisson(dispersion, dispersion * xp.exp(-predictor))
        noise = ppl.sample("noise", dist.HalfNormal(2.0))
        if family == "student":
            return dist.StudentT(ppl.sample("freedom", dist.Gamma(2.0, 0.1)), predictor, noise)
        return dist.Normal(
            predictor,
            noise * xp.exp(log_noise(ppl))[xp.asarray(member)]
            if family == "unequal noise"
            else noise,
        )

    return outcome


LINEAR = (
    groups,
    groups,
    heavy_groups,
    nested,
    interaction,
    slopes,
    walk,
    drifting_slope,
    autoregression,
    spline,
    process,
    lattice,
)
NOT_LINEAR = growth, loadings


def _build(seed):
    design = _Design(seed)
    rng, width = design.rng, int(design.rng.integers(1, 8))
    X = np.c_[
        np.ones(design.rows),
        (rng.normal(size=(design.rows, width)) + rng.normal(size=(design.rows, 1))) / 2**0.5,
    ]
    design.truth["beta"] = np.r_[0.5, rng.normal(size=width) * 0.4 / width**0.5]
    kinds = [LINEAR[k] for k in rng.choice(len(LINEAR), rng.integers(1, 4), replace=False)]
    if rng.uniform() < 0.25:
        kinds[0] = NOT_LINEAR[rng.integers(2)]
    terms, outcome = [kind(design) for kind in kinds], _family(design)

    def model(ppl, y):
        beta = ppl.sample("beta", ppl.dist.Normal(ppl.xp.zeros(width + 1), 2.5).to_event(1))
        predictor = ppl.xp.asarray(X) @ beta + sum(term(ppl) for term in terms)
        likelihood = outcome(ppl, predictor)
        with ppl.plate("rows", design.rows):
            return ppl.sample("y", likelihood, obs=y)

    return design, model


def describe(seed):
    return "; ".join(_build(seed)[0].words)


def generate(seed):
    design, model = _build(seed)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        y = pyro.condition(
            model, {name: torch.as_tensor(value) for name, value in design.truth.items()}
        )(Pyro, None)
    return Workload(partial(model, Pyro), partial(model, NumPyro), (y.numpy(),))


def generate_in_float64(seed):
    """Like ``generate``, for a process that has not set torch's default dtype. It stays set."""
    torch.set_default_dtype(torch.float64)
    return generate(seed)
