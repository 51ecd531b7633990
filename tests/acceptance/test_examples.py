"""Each example runs, at a small size, and leaves its picture."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run_example(script, folder, *options):
    command = [sys.executable, EXAMPLES / script, *options]
    env = {**os.environ, "MPLBACKEND": "Agg"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_the_quickstart(tmp_path):
    done = run_example("quickstart.py", tmp_path)
    row = next(line.split() for line in done.stdout.splitlines() if line.startswith("mean "))
    assert float(row[1]) == pytest.approx(4.4, abs=0.7)  # The posterior mean is 4.40.
    assert "Warning" not in done.stderr
    assert (tmp_path / "quickstart.png").stat().st_size > 1000


@pytest.mark.parametrize(
    "name", ["share_prices", "spatial_counts", "hierarchical_regression", "cluster", "calibration"]
)
@pytest.mark.slow
def test_an_example(name, tmp_path):
    run_example(f"{name}.py", tmp_path, "--small")
    assert (tmp_path / "results" / f"{name}.png").stat().st_size > 1000


@pytest.mark.slow
def test_the_mixture_is_as_sure_as_it_is_right(tmp_path):
    done = run_example("mixture.py", tmp_path, "--small")
    right, expected = (int(line.split()[-1][:-1]) for line in done.stdout.splitlines()[:2])
    assert right > 85 and abs(right - expected) <= 8  # 4.5 standard errors of 120 points
    assert "Warning" not in done.stderr
    assert (tmp_path / "results" / "mixture.png").stat().st_size > 1000


@pytest.mark.slow
def test_the_analysis_prefers_the_model_that_made_its_data(tmp_path):
    done = run_example("analysis.py", tmp_path, "--small")
    assert re.search(r"^negative binomial +0 ", done.stdout, re.MULTILINE)
    assert "SamplingWarning" not in done.stderr and "predict" not in done.stderr
    for name in ("checks", "predictions"):
        assert (tmp_path / "results" / f"analysis-{name}.png").stat().st_size > 1000
