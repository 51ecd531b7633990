"""However a value reaches Python or C++, the trace follows it, guards on it or is refused."""

import copy
import ctypes
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from compiler.comparing import append_gradient, as_tuple, assert_like_torch, list_operations
from torch.nn.utils.rnn import pack_padded_sequence

from pyro_hams.compiler import Function, Untraceable
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.tracing.graph_breaks import GraphBreakMode
from pyro_hams.compiler.tracing.recorder import record

TABLE = torch.arange(12.0, dtype=torch.float64).view(3, 4).square()
ROWS = torch.tensor([[-1.0, -2.0], [0.5, -1.0], [2.0, 3.0], [-0.3, 0.8], [1.0, 1.5]]).double()


def k(x):
    """Return an index that depends on the input: 0, 1 or 2."""
    return (x > 0).sum()


def make_table_writer(write):
    def function(x):
        table = TABLE.clone()
        write(table, x)
        return table

    return function


def row_then_table_changed(x):
    table = TABLE.clone()
    entry = table[k(x)][k(x)]
    table[1] = -1.0
    return entry * 1


def row_returned_after_a_change(x):
    table = TABLE * x[0]
    row = table[k(x)]
    table += 1
    return row


def through_an_array(x):
    array = np.zeros(2)
    torch.from_numpy(array)[0] = x[0]
    return x * array[0]


def through_an_earlier_array(x):
    counts = torch.zeros(2, dtype=torch.int64)
    array = counts.numpy()
    counts[0] = k(x)
    return x * int(array[0])


def ctc(x):
    lengths = (k(x) + 1).int()[None]
    return F.ctc_loss(
        TABLE[:, None].log_softmax(-1), torch.tensor([[1]]), lengths, torch.tensor([1])
    )


ROUTES = {
    "nested list": lambda x: TABLE[k(x), [[k(x), 0], [1, 2]]],
    "list of flags": lambda x: TABLE[0, [x[0] > 0, x[0] <= 0, False, False]],
    "long list": lambda x: TABLE[[k(x)] * 40],
    "list in a write": make_table_writer(lambda t, x: t.__setitem__((0, [k(x), 3]), -1.0)),
    "slice": lambda x: TABLE[k(x) : k(x) + 1],
    "Tensor": lambda x: torch.Tensor([x[0], 1.0]),
    "Tensor of flags": lambda x: torch.Tensor([x[0] > 0]),
    "FloatTensor": lambda x: torch.FloatTensor([[x[0]], [x[1]]]),
    "LongTensor": lambda x: torch.LongTensor([k(x)]),
    "BoolTensor": lambda x: torch.BoolTensor([x[0] > 0]),
    "tensor": lambda x: torch.tensor(data=(k(x), 1)),
    "new": lambda x: TABLE.new([x[0], x[1]]),
    "new_tensor": lambda x: TABLE.new_tensor([k(x)]),
    "sparse": lambda x: torch.sparse_coo_tensor([[k(x)]], [1.0], (3,)).to_dense(),
    "Size": lambda x: x * torch.Size([k(x)])[0],
    "a size": lambda x: torch.ones(k(x), 2).sum(),
    "a number": lambda x: torch.full((2,), x[0]),
    "a dimension": lambda x: TABLE[:, :3].sum((x[0] > 0).long()),
    "a lone dimension": lambda x: TABLE.cumsum((x[0] > 0).long()),
    "shifts": lambda x: TABLE.roll([k(x)], [0]),
    "tensor_split": lambda x: TABLE.tensor_split(k(x)[None])[0].sum(),
    "tensordot": lambda x: torch.tensordot(
        TABLE[:, :3], TABLE, torch.stack([k(x) % 2, k(x) * 0])[:, None]
    ),
    "ctc_loss": ctc,
    "packed": lambda x: pack_padded_sequence(TABLE[:, None], (k(x) + 1).int()[None]).data.sum(),
    "apply_": lambda x: x.clone().apply_(abs),
    "map_": lambda x: torch.ones(2).map_(x, max),
    "array": lambda x: torch.from_numpy(np.array([x[0], x[1]])),
    "dlpack": lambda x: x * np.from_dlpack(x)[0],
    "address": lambda x: x * ctypes.c_double.from_address(x.data_ptr()).value,
    "storage": lambda x: x * x.untyped_storage()[7],
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "deepcopy": copy.deepcopy,
    "text": lambda x: x * len(str(x)),
    "membership": lambda x: x * (True in (x > 0)),
    "inside vmap": lambda x: torch.vmap(lambda row: row[..., [k(x), 0]])(TABLE),
    "write to a row": make_table_writer(lambda t, x: t[k(x)].__setitem__(0, -1.0)),
    "add to a row": make_table_writer(lambda t, x: t[k(x)].add_(x[0])),
    "write to a row of a row": make_table_writer(lambda t, x: t[k(x)][k(x)].zero_()),
    "write with out": make_table_writer(lambda t, x: torch.neg(TABLE[0], out=t[k(x)])),
    "read a row after a change": row_then_table_changed,
    "return a row after a change": row_returned_after_a_change,
    "shared with an array": through_an_array,
    "shared with an earlier array": through_an_earlier_array,
    **{
        f"compared with {dtype}": lambda x, dtype=dtype: TABLE[2].to(dtype) < 64 * k(x) + 1
        for dtype in (torch.uint8, torch.int8, torch.float16, torch.bfloat16)
    },
}
READS_A_REAL_NUMBER = {
    *("Tensor", "FloatTensor", "new", "a number", "apply_", "map_", "array", "dlpack", "address"),
    *("storage", "pickle", "deepcopy", "text", "shared with an array"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize("name", ROUTES)
def test_a_graph_break_is_traced_or_refused(name, is_native):
    if name == "a dimension" and not TABLE.sum(torch.tensor(0)).dim():
        pytest.skip("this torch ignores a tensor that is given for a list of dimensions")
    function = as_tuple(ROUTES[name])
    expected = torch.stack([function(row.clone())[0] for row in ROWS])
    assert (expected != expected[0]).any()
    if name in READS_A_REAL_NUMBER:
        with pytest.raises(Untraceable):
            Function(function, ROWS[0])
        return
    compiled = Function(function, ROWS[0])
    if not is_native:
        compiled.interpret()
    torch.testing.assert_close(compiled(ROWS)[0], expected)
    assert not compiled.misses


def fill_in_turn(x):
    path = torch.ones(3)
    for t in range(3):
        path[t] = path[k(x)] + x[0]
    return path


def use_only_metadata(x):
    other = torch.ones(2).type_as(x).to(x).view_as(x).expand_as(x) + x.new_tensor([1.0, 2.0])
    return other * len(x) * x.numel() * x.dim() * x.is_contiguous() + x.new(2).zero_()


@pytest.mark.parametrize(
    "function", [lambda x: (TABLE * x[0])[0, [k(x), k(x) + 1, 0]], fill_in_turn, use_only_metadata]
)
def test_one_trace_serves_where_no_value_was_lost(function):
    assert_like_torch(append_gradient(function), ROWS)


def test_the_recorders_own_calls_in_a_backward_pass_skip_the_function_mode(monkeypatch):
    names, intercept = [], GraphBreakMode.__torch_function__

    def spy(mode, func, *rest):
        names.append(func.__name__)
        return intercept(mode, func, *rest)

    monkeypatch.setattr(GraphBreakMode, "__torch_function__", spy)

    def differentiate(x):
        x = x.clone().requires_grad_()
        gradient = torch.autograd.grad(x.sin().exp().sum(), x)
        assert "grad" in names and "untyped_storage" not in names
        return gradient

    record(differentiate, [torch.ones(3)])


@pytest.mark.parametrize("rows", [1, 3])
def test_the_interpreters_results_are_the_callers_own(rows):
    trace = Function(lambda x: (torch.zeros(2), x, x.exp(), x.exp()), ROWS[0]).traces[0]
    run, given = TorchInterpreter(trace), ROWS[:rows].clone()
    expected = [result.clone() for result in run(given)]
    results = run(given)
    for result, wanted in zip(results, expected, strict=True):
        assert torch.equal(result, wanted)
        result.fill_(torch.nan)
    torch.testing.assert_close(run(given), expected)


UNUSED = {
    "argsort": lambda x: x.argsort().argsort(),
    "sorted by index": lambda x: x[x.argsort()],
    "topk": lambda x: x.topk(1),
    "median": lambda x: x.median(),
    "quantile": lambda x: x.quantile(0.3),
    "cummax": lambda x: x.cummax(0),
    "fft": lambda x: torch.fft.rfft(x),
}


@pytest.mark.parametrize("name", UNUSED)
def test_work_that_no_result_uses_is_dropped(name):
    assert_like_torch(append_gradient(lambda x: (UNUSED[name](x), x.exp())[1]), ROWS)


def test_unused_work_is_kept_if_its_shape_or_its_error_can_matter():
    def failing(x):
        F.binary_cross_entropy(x.abs() / 2.5, torch.ones(2))
        return (x.exp(),)

    with pytest.raises(RuntimeError, match="between 0 and 1"):
        Function(failing, ROWS[0])(ROWS)
    counting = Function(lambda x: (x * len((x > 0).nonzero()),), ROWS[0])
    assert "callback" in list_operations(counting)
    torch.testing.assert_close(counting(ROWS)[0], ROWS * (ROWS > 0).sum(1, keepdim=True))


def test_the_positions_from_a_sort_are_still_checked_against_a_shorter_table():
    compiled = Function(lambda x: (torch.ones(1)[x.argsort()[:1]],), ROWS[2])
    with pytest.raises(IndexError):
        compiled(ROWS)


@pytest.mark.parametrize(
    "layer",
    [
        lambda x, p: F.scaled_dot_product_attention(*[x.view(1, 1, 2, 1)] * 3, dropout_p=p),
        lambda x, p: torch.native_dropout(x, 0.5, bool(p))[0],
    ],
)
def test_an_operation_is_random_only_if_its_dropout_is_on(layer):
    assert_like_torch(append_gradient(lambda x: layer(x, 0.0)), ROWS, calls_back=True)
    with pytest.raises(Untraceable, match="random"):
        Function(as_tuple(lambda x: layer(x, 0.5)), ROWS[0])


def test_an_operation_that_also_writes_out_its_noise_is_random():
    with pytest.raises(Untraceable, match="random"):
        Function(as_tuple(lambda x: F.rrelu(x, training=True)), ROWS[0])
