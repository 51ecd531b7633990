"""What earlier releases pickled still loads, although its classes have moved."""

import pickle
import subprocess
import sys

import pytest
from run.pickle_cases import DRAWS, FOLDER
from small_models import schools_data

from pyro_hams import to_arviz, tuned_settings
from pyro_hams.mcmc.dynamics.schemes import MannellaLeapfrog
from pyro_hams.model.layout import Conventions
from pyro_hams.model.transforms.continuous import CUSTOM_TRANSFORMS


@pytest.mark.parametrize("release", [1, 2, 3])
def test_diagnostics_load_whole(release):
    diagnostics = pickle.loads((FOLDER / f"diagnostics-{release}.pickle").read_bytes())
    assert diagnostics["tau"]["n_eff"] > 0
    assert 0 < diagnostics["acceptance rate"]["chain 1"] <= 1
    assert diagnostics["execution path"]["chain 0"]["name"] in ("compiled", "traced")


def test_they_load_in_a_process_that_has_not_imported_the_package():
    script = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')))"
    command = [sys.executable, "-c", script, FOLDER / "diagnostics-2.pickle"]
    assert "tau" in subprocess.check_output(command, text=True).split()


def test_a_renamed_scheme_is_found_under_its_old_name():
    assert pickle.loads(b"cpyro_hams.dynamics.schemes\nMannella\n.") is MannellaLeapfrog


@pytest.mark.parametrize(
    ("flags", "custom_transforms"),
    [
        ({"pyro_coordinates": False}, {"angle", "transformed distribution"}),
        ({"pyro_coordinates": True, "shifts_intervals": True}, set()),
        (
            {"pyro_coordinates": False, "shifts_intervals": True},
            {"angle", "transformed distribution", "wide interval"},
        ),
    ],
)
def test_old_conventions_keep_their_coordinates(flags, custom_transforms):
    old = object.__new__(Conventions)
    vars(old).update(flags, exact_logs=False)
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded.custom_transforms == custom_transforms <= CUSTOM_TRANSFORMS
    assert not loaded.exact_logs and pickle.loads(pickle.dumps(loaded)) == loaded


@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_finished_run_has_its_draws_and_diagnostics(release):
    mcmc = pickle.loads((FOLDER / f"run-{release}.pickle").read_bytes())
    assert mcmc.get_samples()["tau"].shape == (2 * DRAWS,)
    assert mcmc.diagnostics()["tau"]["n_eff"] > 0


def test_a_finished_run_can_be_exported_and_run_again():
    mcmc = pickle.loads((FOLDER / "run-3.pickle").read_bytes())
    assert to_arviz(mcmc)["posterior"]["tau"].shape == (2, DRAWS)
    assert tuned_settings(mcmc).steps_per_draw >= 1
    mcmc.run(*schools_data())
    assert mcmc.get_samples()["tau"].shape == (2 * DRAWS,)
