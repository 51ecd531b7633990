"""Priors written without a device are moved to the device of the data."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from mcmc import stand_in_device

TESTS = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.skipif(not stand_in_device.IS_POSSIBLE, reason="torch cannot define a Python device")
def test_a_model_has_the_same_density_with_its_data_on_a_gpu():
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(TESTS), *sys.path])}
    command = [sys.executable, TESTS / "model" / "placed_on_device.py"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
