"""Small models for faults that people running MCMC have reported in public.

``CASES`` lists them. Run one with ``torch.set_default_dtype(case.dtype)`` and an empty
parameter store, as ``MCMC(kernel(case.model), ...).run(*case.args, **case.kwargs)``.
Where the fault needs more than one plain run, ``why`` says what to do.

Every ``expect`` comes from a closed form or from quadrature, computed without Pyro.
Remarks on NUTS come from runs of a few hundred draws with Pyro 1.9.2 and torch 2.13
on a CPU, with default settings unless ``why`` names others.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroParam, PyroSample


@dataclass(frozen=True)
class Case:
    """A model, its arguments and the right outcome: ``expect`` or ``error``.

    ``expect`` maps a site to the (mean, sd) of its true posterior, each in the site's
    shape; an sd of 0 marks a constant entry. ``error`` is a word that the message of
    the exception should contain, outside any table of trace shapes that Pyro appends.
    """

    name: str
    why: str
    model: Callable
    args: tuple = ()
    kwargs: dict = field(default_factory=dict)
    dtype: torch.dtype = torch.float64
    expect: dict[str, tuple] | None = None
    error: str | None = None


def _double(values):
    return torch.tensor(values, dtype=torch.float64)


def _single(values):
    return torch.tensor(values, dtype=torch.float32)


def dependent_uniform(y):
    limit = pyro.sample("limit", dist.Gamma(3.0, 1.0))
    level = pyro.sample("level", dist.Uniform(0.0, limit))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(level, 1.0), obs=y)


def cholesky_failure(y):
    rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
    covariance = (1 - rho) * torch.eye(3) + rho
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), covariance), obs=y)


def negative_scale(y):
    spread = pyro.sample("spread", dist.Normal(0.5, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(0.0, spread), obs=y)


def float32_binomial(trials, successes):
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    pyro.sample("successes", dist.Binomial(trials, share), obs=successes)


def enumerated_mixture(y):
    weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
    shift = pyro.sample("shift", dist.Normal(3.0, 1.0))
    with pyro.plate("rows", len(y)):
        shifted = pyro.sample("shifted", dist.Bernoulli(weight))
        pyro.sample("y", dist.Normal(shifted * shift, 1.0), obs=y)


def poisson_latent(total):
    n_visits = pyro.sample("n_visits", dist.Poisson(12.0))
    spend = pyro.sample("spend", dist.LogNormal(0.0, 0.5))
    pyro.sample("total", dist.Normal(n_visits * spend, 2.0), obs=total)


def masked_nan(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=~y.isnan()):
        pyro.sample("gauge", dist.Normal(loc, 1.0), obs=y)


def observed_outside_support(y):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("waiting_time", dist.Exponential(rate), obs=y)


def simplex_counts(counts):
    shares = pyro.sample("shares", dist.Dirichlet(torch.full_like(counts, 0.5)))
    pyro.sample("counts", dist.Multinomial(int(counts.sum()), shares), obs=counts)


class ModuleRegression(PyroModule):
    """A linear layer with random weights and a fixed, learnable noise scale."""

    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1, dtype=torch.float64)
        prior = dist.Normal(_double(0.0), _double(2.0))
        self.layer.weight = PyroSample(prior.expand([1, 2]).to_event(2))
        self.layer.bias = PyroSample(prior.expand([1]).to_event(1))
        self.noise = PyroParam(_double(0.5), constraint=dist.constraints.positive)

    def forward(self, x, y=None):
        mean, noise = self.layer(x).squeeze(-1), self.noise
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)


def deterministic_site(counts):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    pyro.deterministic("mean_gap", 1 / rate)
    with pyro.plate("rows", len(counts)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


def branch_on_latent(y):
    drive = pyro.sample("drive", dist.Normal(0.0, 1.0))
    response = 3.0 * drive if drive > 0 else 0.25 * drive
    pyro.sample("y", dist.Normal(response, 1.0), obs=y)


def rerun_new_bound(y, upper):
    loc = pyro.sample("loc", dist.Uniform(0.0, upper))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(loc, 1.0), obs=y)


def spawned_chains(y):
    precision = pyro.sample("precision", dist.Gamma(3.0, 2.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(0.0, precision.rsqrt()), obs=y)


def matmul_log_likelihood(x, y):
    slopes = pyro.sample("slopes", dist.Normal(x.new_zeros(2), 1.5).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ slopes), obs=y)


def centred_groups(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("groups", y.shape[1]):
        effect = pyro.sample("effect", dist.Normal(mu, tau))
        with pyro.plate("repeats", y.shape[0]):
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)


def _normal_scores(count, stride):
    return torch.special.ndtri(torch.arange(1, count + 1, dtype=torch.float64) * stride % 1)


_GROUPS = (
    1.5
    + 0.65 * _normal_scores(200, 0.6180339887)
    + _normal_scores(400, 0.4142135624).reshape(2, 200)
)
_DESIGN = _double([[-1.2, 0.4], [-0.6, -0.9], [-0.1, 1.1], [0.3, 0.2], [0.8, -0.5], [1.5, 0.7]])
_TRIPLES = _double([[1.1, -0.7, -0.1], [-0.4, 1.2, -1.3], [0.2, -1.0, 1.2], [-1.3, 0.3, 0.8]])

CASES = [
    Case(
        name="dependent_uniform",
        why=(
            "The support of level depends on limit. Truth by quadrature; NUTS agrees "
            "once level is rewritten as limit times a unit uniform. On the model as "
            "written NUTS is silently wrong: it freezes the support at its first "
            "value, and two seeds gave means of 0.13 and 0.90 for level (tree depth "
            "capped at 4)."
        ),
        model=dependent_uniform,
        args=(_double([1.8, 2.9, 2.4]),),
        expect={"limit": (3.473, 1.3414), "level": (2.14336, 0.56654)},
    ),
    Case(
        name="cholesky_failure",
        why=(
            "The covariance is not positive definite for rho below -0.5, and the "
            "posterior lies against that boundary. A failed factorization means zero density. "
            "Truth by quadrature. NUTS crashes in set-up on 18 of 40 seeds; when it "
            "starts it is right, with a third of the draws divergent."
        ),
        model=cholesky_failure,
        args=(_TRIPLES,),
        expect={"rho": (-0.38687, 0.13661)},
    ),
    Case(
        name="negative_scale",
        why=(
            "The prior allows a negative scale, where the density is NaN and the "
            "proposal must be rejected. Truth by quadrature over positive values. NUTS "
            "works, but crashed with a ValueError under disable_validation=False."
        ),
        model=negative_scale,
        args=(_double([0.3, -0.2, 0.1, 0.4, -0.35, 0.15, -0.5, 0.05]),),
        expect={"spread": (0.35589, 0.11304)},
    ),
    Case(
        name="float32_binomial",
        why=(
            "Millions of trials in float32 leave rounding noise of about 0.1 in the "
            "log density, which can drive an adapted step size to zero. Truth in "
            "closed form (beta). NUTS works."
        ),
        model=float32_binomial,
        args=(_single(4_000_000), _single(1_200_300)),
        dtype=torch.float32,
        expect={"share": (0.3000752, 0.00022915)},
    ),
    Case(
        name="enumerated_mixture",
        why=(
            "A Bernoulli site in a plate must be marginalized. Truth by quadrature. NUTS "
            "works and returns no draws of the discrete site."
        ),
        model=enumerated_mixture,
        args=(_double([-0.6, 0.2, 0.9, -1.1, 1.6, 3.1, 4.2, 3.6]),),
        expect={"weight": (0.46471, 0.1497), "shift": (3.24361, 0.54689)},
    ),
    Case(
        name="poisson_latent",
        why=(
            "An unbounded discrete site can be neither enumerated nor differentiated. "
            "NUTS raises a clear error that names it. The posterior is the better outcome: "
            "``visits`` in discrete_models.py is the same model, and takes over once it passes."
        ),
        model=poisson_latent,
        args=(_double(15.0),),
        error="n_visits",
    ),
    Case(
        name="masked_nan",
        why=(
            "A NaN observation under a mask gives a finite density and a NaN gradient. "
            "The error should name the site. NUTS crashes, saying only that it found "
            "no valid initial parameters."
        ),
        model=masked_nan,
        args=(_double([0.7, float("nan"), 1.4, 0.9]),),
        error="gauge",
    ),
    Case(
        name="observed_outside_support",
        why=(
            "One waiting time is negative. With validation off, as it is in MCMC.run, "
            "its density is finite. NUTS is silently wrong: it returns a posterior for "
            "impossible data."
        ),
        model=observed_outside_support,
        args=(_double([0.8, 2.1, -1.0, 0.4]),),
        error="waiting_time",
    ),
    Case(
        name="simplex_counts",
        why=(
            "A simplex site has one coordinate fewer when unconstrained, and the empty "
            "category piles mass on an edge. Truth in closed form (Dirichlet). NUTS "
            "works."
        ),
        model=simplex_counts,
        args=(_double([12, 0, 5, 3]),),
        expect={
            "shares": (
                [0.56818, 0.022727, 0.25, 0.159091],
                [0.10328, 0.031075, 0.090289, 0.076266],
            ),
        },
    ),
    Case(
        name="module_regression",
        why=(
            "A PyroModule with dotted site names, matrix-shaped sites, a keyword "
            "argument and a PyroParam that must stay fixed. Truth in closed form "
            "(Gaussian). NUTS works."
        ),
        model=ModuleRegression(),
        args=(_DESIGN,),
        kwargs={"y": _double([-1.1, 0.9, -0.4, 0.8, 2.0, 1.6])},
        expect={
            "layer.weight": ([[1.07315, -0.91728]], [[0.23142, 0.29905]]),
            "layer.bias": ([0.6542], [0.20975]),
        },
    ),
    Case(
        name="deterministic_site",
        why=(
            "mean_gap is a deterministic site, which users expect among the exported "
            "draws and not among the observations. Truth in closed form (gamma and "
            "inverse gamma). NUTS is right on rate and leaves mean_gap out."
        ),
        model=deterministic_site,
        args=(_double([3, 1, 4, 2, 2]),),
        expect={"rate": (2.33333, 0.62361), "mean_gap": (0.46154, 0.13323)},
    ),
    Case(
        name="branch_on_latent",
        why=(
            "A Python branch on a latent value. Run it with and without compilation: "
            "both must be right. Truth by quadrature. NUTS works uncompiled; with "
            "jit_compile=True it keeps one branch and is wrong (mean off by 0.8 sd) "
            "with only a tracer warning."
        ),
        model=branch_on_latent,
        args=(_double(0.5),),
        expect={"drive": (-0.36227, 0.68811)},
    ),
    Case(
        name="rerun_new_bound",
        why=(
            "Call run once with upper=1.0, then again on the same MCMC object with "
            "these arguments. Truth in closed form (truncated normal). NUTS works on a "
            "fresh object; on the second run it keeps the old bound and is silently "
            "wrong (mean 0.94)."
        ),
        model=rerun_new_bound,
        args=(_double([5.2, 6.1, 4.7, 5.6]),),
        kwargs={"upper": 10.0},
        expect={"loc": (5.4, 0.5)},
    ),
    Case(
        name="spawned_chains",
        why=(
            "Run with num_chains=2 and mp_context='spawn', so that the kernel, the "
            "model and the per-draw statistics all cross processes. Pyro starts "
            "workers only if it counts three CPUs or more. Truth in closed form "
            "(gamma). NUTS works."
        ),
        model=spawned_chains,
        args=(_double([0.4, -1.3, 0.8, 1.9, -0.2, -0.7]),),
        expect={"precision": (1.12888, 0.46086)},
    ),
    Case(
        name="matmul_log_likelihood",
        why=(
            "x @ slopes does not broadcast over a batch of draws, yet the export "
            "should hold a pointwise log-likelihood of shape (chains, draws, 6). Truth "
            "by quadrature. NUTS samples it correctly, and az.from_pyro drops the "
            "log_likelihood group."
        ),
        model=matmul_log_likelihood,
        args=(_DESIGN, _double([0, 1, 0, 0, 1, 1])),
        expect={"slopes": ([1.20081, -1.3821], [0.94844, 1.0663])},
    ),
    Case(
        name="centred_groups",
        why=(
            "The density is unbounded as tau goes to 0, where there is next to no "
            "mass. A warm-up that starts from the mode stays there and reports a tau "
            "near 0. Truth by quadrature, with the effects integrated out."
        ),
        model=centred_groups,
        args=(_GROUPS,),
        expect={"mu": (1.5049, 0.06742), "tau": (0.63563, 0.07211)},
    ),
]
