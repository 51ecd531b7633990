"""The command that compares a device with the CPU. The stand-in's runs give it a real device."""

import importlib
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import torch

from pyro_hams import check_gpu
from pyro_hams.target import model_potential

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


def test_a_step_that_was_not_fused_fails_with_its_reason(monkeypatch, capsys, tmp_path):
    def select(traced, device):
        traced.interpret()
        return model_potential.Backend("traced", "compiling raised a test")

    monkeypatch.setattr(check_gpu, "FUSED_DEVICES", ("cpu",))
    assert check_gpu.main([*SMALL, "--json", str(tmp_path / "figures.json")]) == 0
    result = json.loads((tmp_path / "figures.json").read_text())["models"]["regression"]
    assert result["passed"] and result["device"]["ess_per_second"] > 0
    monkeypatch.setattr(model_potential, "select_backend", select)
    assert check_gpu.main(SMALL) == 1
    assert "NOT FUSED: compiling raised a test. The posteriors agree" in capsys.readouterr().out


@pytest.mark.slow
def test_every_model_agrees_with_itself_without_arviz():
    arguments = ["--device", "cpu", "--rows", "5000", "--chains", "8"]
    script = "import sys; sys.modules['arviz'] = None; from pyro_hams.check_gpu import main; "
    subprocess.run([sys.executable, "-c", f"{script}sys.exit(main({arguments}))"], check=True)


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
