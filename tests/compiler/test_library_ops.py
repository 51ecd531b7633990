"""Losses, sorts, sparse products, spectra and convolutions match torch without calling it."""

import itertools

import pytest
import torch
from compiler.comparing import EDGE_CASES, append_gradient, as_tuple, assert_like_torch
from torch import linalg
from torch.nn import functional as F

from pyro_hams.compiler import Function, compile_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
LABELS, REDUCTIONS = torch.tensor([4, 0, 2, 2]), ("none", "mean", "sum")
PATTERN = torch.tensor([[0, 2, 0, 0], [0, 0, 0, 0], [1, 0, -3, 0.5]], dtype=torch.float64)


def tolerance(dtype):
    return dict.fromkeys(("rtol", "atol"), 2e-4 if dtype == torch.float32 else 1e-9)


def in_each_reduction(loss):
    return lambda x: [loss(x, reduction=reduction) for reduction in REDUCTIONS]


def make_sparse_products(sparse):
    def products(x):
        matrix = sparse(PATTERN.to(x.dtype))
        return (
            torch.sparse.mm(matrix, x),
            matrix @ x.flip(0)[:, ::2],
            matrix @ x[:, 1],
            x[:, :3] @ matrix,
            F.linear(x.T, matrix),
            torch.addmm(x[:3], matrix, x.sin(), beta=2, alpha=3),
        )

    return products


def repeat_sparse_indices(dense):
    return torch.sparse_coo_tensor([[2, 0, 2], [1, 3, 1]], dense[2, 1:], dense.shape)


def matrix_function(a, triangle):
    values, vectors = linalg.eigh(a, triangle)
    return values, vectors * values.sin().unsqueeze(-2) @ vectors.mT, vectors.square()


def weights(x):
    return torch.arange(1.0, 6, dtype=x.dtype)


CASES = {
    "cross_entropy": in_each_reduction(lambda x, **k: F.cross_entropy(x, LABELS, **k)),
    "weighted": in_each_reduction(
        lambda x, **k: F.cross_entropy(x, LABELS, weights(x), ignore_index=0, **k)
    ),
    "smoothed": lambda x: F.cross_entropy(x, LABELS, label_smoothing=0.1),
    "soft labels": lambda x: F.cross_entropy(x, x.flip(0).softmax(1)),
    "one label": in_each_reduction(lambda x, **k: F.nll_loss(x[0], LABELS[0], weights(x), **k)),
    "labels in a grid": in_each_reduction(
        lambda x, **k: F.cross_entropy(x.view(2, 5, 2), LABELS.view(2, 2), ignore_index=4, **k)
    ),
    "learnt labels": lambda x: F.nll_loss(x, x.flip(0).argmax(1)),
    "binary": in_each_reduction(
        lambda x, **k: F.binary_cross_entropy(x[:2].sigmoid(), x[2:].sigmoid(), weights(x), **k)
    ),
    "binary with logits": in_each_reduction(
        lambda x, **k: F.binary_cross_entropy_with_logits(x[0], x[1], pos_weight=weights(x), **k)
    ),
    "logcumsumexp": lambda x: (x.logcumsumexp(0), -(9 * x).logcumsumexp(1), x[:1].logcumsumexp(0)),
    "long logcumsumexp": lambda x: x.flatten().logcumsumexp(0),
    "diag": lambda x: (x.diag(), x.diag(-1)),
    "equal": lambda x: x * (torch.equal(x, x.clone()) + 2 * torch.equal(x, x.flip(0))),
    "sort": lambda x: (*x.sort(0), *x.sort(descending=True), x.flatten().argsort(), x[:1].msort()),
    "ranks": lambda x: x.argsort(0).argsort(0) * x,
    "topk": lambda x: (*x.topk(2), *x.topk(3, 0, largest=False), *x.topk(0), *x.kthvalue(2, 0)),
    "median": lambda x: (x.median(), *x.median(0), *x.median(1, True), x.nanmedian()),
    "quantile": lambda x: (x.quantile(0.3), x.quantile(weights(x) / 6, 1)),
    "cummax": lambda x: (*x.cummax(1), *x.cummin(0)),
    "searchsorted": lambda x: (
        torch.searchsorted(x[0].sort().values, x),
        torch.searchsorted(x, 2 * x[:, 1:], right=True),
        torch.bucketize(x, torch.linspace(-1, 1, 300, dtype=x.dtype), out_int32=True),
    ),
    "block_diag": lambda x: torch.block_diag(x, x[0], x[0, 0], x[:0], x.T[:2], PATTERN.float()),
    "coo": make_sparse_products(torch.Tensor.to_sparse),
    "csr": make_sparse_products(torch.Tensor.to_sparse_csr),
    "repeated indices": make_sparse_products(repeat_sparse_indices),
    "no entries": make_sparse_products(lambda dense: (0 * dense).to_sparse()),
    "one entry": make_sparse_products(lambda dense: (dense * (dense < 0)).to_sparse()),
    "eigvalsh": lambda x: (linalg.eigvalsh(x[:, :4]), linalg.eigvalsh(x[:1, :1])),
    "eigh": lambda x: matrix_function(x[:, :4] + 3 * weights(x)[:4].diag(), "L"),
    "eigh of a batch": lambda x: matrix_function(x.view(5, 2, 2), "U"),
    "matrix_exp": lambda x: [a.matrix_exp() for a in (x[:, 1:], x.view(5, 2, 2), x[:1, :1])],
    "padding": lambda x: [F.pad(x, (2, 3), mode) for mode in ("reflect", "replicate", "circular")],
    "same length": lambda x: F.conv1d(x, x[None, :, :3], padding="same"),
}


@DTYPES
@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients(name, dtype):
    rows = torch.randn(3, 4, 5, dtype=dtype)
    assert_like_torch(append_gradient(CASES[name]), rows, **tolerance(dtype))


@DTYPES
@pytest.mark.parametrize("convolve", [F.conv1d, F.conv_transpose1d])
@pytest.mark.parametrize(
    ("channels", "stride", "padding", "dilation", "groups"),
    [(1, 1, 0, 1, 1), (4, 2, 1, 1, 2), (2, 3, 7, 2, 1), (10, 1, 2, 3, 2)],
)
def test_convolution(convolve, channels, stride, padding, dilation, groups, dtype):
    def function(x, weight, bias):
        options = {"stride": stride, "padding": padding, "dilation": dilation, "groups": groups}
        return convolve(x, weight, bias, **options), convolve(x.detach(), weight, **options)

    shapes = (2, channels, 21), (channels, channels // groups, 3), (channels,)
    rows = [torch.randn(2, *shape, dtype=dtype) for shape in shapes]
    assert_like_torch(append_gradient(function), *rows, **tolerance(dtype))


AT_EDGE_CASES = {
    "sort": lambda x: (*x.sort(stable=True), *x.sort(stable=True, descending=True)),
    "extremes": lambda x: (x.topk(2).values, x.kthvalue(3).values, *x.cummax(1), *x.cummin(1)),
    "median": lambda x: (*x.median(1), x.nanmedian(1).values, x.median()),
    "logcumsumexp": lambda x: x.logcumsumexp(1),
    "searchsorted": lambda x: [torch.searchsorted(x, x.flip(1), right=r) for r in (False, True)],
}


@DTYPES
@pytest.mark.parametrize("name", AT_EDGE_CASES)
def test_ties_infinities_and_nan(name, dtype):
    values = [0.0, 1.0, torch.inf, -torch.inf, torch.nan]
    assert_like_torch(
        AT_EDGE_CASES[name], torch.tensor([[*itertools.product(values, repeat=4)]]).to(dtype)
    )


@pytest.mark.parametrize("size", [1, 2, 3, 8, 9, 100, 1025])
def test_a_sort_of_any_length_is_stable(size):
    rows = torch.randint(5, (2, size))
    assert_like_torch(lambda x: (*x.sort(stable=True), *(x > 2).sort(stable=True)), rows)


def test_integers_keep_torchs_own_order_of_ties():
    rows = torch.randint(5, (2, 8000))
    assert_like_torch(lambda x: (x.argsort(), x.topk(9).indices), rows, calls_back=True)


def test_empty_tensors_are_left_to_torch():
    def function(x):
        none = x[:0]
        found = *none.sort(), none.logcumsumexp(0), F.cross_entropy(none, LABELS[:0]), none.median()
        return *found, linalg.eigvalsh(none[:, :0]), none[:, :0].matrix_exp(), x.exp()

    assert_like_torch(function, torch.randn(2, 4, 5), calls_back=True)


def test_a_binary_loss_is_capped_as_torchs_is():
    pairs = torch.cartesian_prod(*[torch.tensor([0.0, 1e-200, 0.3, 1.0])] * 2).T[:, None]
    assert_like_torch(append_gradient(lambda p: F.binary_cross_entropy(p, pairs[1, 0])), pairs[0])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: F.binary_cross_entropy(x, torch.ones(2)),
        lambda x: F.binary_cross_entropy(torch.ones(2), x),
        lambda x: F.cross_entropy(torch.ones(2, 3), x.long()),
    ],
)
@pytest.mark.parametrize("value", [-1.0, 3.0, 1e15, torch.nan])
def test_what_a_loss_refuses_raises_its_error(function, value):
    with pytest.raises((IndexError, RuntimeError), match=r"between 0 and 1|out of bounds"):
        Function(as_tuple(function), torch.ones(2))(torch.tensor([[1.0, value]]))


@DTYPES
@pytest.mark.parametrize("scale", [0.0, 1e-9, 0.3, 20.0])
def test_the_exponential_of_a_matrix_of_rates(scale, dtype):
    rates = torch.rand(2, 3, 7, 7, dtype=dtype) * scale
    function = append_gradient(lambda a: (a - a.sum(-1).diag_embed()).matrix_exp())
    assert_like_torch(function, rates, **{k: 10 * v for k, v in tolerance(dtype).items()})


@DTYPES
@pytest.mark.parametrize("back_end", [compile_trace, TorchInterpreter])
def test_no_entry_crashes_a_spectral_routine_or_passes_for_a_number(back_end, dtype):
    entries = torch.tensor([*EDGE_CASES, torch.finfo(dtype).max], dtype=dtype)
    rows = torch.randn(len(entries), 30, 30, dtype=dtype)
    rows[:, 5, 2] = rows[:, 7, 7] = entries
    compiled = Function(lambda a: (linalg.eigvalsh(a), a.matrix_exp()), rows[0])
    _, exponential, holds = back_end(compiled.traces[0])(rows)
    assert torch.equal(holds[:-1], entries[:-1].isfinite())
    assert exponential[~entries.isfinite()].isnan().all()


@pytest.mark.parametrize(
    "use",
    [
        lambda vectors, z: vectors @ z,
        lambda vectors, z: vectors[0, 1] * vectors[0, 3],
        lambda vectors, z: (vectors @ z).square().sum() + vectors[0, 2] * z[0],
    ],
)
def test_eigenvectors_whose_signs_matter_are_torchs_own(use):
    rows = torch.randn(3, 4, 4), torch.randn(3, 4) * torch.arange(3)[:, None]
    assert_like_torch(lambda a, z: use(linalg.eigh(a)[1], z), *rows, calls_back=True)


def test_a_later_change_to_sparse_data_cannot_reach_the_code():
    matrix = PATTERN.to_sparse()
    compiled = Function(lambda x: (matrix @ x,), torch.ones(4))
    matrix._indices().add_(10**9)
    torch.testing.assert_close(compiled(torch.ones(1, 4))[0][0], PATTERN.sum(1))
