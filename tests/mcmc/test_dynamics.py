"""Exact properties of every scheme's proposal, over random parameters."""

from math import sqrt

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scheme_cases import CASES, scheme_of
from targets import AutogradPotential, chains_at, gaussian

from pyro_hams import ABOBA, HAMS, HAMSB, SPV, VEC, GeneralHAMS, Mannella, ShiftedHAMS
from pyro_hams.mcmc.dynamics.step import propose
from pyro_hams.mcmc.metrics.linear_maps import Dense, Diagonal

DIM = 2
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)
STEP_SIZES = st.floats(0.05, 1.0)
FRICTIONS = st.floats(0.05, 3.0) | st.sampled_from(["spectral", 0.0])
SEEDS = st.integers(0, 2**31)
OPTIONS = {
    "k": st.floats(0.1, 3.0),
    "position_friction": st.floats(0.05, 2.0),
    "phi": st.floats(-0.5, 1.0),
    "shift": st.floats(-0.5, 1.0),
    "a1": st.floats(0.1, 1.5),
    "a2": st.floats(-0.95, 0.95),  # This is a fraction of its limit.
    "a3": st.floats(0.1, 1.9),
    "rescaled": st.just(True),
    "modified": st.just(True),
}


class Lopsided:
    """A skewed and coupled energy, whose gradient autograd can differentiate."""

    def energy(self, x):
        return (x.cosh().log() + (x / 2).exp() + x * x / 4).sum(-1) + 0.3 * x.prod(-1)

    def __call__(self, x):
        return self.energy(x), x.tanh() + (x / 2).exp() / 2 + x / 2 + 0.3 * x.flip(-1)


@st.composite
def steps(draw, case):
    """Draw the form and coefficients of a setting of ``case`` that has an accept step."""
    options = {name: draw(OPTIONS[name]) for name in case.options}
    if "a1" in options:
        a1, a3 = options["a1"], options["a3"]
        options["a2"] *= sqrt(min(a1 * a3, (2 - a1) * (2 - a3)))
    scheme, friction = scheme_of(case.kernel, options), draw(FRICTIONS)
    assume(scheme.find_metropolis_obstacle(friction) is None)
    return scheme.form, scheme.coefficients(draw(STEP_SIZES), friction)


class Flip:
    """The map (x, u, z) -> (x*, -u*, z'), where z' is the noise that aims back at (x, -u).

    A state has the rows x and u, then a row for each noise that the step uses.
    """

    def __init__(self, form, coefficients, seed):
        self.form, self.coefficients = form, coefficients
        generator = torch.Generator().manual_seed(seed)
        matrix = torch.eye(DIM) + 0.4 * torch.rand(DIM, DIM, generator=generator)
        self.metric = Dense(matrix)
        noises = bool(coefficients.l11) + bool(coefficients.l22)
        self.start = torch.randn(2 + noises, DIM, generator=generator)

    def step(self, x, u, *noise):
        normal = torch.stack([*noise, *torch.zeros(2 - len(noise), DIM)])[:, None]
        start = chains_at(Lopsided(), self.metric, x[None], u[None])
        row = torch.tensor([self.coefficients])
        end, energy_error = propose(self.form, Lopsided(), self.metric, start, row, normal)
        return end.position[0], end.momentum[0], energy_error[0]

    def __call__(self, state):
        (x, u, *noise), back = state, []
        x_new, u_new, _ = self.step(x, u, *noise)
        if noise:
            miss = x - self.step(x_new, -u_new)[0]
            back.append(torch.linalg.solve(self.metric.matrix, miss) / self.coefficients.l11)
        if len(noise) == 2:
            back.append((-u - self.step(x_new, -u_new, *back)[1]) / self.coefficients.l22)
        return torch.stack([x_new, -u_new, *back])


def joint_energy(state):
    return Lopsided().energy(state[0]) + state[1:].square().sum() / 2


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("case", CASES, ids=str)
@seeded
@given(data=st.data(), seed=SEEDS)
def test_proposal_is_an_involution_with_unit_jacobian_and_the_right_energy(case, data, seed):
    flip = Flip(*data.draw(steps(case)), seed)
    start, end = flip.start, flip(flip.start)
    torch.testing.assert_close(flip(end), start, atol=1e-8, rtol=0)

    jacobian = torch.autograd.functional.jacobian(flip, start, vectorize=True)
    assert abs(float(jacobian.reshape(start.numel(), -1).det())) == pytest.approx(1, abs=1e-8)

    change = float(joint_energy(end) - joint_energy(start))
    assert float(flip.step(*start)[2]) == pytest.approx(change, abs=1e-9, rel=1e-9)


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (GeneralHAMS, {"phi": 0.1}),
        (GeneralHAMS, {"phi": 0.1, "position_friction": 0.5}),
        (ShiftedHAMS, {"shift": 0.1}),
        (ShiftedHAMS, {"position_friction": 0.5}),
        (VEC, {"modified": True}),
    ],
)
def test_a_refused_setting_really_has_no_reverse_move(kernel, options):
    scheme = scheme_of(kernel, options)
    assert scheme.find_metropolis_obstacle(0.0)
    flip = Flip(scheme.form, scheme.coefficients(0.6, 0.0), seed=0)
    assert (flip(flip(flip.start)) - flip.start).abs().max() > 1e-3


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_step_costs_one_gradient_and_a_general_shift_two(case):
    scheme, identity = scheme_of(case.kernel, case.options), Diagonal(torch.ones(DIM))
    potential = AutogradPotential(Lopsided().energy)
    chains = chains_at(potential, identity, *torch.randn(2, 4, DIM))
    row, before = torch.tensor([scheme.coefficients(0.3, 1.0)]), potential.gradient_calls
    for normal in torch.randn(5, 2, 4, DIM):
        chains, _ = propose(scheme.form, potential, identity, chains, row, normal)
    each = 2 if case.kernel is ShiftedHAMS and case.options else 1
    assert potential.gradient_calls - before == 5 * each


def never_rejects(case):
    """Modified ABOBA, SPV and Mannella match HAMS only in the mean, and modified VEC likewise."""
    if case.kernel in (HAMS, HAMSB, GeneralHAMS, ShiftedHAMS):
        return True
    return bool(case.options) and case.kernel not in (ABOBA, SPV, Mannella, VEC)


def compute_energy_errors_on_a_standard_normal(form, coefficients, seed):
    generator = torch.Generator().manual_seed(seed)
    metric = Dense(torch.eye(3) + 0.3 * torch.rand(3, 3, generator=generator))
    potential = gaussian((metric.matrix @ metric.matrix.T).inverse())
    x, u, *normal = torch.randn(4, 16, 3, generator=generator)
    start, row = chains_at(potential, metric, x, u), torch.tensor([coefficients])
    return propose(form, potential, metric, start, row, torch.stack(normal))[1]


@pytest.mark.parametrize("case", [case for case in CASES if never_rejects(case)], ids=str)
@seeded
@given(data=st.data(), seed=SEEDS)
def test_hams_and_its_exact_matches_never_reject_on_a_standard_normal(case, data, seed):
    errors = compute_energy_errors_on_a_standard_normal(*data.draw(steps(case)), seed)
    assert errors.abs().max() < 1e-10


@pytest.mark.parametrize("case", [case for case in CASES if not never_rejects(case)], ids=str)
def test_the_other_schemes_do_reject_there(case):
    scheme = scheme_of(case.kernel, case.options)
    errors = compute_energy_errors_on_a_standard_normal(
        scheme.form, scheme.coefficients(0.6, 1.0), 0
    )
    assert errors.max() > 1e-3


@pytest.mark.parametrize("case", [case for case in CASES if case.has_sde_limit], ids=str)
@seeded
@given(exponent=st.floats(-7, -2), friction=st.floats(0.1, 3.0) | st.just("spectral"), seed=SEEDS)
def test_float32_keeps_friction_noise_and_energy_at_tiny_step_sizes(case, exponent, friction, seed):
    scheme, eps = scheme_of(case.kernel, case.options), 10**exponent
    x, u, *normal = torch.randn(4, 16, DIM, generator=torch.Generator().manual_seed(seed)).float()

    def step(dtype, x, u):
        identity = Diagonal(torch.ones(DIM, dtype=dtype))
        start = chains_at(Lopsided(), identity, x.to(dtype), u.to(dtype))
        row = torch.tensor([scheme.coefficients(eps, friction)], dtype=dtype)
        return propose(scheme.form, Lopsided(), identity, start, row, torch.stack(normal).to(dtype))

    (single, single_error), (_, error) = step(torch.float32, x, u), step(torch.float64, x, u)
    assert single.position.dtype == single.momentum.dtype == single_error.dtype == torch.float32
    assert (single_error - error).abs().max() < 2e-5  # The energy is about 10.

    # From rest at the origin the increments are not lost in the rounding of x and u.
    single, double = (step(t, 0 * x, 0 * u)[0] for t in (torch.float32, torch.float64))
    for found, wanted in zip(single[:2], double[:2], strict=True):
        assert (found - wanted).norm() < 1e-5 * wanted.norm()
    # The noise that enters balances the friction, to first order in the step size.
    c = scheme.coefficients(eps, friction)
    noise, drag = (c.l11**2 + c.l21**2 + c.l22**2) / 2, c.a + c.loss
    assert noise == pytest.approx(drag, rel=20 * eps, abs=0)
