"""Two funnels of the benchmark, on which NUTS can pass R-hat and still disagree with HAMS.

Given their scales both are linear and Gaussian, so quadrature over the scales settles who is right.
"""

import numpy as np
import pytest
from benchmark.workloads import WORKLOADS
from running import assert_moments, build, by_chain
from scipy import stats
from scipy.special import softmax

from pyro_hams import HAMS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")]


def integrate_scales(y, fixed, parts, grids, log_prior):
    """Return each scale's mean and deviation, for y ~ N(0, fixed + sum(scale**2 * part)).

    The last scale is that of independent noise, so one eigendecomposition serves its whole grid.
    """
    *outer, noise = grids
    log_density = np.empty([len(grid) for grid in grids])
    for index in np.ndindex(*map(len, outer)):
        terms = (grid[i] ** 2 * part for grid, i, part in zip(outer, index, parts, strict=True))
        values, vectors = np.linalg.eigh(fixed + sum(terms))
        deviations = np.sqrt(values + noise[:, None] ** 2)
        log_density[index] = stats.norm.logpdf(y @ vectors, 0, deviations).sum(1)
    scales = np.meshgrid(*grids, indexing="ij")
    # The grids are even in the logarithm, which adds a Jacobian.
    weights = softmax(log_density + sum(log_prior(each) + np.log(each) for each in scales))
    means = [(weights * each).sum() for each in scales]
    return [
        (m, np.sqrt((weights * (s - m) ** 2).sum())) for m, s in zip(means, scales, strict=True)
    ]


def solve_pilots(group, scenario, y):
    parts = [index[:, None] == index for index in (group, scenario)]
    grids = [np.geomspace(1e-5, 100, 70)] * 2 + [np.geomspace(0.08, 0.6, 40)]
    moments = integrate_scales(y, np.full((len(y), len(y)), 200.0), parts, grids, np.zeros_like)
    return dict(zip(("sigma_a", "sigma_b", "sigma_y"), moments, strict=True))


def solve_drivers(month, petrol, law, y):
    season = np.vstack([np.eye(11), -np.ones(11)])[month]
    design = np.c_[10 * np.ones(len(y)), 10 * petrol, 10 * law, season]
    walk = np.minimum.outer(np.arange(len(y)), np.arange(len(y)))
    grids = [np.geomspace(1e-7, 1, 200), np.geomspace(0.02, 0.2, 80)]
    moments = integrate_scales(y, design @ design.T, [walk], grids, stats.t(4).logpdf)
    return dict(zip(("sigma_level", "sigma_y"), moments, strict=True))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "solve"), [("pilots", solve_pilots), ("drivers", solve_drivers)])
def test_the_scales_have_their_exact_moments(name, solve, seed):
    workload = WORKLOADS[name]()
    mcmc = build("vectorized", HAMS(workload.model), 1000, 1000, seed=seed)
    mcmc.run(*workload.args)
    for site, (mean, deviation) in solve(*workload.arrays).items():
        draws = by_chain(mcmc)[site].numpy()
        print(f"{site}: {draws.mean():.4g}, and exactly {mean:.4g}")
        assert_moments(draws, mean, deviation)
