"""The memory guards see the limits of the process and of its container."""

import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import run

from pyro_hams import HAMS, memory, predict, to_arviz
from pyro_hams.adaptation.mass_matrix.selection import Structure, dense_bytes, preconditioner_work
from pyro_hams.export import replay
from pyro_hams.export.datasets import Labels, ModelStructure, make_container
from pyro_hams.export.loops import SiteLoop
from pyro_hams.memory import measure_memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limits are those of Linux.")
MACHINE = (10**12, 10**11)
NO_LIMIT_IN_VERSION_1 = 2**63 - 4096


@pytest.fixture
def system(monkeypatch, tmp_path):
    """Return a function that describes the process's control groups, on a large machine."""
    machine = SimpleNamespace(total=MACHINE[0], available=MACHINE[1])
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (psutil.RLIM_INFINITY,) * 2)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)

    def describe(version, group, root, files):
        own = f"0::{group}" if version == 2 else f"5:cpu:/other\n4:memory:{group}\n0::/"
        kind = "cgroup2 cgroup2 rw" if version == 2 else "cgroup cgroup rw,memory"
        (tmp_path / "cgroup").write_text(own)
        (tmp_path / "mountinfo").write_text(
            f"1 0 8:1 / / rw - ext4 /dev/root rw\n2 1 0:9 {root} {tmp_path}/fs rw shared:4 - {kind}"
        )
        for name, content in files.items():
            (file := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{content}\n")

    return describe


CONTAINERS = {
    "no limit": (2, "/job", "/", {"job/memory.max": "max", "job/memory.current": 5}, MACHINE),
    "own root": (2, "/", "/", {"memory.max": 900, "memory.current": 200}, (900, 700)),
    "overdrawn": (2, "/", "/", {"memory.max": 900, "memory.current": 901}, (900, 0)),
    "cached files": (
        *(2, "/", "/"),
        {
            "memory.max": 900,
            "memory.current": 890,
            "memory.stat": "anon 90\nactive_file 300\ninactive_file 500",
        },
        (900, 810),
    ),
    "a parent that others have filled": (
        *(2, "/job/step/task", "/"),
        {
            "job/memory.max": 900,
            "job/memory.current": 850,
            "job/step/memory.max": 500,
            "job/step/memory.current": 100,
            "job/step/task/memory.max": "max",
        },
        (500, 50),
    ),
    "version 1, nested": (
        *(1, "/job/step", "/"),
        {
            "job/memory.limit_in_bytes": 900,
            "job/memory.usage_in_bytes": 400,
            "job/memory.stat": "inactive_file 1\ntotal_inactive_file 100",
            "job/step/memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1,
        },
        (900, 600),
    ),
    "version 1, mounted in part": (
        *(1, "/docker/box/inner", "/docker/box"),
        {"memory.limit_in_bytes": 900, "inner/memory.limit_in_bytes": 300},
        (300, 300),
    ),
    "version 1, a hidden parent": (
        *(1, "/pod/box", "/pod/box"),
        {
            "memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1,
            "memory.usage_in_bytes": 100,
            "memory.stat": "hierarchical_memory_limit 900",
        },
        (900, 800),
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_tightest_control_group_counts(system, name):
    *description, expected = CONTAINERS[name]
    system(*description)
    assert measure_memory() == expected


def test_without_control_groups_the_machine_counts(system):
    assert measure_memory() == MACHINE


@pytest.mark.parametrize(("name", "free"), [("RLIMIT_AS", 300), ("RLIMIT_DATA", 700)])
def test_a_process_limit_counts_what_the_process_already_holds(system, monkeypatch, name, free):
    def rlimit(_, kind):
        return 900 if kind == getattr(psutil, name) else psutil.RLIM_INFINITY, psutil.RLIM_INFINITY

    monkeypatch.setattr(psutil.Process, "rlimit", rlimit)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(vms=600, data=200))
    assert measure_memory() == (900, free)


def test_the_choice_of_a_dense_mass_matrix_follows_the_limit_and_not_what_is_free(system):
    dim, dense = 5000, Structure("dense")
    size = dense_bytes(dim)
    system(2, "/", "/", {"memory.max": 3 * size, "memory.current": 3 * size})
    assert preconditioner_work(dense, dim) == dim**2
    system(2, "/", "/", {"memory.max": size, "memory.current": 0})
    assert preconditioner_work(dense, dim) == float("inf")


def mean_of(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("row", 2000):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def test_every_guard_respects_the_limit(system):
    y = torch.linspace(-1, 1, 2000)
    mcmc = run(HAMS(mean_of), y, draws=50, warmup=20)
    assert "log_likelihood" in to_arviz(mcmc)
    system(2, "/", "/", {"memory.max": 10**6})
    with pytest.warns(UserWarning, match="leaves out the log-likelihood.*more than is free"):
        assert "log_likelihood" not in to_arviz(mcmc)
    with pytest.raises(MemoryError, match="site 'y'"):
        predict(mcmc, None)
    with pytest.raises(MemoryError, match="save_params"):
        run(HAMS(mean_of), y, draws=10_000)


def test_the_exports_copies_respect_the_limit(system, monkeypatch):
    def looped():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        for i in range(3):
            pyro.sample(f"y_{i}", dist.Normal(mean, 1.0), obs=torch.tensor(0.5))

    mcmc = run(HAMS(looped, keep_warmup=True), draws=50, warmup=500)
    monkeypatch.setattr(replay, "_SMALL_BYTES", 0)
    # Each site's log-likelihood takes 1,600 bytes, and the three of them just fit.
    system(2, "/", "/", {"memory.max": 6100})
    with pytest.warns(UserWarning, match="more than is free") as caught:
        result = to_arviz(mcmc, predictions={"new": torch.zeros(4, 50, 10)})
    assert "y" in result.log_likelihood and "predictions" not in result
    assert any("'mean' of warmup_posterior" in str(each.message) for each in caught)

    system(2, "/", "/", {"memory.max": 2100})
    sites = {f"y_{i}": np.zeros((4, 50)) for i in range(3)}
    labels = Labels({}, {}, frozenset())
    with pytest.warns(UserWarning, match="leaves out 'y', which joins"):
        structure = ModelStructure(likelihood_loops=[SiteLoop("y", [*sites], [None])])
        result = make_container({"log_likelihood": sites}, structure, labels, {})
    assert set(result.log_likelihood) == set(sites)
