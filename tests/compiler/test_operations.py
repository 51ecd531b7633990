"""Each operation, and its gradient, gives torch's values without calling torch."""

import pytest
import torch
from compiler.comparing import EDGE_CASES, append_gradient, assert_like_torch
from torch import linalg, special
from torch.nn import functional as F

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def get_functions(module, names):
    return {name: getattr(module, name) for name in names.split()}


UNARY = {
    **get_functions(
        torch, "neg abs sqrt rsqrt reciprocal floor ceil trunc round frac sign square exp exp2"
    ),
    **get_functions(
        torch, "expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh asinh"
    ),
    **get_functions(torch, "acosh atanh erf erfc erfinv lgamma sigmoid logit relu nan_to_num"),
    **get_functions(torch, "isnan isinf isfinite isposinf isneginf logical_not"),
    **get_functions(special, "ndtr ndtri log_ndtr erfcx entr"),
    **get_functions(F, "softplus logsigmoid silu gelu elu leaky_relu hardtanh"),
    **{f"power {p}": lambda x, p=p: x**p for p in (0, 1, 2, 3, 4, 0.5, -0.5, -1, -2, 1.7)},
    "clamp": lambda x: x.clamp(-0.5, 0.7),
    "to bool": lambda x: x.bool(),
    "from a number": lambda x: 2**x - (1 - x) / 3,
}
BINARY = {
    **get_functions(
        torch, "add sub mul div pow maximum minimum fmax fmin atan2 hypot logaddexp xlogy"
    ),
    **get_functions(torch, "lt le gt ge eq ne logical_and logical_or logical_xor fmod remainder"),
    "xlog1py": special.xlog1py,
    "where": lambda a, b: torch.where(a > b, a, 2 * b),
    "clamp": lambda a, b: a.clamp(min=b),
    "lerp": lambda a, b: torch.lerp(a, b, 0.3) + torch.lerp(a, b, 0.8),
    "logistic loss": lambda a, b: F.binary_cross_entropy_with_logits(a, b, reduction="none"),
}
INDEX, MASK = torch.tensor([2, 0, 2, 1, -1]), torch.arange(20).view(4, 5) % 3 == 0


def assign_in_place(x):
    y = x.clone()
    y[1:3, ::2] = x[:2, :3].exp()
    y[0] += y[3]
    y.T[4].mul_(3)
    y[MASK] = x[~MASK][:7]
    y[x > 0.5] = 7.0
    y.diagonal().zero_()
    y[INDEX[:2], INDEX[2:4]] = x[0, :2]
    return y


def fill_in_a_loop(x):
    y = torch.zeros(5, 4, dtype=x.dtype)
    for t in range(1, 5):
        y[t] = y[t - 1].clone().tanh() + x[:, t]
    return y


SHAPED = {
    **{
        f"{name} {dim}": lambda x, name=name, dim=dim: getattr(torch, name)(x, dim)
        for name in "sum mean prod amax amin max min argmax argmin var std logsumexp".split()  # noqa: SIM905
        + "softmax log_softmax cumsum cumprod".split()  # noqa: SIM905
        for dim in (0, -1)
    },
    "all dims": lambda x: (x.sum(), x.max(), x.argmin(), x.norm(), (x > 0).all(), (x > 2).any()),
    "norms": lambda x: [linalg.vector_norm(x, order, 1) for order in (1, 2, torch.inf)],
    "views": lambda x: (x.T.reshape(2, 10)[:, 1::3], x[None].expand(3, 4, 5).sum(0), x.diagonal(1)),
    "cat": lambda x: (torch.cat([x, 2 * x[:1], x[:0]]), torch.stack(x.unbind(1)[::2], -1)),
    "split": lambda x: [part.exp() for part in x.split([2, 3], 1)],
    "flip": lambda x: (x.flip(0, 1), x.roll(2, 1), x.roll(-3), x.repeat(2, 1, 3)),
    "pad": lambda x: (F.pad(x, (1, 2, 0, 1), value=3.0), F.pad(x, (-1, 2))),
    "triangles": lambda x: (x.tril(), x.triu(1), x.diag_embed(), x[0].diag(-1), x[:, :4].trace()),
    "unfold": lambda x: x.unfold(1, 3, 2) * 2,
    "index": lambda x: (x[INDEX], x[:, INDEX], x[INDEX, INDEX], x[MASK], x[INDEX[:, None], INDEX]),
    "index apart": lambda x: x.view(4, 5, 1).expand(4, 5, 3)[INDEX, :, INDEX],
    "index by value": lambda x: x[x.argmax(0)] + torch.arange(5.0)[x.argmin(1)[0]],
    "gather": lambda x: (x.gather(1, INDEX.abs().expand(3, 5)), x.index_select(1, INDEX.abs())),
    "scatter": lambda x: (
        x.scatter_add(0, INDEX.abs()[None], x[:1].exp()),
        x.scatter(0, INDEX.abs()[None], 2.0),
        x.index_add(1, INDEX.abs(), x.sin(), alpha=2),
        x.index_put((INDEX,), x[0], accumulate=True),
        x.index_fill(0, INDEX[:2], 3.0),
    ),
    "masks": lambda x: (x.masked_fill(x > 0, 2.0), x.masked_select(MASK), x.take(INDEX)),
    "bucketize": lambda x: torch.bucketize(x, torch.linspace(-1, 1, 7, dtype=x.dtype)),
    "integers": lambda x: [
        f((10 * x).long(), k) for f in (torch.floor_divide, torch.remainder) for k in (3, -1)
    ],
    "assigned": assign_in_place,
    "filled in a loop": fill_in_a_loop,
    "mixed precision": lambda x: x.float() * 3 + x.double()[0, 0] * x,
    "empty": lambda x: (x[:0].sum(0), x[:, :0] @ x[:, :0].T, x[:0].exp()),
}


def make_positive_definite(a):
    return a @ a.mT / a.shape[-1] + torch.eye(a.shape[-1], dtype=a.dtype)


def solve(a, b, upper, **options):
    factor = linalg.cholesky(make_positive_definite(a), upper=upper)
    return linalg.solve_triangular(factor, b, upper=upper, **options)


ALGEBRA = {
    "products": lambda a, b: (a @ b, a.mT @ b, b.mT @ a, a @ b[..., :1], b[..., :1].mT @ a),
    "einsum": lambda a, b: torch.einsum("...ij,...jk->...ki", a, b),
    "cholesky": lambda a, b: linalg.cholesky(make_positive_definite(a)) @ b,
    "lower": lambda a, b: (solve(a, b, False), solve(a, b[..., :1], False)),
    "upper": lambda a, b: (solve(a, b, True), solve(a, b[..., :1], True)),
    "from the right": lambda a, b: solve(a, b.mT, True, left=False),
    "unit": lambda a, b: solve(a / 9, b, False, unitriangular=True),
    "cholesky_solve": lambda a, b: torch.cholesky_solve(
        b, linalg.cholesky(make_positive_definite(a))
    ),
    "cholesky_inverse": lambda a, b: (
        torch.cholesky_inverse(linalg.cholesky(make_positive_definite(a))) @ b
    ),
    "solve": lambda a, b: linalg.solve(make_positive_definite(a).flip(-1), b),
    "solve, stored by columns": lambda a, b: linalg.solve(make_positive_definite(a).flip(-1).mT, b),
    "solve from the right": lambda a, b: linalg.solve(
        make_positive_definite(a).flip(-1), b.mT, left=False
    ),
    "inverse": lambda a, b: linalg.inv(make_positive_definite(a).flip(-1)) @ b,
    "det": lambda a, b: (
        linalg.det(make_positive_definite(a).flip(-1) / 2),
        linalg.det(make_positive_definite(a).flip(-1).mT / 2),
    ),
    "slogdet": lambda a, b: (
        *linalg.slogdet(make_positive_definite(a).flip(-1)),
        make_positive_definite(a).logdet(),
    ),
}


def tolerance(dtype):
    return {"rtol": 2e-4, "atol": 2e-4} if dtype == torch.float32 else {"rtol": 1e-9, "atol": 1e-9}


@DTYPES
@pytest.mark.parametrize("name", UNARY)
def test_unary(name, dtype):
    if (name, dtype) != ("gelu", torch.float32):  # There oneDNN gives NaN at infinity.
        assert_like_torch(UNARY[name], torch.tensor([EDGE_CASES] * 2, dtype=dtype))
    rows = torch.randn(3, 21, dtype=dtype)
    assert_like_torch(append_gradient(UNARY[name]), rows, **tolerance(dtype))


@DTYPES
@pytest.mark.parametrize("name", BINARY)
def test_binary(name, dtype):
    pairs = torch.cartesian_prod(*[torch.tensor(EDGE_CASES, dtype=dtype)] * 2).T[:, None]
    if name in ("fmod", "remainder"):  # torch's own vector code gives NaN for huge quotients.
        pairs = pairs.clamp(-9, 9).round()
    assert_like_torch(BINARY[name], *pairs)
    rows = torch.randn(2, 3, 4, 5, dtype=dtype)
    assert_like_torch(append_gradient(BINARY[name]), *rows, **tolerance(dtype))


@DTYPES
@pytest.mark.parametrize("name", SHAPED)
def test_shaped(name, dtype):
    rows = torch.randn(3, 4, 5, dtype=dtype)
    assert_like_torch(append_gradient(SHAPED[name]), rows, **tolerance(dtype))


@pytest.mark.parametrize("name", "amax min argmax logsumexp softmax log_softmax sum".split())  # noqa: SIM905
def test_reductions_meet_nan_and_infinity_as_torch_does(name):
    triples = torch.cartesian_prod(*[torch.tensor([1.0, torch.inf, -torch.inf, torch.nan])] * 3)
    assert_like_torch(lambda x: getattr(torch, name)(x, 1), triples[None])


@DTYPES
@pytest.mark.parametrize("shape", [(3,), (2, 7), (40,)], ids=str)
@pytest.mark.parametrize("name", ALGEBRA)
def test_algebra(name, shape, dtype):
    torch.set_default_dtype(dtype)  # torch's gradient of det makes a number in the default dtype.
    a, b = torch.randn(2, *shape, shape[-1], dtype=dtype), torch.randn(2, *shape, 6, dtype=dtype)
    loose = {k: 10 * v for k, v in tolerance(dtype).items()}
    assert_like_torch(append_gradient(ALGEBRA[name]), a, b, **loose)


@pytest.mark.parametrize("rows", [1, 3, 70])
@pytest.mark.parametrize("upper", [False, True])
def test_a_large_matrix_that_all_rows_share(rows, upper):
    factor = linalg.cholesky(make_positive_definite(torch.randn(301, 301)), upper=upper)

    def function(x):
        return factor[:, :-3] @ x[:-3], linalg.solve_triangular(factor, x[:, None], upper=upper)

    compiled = assert_like_torch(append_gradient(function), torch.randn(rows, 301))
    assert compiled.get_runner(0, (0, 1, 2)).program.shares_matrices


class InNumPy(torch.autograd.Function):
    @staticmethod
    def forward(context, x, power):
        context.x, context.power = x.detach().numpy().copy(), power
        return torch.from_numpy(context.x**power)

    @staticmethod
    def backward(context, gradient):
        return gradient * torch.from_numpy(context.power * context.x ** (context.power - 1)), None


class InTheNewStyle(torch.autograd.Function):
    @staticmethod
    def forward(x):
        return x.sin(), x.cos()

    @staticmethod
    def setup_context(context, inputs, output):
        context.save_for_backward(*inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, of_sin, of_cos):
        x = torch.tensor(context.saved_tensors[0].tolist())
        return of_sin * x.cos() - of_cos * x.sin()


SPARSE = torch.eye(5, dtype=torch.float64).roll(1, 0).to_sparse()
CALLBACKS = {
    "fft": lambda x: torch.fft.irfft(torch.fft.rfft(x) * torch.fft.rfft(x.exp()).conj()),
    "complex parts": lambda x: torch.fft.fft(x).conj().imag[1:] * torch.fft.fft(x).real[0],
    "sparse with a learnt scale": lambda x: (x[0, 0].detach() * SPARSE) @ x.T,
    "singular values": lambda x: linalg.svdvals(x),
    "convolution in a plane": lambda x: torch.conv2d(x[None], x[None, None, :2, :2]),
    "mode": lambda x: x.mode(1),
    "in place": lambda x: x.clone().renorm_(2, 0, 1.0),
    "custom gradient": lambda x: InTheNewStyle.apply(2 * x),
    "custom": lambda x: InNumPy.apply(x.sin(), 3) + x,
}


@pytest.mark.parametrize("name", CALLBACKS)
def test_an_operation_with_no_rule_calls_back(name):
    assert_like_torch(append_gradient(CALLBACKS[name]), torch.randn(3, 4, 5), calls_back=True)
