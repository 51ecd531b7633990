"""The listed passes are the ones that run, and the graph can be printed after each."""

import re

import torch

from pyro_hams.compiler import Function, pipeline
from pyro_hams.compiler.ir.rewriting import as_value, make_trace


def sum_over_repeated_rows(x):
    return [(x[0] * torch.arange(3.0).repeat(400) + x[1]).exp().sum()]


def test_a_pass_needs_only_a_place_in_the_list(monkeypatch):
    def double(trace):
        return make_trace(trace.inputs, [2 * as_value(output) for output in trace.outputs])

    x = torch.tensor([0.1, 0.2])
    for stage in ("PASSES_AFTER_RECORDING", "PASSES_BEFORE_LLVM"):
        with monkeypatch.context() as patch:
            patch.setattr(pipeline, stage, (*getattr(pipeline, stage), double))
            (found,) = Function(lambda x: [x.exp()], x)(x[None])
        torch.testing.assert_close(found[0], 2 * x.exp())


def test_the_graph_is_printed_after_each_pass_only_when_asked(monkeypatch, capsys):
    x = torch.tensor([0.1, 0.2])
    Function(sum_over_repeated_rows, x)(x[None])
    assert capsys.readouterr().err == ""

    monkeypatch.setenv("PYRO_HAMS_PRINT_GRAPHS", "1")
    Function(sum_over_repeated_rows, x)(x[None])
    sections = capsys.readouterr().err.split("# The graph ")[1:]
    graphs = dict(section.split("\n", 1) for section in sections)
    sizes = {stage: re.findall(r"= exp\(.*\[(\d+)\]", text) for stage, text in graphs.items()}
    assert sizes == {
        "before compress_data": ["1200"],
        "after compress_data": ["3"],
        "before split_sums_into_blocks": ["3"],
        "after split_sums_into_blocks": ["3"],
    }
