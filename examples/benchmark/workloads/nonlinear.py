"""Eight posteriors with loops, filters, solvers or several modes, on simulated data.

Those in ``PYRO_ONLY`` have no NumPyro version. ``WORKLOADS[name](scale=10)`` has ten times the days
or steps, for the names in ``LOOPS``.
"""

from functools import partial

import numpy as np
import pyro
import torch

from .ppl import simulate_workload


def _scan(ppl, step, state, inputs):
    """Return the state after each input: by a Python loop in torch, and by ``scan`` in JAX."""
    if ppl.xp is torch:
        return torch.stack([state := step(state, each) for each in inputs])
    from jax import lax

    return lax.scan(lambda z, each: (step(z, each),) * 2, state, inputs)[1]


def media_mix(ppl, spend, controls, y):
    """Four years of weekly sales, with a learnt trend. Ten channels carry over and saturate."""
    dist, xp = ppl.dist, ppl.xp
    base, sd = (ppl.sample(name, dist.HalfNormal(2.0)) for name in ("base", "sd"))
    growth = ppl.sample("growth", dist.Normal(0.0, 1.0))
    power = ppl.sample("power", dist.Uniform(0.5, 1.5))
    with ppl.plate("channels", spend.shape[1]):
        lift = ppl.sample("lift", dist.HalfNormal(0.2))
        kept = ppl.sample("kept", dist.Beta(2.0, 1.0))
        half, steepness = (ppl.sample(name, dist.Gamma(1.0, 1.0)) for name in ("half", "steepness"))
    with ppl.plate("controls", controls.shape[1]):
        weights = ppl.sample("weights", dist.Normal(0.0, 1.0))
    stock = _scan(ppl, lambda z, x: kept * z + (1 - kept) * x, 0 * spend[0], spend)
    response = (1 + xp.tanh(steepness * xp.log(stock / half) / 2)) / 2
    trend = growth * xp.cumsum(xp.ones_like(y), 0) ** power
    with ppl.plate("weeks", len(y)):
        ppl.sample("y", dist.Normal(base + trend + response @ lift + controls @ weights, sd), obs=y)


def dosing(ppl, times, y):
    """A drug with saturating clearance in 12 patients, by 80 Runge-Kutta steps."""
    dist, xp = ppl.dist, ppl.xp
    typical = ppl.sample("typical", dist.Normal(0.0, 0.5).expand([3]).to_event(1))
    spread = ppl.sample("spread", dist.HalfNormal(0.3).expand([3]).to_event(1))
    half = ppl.sample("half", dist.LogNormal(1.5, 0.5))
    sd = ppl.sample("sd", dist.HalfNormal(1.0))
    with ppl.plate("patients", y.shape[1]):
        own = ppl.sample("own", dist.Normal(typical, spread).to_event(1))
    uptake, peak, clearance = xp.exp(own.T)

    def slope(t, c):
        return 10 * peak * uptake * xp.exp(-uptake * t) - clearance * c / (half + xp.abs(c))

    def step(c, t):
        h = 16 / len(times)
        a = slope(t, c)
        b = slope(t + h / 2, c + h / 2 * a)
        d = slope(t + h / 2, c + h / 2 * b)
        return c + h / 6 * (a + 2 * b + 2 * d + slope(t + h, c + h * d))

    spacing = len(times) // len(y)
    path = _scan(ppl, step, 0 * y[0], times)[spacing // 2 - 1 :: spacing]
    ppl.sample("y", dist.Normal(path, sd).to_event(2), obs=y)


def clusters(ppl, y):
    """Three clusters, far apart and not ordered. The chains differ only in their labels."""
    dist = ppl.dist
    shares = ppl.sample("shares", dist.Dirichlet(ppl.xp.ones_like(y[:3])))
    with ppl.plate("clusters", 3):
        centre = ppl.sample("centre", dist.Normal(0.0, 10.0))
        width = ppl.sample("width", dist.LogNormal(0.0, 0.7))
    with ppl.plate("rows", len(y)):
        ppl.sample(
            "y", dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(centre, width)), obs=y
        )


def cycle(ppl, t, y):
    """A wave of unknown period. One mode has all the mass, and dozens have none."""
    dist, xp = ppl.dist, ppl.xp
    period = ppl.sample("period", dist.Uniform(2.0, 30.0))
    size = ppl.sample("size", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
    sd = ppl.sample("sd", dist.HalfNormal(3.0))
    angle = 2 * np.pi * t / period
    with ppl.plate("rows", len(y)):
        ppl.sample("y", dist.Normal(size[0] * xp.sin(angle) + size[1] * xp.cos(angle), sd), obs=y)


def seasonal_filter(ppl, y):
    """A level and eleven monthly effects over 16 years, summed out by a Kalman filter."""
    dist, xp = ppl.dist, ppl.xp
    sd = ppl.sample("sd", dist.HalfNormal(0.2).expand([3]).to_event(1))
    move, read = np.zeros((12, 12)), np.zeros((12, 1))
    move[0, 0], move[1:, 1], move[range(1, 11), range(2, 12)], read[:2] = 1, -1, 1, 1
    move, read, zero, small = map(xp.asarray, (move, read, np.zeros(12), np.full(10, 1e-3)))
    shocks = dist.Normal(zero, xp.concatenate([sd[:2], small])).to_event(1)
    first, noise = dist.Normal(zero, 10.0).to_event(1), dist.Normal(zero[:1], sd[2]).to_event(1)
    if xp is torch:
        series = dist.GaussianHMM(first, move, shocks, read, noise, duration=len(y))
        return ppl.sample("y", series, obs=y)

    def update(state, observed):
        mean, covariance = state[0] @ move, move.T @ state[1] @ move + xp.diag(shocks.variance)
        cross = covariance @ read[:, 0]
        error, variance = observed[0] - mean @ read[:, 0], cross @ read[:, 0] + sd[2] ** 2
        state = mean + cross * error / variance, covariance - xp.outer(cross, cross) / variance
        return state, dist.Normal(0.0, xp.sqrt(variance)).log_prob(error)

    from jax import lax

    ppl.factor("y", lax.scan(update, (zero, xp.diag(first.variance)), y)[1].sum())


def regimes(ppl, y):
    """Two regimes over 400 days, written with ``pyro.markov`` as Pyro's tutorials do.

    NumPyro gets the forward algorithm under ``scan``, which is its quickest form.
    """
    dist, xp = ppl.dist, ppl.xp
    moves = ppl.sample("moves", dist.Dirichlet(1 + 3 * xp.eye(2, dtype=y.dtype)).to_event(1))
    guess = xp.asarray([-1.0, 1.0], dtype=y.dtype)
    means = ppl.sample("means", dist.Normal(guess, 0.5).to_event(1))
    if xp is not torch:
        from jax.nn import logsumexp

        def update(before, observed):
            return logsumexp(before[:, None] + xp.log(moves), 0) + observed

        emitted = dist.Normal(means, 1.0).log_prob(y[:, None])
        last = _scan(ppl, update, xp.log(moves[0]) + emitted[0], emitted[1:])[-1]
        return ppl.factor("y", logsumexp(last))
    state = 0
    for day in pyro.markov(range(len(y))):
        state = ppl.sample(f"state_{day}", dist.Categorical(moves[state]))
        ppl.sample(f"y_{day}", dist.Normal(means[state], 1.0), obs=y[day])


def _adaptive(slope, z, ends, tolerance=1e-3):
    """The midpoint rule, with steps chosen by their gap from Euler's."""
    t, h, path = z.new_zeros(()), z.new_tensor(0.1), []
    for end in ends:
        while t < end - 1e-9:
            step, first = torch.minimum(h, end - t), slope(z)
            second = slope(z + step / 2 * first)
            error = (step * (second - first)).abs().max().detach() / tolerance
            if error <= 1:
                t, z = t + step, z + step * second
            h = step * (0.9 / error.sqrt()).clamp(0.2, 5.0)
        path.append(z)
    return torch.stack(path)


def adaptive_growth(ppl, times, y):
    """Logistic growth by a solver that picks its own steps, as torchdiffeq's default does."""
    dist = ppl.dist
    rate, ceiling = (ppl.sample(name, dist.LogNormal(0.0, 0.3)) for name in ("rate", "ceiling"))
    path = _adaptive(lambda z: rate * z * (1 - z / ceiling), y.new_tensor(0.05), times)
    ppl.sample("y", dist.Normal(path, 0.1).to_event(1), obs=y)


def _decode(code, dense, first, second):
    up, act = torch.nn.functional.conv_transpose2d, torch.nn.functional.silu
    hidden = act(up(act(code @ dense).view(1, 16, 7, 7), first, stride=2, padding=1))
    return up(hidden, second, stride=2, padding=1).sigmoid().flatten()


def inpainting(ppl, dense, first, second, y):
    """The code of a fixed convolutional decoder, from the top half of a picture."""
    dist = ppl.dist
    code = ppl.sample("code", dist.Normal(0.0, 1.0).expand([8]).to_event(1))
    sd = ppl.sample("sd", dist.HalfNormal(0.3))
    ppl.sample(
        "y", dist.Normal(_decode(code, dense, first, second)[: len(y)], sd).to_event(1), obs=y
    )


def _adaptive_growth(rng):
    times = np.arange(1.0, 9.0)
    return times, rng.normal(1 / (1 + 19 * np.exp(-times)), 0.1)


def _inpainting(rng):
    weights = [rng.normal(0, 0.3, shape) for shape in ((8, 784), (16, 8, 4, 4), (8, 1, 4, 4))]
    picture = _decode(*map(torch.from_numpy, (rng.normal(size=8), *weights))).numpy()
    return *weights, rng.normal(picture[:392], 0.1)


def _media_mix(rng):
    season = np.sin(2 * np.pi * np.arange(208) / 52)
    spend = rng.gamma(2.0, 0.5, (208, 10)) * np.exp(0.4 * season)[:, None]
    stock = spend.copy()
    for week in range(1, 208):
        stock[week] = (stock[week - 1] + spend[week]) / 2
    controls = np.c_[season, rng.normal(size=(208, 5))]
    mean = 0.4 + stock / (1 + stock) @ rng.uniform(0, 0.3, 10) + controls @ rng.normal(0, 0.1, 6)
    return spend, controls, rng.normal(mean, 0.25)


def _dosing(rng, scale=1):
    uptake, peak, clearance = np.exp(rng.normal(0, 0.25, (3, 12)))
    c, path = np.zeros(12), []
    for t in 0.005 + 0.01 * np.arange(1600):
        c = c + 0.01 * (10 * peak * uptake * np.exp(-uptake * t) - clearance * c / (4 + c))
        path.append(c)
    return 0.2 / scale * np.arange(80 * scale), rng.normal(path[79::160], 0.5)


def _clusters(rng):
    return (rng.normal(rng.choice([-10.0, 0.0, 10.0], 90, p=[0.1, 0.85, 0.05]), 1.5),)


def _cycle(rng):
    t = np.arange(300) - 149.5
    return t, rng.normal(2 * np.sin(2 * np.pi * t / 11 + 1), 2.0)


def _seasonal_filter(rng, scale=1):
    level = 7 + np.cumsum(rng.normal(0, 0.02, 192 * scale))
    return (rng.normal(level + np.tile(rng.normal(0, 0.1, 12), 16 * scale), 0.06)[:, None],)


def _regimes(rng, scale=1):
    return (rng.normal(2.0 * (np.cumsum(rng.random(400 * scale) < 0.05) % 2) - 1),)


_POSTERIORS = {
    "media_mix": (media_mix, _media_mix),
    "dosing": (dosing, _dosing),
    "clusters": (clusters, _clusters),
    "cycle": (cycle, _cycle),
    "seasonal_filter": (seasonal_filter, _seasonal_filter),
    "regimes": (regimes, _regimes),
    "adaptive_growth": (adaptive_growth, _adaptive_growth),
    "inpainting": (inpainting, _inpainting),
}
WORKLOADS = {name: partial(simulate_workload, *each) for name, each in _POSTERIORS.items()}
LOOPS = ("regimes", "seasonal_filter", "dosing")
PYRO_ONLY = ("adaptive_growth", "inpainting")
