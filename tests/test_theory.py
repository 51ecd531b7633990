"""The theory agrees with closed forms, and with numerical algebra on the sampler's own step."""

from math import atan, exp, log, pi, sqrt, tanh

import numpy as np
import pytest
import torch
from scheme_cases import CASES, scheme_of
from scipy.integrate import quad
from scipy.linalg import solve_discrete_lyapunov
from targets import chains_at, gaussian

import pyro_hams
from pyro_hams import HAMS, GeneralHAMS, theory
from pyro_hams.mcmc.dynamics.step import propose
from pyro_hams.mcmc.metrics.linear_maps import Diagonal
from pyro_hams.run.kernels.base import Kernel

EPS, ETA, GAMMA = 0.6, 0.7, 2.5
SETTING = {"step_size": EPS, "friction": ETA}
Y, ROOT = ETA * EPS, sqrt(1 - EPS**2)
DECAY, RATIONAL = exp(-Y), (2 - Y) / (2 + Y)
SHRINK = 1 - GAMMA * EPS**2 / 4
# These settings are HAMS with the default phi. Each comes with its a1.
HAMS_CASES = [
    ("HAMS", {}, 1 - ROOT),
    ("HAMS", {"k": 1}, 2 - exp(-(EPS**2) / 2) * (1 + ROOT)),
    ("HAMSB", {}, 2 - exp(-Y / 2) * (1 + ROOT)),
    ("GeneralHAMS", {"position_friction": 0.4}, 2 - exp(-0.2 * EPS) * (1 + ROOT)),
    ("BP", {"modified": True}, 1 - ROOT),
]


def compute_acceptance(mean_error):
    """Return the paper's acceptance rate for a given mean of the energy error."""
    return 1 - 2 / pi * atan(sqrt(mean_error / 2))


def run_proposals(case, rows):
    """Return the sampler's (x*, u*) and energy error on N(0, 1/GAMMA), for rows (x, u, z1, z2)."""
    scheme, potential = scheme_of(case.kernel, case.options), gaussian(torch.tensor([[GAMMA]]))
    identity, (x, u, z1, z2) = Diagonal(torch.ones(1)), rows.split(1, -1)
    start = chains_at(potential, identity, x, u)
    row = torch.tensor([scheme.coefficients(EPS, ETA)])
    end, energy_error = propose(scheme.form, potential, identity, start, row, torch.stack([z1, z2]))
    return torch.cat([end.position, end.momentum], -1).numpy(), energy_error.numpy()


def integrate_acceptance(case):
    """Compute 2 P(dG < 0) by Imhof's inversion, which holds for a quadratic form of any rank."""
    units = torch.diag(torch.tensor([GAMMA**-0.5, 1, 1, 1]))
    sums, differences = (
        run_proposals(case, (units[:, None] + sign * units).flatten(0, 1))[1] for sign in (1, -1)
    )
    weights = np.linalg.eigvalsh((sums - differences).reshape(4, 4) / 4)

    def integrand(log_t):
        scaled = weights * exp(log_t)
        return np.sin(np.arctan(scaled).sum() / 2) / np.prod(1 + scaled**2) ** 0.25

    return 1 - 2 / pi * quad(integrand, -30, 40, limit=500)[0]


@pytest.mark.parametrize(("kernel", "options", "a1"), HAMS_CASES)
def test_closed_forms_of_hams(kernel, options, a1):
    arguments = {"precision": GAMMA, **SETTING, **options}
    variance = (2 - a1) / (GAMMA * (2 - a1 * GAMMA))
    mean_error = a1**3 * GAMMA * (GAMMA - 1) ** 2 / (2 * (2 - a1))
    assert theory.stationary_covariance(kernel, **arguments) == pytest.approx((variance, 1, 0))
    assert theory.expected_acceptance(kernel, **arguments) == pytest.approx(
        compute_acceptance(mean_error)
    )


@pytest.mark.parametrize(
    ("kernel", "options", "expected"),
    [
        *((name, {}, (1 / GAMMA, SHRINK, 0)) for name in ("BAOAB", "GJF", "IL")),
        ("GJF", {"rescaled": True}, (1 / GAMMA, 4 * SHRINK / (4 - EPS**2), 0)),
        ("BP", {}, (1 / (GAMMA * SHRINK), 1, 0)),
        *((name, {}, (1 / GAMMA, 1 / SHRINK, 0)) for name in ("ABOBA", "Mannella")),
        ("SPV", {}, (Y / (2 * GAMMA * tanh(Y / 2)), 1 / (1 - GAMMA * EPS * tanh(Y / 2) / 1.4), 0)),
    ],
)
def test_covariances_of_the_integrators(kernel, options, expected):
    found = theory.stationary_covariance(kernel, precision=GAMMA, **SETTING, **options)
    assert found == pytest.approx(expected)


def test_covariance_of_vec():
    found = theory.stationary_covariance("VEC", precision=GAMMA, **SETTING)
    assert found == pytest.approx((0.3663, 0.6337, 0.0236), abs=5e-5)


@pytest.mark.parametrize(
    ("kernel", "c"), [("BAOAB", DECAY), ("ABOBA", DECAY), ("GJF", RATIONAL), ("Mannella", RATIONAL)]
)
def test_acceptance_and_radius_of_the_splittings(kernel, c):
    mean_error = GAMMA**2 * EPS**4 * (1 + c) * (4 * (1 - c) + (1 + c) * GAMMA * EPS**2) / 128
    radius = abs(np.roots([1, -(1 + c) * (1 - GAMMA * EPS**2 / 2), c])).max()
    arguments = {"precision": GAMMA, **SETTING}
    assert theory.spectral_radius(kernel, **arguments) == pytest.approx(radius)
    assert theory.expected_acceptance(kernel, **arguments) == pytest.approx(
        compute_acceptance(mean_error)
    )


@pytest.mark.parametrize("eps", [1.2, 0.1, 1e-3])
def test_rejection_rate_of_bp_keeps_its_digits_at_small_step_sizes(eps):
    found = 1 - theory.expected_acceptance("BP", step_size=eps, friction=1.0, precision=GAMMA)
    assert found == pytest.approx(2 / pi * atan(sqrt(GAMMA**3 * eps**6 / 64)), rel=1e-5, abs=0)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_theory_describes_the_step_that_the_sampler_takes(case):
    arguments = {"precision": GAMMA, **case.with_step(EPS, ETA)}
    mean_map, noise_map = np.split(run_proposals(case, torch.eye(4))[0].T, 2, axis=1)
    covariance = solve_discrete_lyapunov(mean_map, noise_map @ noise_map.T)
    assert theory.spectral_radius(case.kernel, **arguments) == pytest.approx(
        abs(np.linalg.eigvals(mean_map)).max()
    )
    assert theory.stationary_covariance(case.kernel, **arguments) == pytest.approx(
        covariance[[0, 1, 0], [0, 1, 1]]
    )
    if str(case) in ("VEC-modified", "ShiftedHAMS-position_friction"):
        mean_error = run_proposals(case, torch.diag(torch.tensor([GAMMA**-0.5, 1, 1, 1])))[1].sum()
        assert abs(compute_acceptance(mean_error) - integrate_acceptance(case)) > 1e-4
        with pytest.raises(ValueError, match="does not hold"):
            theory.expected_acceptance(case.kernel, **arguments)
    else:
        assert theory.expected_acceptance(case.kernel, **arguments) == pytest.approx(
            integrate_acceptance(case), abs=1e-6
        )


@pytest.mark.parametrize("eps", [0.1, 0.5, 0.95])
@pytest.mark.parametrize("other", [1.0, 0.8, 0.55])
def test_optimal_carryover_wins_a_grid_search(eps, other):
    plus, grid = 1 + sqrt(1 - eps**2), np.linspace(0.001, 1, 1000)

    def radius(c1, c2):
        a2 = eps * sqrt(c1 * c2)
        return abs(np.linalg.eigvals([[c1 * plus - 1, a2], [-a2, c2 * plus - 1]])).max()

    best = pytest.approx(theory.optimal_carryover(eps, other), abs=1.1e-3)
    assert min(grid, key=lambda c2: radius(other, c2)) == best
    assert min(grid, key=lambda c1: radius(c1, other)) == best


@pytest.mark.parametrize("kernel", ["HAMS", "HAMSB"])
@pytest.mark.parametrize("eps", [0.1, sqrt(3) / 2, 1.0])
def test_radius_at_the_default_carryover(kernel, eps):
    expected = abs(1 - sqrt(2 - 2 * sqrt(1 - eps**2)))
    # The eigenvalue is repeated there, so only half of its digits are accurate.
    assert theory.spectral_radius(kernel, step_size=eps) == pytest.approx(expected, abs=1e-7)


def test_the_papers_integrators_get_half_of_the_friction_of_hams_a():
    matched = -2 * log(theory.optimal_carryover(0.1)) / 0.1
    radii = [theory.spectral_radius("BP", step_size=0.1, friction=f) for f in ("spectral", matched)]
    assert radii == pytest.approx([0.951, 0.905], abs=5e-4)


@pytest.mark.parametrize("friction", ["spectral", ETA])
@pytest.mark.parametrize("case", [case for case in CASES if case.has_sde_limit], ids=str)
def test_limiting_frictions_are_the_drift_of_a_tiny_step(case, friction):
    step = scheme_of(case.kernel, case.options).coefficients(1e-6, friction)
    found = theory.limiting_frictions(case.kernel, friction=friction, **case.options)
    assert found == pytest.approx((step.a / 1e-6, step.loss / 1e-6), abs=1e-4)


UNIT, MEAN_DECAY = sqrt(1 - EPS**2 / 4), (1 + DECAY) / 2
BAOAB_MATCH = (*(2 * MEAN_DECAY * v for v in (EPS**2 / 4, EPS * UNIT / 2, UNIT**2)), EPS / UNIT / 2)
SPV_ROOT = sqrt(MEAN_DECAY**2 - ((1 - DECAY) / ETA) ** 2)
MATCHES = {
    "BAOAB": (*BAOAB_MATCH, None),
    "IL": (*BAOAB_MATCH, None),
    "GJF": (*(v / (2 + Y) for v in (EPS**2, 2 * EPS * UNIT, 4 - EPS**2)), EPS / UNIT / 2, None),
    "BP": (1 - ROOT, EPS * DECAY**0.5, 1 + DECAY * ROOT, EPS * DECAY**0.5 / (1 + ROOT), None),
    "VEC": (EPS**2 / 2, EPS * (1 - Y / 2), 2 - EPS / 4 * (2 - Y) * (2 * ETA + EPS), EPS / 2, None),
    "ABOBA": (*(MEAN_DECAY * v for v in (1 - ROOT, EPS, 1 + ROOT)), None, (1 - ROOT) / EPS),
    "Mannella": (*(2 * v / (2 + Y) for v in (1 - ROOT, EPS, 1 + ROOT)), None, (1 - ROOT) / EPS),
    "SPV": (
        *(MEAN_DECAY - SPV_ROOT, (1 - DECAY) / ETA, MEAN_DECAY + SPV_ROOT),
        *(None, ETA * (MEAN_DECAY - SPV_ROOT) / (1 - DECAY)),
    ),
}


def get_matching_flag(kernel):
    return {"rescaled" if kernel in ("BAOAB", "IL", "GJF") else "modified": True}


@pytest.mark.parametrize("kernel", MATCHES)
def test_matching_coefficients_are_the_papers(kernel):
    found = theory.matching_hams(kernel, **SETTING, **get_matching_flag(kernel))
    assert found == pytest.approx(MATCHES[kernel])


@pytest.mark.parametrize("kernel", ["BAOAB", "IL", "GJF", "BP"])
def test_an_exact_match_builds_the_same_kernel(kernel):
    match = theory.matching_hams(kernel, **SETTING, **get_matching_flag(kernel))._asdict()
    assert match.pop("shift") is None
    own = scheme_of(getattr(pyro_hams, kernel), get_matching_flag(kernel)).coefficients(EPS, ETA)
    general = scheme_of(GeneralHAMS, match).coefficients(EPS, ETA)
    assert general[:8] == pytest.approx(own[:8], abs=1e-7)


@pytest.mark.parametrize(("kernel", "options"), [("HAMS", {}), ("ShiftedHAMS", {"shift": 0.2})])
def test_a_hams_kernel_matches_its_own_parameters(kernel, options):
    c2 = exp(-Y / 2)
    a1, a2, a3 = 1 - ROOT, EPS * sqrt(c2), c2 * (1 + ROOT)
    rest = (None, 0.2) if options else (a2 / (2 - a1), None)
    assert theory.matching_hams(kernel, **SETTING, **options) == pytest.approx((a1, a2, a3, *rest))


def test_every_exported_kernel_and_its_subclasses_have_a_theory():
    exported = [getattr(pyro_hams, name) for name in pyro_hams.__all__]
    kernels = [cls for cls in exported if isinstance(cls, type) and issubclass(cls, Kernel)]
    assert set(kernels) == {case.kernel for case in CASES}
    for kernel in kernels:
        by_name = theory.spectral_radius(kernel.__name__, step_size=np.float32(0.5))
        assert theory.spectral_radius(type("Mine", (kernel,), {}), step_size=0.5) == by_name


@pytest.mark.parametrize(
    ("function", "kernel", "arguments", "message"),
    [
        (theory.spectral_radius, "NUTS", SETTING, "kernel must be one of"),
        (theory.spectral_radius, HAMS, {}, "step_size must be above 0 and at most 1"),
        (theory.spectral_radius, "BP", {"step_size": 1.5}, "at most 1 for this kernel and"),
        (theory.spectral_radius, HAMS, {"step_size": 0.5, "friction": "auto"}, "friction must"),
        (theory.spectral_radius, HAMS, {**SETTING, "precision": 0}, "precision must"),
        (theory.spectral_radius, HAMS, {**SETTING, "k": -1}, "k must"),
        (theory.spectral_radius, "BP", {**SETTING, "modified": "yes"}, "modified must"),
        (theory.spectral_radius, GeneralHAMS, {"a1": 0.5}, "give all three"),
        (theory.spectral_radius, GeneralHAMS, {"a1": 0.1, "a2": 1, "a3": 1}, "0 <= A <= 2I"),
        (theory.stationary_covariance, HAMS, {"step_size": 0.5, "friction": 0}, "no stationary"),
        (theory.stationary_covariance, "BP", {**SETTING, "precision": 12}, "no stationary"),
        (
            theory.expected_acceptance,
            GeneralHAMS,
            {"step_size": 0.5, "friction": 0, "phi": 0.1},
            "cannot be Metropolized",
        ),
        (theory.limiting_frictions, GeneralHAMS, {"phi": 0.1}, "no limiting SDE"),
        (theory.limiting_frictions, "ShiftedHAMS", {"shift": 0.1}, "no limiting SDE"),
        (theory.matching_hams, "BAOAB", SETTING, "only with rescaled=True"),
        (theory.matching_hams, "VEC", {**SETTING, "friction": 0.27, "modified": True}, "No HAMS"),
    ],
)
def test_refusals_say_why(function, kernel, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(kernel, **arguments)


def test_an_argument_of_another_kernel_is_refused():
    with pytest.raises(TypeError, match="takes step_size, friction, k; got rescaled"):
        theory.spectral_radius(HAMS, step_size=0.5, rescaled=True)


def test_optimal_carryover_is_refused_where_its_closed_form_fails():
    with pytest.raises(ValueError, match=r"other must be in \[0.5, 1\]"):
        theory.optimal_carryover(0.9, other=0.4)
