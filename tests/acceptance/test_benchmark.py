"""The benchmark gives every sampler the same posterior, and its report counts only fair ratios."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from benchmark.convergence import run_until_converged
from benchmark.workloads import GROUPS, PROGRAMS, WORKLOADS
from cases import real_data
from pyro.infer.mcmc.util import initialize_model

ROOT = Path(__file__).parents[2]
# Stored reference moments and timings hold only for these simulated data. A checksum is the dot
# product of all the values with cos(0), cos(1), ..., which a change of rounding hardly moves.
CHECKSUMS = {
    "big_logistic": 44.87261,
    "ratings": 55353.71249,
    "slopes": -1238.41863,
    "wide_horseshoe": -75.97905,
    "trend": -14.26890,
    "exact_gp": 1244.79362,
    "latent_gp": 6.08335,
    "network": -41.23912,
    "factors": -102.99757,
    "survey": 623.81918,
    "big_linear": 1071.79998,
    "growth": 85.18833,
    "sparse_gp": 14.19869,
}


def run_script(name, *options, check=True):
    command = [sys.executable, ROOT / "examples/benchmark" / name, *map(str, options)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert not check or done.returncode == 0, done.stderr
    return done


def test_every_workload_has_one_group_and_all_but_two_groups_a_stan_program():
    grouped = [name for names in GROUPS.values() for name in names]
    assert (
        sorted(grouped)
        == sorted(WORKLOADS)
        == sorted([*PROGRAMS, *GROUPS["fields"], *GROUPS["nonlinear"]])
    )


@pytest.mark.parametrize("name", CHECKSUMS)
def test_simulated_data_are_those_behind_the_reference_moments(name):
    values = np.concatenate([array.ravel() for array in WORKLOADS[name]().arrays])
    assert values @ np.cos(np.arange(len(values))) == pytest.approx(CHECKSUMS[name], abs=1e-4)


@pytest.mark.parametrize("name", real_data.NAMES)
def test_imitations_have_the_size_of_the_real_data(name):
    real = real_data.load_workload(name).arrays
    for found, wanted in zip(WORKLOADS[name]().arrays, real, strict=True):
        assert (found.dtype, found.ndim) == (wanted.dtype, wanted.ndim)
        assert found.size == pytest.approx(wanted.size, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PROGRAMS if name != "cox64"])
def test_stan_and_numpyro_have_pyros_density(name):
    """Up to a constant, so between two points."""
    stanli, numpyro = pytest.importorskip("stanli"), pytest.importorskip("numpyro")
    numpyro.enable_x64()
    workload, (source, data_of) = WORKLOADS[name](), PROGRAMS[name]
    strategy = pyro.infer.autoguide.init_to_feasible
    start, potential, transforms, _ = initialize_model(
        workload.model, workload.args, init_strategy=strategy
    )
    stan, found = stanli.Model(stan_code=source, data=data_of(*workload.arrays)), []
    for _ in range(2):
        free = {site: 0.1 * torch.randn_like(value) for site, value in start.items()}
        if name == "lotka_volterra":  # Its steps overflow far from the balance of the species.
            free["coupling"] -= 3
            free["start"] += 3
        values = {site: transforms[site].inv(value).numpy() for site, value in free.items()}
        reserved = {site for site in values if f" {site}_" in source}
        point = stan.unconstrain({s + "_" * (s in reserved): v.tolist() for s, v in values.items()})
        trace = pyro.poutine.trace(
            pyro.condition(workload.model, {s: torch.from_numpy(v) for s, v in values.items()})
        )
        joint = numpyro.infer.util.log_density(workload.numpyro_model, workload.arrays, {}, values)
        gaps = (
            stan.log_prob_grad(point)[0] + potential(free),
            float(joint[0]) - trace.get_trace(*workload.args).log_prob_sum(),
        )
        found.append([float(gap) for gap in gaps])
    np.testing.assert_allclose(*found, atol=1e-5, rtol=0)


def make_measurement(workload, sampler, seconds, ess=1000, r_hat=1.0, mean=0.0, stopped=False):
    names = {"workload": workload, "sampler": sampler, "draws": 1000, "stopped": stopped}
    moments = {"mean": [mean], "variance": [1], "mean_error": [0.1], "variance_error": [0.1]}
    rest = {} if stopped else {"r_hat": r_hat, "gradients": 10_000, "second_call": None, **moments}
    return {**names, "draws_made": 1000, "seconds": seconds, "ess": ess, **rest}


def test_only_right_and_converged_runs_have_ratios(tmp_path):
    runs = [make_measurement(name, "hams", 1) for name in ("slopes", "trend", "bym2", "ratings")]
    runs += [
        make_measurement("slopes", "stan", 4),
        make_measurement("slopes", "numpyro", 2),
        make_measurement("trend", "stan", 1, r_hat=1.5),
        make_measurement("trend", "numpyro", 1, ess=5),
        make_measurement("bym2", "stan", 32, ess=4000, stopped=True),
        make_measurement("bym2", "numpyro", 0.1, r_hat=1.1),
        make_measurement("ratings", "stan", 100, mean=1.0),
        make_measurement("factors", "hams", 1, r_hat=1.1),
        make_measurement("factors", "stan", 100),
    ]
    for number, run in enumerate(runs):
        (tmp_path / f"{number}.json").write_text(json.dumps(run))
    done = run_script("report.py", tmp_path, check=False)
    assert done.returncode == 1 and "disagree" in done.stderr
    rows = [line.split("|") for line in done.stdout.splitlines() if line.startswith("| `")]
    assert {row[1].strip(" `"): row[5].strip() for row in rows} == {
        "slopes": "**2.0**",
        "trend": "",
        "bym2": "at least **8.0**",
        "ratings": "",
        "factors": "",
    }
    assert "2 of 5" in done.stdout and "geometric mean at least 4.0" in done.stdout
    assert "over 32" in done.stdout and "1.0 (5)†" in done.stdout
    assert "| Stan | 2 | at least **6.0** | 4.0 on 1 | 0 |  |" in done.stdout
    assert (tmp_path / "speed.png").exists()


@pytest.mark.parametrize("script", ["measure", "discrete"])
def test_no_sampler_is_imported_before_its_clock_starts(script):
    code = f"import sys, {script}; sys.exit(bool({{'torch', 'jax'}} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT / "examples/benchmark", check=True)


def make_sampler(ess_per_draw, seconds_per_draw, r_hat=1.0):
    def measure(draws, time_limit):
        seconds = seconds_per_draw * draws
        if 0 < time_limit < seconds:
            return make_measurement("trend", "stan", time_limit, ess=4 * draws, stopped=True)
        return make_measurement("trend", "stan", seconds, ess_per_draw * draws, r_hat)

    return measure


@pytest.mark.parametrize(
    ("sampler", "is_rival", "stopped", "seconds", "ess"),
    [
        pytest.param((0.5, 0.001), True, False, 1, 500, id="converges at once"),
        pytest.param((0.01, 0.001), True, False, 16, 160, id="is charged its last attempt"),
        pytest.param((0.001, 0.01), True, True, 100, 400, id="never converges"),
        pytest.param((0.3, 0.03, 1.1), True, True, 100, 1000, id="is credited its own rate"),
        pytest.param((0.5, 0.2), True, True, 100, 4000, id="never finishes"),
        pytest.param((0.01, 0.2), False, False, 200, 10, id="ours is never credited"),
    ],
)
def test_an_unconverged_sampler_runs_for_longer(sampler, is_rival, stopped, seconds, ess):
    run = run_until_converged(make_sampler(*sampler), 1000, 100, is_rival)
    assert run["draws"] == 1000 and run["stopped"] == stopped
    assert (run["seconds"], run["ess"]) == pytest.approx((seconds, ess))


@pytest.mark.slow
def test_a_rival_is_stopped_and_ours_is_not(tmp_path):
    options = ["--samplers", "hams-pyro", "pyro-nuts", "--time-limit", 0.5, "--output", tmp_path]
    out = run_script("run.py", "--workloads", "schools", *options).stdout
    assert "| over 0.5 | at least **" in out


@pytest.mark.slow
def test_nutpie_samples_our_posteriors_through_stan_and_through_jax(tmp_path):
    pytest.importorskip("nutpie")
    options = ["--samplers", "hams", "nutpie", "--once", "--output", tmp_path]
    out = run_script("run.py", "--workloads", "schools", "generated_212", *options).stdout
    assert "| nutpie | 2 | **" in out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "words"), [(60, ") | **"), (0.2, "| over 0.2 | at least **")], ids=["ratio", "bound"]
)
def test_discrete_latents_are_timed_beside_numpyro(limit, words):
    pytest.importorskip("numpyro")
    assert words in run_script("discrete.py", "--switches", 4, "--time-limit", limit).stdout


@pytest.mark.slow
def test_a_release_is_timed_from_its_own_checkout(tmp_path):
    (tmp_path / "pyro_hams").mkdir()
    (tmp_path / "pyro_hams/__init__.py").write_text("raise ImportError('the other checkout')")
    options = ["--workloads", "schools", "--output", tmp_path / "results", "--samplers", "release"]
    done = run_script("run.py", *options, "--release", tmp_path, check=False)
    assert "the other checkout" in done.stderr and "Not measured: release on" in done.stderr
    assert "beside the release" in run_script("run.py", *options, "hams", "--release", ROOT).stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's accounts of a process")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("gradient --rows 2000", "of reading the data once"),
        ("busy --workloads schools --draws 20", "times as long"),
        ("rows --workloads survey --rows 2000 --draws 20", "| `survey` | 2,000 |"),
    ],
)
def test_the_studies_of_large_data_run(options, words):
    assert words in run_script("large_data.py", *options.split()).stdout


@pytest.mark.slow
def test_the_study_of_the_checks_runs():
    printed = run_script("checks.py", "schools", "unused").stdout
    assert "| compiled | none |" in printed and "times the CPU time" in printed


@pytest.mark.slow
def test_the_gpus_benchmark_runs_on_a_cpu(tmp_path):
    script = Path(__file__).parents[2] / "examples/benchmark/gpu.py"
    options = ["--device", "cpu", "--small", "--output", tmp_path]
    subprocess.run([sys.executable, script, *options], check=True)
    assert json.loads((tmp_path / "speed.json").read_text())["big_logistic hams cpu"]["ess"] > 100
