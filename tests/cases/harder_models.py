"""More small models for reported faults, in the format of ``user_models.py``.

Every ``expect`` is a closed form or a quadrature, computed without Pyro. Each case is one sample of
its kind.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from cases.user_models import Case, _double, _single
from pyro.distributions import transforms as T
from pyro.ops.integrator import register_exception_handler
from scipy import special as sp


def _mid(low, high, count=4000):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _moments(log_density, **values):
    weight = np.exp(log_density - log_density.max())
    weight /= weight.sum()
    means = {k: (weight * v).sum() for k, v in values.items()}
    return {k: (means[k], np.sqrt((weight * (v - means[k]) ** 2).sum())) for k, v in values.items()}


def _normal(x, loc, scale):
    return -0.5 * ((x - loc) / scale) ** 2 - np.log(scale)


def _linear(design, y, noise, prior_precision):
    covariance = np.linalg.inv(design.T @ design / noise**2 + prior_precision)
    return covariance @ design.T @ y / noise**2, np.sqrt(np.diag(covariance))


def _scores(count, stride=0.6180339887):
    return sp.ndtri(np.arange(1, count + 1) * stride % 1)


CASES = []


def _add(model, why, *args, name=None, **options):
    CASES.append(Case(name or model.__name__, why, model, args, **options))


_GAPS = 20.0 * np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
_FIELD = np.array([0.9, 1.3, 0.2, -0.8])


def jitter_retry(gaps, y):
    reach = pyro.sample("reach", dist.LogNormal(3.5, 0.5))
    covariance = torch.exp(-gaps / reach) * (gaps < 30)
    try:
        factor = torch.linalg.cholesky(covariance)
    except torch.linalg.LinAlgError:
        factor = torch.linalg.cholesky(covariance + 0.7 * torch.eye(4))
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(4), scale_tril=factor), obs=y)


def _jitter_truth():
    u = _mid(0.5, 6.5, 6000)
    bands, vectors = np.linalg.eigh((_GAPS == 20) * 1.0)
    spectrum = 1 + np.exp(-20 / np.exp(u))[:, None] * bands
    spectrum += 0.7 * (spectrum.min(1, keepdims=True) <= 0)
    fit = _normal(_FIELD @ vectors, 0, np.sqrt(spectrum)).sum(1)
    return _moments(_normal(u, 3.5, 0.5) + fit, reach=np.exp(u))


_add(
    jitter_retry,
    "try/except around a Cholesky: the except arm holds for reach > 41.6.",
    _double(_GAPS),
    _double(_FIELD),
    expect=_jitter_truth(),
)


def python_float_obs(seen):
    epoch = pyro.sample("epoch", dist.Normal(_double(2460000.0), 1.0))
    pyro.sample("seen", dist.Normal(epoch, 0.01), obs=seen)


_EPOCH = {"epoch": (2460000 + 0.31 * 1e4 / 10001, 10001**-0.5)}
_add(
    python_float_obs,
    "A Python float observed in a float64 site, default dtype float32.",
    2460000.31,
    dtype=torch.float32,
    expect=_EPOCH,
)
_SHARES = np.array([0.08, 0.55, 0.93, 0.3])


def beta_mean_sd(y):
    sd = pyro.sample("sd", dist.Uniform(0.0, 1.0))
    size = 0.4 * 0.6 / sd**2 - 1
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Beta(0.4 * size, 0.6 * size), obs=y)


_g = _mid(0, 0.24**0.5)
_a, _b = (share * (0.24 / _g[:, None] ** 2 - 1) for share in (0.4, 0.6))
_add(
    beta_mean_sd,
    "Beta by mean and sd: both concentrations are negative for sd > 0.49.",
    _double(_SHARES),
    expect=_moments(
        ((_a - 1) * np.log(_SHARES) + (_b - 1) * np.log1p(-_SHARES) - sp.betaln(_a, _b)).sum(1),
        sd=_g,
    ),
)
_GRADES = torch.tensor([0] * 5 + [2] * 7)


def ordinal_free_cuts(grades):
    cuts = pyro.sample("cuts", dist.Normal(torch.zeros(2), 1.5).to_event(1))
    with pyro.plate("rows", len(grades)):
        pyro.sample("grades", dist.OrderedLogistic(torch.zeros(len(grades)), cuts), obs=grades)


def _ordinal_truth():
    low, gap = np.meshgrid(_mid(-5, 5, 400), _mid(0, 6, 600))
    high = low + gap
    found = _moments(
        _normal(low, 0, 1.5)
        + _normal(high, 0, 1.5)
        + 5 * sp.log_expit(low)
        + 7 * sp.log_expit(-high),
        low=low,
        high=high,
    )
    return {"cuts": tuple(zip(found["low"], found["high"], strict=False))}


_add(
    ordinal_free_cuts,
    "Unordered prior on cutpoints, and nobody chose the middle grade.",
    _GRADES,
    expect=_ordinal_truth(),
)
_BINS, _TALLY = np.array([-1.0, 0, 1, 2, 3]), np.array([10.0, 20, 22, 12, 4])


def weighted_mixture(values, tally):
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    with pyro.plate("bins", len(values)), pyro.poutine.scale(scale=tally):
        kind = pyro.sample("kind", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(2.0 * kind, 1.0), obs=values)


_g = _mid(0, 1)
_m = np.log(
    _g[:, None] * np.exp(_normal(_BINS, 2, 1)) + (1 - _g[:, None]) * np.exp(_normal(_BINS, 0, 1))
)
_add(
    weighted_mixture,
    "Frequency weights on an enumerated mixture; truth is that of the repeated rows.",
    _double(_BINS),
    _double(_TALLY),
    expect=_moments(np.log(_g * (1 - _g)) + _m @ _TALLY, share=_g),
)
_CLAIMS = np.array([1.1, 1.3, 1.6, 1.2, 2.2, 1.05, 3.4, 4.0, 6.5, 1.5])


def pareto_mixture(claims):
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    which = dist.Categorical(torch.stack([1 - share, share]))
    with pyro.plate("rows", len(claims)):
        pyro.sample(
            "claims",
            dist.MixtureSameFamily(which, dist.Pareto(_double([1.0, 3.0]), 2.0)),
            obs=claims,
        )


_PARETO = _moments(
    np.log(_g * (1 - _g)) + np.log(1 - _g[:, None] + _g[:, None] * 9 * (_CLAIMS >= 3)).sum(1),
    share=_g,
)
_add(pareto_mixture, "Two Paretos with different thresholds.", _double(_CLAIMS), expect=_PARETO)
_TIMES = np.linspace(0.1, 2, 8)
_SPEEDS = 1.4 * np.cos(_TIMES) + 0.3 * _scores(8)


def inner_autograd(times, speeds):
    size = pyro.sample("size", dist.Normal(0.0, 2.0))
    at = times.clone().requires_grad_()
    (speed,) = torch.autograd.grad((size * at.sin()).sum(), at, create_graph=True)
    with pyro.plate("rows", len(times)):
        pyro.sample("speeds", dist.Normal(speed, 0.3), obs=speeds)


def inner_autograd_enabled(times, speeds):
    with torch.enable_grad():
        inner_autograd(times, speeds)


def inner_func_grad(times, speeds):
    size = pyro.sample("size", dist.Normal(0.0, 2.0))
    speed = torch.vmap(torch.func.grad(lambda t: size * t.sin()))(times)
    with pyro.plate("rows", len(times)):
        pyro.sample("speeds", dist.Normal(speed, 0.3), obs=speeds)


_SIZE = {"size": _linear(np.cos(_TIMES)[:, None], _SPEEDS, 0.3, np.eye(1) / 4)}
for _model in (inner_autograd, inner_autograd_enabled, inner_func_grad):
    _add(
        _model,
        "The mean is a derivative, as in a physics-informed network.",
        _double(_TIMES),
        _double(_SPEEDS),
        expect=_SIZE,
    )
_RING = 2.3 * np.eye(12) - np.roll(np.eye(12), 1, 0) - np.roll(np.eye(12), -1, 0)
_MAP = np.sin(np.arange(12) / 2) + 0.5 * _scores(12)


def sparse_field(precision, y):
    effect = pyro.sample("effect", dist.Normal(torch.zeros(12), 1.0).mask(False).to_event(1))
    pyro.factor("smooth", -0.5 * effect @ torch.sparse.mm(precision, effect[:, None])[:, 0])
    pyro.sample("y", dist.Normal(effect, 0.5).to_event(1), obs=y)


_add(
    sparse_field,
    "A CAR prior with a torch.sparse precision.",
    _double(_RING).to_sparse(),
    _double(_MAP),
    expect={"effect": _linear(np.eye(12), _MAP, 0.5, _RING)},
)


def masked_hinge(informed, y):
    height = pyro.sample("height", dist.Uniform(torch.zeros(2), 10.0).mask(informed))
    pyro.sample("y", dist.Normal((height - 9.0).relu().sum(), 1.0), obs=y)


_l, _u = np.meshgrid(_mid(0, 10, 400), _mid(0, 10, 400))
_h = _moments(_normal(0.5, np.maximum(_l - 9, 0) + np.maximum(_u - 9, 0), 1), h=_l)["h"]
_add(
    masked_hinge,
    "A masked (flat) entry that is used, but has no gradient at the start.",
    torch.tensor([True, False]),
    _double(0.5),
    expect={"height": _h},
)


def wide_logit_normal(y):
    prior = dist.TransformedDistribution(
        dist.Normal(0.0, 3.0), [T.SigmoidTransform(), T.AffineTransform(0.0, 10.0)]
    )
    level = pyro.sample("level", prior)
    pyro.sample("y", dist.Normal(level, 2.0), obs=y)


_g = _mid(-24, 24)
_v = 10 * sp.expit(_g)
_add(
    wide_logit_normal,
    "A wide logit-normal prior on (0, 10) in float32; the inverse sigmoid clamps.",
    _single(8.0),
    dtype=torch.float32,
    expect=_moments(_normal(_g, 0, 3) + _normal(8, _v, 2), level=_v),
)
_HOURS = np.linspace(0.1, 10, 64)
_GROWN = _HOURS + 0.5 * _scores(64)


def slow_saturation(hours, y):
    rate = pyro.sample("log_rate", dist.Normal(0.0, 7.0)).exp()
    pyro.sample("y", dist.Normal(-torch.expm1(-rate * hours) / rate, 0.5).to_event(1), obs=y)


_g = _mid(-60, 5, 20000)
_add(
    slow_saturation,
    "expm1 of a tiny float32 number; as exp(x) - 1 it cuts off the lower tail.",
    _single(_HOURS),
    _single(_GROWN),
    dtype=torch.float32,
    expect=_moments(
        _normal(_g, 0, 7)
        + _normal(_GROWN, -np.expm1(-np.exp(_g)[:, None] * _HOURS) / np.exp(_g)[:, None], 0.5).sum(
            1
        ),
        log_rate=_g,
    ),
)


class _NoSolution(RuntimeError):
    pass


register_exception_handler("no_solution", lambda error: isinstance(error, _NoSolution), False)


def registered_exception(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    if mean > 2.1:
        raise _NoSolution("the solver did not converge")
    pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


_g = _mid(-8, 2.1)
_add(
    registered_exception,
    "Pyro's own way to declare that an error means zero density.",
    _double(2.0),
    expect=_moments(_normal(_g, 0, 2) + _normal(2, _g, 1), mean=_g),
)
