"""The kernels that a GPU would run: generated, interpreted beside torch, and built for an H100."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

IS_POSSIBLE = torch.version.cuda and find_spec("triton") and torch.__version__ >= "2.11"
pytestmark = [
    pytest.mark.triton,
    pytest.mark.skipif(not IS_POSSIBLE, reason="needs a CUDA build of torch 2.11 or later"),
]
STEPS = ["short walk", "trajectories", "plain", "reparameterized", "sweeps", "small grid"]
STEPS += ["discrete", "cholesky", "scattered"]


def call(action, name, folder, *more):
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = {
        **os.environ,
        "PYTHONPATH": paths,
        "TRITON_INTERPRET": str(int(action != "build")),
    }
    command = [sys.executable, "-m", "mcmc.without_gpu", action, name, folder, *more]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    print(found := json.loads(done.stdout.splitlines()[-1]))
    return found


@pytest.mark.quick_one_in(6)
@pytest.mark.parametrize("name", STEPS)
def test_a_step_equals_torchs_and_builds_for_sm_90(name, tmp_path):
    found = call("run", name, tmp_path)
    assert bool(found["own kernels"]) == (name in ("short walk", *STEPS[3:6]))
    assert call("build", name, tmp_path)["built"] >= found["own kernels"] + 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "short walk"])
def test_so_does_a_step_in_float32(name, tmp_path):
    assert call("run", name, tmp_path, "float32")["launches"] <= 40
    assert call("build", name, tmp_path)["built"] >= 5


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize(
    ("name", "most"), [("walk", 40), ("regression", 16), ("hierarchy", 40), ("grid", 40)]
)
def test_a_step_of_a_large_model_takes_few_launches(name, most, tmp_path):
    assert 5 < call("count", name, tmp_path)["launches"] <= most
    assert call("build", name, tmp_path)["built"] >= 5


@pytest.mark.parametrize("count", [4, pytest.param(60, marks=pytest.mark.slow)])
def test_our_kernels_equal_torch_on_random_graphs(count, tmp_path):
    assert {"gather", "update", "sum", "where"} <= {*call("programs", str(count), tmp_path)["held"]}
