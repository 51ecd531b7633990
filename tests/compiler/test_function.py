"""Tests of ``Function``: its guards, its memory safety, and the cost of long graphs."""

import math
import multiprocessing
import os
import signal
import threading
import time

import numpy as np
import pytest
import torch
from compiler.comparing import append_gradient, as_tuple, assert_like_torch, list_operations

from pyro_hams.compiler import Function, Untraceable, compile_trace, record_trace
from pyro_hams.compiler.backends.llvm import jit
from pyro_hams.compiler.backends.llvm.callbacks import THREAD
from pyro_hams.compiler.function import MAX_TRACES


def catch_failed_cholesky(x):
    try:
        return torch.linalg.cholesky(torch.eye(3) + x[:, None] * x * x[0].sign()).sum()
    except torch.linalg.LinAlgError:
        return x.sum()


def catch_formatted_error(x):
    try:
        if x[0] > 0:
            raise ValueError(f"{x[0]:.2f} is too large, and so is {x[0].item()}")
        return x.sum()
    except ValueError:
        return torch.tensor(-1.0)


def halve_until_small(x):
    while x.abs().max() > 1:
        x = x / 2
    return x


READERS = {
    "if": lambda x: x.exp() if x[0] > 0 else x.sin(),
    "item": lambda x: x * 2 if 0.2 < x[0].item() <= x[1].item() else x,
    "any": lambda x: x * 2 if (x > 1).any() else x,
    "while": halve_until_small,
    "try": catch_failed_cholesky,
    "integer": lambda x: x * int(x.argmax()),
    "list": lambda x: x * sum((x > 0).tolist()),
    "numpy": lambda x: x * (x > 0).numpy().sum(),
    "equal": lambda x: x * torch.equal(x, x.abs()),
    "allclose": lambda x: x * torch.allclose(x, x.abs()),
    "mask": lambda x: x[x > 0].cumsum(0).sum(),
    "unique": lambda x: x * x.detach().round().unique().sum(),
    "new tensor": lambda x: x * torch.tensor([x.argmax(), x.argmin(), 1]),
}


@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize("name", READERS)
def test_whatever_python_reads_the_results_are_its_own(name, is_native):
    function, rows = append_gradient(READERS[name]), torch.randn(40, 3)
    compiled = Function(function, rows[0])
    if not is_native:
        compiled.interpret()
    expected = [torch.stack(each) for each in zip(*map(function, rows), strict=True)]
    torch.testing.assert_close(compiled(rows), expected)
    assert 1 < len(compiled.traces) <= MAX_TRACES
    assert not compiled.misses


def test_an_error_may_quote_a_value():
    compiled = Function(as_tuple(catch_formatted_error), -torch.ones(2))
    assert compiled(torch.tensor([[1.0, 2.0], [-1.0, -2.0], [3.0, 0.0]]))[0].tolist() == [
        -1,
        -3,
        -1,
    ]
    assert not compiled.misses


def test_rows_beyond_the_last_trace_go_to_the_function():
    function, rows = as_tuple(lambda x: x * int(x.argmax())), torch.eye(20)
    compiled = Function(function, rows[0])
    torch.testing.assert_close(compiled(rows)[0], torch.arange(20.0).diag())
    assert compiled.misses == 20 - MAX_TRACES


def test_a_call_inside_another_trace_takes_the_right_branch_on_any_thread(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    threads = set()

    def inner(x):
        threads.add(threading.get_ident())
        return (x - 1 if x[0] > 0 else x + 2.5,)

    rows, compiled = torch.rand(6, 2), Function(inner, torch.ones(2))
    for knows_both_branches in (False, True):
        loop = compile_trace(record_trace(lambda x: [compiled(x[None])[0][0]], [rows[0]]))
        calls = THREAD.calls
        (found,), _, _ = loop.iterate([rows], [], 50, 1)
        for _ in range(50):
            rows = torch.where(rows[:, :1] > 0, rows - 1, rows + 2.5)
        assert torch.equal(found, rows)
        assert (THREAD.calls == calls) == knows_both_branches
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x * x[0].item(),
        lambda x: x * math.floor(x[0].item()),
        lambda x: x * math.isnan(x[0].item()),
        lambda x: x * (2 - x[0].item()),
        lambda x: x * isinstance(x[0].item(), float),
        lambda x: x * torch.tensor(x[0].item()),
        lambda x: x.clamp(max=x[0].item()),
        lambda x: x * np.exp(x[0].item()),
        lambda x: x * float(x[0]),
        lambda x: x * float(f"{x[0]:.1f}"),
        lambda x: x * x.tolist()[0],
        lambda x: x * torch.from_numpy(x.numpy()),
        lambda x: x * torch.tensor([x[0], x[1]]),
        lambda x: x + torch.randn(2),
        lambda x: torch.nn.functional.dropout(x),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_line(read):
    with pytest.raises(Untraceable, match=f"test_function.py:{read.__code__.co_firstlineno}"):
        Function(as_tuple(read), torch.ones(2))


def test_randomness_that_no_result_uses_is_harmless():
    assert_like_torch(lambda x: (x + torch.randn(2), x.exp())[1], torch.randn(3, 2))


@pytest.mark.slow
def test_a_function_under_torch_compile_is_seen_through():
    assert_like_torch(torch.compile(lambda x: x.exp() * x, backend="eager"), torch.randn(3, 2))


UNSAFE = {
    "index": lambda x: torch.arange(4.0)[x.long()],
    "gather": lambda x: x.gather(0, x.long()),
    "index_put": lambda x: torch.zeros(4).index_put((x.long(),), x, accumulate=True),
    "scatter": lambda x: torch.zeros(4).scatter(0, x.long(), x),
    "index_add": lambda x: torch.zeros(4).index_add(0, x.long(), x),
    "division": lambda x: 7 // (x.long() == 1).long(),
}


@pytest.mark.parametrize("value", [4.0, -5.0, 1e15, -1e300, torch.nan, torch.inf])
@pytest.mark.parametrize("name", UNSAFE)
def test_an_index_or_a_divisor_that_torch_refuses_raises_its_error(name, value):
    compiled = Function(as_tuple(UNSAFE[name]), torch.ones(3))
    with pytest.raises((IndexError, RuntimeError), match=r"out of|ZeroDivision"):
        compiled(torch.tensor([[1.0, value, 1.0]]))


def test_the_least_integer_can_be_divided_by_minus_one():
    compiled = Function(lambda a, b: (a // b, a % b), torch.tensor([4]), torch.tensor([2]))
    found = compiled(torch.tensor([[-(2**63)]]), torch.tensor([[-1]]))
    assert [int(x) for x in found] == [-(2**63), 0]


def test_a_later_change_to_the_data_cannot_reach_the_code():
    index = torch.tensor([2, 0, 1])
    compiled = Function(lambda x: (x[index],), torch.ones(3))
    index += 10**9
    assert compiled(torch.tensor([[1.0, 2.0, 3.0]]))[0].tolist() == [[3.0, 1.0, 2.0]]


def test_rows_of_another_shape_or_dtype_are_refused():
    compiled = Function(lambda x: (x.exp(),), torch.ones(3))
    for rows in (torch.ones(2, 2), torch.ones(2, 3, dtype=torch.float32)):
        with pytest.raises(ValueError, match="compiled for"):
            compiled(rows)


def test_a_function_of_a_broadcast_number_is_taken_once():
    compiled = assert_like_torch(lambda x: x[0].expand(50).lgamma() * x, torch.rand(2, 50))
    assert compiled.size.work < 3 * 50


def recurrence(x):
    path, state = torch.zeros(len(x)), x[0]
    for t in range(len(x)):
        state = (0.5 * state + x[t] * (t + 2)).tanh()
        path[t] = state
    return path.square().sum()


@pytest.mark.slow
def test_a_python_loop_costs_memory_and_work_in_proportion_and_code_only_once():
    def cost(length):
        before = len(jit._ADDRESSES)
        compiled = assert_like_torch(append_gradient(recurrence), torch.randn(1, length) / length)
        program = compiled.get_runner(0, (0, 1)).program
        assert "callback" not in list_operations(compiled)
        return compiled.size.work, program.size, len(program.table), len(jit._ADDRESSES) - before

    short, long = cost(150), cost(600)
    assert all(b < 4.5 * a for a, b in zip(short[:3], long[:3], strict=True))
    assert long[3] < 30


def test_ctrl_c_ends_a_run_that_would_take_hours():
    loop = compile_trace(record_trace(lambda x: [x.sin() + 1], [torch.ones(10_000)]))
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        loop.iterate([torch.ones(2, 10_000)], [], 1, 10**9)
        time.sleep(5)


def compile_and_run(size):
    torch.set_num_threads(2)
    loop = compile_trace(record_trace(lambda x: [x * 0.5 + 1], [torch.ones(size)]))
    return float(loop.iterate([torch.ones(4, size)], [], 1, 3000)[0][0].max())


def test_a_forked_worker_compiles_and_uses_threads_of_its_own():
    threads = torch.get_num_threads()
    try:
        assert compile_and_run(1000) == 2
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(compile_and_run, (1001,)).get(60) == 2
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda x: torch.tensor([x[0], x[1]]), r"in tensor\(\), where torch.stack"),
        (lambda x: torch.full((2,), x[0]), r"in full\(\), where .expand"),
    ],
)
def test_a_builder_that_reads_a_latent_is_named(build, advice):
    with pytest.raises(Untraceable, match=advice):
        Function(as_tuple(build), torch.ones(2))
