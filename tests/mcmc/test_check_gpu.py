"""The command that compares a device with the CPU. The stand-in's runs give it a real device."""

import importlib
import tomllib
from pathlib import Path

import pytest
import torch

from pyro_hams import check_gpu

SMALL = ["--device", "cpu", "--models", "regression", "--rows", "200", "--chains", "4"]


def test_it_is_installed():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    module, name = project["scripts"]["pyro-hams-check-gpu"].split(":")
    assert getattr(importlib.import_module(module), name) is check_gpu.main


def test_equal_posteriors_agree(capsys):
    assert check_gpu.main(SMALL) == 0
    assert "times the CPU's speed" in capsys.readouterr().out


def test_a_device_with_another_posterior_is_caught(monkeypatch, capsys):
    right = check_gpu.fit_model

    def fit_to_other_data(model, data, seed, options):
        return right(model, [data[0] * (1 + seed), data[1]], seed, options)

    monkeypatch.setattr(check_gpu, "fit_model", fit_to_other_data)
    assert check_gpu.main(SMALL) == 1
    out = capsys.readouterr().out
    assert "THE POSTERIORS DIFFER" in out and "speed" not in out


def test_a_short_run_confirms_nothing(capsys):
    assert check_gpu.main([*SMALL, "--draws", "10"]) == 1
    assert "NOT JUDGED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "finds no GPU"),
        (["--device", "abacus"], "--device abacus"),
        (["--rows", "0"], "--rows"),
    ],
)
def test_it_says_why_it_cannot_start(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda check_available: None)
    with pytest.raises(SystemExit) as stop:
        check_gpu.main(arguments)
    assert stop.value.code == 2 and message in capsys.readouterr().err
