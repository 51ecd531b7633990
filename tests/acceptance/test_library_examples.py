"""The examples that fit other libraries' models compile, and give the right answers."""

import importlib.util
import re

import pytest
from acceptance.test_examples import run_example


def output_of(script, package, folder):
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs {package}")
    done = run_example(script, folder, "--small")
    assert "Execution path: compiled\n" in done.stdout
    assert "SamplingWarning" not in done.stderr
    return done.stdout


def mean_error(output):
    return float(re.search(r"Mean error at new points: (\S+)", output)[1])


@pytest.mark.slow
def test_botorch(tmp_path):
    output = output_of("botorch_saas.py", "botorch", tmp_path)
    assert "shortest length scales: [0, 1]" in output
    assert mean_error(output) < 0.1  # The objective's standard deviation is 0.9.


@pytest.mark.slow
def test_gpytorch(tmp_path):
    assert mean_error(output_of("gpytorch_gp.py", "gpytorch", tmp_path)) < 0.15  # The noise is 0.2.
