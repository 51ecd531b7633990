"""Exact properties of the conditional maps. No chain runs here."""

from functools import partial

import hierarchies
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hierarchies import autoregression, funnel, groups, walk
from pyro_hams.conditional.density import WhitenedDensity

from pyro_hams.conditional import basis, fit
from pyro_hams.conditional.plan import make_plan, slices_of
from pyro_hams.conditional.warp import Warp, unfitted_warp
from pyro_hams.engine.preparation import Source, prepare
from pyro_hams.model.density import differentiate
from pyro_hams.warmup.modes import local_scale

BY_SITE, BY_PRECISION = "by site", "by precision"
EFFECT = {"effect": BY_SITE}
LEVEL = {"level": BY_PRECISION}


def logit_normal(loc, scale):
    return dist.TransformedDistribution(dist.Normal(loc, scale), dist.transforms.SigmoidTransform())


MODELS = {
    "normal": (groups, EFFECT),
    "student": (partial(groups, partial(dist.StudentT, 4.0)), EFFECT),
    "cauchy": (partial(groups, dist.Cauchy), EFFECT),
    "laplace": (partial(groups, dist.Laplace), EFFECT),
    "gumbel": (partial(groups, dist.Gumbel), EFFECT),
    "log-normal": (partial(groups, dist.LogNormal), EFFECT),
    "logit-normal": (partial(groups, logit_normal), EFFECT),
    "gamma": (partial(groups, lambda loc, scale: dist.Gamma(scale**-2, loc.exp())), EFFECT),
    "beta": (hierarchies.rates, {"rate": BY_SITE}),
    "nested": (hierarchies.nested, {"school": BY_SITE, "room": BY_SITE}),
    "crossed": (hierarchies.crossed, {"row": BY_SITE, "column": BY_SITE}),
    "non-centred": (hierarchies.non_centred, {"row": BY_SITE, "column": BY_SITE}),
    "multivariate": (hierarchies.correlated, {"pair": BY_SITE}),
    "summed out": (hierarchies.with_a_mixture, EFFECT),
    "curved": (hierarchies.curved, {"b": BY_SITE}),
    "walk": (walk, LEVEL),
    "smooth walk": (partial(walk, 30, 2), LEVEL),
    "autoregression": (autoregression, LEVEL),
    "field": (hierarchies.field, {"smooth": BY_PRECISION, "own": BY_SITE}),
}


def whitened(model, point=None):
    target, starts = prepare(Source(model, None, None, None, None), (), {}, None, 2, traced=False)
    points, generator = starts / 2 if point is None else point[None], np.random.default_rng(0)
    plan = make_plan(target, points[0], generator)
    whitening = fit.fit_whitening(plan, target, points, local_scale(target, points[0], generator))
    if whitening and (warp := unfitted_warp(plan.signs)):
        warp = warp.fitted(points[:1] + torch.randn(20, len(points[0])))
        assert (warp.rates < 1).all()
        whitening = whitening._replace(warp=warp)
    return whitening and WhitenedDensity(target.density, whitening)


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Treat sites as if they were too large to probe in full, or to have dense eigenvectors."""
    if request.param == "large":
        monkeypatch.setattr(fit, "_PROBED_ENTRIES", 0)
        monkeypatch.setattr(fit, "_FEWEST_PROBED", 3)
        monkeypatch.setattr(basis, "_LARGEST_UNCUT", 16)
        monkeypatch.setattr(basis, "_COARSE_SHARE", 3)
    return request.param


@pytest.mark.parametrize("name", MODELS)
def test_the_density_is_the_models_times_the_jacobian(name, size):
    model, expected = MODELS[name]
    density = whitened(model)
    assert density.whitening.describe() == expected
    if size == "large" and "walk" in name:
        assert density.whitening.blocks[0].basis.segments is not None
    z = 0.7 * torch.randn(density.layout.dim)
    x, steps = density.to_model(z[None])[0], 1e-5 * torch.eye(len(z))
    jacobian = (density.to_model(z + steps) - density.to_model(z - steps)) / 2e-5
    log_det = jacobian.slogdet().logabsdet

    energy, _, values = differentiate(density, z)
    own_energy, _, own_values = differentiate(density.model, x)
    torch.testing.assert_close(energy, own_energy - log_det, atol=1e-6, rtol=1e-9)
    torch.testing.assert_close(values, torch.cat([own_values, log_det[None]]), atol=1e-6, rtol=0)
    torch.testing.assert_close(density.from_model(x[None])[0], z, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("model", "site"),
    [
        (funnel, "x"),
        (groups, "effect"),
        (hierarchies.nested, "room"),
        (hierarchies.crossed, "column"),
        (hierarchies.non_centred, "column"),
        (hierarchies.correlated, "pair"),
        (hierarchies.curved, "b"),
        (walk, "level"),
        (partial(walk, 30, 2), "level"),
    ],
)
def test_a_gaussian_site_is_standard_normal_at_scales_that_the_fit_never_saw(model, site):
    density = whitened(model)
    z = 2 * torch.randn(density.layout.dim)
    entries = slices_of(density.layout)[site]
    torch.testing.assert_close(differentiate(density, z)[1][entries], z[entries], atol=1e-4, rtol=0)


def test_an_autoregressions_map_follows_its_coefficient():
    """Each mode's curvature is one at any coefficient, though the modes are then coupled."""
    density = whitened(autoregression)
    slices, z = slices_of(density.layout), torch.zeros(density.layout.dim)
    z[slices["memory"]], z[slices["precision"]] = 4.0, 3.0
    moved = z + torch.eye(len(z))[slices["level"]]
    gradients = torch.stack([differentiate(density, row)[1] for row in (*moved, z)])
    curvatures = (gradients[:-1] - gradients[-1])[:, slices["level"]].diagonal()
    torch.testing.assert_close(curvatures, torch.ones(20), atol=1e-4, rtol=0)


def test_a_long_series_gets_a_basis_of_linear_cost_that_diagonalises_its_prior():
    from scipy.sparse import diags_array, eye_array

    size = 4000
    steps = diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    prior = (100 * steps.T @ steps).tocsr()
    fitted = basis.fit_basis(prior, (prior + eye_array(size)).tocsr(), bandwidth=1)
    assert fitted.basis.coarse.numel() + fitted.basis.segments.numel() < 60 * size
    modes = torch.randn(size)
    pulled = fitted.transpose(prior @ fitted.basis.forward(modes).numpy()[:, None])[:, 0]
    np.testing.assert_allclose(pulled, fitted.diagonal_of(prior) * modes.numpy(), atol=1e-6)


@pytest.mark.parametrize("rate", [1.0, 0.3, 1e-3])
def test_a_warp_is_a_bijection_of_the_whole_line(rate):
    source = torch.tensor([-2000.0, -20.5, -19.5, -3, 0, 4, 50, 2000], requires_grad=True)
    ones = torch.ones(8)
    warp = Warp(torch.arange(8), -ones, 2 * ones, rate * ones)
    mapped, log_dets = warp.forward(source)
    torch.testing.assert_close(torch.autograd.grad(-mapped.sum(), source)[0].log(), log_dets)
    torch.testing.assert_close(warp.inverse(mapped), source)


def test_a_neck_narrower_than_rounding_keeps_its_density():
    torch.set_default_dtype(torch.float32)
    density = whitened(partial(funnel, 1000.0), torch.tensor([0.0] + [1000.0] * 14))
    z = torch.cat([torch.tensor([-40.0]), torch.randn(14)])
    assert (density.to_model(z[None])[0, 1:] == 1000).all()
    rise = differentiate(density, z)[0] - differentiate(density, z * (torch.arange(15) == 0))[0]
    assert float(rise) == pytest.approx(float(z[1:].square().sum()) / 2, abs=1e-3)


@pytest.mark.parametrize(
    "handler", [pyro.poutine.scale(scale=0.5), pyro.poutine.mask(mask=torch.tensor([True, False]))]
)
def test_a_weighted_or_masked_prior_is_not_read_as_its_family(handler):
    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        with pyro.plate("pair", 2):
            with handler:
                x = pyro.sample("x", dist.Normal(0.0, spread))
            pyro.sample("y", dist.Normal(x, 1.0), obs=torch.ones(2))

    assert whitened(model) is None


def test_a_log_links_intercept_is_not_taken_for_a_scale():
    def model():
        intercept = pyro.sample("intercept", dist.Normal(0.0, 1.0))
        x = pyro.sample("x", dist.Normal(torch.zeros(8), 1.0).to_event(1))
        pyro.sample("y", dist.Poisson((intercept + x).exp()).to_event(1), obs=torch.ones(8))

    assert whitened(model) is None
