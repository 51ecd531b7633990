"""Discrete latents that cannot be marginalized, in the format of ``harder_models.py``.

Every ``expect`` is an exact sum or a quadrature, computed without Pyro.
"""

from itertools import product

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from cases.harder_models import Case, _double, _mid, _moments, _normal, _scores
from scipy import special as sp
from scipy import stats

CASES = []


def _add(model, why, *args, **options):
    CASES.append(Case(model.__name__, why, model, args, **options))


def _columns(weight, values):
    """The mean and sd of each column of ``values``, whose rows have these weights."""
    mean = weight @ values / weight.sum()
    return mean, np.sqrt(weight @ (values - mean) ** 2 / weight.sum())


def visits(total):
    count = pyro.sample("count", dist.Poisson(12.0))
    spend = pyro.sample("spend", dist.LogNormal(0.0, 0.5))
    pyro.sample("total", dist.Normal(count * spend, 2.0), obs=total)


_u, _n = _mid(-3, 3)[:, None], np.arange(80.0)
_joint = stats.poisson.logpmf(_n, 12) + _normal(_u, 0, 0.5) + _normal(15, _n * np.exp(_u), 2)
_add(
    visits,
    "One unbounded count, tied to a continuous site.",
    _double(15.0),
    expect=_moments(_joint, count=_n, spend=np.exp(_u)),
)
_generator = np.random.default_rng(0)
_SEEN = _generator.binomial(_generator.poisson(6, 60), 0.55, (4, 60))


def abundance(seen):
    density = pyro.sample("density", dist.Gamma(2.0, 0.3))
    detection = pyro.sample("detection", dist.Beta(2.0, 2.0))
    with pyro.plate("ponds", seen.shape[1]):
        animals = pyro.sample("animals", dist.Poisson(density))
        with pyro.plate("visits", len(seen)):
            pyro.sample("seen", dist.Binomial(animals, detection), obs=seen)


def _abundance_truth():
    density, detection, n = _mid(2, 16, 200), _mid(0.15, 0.9, 200), np.arange(70)
    fit = np.exp(stats.binom.logpmf(_SEEN[..., None, None], n, detection[:, None]).sum(0))
    ponds = fit @ stats.poisson.pmf(n[:, None], density)
    priors = np.log(density) - 0.3 * density + np.log(detection * (1 - detection))[:, None]
    return _moments(np.log(ponds).sum(0) + priors, density=density, detection=detection[:, None])


_add(
    abundance,
    "A count for each pond. A start must put every one at or above the most that were seen.",
    _double(_SEEN),
    expect=_abundance_truth(),
)
_INPUTS = _generator.normal(size=(40, 10)) + 0.5 * _generator.normal(size=(40, 1))
_OUTPUTS = _INPUTS[:, :3] @ [0.55, -0.6, 0.4] + _scores(40)


def selection(x, y):
    with pyro.plate("inputs", x.shape[1]):
        is_in = pyro.sample("is_in", dist.Bernoulli(0.3))
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ (is_in * slopes), 1.0), obs=y)


def _selection_truth():
    subsets = np.array(list(product((0.0, 1.0), repeat=10)))
    fit = [
        stats.multivariate_normal.logpdf(_OUTPUTS, cov=np.eye(40) + _INPUTS * s @ _INPUTS.T)
        for s in subsets
    ]
    return {"is_in": _columns(sp.softmax(fit + subsets.sum(1) * np.log(0.3 / 0.7)), subsets)}


_add(
    selection,
    "Switches that every row depends on, so the sum does not split by row.",
    _double(_INPUTS),
    _double(_OUTPUTS),
    expect=_selection_truth(),
)
_PIXELS = np.array([[1.2, 0.9, 0.1, -0.3], [0.7, 0.4, 0.6, 0.0], [1.4, 0.2, -0.5, 0.3]])


def image(pixels):
    contrast = pyro.sample("contrast", dist.LogNormal(0.0, 0.4))
    is_lit = pyro.sample("is_lit", dist.Bernoulli(torch.full_like(pixels, 0.5)).to_event(2))
    pyro.factor("smooth", -0.7 * (is_lit.diff(dim=0).abs().sum() + is_lit.diff(dim=1).abs().sum()))
    pyro.sample("pixels", dist.Normal(contrast * is_lit, 0.5).to_event(2), obs=pixels)


def _image_truth():
    images, u = np.array(list(product((0.0, 1.0), repeat=12))).reshape(-1, 3, 4), _mid(-2, 2, 200)
    edges = sum(np.abs(np.diff(images, axis=axis)).sum((1, 2)) for axis in (1, 2))
    fit = _normal(_PIXELS, np.exp(u)[:, None, None, None] * images, 0.5).sum((2, 3))
    joint = fit - 0.7 * edges + _normal(u, 0, 0.4)[:, None]
    lit = _columns(sp.softmax(sp.logsumexp(joint, 0)), images.reshape(-1, 12))
    return {
        "is_lit": tuple(each.reshape(3, 4) for each in lit),
        **_moments(joint, contrast=np.exp(u)[:, None]),
    }


_add(
    image,
    "A field of switches, each tied to its neighbours, written as one event.",
    _double(_PIXELS),
    expect=_image_truth(),
)
