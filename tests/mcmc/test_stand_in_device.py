"""Whole runs, from the start to the export and resumption, under CUDA's rules and under MPS's."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from mcmc import runs_on_device, stand_in_device

from pyro_hams.run.storage import measure_free_bytes

NAMES = [run.__name__ for run in runs_on_device.RUNS]
QUICK = tuple(run.__name__ for run in runs_on_device.QUICK_RUNS)


@cache
def failures(rules, names):
    if not stand_in_device.IS_POSSIBLE:
        pytest.skip("this torch cannot define a device in Python")
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    command = [sys.executable, "-m", runs_on_device.__name__, rules, *names]
    done = subprocess.run(
        command, env={**os.environ, "PYTHONPATH": paths}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def test_the_main_paths():
    """These run under MPS's rules, which include CUDA's."""
    assert failures("mps", QUICK) == dict.fromkeys(QUICK, "")


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("rules", ["cuda", "mps"])
def test_every_run(rules, name):
    assert not failures(rules, ())[name]


def test_free_gpu_memory_counts_the_blocks_that_torch_keeps_for_reuse(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (100, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 800)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 300)
    assert measure_free_bytes(torch.device("cuda")) == 600
