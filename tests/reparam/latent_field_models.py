"""Small models of every kind that should be reparameterized, written as users write them."""

import pyro
import pyro.distributions as dist
import torch
from hierarchies import flat, walk_data, wiggle
from pyro import poutine


def normal(name, *shape, loc=0.0, scale=1.0):
    return pyro.sample(name, dist.Normal(loc, scale).expand(shape).to_event(len(shape)))


def positive(name, *shape):
    return pyro.sample(name, dist.HalfNormal(1.0).expand(shape).to_event(len(shape)))


def observe(expected, noise=0.5, name="y"):
    y = walk_data(expected.numel()).view(expected.shape)
    pyro.sample(name, dist.Normal(expected, noise).to_event(expected.dim()), obs=y)


def logit_normal(loc, scale):
    return dist.TransformedDistribution(dist.Normal(loc, scale), dist.transforms.SigmoidTransform())


# Grouped effects


def three_levels(centred=True, count=3):
    level, spreads = normal("mean", 1), positive("spreads", 3)
    for depth, name in enumerate(["region", "school", "room"]):
        parent = level.repeat_interleave(count if depth == 0 else 2)
        if centred:
            level = pyro.sample(name, dist.Normal(parent, spreads[depth]).to_event(1))
        else:
            level = parent + spreads[depth] * normal(name, len(parent))
    observe(level.repeat(3), positive("noise"))


def crossed_table(rows, columns):
    """Only one of the two sets has a learnt spread."""
    row = normal("row", rows, 1, loc=normal("mean"), scale=positive("spread"))
    observe(row - normal("column", columns), positive("noise"))


def varying_slopes(form, count=6, terms=3):
    mean, spreads = normal("mean", terms), positive("spreads", terms)
    root = pyro.sample("root", dist.LKJCholesky(terms, 2.0))
    factor = spreads.diag_embed() @ root
    if form == "matmul":
        effects = mean + (factor @ normal("effects", terms, count)).T
    elif form == "einsum":
        effects = mean + torch.einsum("ij,gj->gi", factor, normal("effects", count, terms))
    else:
        matrix = factor if form == "scale_tril" else factor @ factor.T
        with pyro.plate("groups", count):
            effects = pyro.sample("effects", dist.MultivariateNormal(mean, **{form: matrix}))
    rows = 5 * count
    x = wiggle(rows * terms).view(rows, terms)
    observe((effects[torch.arange(rows) % count] * x).sum(-1), positive("noise"))


def group_level_predictor():
    spread, weights = positive("spread"), normal("weights", 4)
    expected = wiggle(40).view(10, 4) @ weights
    effect = pyro.sample("effect", dist.Normal(expected, spread).to_event(1))
    observe(effect.repeat(3) + normal("slope") * wiggle(30, 0.3), positive("noise"))


def design_matrix(count=40):
    """The effects enter through a product with a matrix of indicators."""
    effect = normal("effect", count, scale=positive("spread"))
    observe(normal("mean") + torch.eye(count).repeat(3, 1) @ effect)


def treated_only():
    """The control group's rows have no effect, so their predictors are empty sums."""
    effect = normal("effect", 5, scale=positive("spread"))
    observe(normal("mean") + torch.eye(7, 5).repeat(2, 1) @ effect)


def ridge(rows=60, features=8):
    weights = normal("weights", features, scale=positive("spread"))
    x = wiggle(rows * features).view(rows, features)
    observe(normal("mean") + x @ weights, positive("noise"))


def site_for_each_group(count=8, centred=True):
    mean, spread, noise = normal("mean"), positive("spread"), positive("noise")
    for group in pyro.plate("groups", count):
        if centred:
            effect = pyro.sample(f"effect_{group}", dist.Normal(mean, spread))
        else:
            effect = mean + spread * normal(f"effect_{group}")
        with pyro.plate(f"rows_{group}", 2 + group % 3) as rows:
            pyro.sample(f"y_{group}", dist.Normal(effect, noise), obs=wiggle(len(rows), group + 1))


def noise_for_each_group():
    effect = normal("effect", 6, loc=normal("mean"), scale=positive("spread"))
    prior = dist.LogNormal(normal("typical"), positive("variation"))
    noise = pyro.sample("noise", prior.expand([6]).to_event(1))
    observe(effect.repeat(5), noise.repeat(5))


def sum_to_zero():
    raw = normal("effect", 50, scale=positive("spread"))
    observe(normal("mean") + (raw - raw.mean()).repeat(2))


def reference_level():
    effect = torch.cat([torch.zeros(1), normal("effect", 7, scale=positive("spread"))])
    observe(normal("mean") + effect[torch.arange(24) % 8])


def with_likelihood(family, count=8):
    effect = normal("effect", count, loc=normal("mean"), scale=positive("spread"))
    eta = effect[torch.arange(5 * count) % count] + normal("slope") * wiggle(5 * count, 0.3)
    fn, y = LIKELIHOODS[family](eta, (1.5 + wiggle(5 * count)).round())
    with pyro.plate("rows", 5 * count):
        pyro.sample("y", fn, obs=y)


def _cutpoints():
    ordered = dist.transforms.OrderedTransform()
    return pyro.sample(
        "cuts", dist.TransformedDistribution(dist.Normal(torch.zeros(3), 1), ordered)
    )


def _gamma(eta, y):
    shape = positive("shape")
    return dist.Gamma(shape, shape / eta.exp()), y + 0.5


def _negative_binomial(eta, y):
    shape = positive("shape")
    return dist.NegativeBinomial(shape, logits=eta - shape.log()), y


def _gamma_poisson(eta, y):
    shape = positive("shape")
    return dist.GammaPoisson(shape, shape / eta.exp()), y


def _beta(eta, y):
    size = positive("shape")
    return dist.Beta(eta.sigmoid() * size, (1 - eta.sigmoid()) * size), (y + 1) / 5


def _zero_inflated(eta, y):
    gate = pyro.sample("shape", dist.Beta(2.0, 2.0))
    return dist.ZeroInflatedPoisson(eta.exp(), gate=gate), y


LIKELIHOODS = {
    "logits": lambda eta, y: (dist.Bernoulli(logits=eta), y % 2),
    "probabilities": lambda eta, y: (dist.Bernoulli(eta.sigmoid()), y % 2),
    "probit": lambda eta, y: (dist.Bernoulli(dist.Normal(0.0, 1.0).cdf(eta)), y % 2),
    "binomial": lambda eta, y: (dist.Binomial(5, logits=eta), y),
    "poisson": lambda eta, y: (dist.Poisson((1 + y) * eta.exp()), y),
    "softplus": lambda eta, y: (dist.Poisson(torch.nn.functional.softplus(eta)), y),
    "negative binomial": _negative_binomial,
    "gamma-poisson": _gamma_poisson,
    "zero-inflated": _zero_inflated,
    "gamma": _gamma,
    "beta": _beta,
    "log-normal": lambda eta, y: (dist.LogNormal(eta, positive("shape")), y + 0.5),
    "student": lambda eta, y: (dist.StudentT(4.0, eta, positive("shape")), y),
    "laplace": lambda eta, y: (dist.Laplace(eta, positive("shape")), y),
    "ordered": lambda eta, y: (dist.OrderedLogistic(eta, _cutpoints()), y.long()),
}


def categorical(count=8):
    logits = normal("mean", 3) + normal("effect", count, 3, scale=positive("spread"))
    with pyro.plate("rows", 5 * count):
        y = wiggle(5 * count).round().long() + 1
        pyro.sample("y", dist.Categorical(logits=logits[torch.arange(5 * count) % count]), obs=y)


def padded(how):
    effect = normal("effect", 6, loc=normal("mean"), scale=positive("spread"))
    y, fn = wiggle(24).view(4, 6), dist.Normal(effect, positive("noise")).expand([4, 6])
    is_seen = y < 1
    y = y.where(is_seen, torch.nan)
    if how == "index":
        pyro.sample(
            "y", dist.Normal(fn.loc[is_seen], fn.scale[is_seen]).to_event(1), obs=y[is_seen]
        )
    elif how == "nan":
        pyro.sample("y", dist.NanMaskedNormal(fn.loc, fn.scale).to_event(2), obs=y)
    else:
        with pyro.plate("columns", 6), pyro.plate("rows", 4), poutine.mask(mask=is_seen):
            pyro.sample("y", fn, obs=y.nan_to_num())


def weighted():
    spread = positive("spread")
    with pyro.plate("groups", 6):
        with poutine.scale(scale=0.5):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
        with poutine.scale(scale=torch.arange(1.0, 7)):
            pyro.sample("y", dist.Normal(effect, 1.0), obs=wiggle(6))


def flat_potential(params):
    log_spread, mean, effect = params["all"][0], params["all"][1], params["all"][2:]
    prior = ((effect - mean) / log_spread.exp()).square().sum() / 2 + len(effect) * log_spread
    return prior + (effect - wiggle(len(effect))).pow(2).sum() + log_spread**2 + mean**2


def with_a_branch():
    spread = positive("spread")
    effect = normal("effect", 6, scale=spread if spread > 1 else spread**2)
    observe(effect)


def two_level_funnel():
    scale = (normal("v", scale=2.0) / 2).exp()
    with pyro.plate("entries", 12):
        inner = pyro.sample("inner", dist.StudentT(8.0, 1.0, scale))
        pyro.sample("outer", dist.Laplace(inner, scale))


def chained_rates():
    shape = positive("shape", 2)
    region = pyro.sample("region", dist.Gamma(shape[0], shape[0]).expand([4]).to_event(1))
    town = pyro.sample("town", dist.Gamma(shape[1], shape[1] / region.repeat(3)).to_event(1))
    pyro.sample("y", dist.Poisson(town).to_event(1), obs=(2 + wiggle(12)).round())


def chained_log_normals():
    spreads = positive("spreads", 2)
    region = pyro.sample("region", dist.LogNormal(0.0, spreads[0]).expand([4]).to_event(1))
    town = pyro.sample(
        "town", dist.LogNormal(region[torch.arange(12) % 4].log(), spreads[1]).to_event(1)
    )
    pyro.sample("y", dist.Poisson(town).to_event(1), obs=(2 + wiggle(12)).round())


def horseshoe(form="centred", rows=30, features=6):
    overall = pyro.sample("overall", dist.HalfCauchy(1.0))
    with pyro.plate("features", features):
        local = pyro.sample("local", dist.HalfCauchy(overall if form == "chained" else 1.0))
        scale = local if form == "chained" else overall * local
        if form == "non-centred":
            weights = scale * pyro.sample("weights", dist.Normal(0.0, 1.0))
        else:
            weights = pyro.sample("weights", dist.Normal(0.0, scale))
    observe(wiggle(rows * features).view(rows, features) @ weights)


def network(units=5, rows=30):
    spreads = positive("spreads", 2)
    first, second = (
        normal("first", 3, units, scale=spreads[0]),
        normal("second", units, scale=spreads[1]),
    )
    observe((wiggle(3 * rows).view(rows, 3) @ first + normal("bias", units)).tanh() @ second)


def two_parameter_items(people=12, items=5):
    spreads = positive("spreads", 3)
    ability = normal("ability", people, 1, scale=spreads[0])
    difficulty = normal("difficulty", items, loc=normal("mean"), scale=spreads[1])
    slope = pyro.sample("slope", dist.LogNormal(0.0, spreads[2]).expand([items]).to_event(1))
    y = (wiggle(people * items) > 0).view(people, items).to(ability.dtype)
    pyro.sample("y", dist.Bernoulli(logits=slope * (ability - difficulty)).to_event(2), obs=y)


def measurement_error():
    true = normal("true", 15, loc=normal("mean"), scale=positive("spread"))
    observe(true, name="x")
    observe(normal("intercept") + normal("slope") * true, positive("noise"))


# Fields on graphs, and Gaussian processes


def lattice(side):
    cells = torch.arange(side * side).view(side, side)
    left = torch.cat([cells[:-1].flatten(), cells[:, :-1].flatten()])
    right = torch.cat([cells[1:].flatten(), cells[:, 1:].flatten()])
    adjacency = torch.zeros(side * side, side * side)
    adjacency[left, right] = adjacency[right, left] = 1
    return left, right, adjacency


def on_a_lattice(form, side=4):
    (left, right, adjacency), count = lattice(side), side * side
    precision, degree = positive("precision"), adjacency.sum(0)
    share = 1.0 if form in ("pairs", "image") else pyro.sample("share", dist.Beta(2.0, 2.0))
    if form == "site":
        matrix = precision * (degree.diag() - share * adjacency)
        x = pyro.sample("x", dist.MultivariateNormal(torch.zeros(count), precision_matrix=matrix))
    else:
        x = flat("x", count)
        if form == "pairs":
            square = (x[left] - x[right]).square().sum() + x.sum() ** 2
        elif form == "image":
            square = sum(x.view(side, side).diff(dim=dim).square().sum() for dim in (0, 1))
        elif form == "dense":
            square = x @ (degree.diag() - share * adjacency) @ x
        elif form == "sparse":
            square = x @ (
                degree * x - share * torch.sparse.mm(adjacency.to_sparse(), x[:, None])[:, 0]
            )
        else:
            sums = torch.zeros(count).index_add(0, left, x[right]).index_add(0, right, x[left])
            square = (x * (degree * x - share * sums)).sum()
        pyro.factor("neighbours", count / 2 * precision.log() - precision * square / 2)
    observe(x)


def process(form, count=12, seen=None):
    spread, reach, places = positive("spread"), positive("reach"), torch.linspace(0, 4, count)
    covariance = spread**2 * (-(places[:, None] - places).abs() / reach).exp()
    covariance = covariance + 1e-4 * torch.eye(count)
    if form == "centred":
        f = pyro.sample("f", dist.MultivariateNormal(normal("mean").expand(count), covariance))
    else:
        f = normal("mean") + torch.linalg.cholesky(covariance) @ normal("f", count)
    observe(f if seen is None else f[seen], positive("noise"))


def basis_functions(count=10):
    frequency, places = torch.arange(1.0, count + 1), torch.linspace(0, 3, 40)
    spectrum = positive("spread") * (-((positive("reach") * frequency / 4) ** 2)).exp()
    observe((places[:, None] * frequency).sin() @ (spectrum * normal("weights", count)))


def known_matrix(form, count=30):
    spread, lags = positive("spread"), torch.arange(float(count))
    correlation = 0.8 ** (lags[:, None] - lags).abs()
    matrix = {
        "scale_tril": spread * torch.linalg.cholesky(correlation),
        "covariance_matrix": spread**2 * correlation,
        "precision_matrix": correlation.inverse() / spread**2,
    }[form]
    observe(pyro.sample("level", dist.MultivariateNormal(torch.zeros(count), **{form: matrix})))


# Series


def summed_walk(count=40, order=1, seen=slice(None)):
    level = positive("step") * normal("steps", count)
    for _ in range(order):
        level = level.cumsum(0)
    observe((normal("first") + level)[seen], positive("noise"))


def local_trend(count=40, loop=False):
    spreads, first = positive("spreads", 2), normal("first")
    steps, bends = spreads[0] * normal("steps", count), spreads[1] * normal("bends", count)
    if not loop:
        return observe(first + (bends.cumsum(0) + steps).cumsum(0), positive("noise"))
    levels, slope = [first], 0.0
    for t in range(count):
        slope = slope + bends[t]
        levels.append(levels[-1] + slope + steps[t])
    observe(torch.stack(levels[1:]), positive("noise"))


def recursion(count=40, order=1, in_place=False, bounded=True):
    prior = dist.Uniform(-0.5, 0.5) if bounded else dist.Normal(0.0, 0.3)
    memory = pyro.sample("memory", prior.expand([order]).to_event(1))
    mean, step, steps = normal("mean"), positive("step"), normal("steps", count)
    x = torch.zeros(count) if in_place else [None] * count
    for t in range(count):
        lags = range(min(order, t))
        x[t] = mean + sum(memory[k] * (x[t - 1 - k].clone() - mean) for k in lags) + step * steps[t]
    observe(x if in_place else torch.stack(x), positive("noise"))


def site_for_each_step(count=30, centred=True):
    memory, step, noise = normal("memory", scale=0.5), positive("step"), positive("noise")
    x, y = torch.zeros(()), walk_data(count)
    for t in pyro.markov(range(count)):
        if centred:
            x = pyro.sample(f"x_{t}", dist.Normal(memory * x, step))
        else:
            x = memory * x + step * normal(f"x_{t}")
        pyro.sample(f"y_{t}", dist.Normal(x, noise), obs=y[t])


def walk_as_a_site(count=30):
    steps = dist.Normal(torch.zeros(count), positive("step")).to_event(1)
    level = pyro.sample("level", dist.TransformedDistribution(steps, CumulativeSum()))
    observe(level, positive("noise"))


class CumulativeSum(dist.transforms.Transform):
    domain = codomain = dist.constraints.real_vector
    bijective = True

    def _call(self, x):
        return x.cumsum(-1)

    def _inverse(self, y):
        return y.diff(prepend=y.new_zeros(1))

    def log_abs_det_jacobian(self, x, y):
        return x.new_zeros(x.shape[:-1])


def walk_in_several_dimensions(form, count=25, width=3):
    factor = positive("spreads", width)[:, None] * pyro.sample("root", dist.LKJCholesky(width, 2.0))
    if form == "centred":
        steps = dist.MultivariateNormal(torch.zeros(width), scale_tril=factor).expand([count])
        level = pyro.sample("steps", steps.to_event(1)).cumsum(0)
    elif form == "summed":
        level = (normal("steps", count, width) @ factor.T).cumsum(0)
    else:
        transition, steps = (
            normal("transition", width, width, scale=0.2),
            normal("steps", count, width),
        )
        states = [torch.zeros(width)]
        for t in range(count):
            states.append(transition @ states[-1] + factor @ steps[t])
        level = torch.stack(states[1:])
    observe(level)


def short_series(count=10, length=5):
    first = normal("first", count, 1, scale=positive("spread"))
    observe(first + positive("step") * normal("steps", count, length).cumsum(-1), positive("noise"))


def seasonal(form, count=36, period=4):
    level = positive("step") * normal("steps", count).cumsum(0)
    if form == "fixed":
        season = normal("season", period, scale=positive("spread")).repeat(count // period)
    elif form == "drifting":
        season = (
            (positive("spread") * normal("season", count // period, period)).cumsum(0).flatten()
        )
    elif form == "sums":
        season = flat("season", count)
        sums = season.unfold(0, period, 1).sum(-1)
        pyro.factor("sums", dist.Normal(0.0, positive("spread")).log_prob(sums).sum())
        pyro.factor("start", -season[:period].square().sum())
    else:
        shocks, season = positive("spread") * normal("season", count), []
        for t in range(count):
            season.append(shocks[t] - sum(season[-(period - 1) :]))
        season = torch.stack(season)
    observe(level + season, positive("noise"))


def volatility(count=40):
    mean, step, steps = normal("mean"), positive("step"), normal("steps", count)
    memory = pyro.sample("memory", dist.Uniform(-1.0, 1.0))
    h = [step * steps[0] / (1 - memory**2).sqrt()]
    for t in range(1, count):
        h.append(memory * h[-1] + step * steps[t])
    scale = ((mean + torch.stack(h)) / 2).exp()
    pyro.sample("y", dist.Normal(0.0, scale).to_event(1), obs=wiggle(count))


def drifting_coefficients(count=30):
    weights = (positive("spreads", 2) * normal("steps", count, 2)).cumsum(0)
    observe((weights * wiggle(2 * count).view(count, 2)).sum(-1), positive("noise"))


def robust_walk(count=40):
    steps = pyro.sample(
        "steps", dist.StudentT(4.0, 0.0, positive("step")).expand([count]).to_event(1)
    )
    observe(steps.cumsum(0), positive("noise"))


def walk_with_ties(count=30):
    """No time passes before some of the readings, so their innovations do not count."""
    gaps = wiggle(count).abs() * (torch.arange(count) % 9 > 0)
    observe((positive("step") * gaps.sqrt() * normal("steps", count)).cumsum(0))


def trend_filter(count=20):
    level = flat("level", count)
    pyro.factor("jumps", dist.Laplace(0.0, positive("step")).log_prob(level.diff()).sum())
    observe(level)


def walk_with_drifting_step(count=20):
    log_step = (positive("spread") * normal("changes", count)).cumsum(0)
    observe((log_step.exp() * normal("steps", count)).cumsum(0))


def moving_average(count=40):
    shocks = positive("step") * normal("steps", count + 1)
    observe(shocks[1:] + normal("echo") * shocks[:-1])


def arma(count=40):
    memory, echo = normal("memory", scale=0.4), normal("echo", scale=0.4)
    shocks, x = positive("step") * normal("steps", count + 1), [torch.zeros(())]
    for t in range(count):
        x.append(memory * x[-1] + shocks[t + 1] + echo * shocks[t])
    observe(torch.stack(x[1:]))
