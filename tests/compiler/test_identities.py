"""However a normal density is written, its gradient is torch's, with few cubic operations."""

from collections import Counter

import pytest
import torch
from compiler.comparing import append_gradient, assert_like_torch
from torch import linalg
from torch.distributions import MultivariateNormal

from pyro_hams.compiler.ir.graph import toposort

pytestmark = pytest.mark.filterwarnings("ignore:torch.*is deprecated")
SIDE = 20


def covariance(x, side=SIDE):
    """Return covariance matrices. ``x`` holds a mean, a log length and a log noise for each."""
    places = torch.linspace(0, 3, side, dtype=x.dtype)
    length, noise = (x[..., k, None, None].exp() for k in (1, 2))
    return (-(places[:, None] - places).abs() / length).exp() + noise * torch.eye(side).to(x)


def log_diagonal(factor):
    return factor.diagonal(0, -2, -1).log().sum(-1)


def by_one_solve(matrix, r):
    factor = linalg.cholesky(matrix)
    whitened = linalg.solve_triangular(factor, r, upper=False)
    return whitened.square().sum((-2, -1)) / 2 + log_diagonal(factor)


def by_two_solves(matrix, r):
    factor = linalg.cholesky(matrix)
    whitened = linalg.solve_triangular(factor, r, upper=False)
    weights = linalg.solve_triangular(factor.mT, whitened, upper=True)
    return (r * weights).sum((-2, -1)) / 2 + log_diagonal(factor)


def by_cholesky_solve(matrix, r, upper=False):
    factor = linalg.cholesky(matrix, upper=upper)
    return (r * torch.cholesky_solve(r, factor, upper)).sum((-2, -1)) / 2 + log_diagonal(factor)


def by_older_names(matrix, r):
    # Torch 2.14 has removed the first of these.
    factor = (torch.cholesky if torch.__version__ < "2.14" else linalg.cholesky)(matrix)
    whitened = torch.triangular_solve(r, factor.mT, transpose=True).solution
    return whitened.square().sum((-2, -1)) / 2 + log_diagonal(factor)


def as_distribution(name, parameter=lambda matrix: matrix):
    def density(matrix, r):
        zero = r.new_zeros(r.shape[-2])
        normal = MultivariateNormal(zero, **{name: parameter(matrix)}, validate_args=False)
        return normal.log_prob(r.movedim(-1, 0))

    return density


def by_gpytorch(matrix, r):
    gpytorch = pytest.importorskip("gpytorch")
    lazy = pytest.importorskip("linear_operator").to_linear_operator(matrix)
    with gpytorch.settings.fast_computations(False, False, False):
        normal = gpytorch.distributions.MultivariateNormal(torch.zeros_like(r[..., 0]), lazy)
        return normal.log_prob(r[..., 0])


def quadratic(r, weights):
    return (r * weights).sum((-2, -1))


def count_distinct_lu_factors():
    """Return 1 if torch factors the same matrix for solve and slogdet, as older releases do."""
    matrix = torch.tensor([[4.0, 1.0], [2.0, 3.0]])
    for_solve = torch._linalg_solve_ex(matrix, matrix)[1]
    return 1 if torch.equal(for_solve, torch._linalg_slogdet(matrix)[2]) else 2


FACTORED = {"cholesky": 1, "cholesky_adjoint": 1}
# Each way to write the density comes with the cubic-cost operations that it and its gradient need.
FORMS = {
    "covariance": (as_distribution("covariance_matrix"), FACTORED),
    "scale_tril": (as_distribution("scale_tril", linalg.cholesky), FACTORED),
    "scaled": (as_distribution("scale_tril", lambda m: m[..., :1] * linalg.cholesky(m)), FACTORED),
    "precision": (as_distribution("precision_matrix"), FACTORED | {"solve_triangular": 1}),
    "one solve": (by_one_solve, FACTORED),
    "two solves": (by_two_solves, FACTORED),
    "cholesky_solve": (by_cholesky_solve, FACTORED),
    "upper": (
        lambda matrix, r: by_cholesky_solve(matrix, r, upper=True),
        FACTORED | {"product": 1},
    ),
    "older names": (by_older_names, FACTORED),
    "not centred": (lambda matrix, r: (linalg.cholesky(matrix) @ r).sin(), FACTORED),
    "gpytorch": (by_gpytorch, FACTORED),
    "solve and slogdet": (
        lambda m, r: quadratic(r, linalg.solve(m, r)) + linalg.slogdet(m)[1],
        {"lu_factor": count_distinct_lu_factors(), "lu_solve": 1},
    ),
    "inverse and logdet": (
        lambda m, r: quadratic(r, linalg.inv(m) @ r) + m.logdet(),
        {"lu_factor": 2, "lu_solve": 2},
    ),
}


def count_cubic_ops(compiled, side=SIDE):
    nodes = [node for node in toposort(compiled.traces[0].results) if node.parts]
    return Counter(
        node.op
        for node in nodes
        if node.parts[0].size >= node.args[0].size and node.args[0].shape[1:] == (side, side)
    )


def tolerance(dtype):
    return dict.fromkeys(("rtol", "atol"), 2e-3 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize(
    ("batch", "vectors", "dtype"),
    [
        ((), 1, torch.float64),
        ((), 2, torch.float32),
        ((3,), 1, torch.float32),
        ((2, 2), 2, torch.float64),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", FORMS)
def test_a_normal_density(name, batch, vectors, dtype):
    form, expected_ops = FORMS[name]
    y = 100 + torch.randn(*batch, SIDE, vectors, dtype=dtype)

    def density(x):
        return form(covariance(x), y - 100 - x[..., :1, None])

    rows = torch.randn(2, *batch, 3, dtype=dtype) / 2
    assert (
        count_cubic_ops(assert_like_torch(append_gradient(density), rows, **tolerance(dtype)))
        == expected_ops
    )


@pytest.mark.parametrize("side", [13, 24, 25, 48, 49, 110])
def test_the_adjoint_of_a_factor_for_any_cotangent_across_its_blocks(side):
    def function(x, moves):
        return linalg.cholesky(covariance(x, side) + moves / side).sin()

    rows = torch.randn(2, 3) / 2, torch.randn(2, side, side) / 9
    compiled = assert_like_torch(append_gradient(function), *rows, **tolerance(torch.float64))
    assert count_cubic_ops(compiled, side) == FACTORED


def test_the_adjoint_is_as_accurate_as_torchs_on_an_ill_conditioned_matrix():
    places = torch.linspace(0, 3, 60)

    def density(x):
        gaps = (places[:, None] - places).square().to(x)
        matrix = (-gaps / x[0].exp()).exp() + x[1].exp() * torch.eye(60).to(x)
        return by_one_solve(matrix, places.sin()[:, None].to(x))

    assert_like_torch(append_gradient(density), torch.tensor([[0.0, -18.0]]), rtol=1e-5, atol=0)


def nearly_the_adjoint(a, g, scale=0.5, below=-1, first=None, cut=torch.tril, other=None):
    """Compute autograd's Cholesky backward pass. Each option spoils one part of the pattern."""
    factor = cut(a)
    inner = ((factor if first is None else first).mT @ g).tril()
    inner = (inner + (inner if other is None else other).tril(below).mT) * scale
    half = linalg.solve_triangular(factor.mT, inner, upper=True)
    return linalg.solve_triangular(factor, half, upper=False, left=False)


def outer(a):
    return a[:, :1] @ a[:1]


def add_diagonal(a, offset=0):
    return outer(a).tril() + a[0, : SIDE - offset].diag(offset)


def solve(a, b, upper=True, **options):
    return linalg.solve_triangular(a, b, upper=upper, **options)


LOOKALIKES = {
    "the adjoint": nearly_the_adjoint,
    "another scale": lambda a, g: nearly_the_adjoint(a, g, scale=0.25),
    "with the diagonal twice": lambda a, g: nearly_the_adjoint(a, g, below=0),
    "another first factor": lambda a, g: nearly_the_adjoint(a, g, first=a.mT.tril()),
    "another mirror": lambda a, g: nearly_the_adjoint(a, g, other=g),
    "not triangular": lambda a, g: nearly_the_adjoint(a, g, cut=lambda a: a.tril(1)),
    "low rank": lambda a, g: ((outer(g) - 2 * outer(a).mT) @ a, a @ (g[:, :4] @ a[:4]).flip(0)),
    "scaled rows": lambda a, g: ((outer(g) * a[:, :1]) @ a, (outer(g) * a[0]) @ a),
    "a triangle of low rank": lambda a, g: (outer(g).tril() @ a, a @ add_diagonal(g)),
    "below": lambda a, g: [(solve(a, add_diagonal(g)) @ a.tril().mT).tril(k) for k in (-1, 0, 1)],
    "below, of a lower one": lambda a, g: (
        solve(a, add_diagonal(g), upper=False).tril(),
        (add_diagonal(g) @ a.tril()).tril(),
        solve(a, add_diagonal(g)).mT.tril(),
        solve(a, add_diagonal(g), left=False).tril(),
    ),
    "below, with another diagonal": lambda a, g: (
        solve(a, add_diagonal(g, 1).mT).tril(),
        solve(a, add_diagonal(g), unitriangular=True).tril(),
        solve(a, outer(g).diagonal_scatter(g[0])).tril(),
    ),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_what_resembles_an_identity_keeps_its_own_values(name):
    a, g = torch.randn(2, 2, SIDE, SIDE)
    assert_like_torch(append_gradient(LOOKALIKES[name]), a / 9 + torch.eye(SIDE), g)
