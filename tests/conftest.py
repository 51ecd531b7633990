import signal
from collections import Counter

import pyro
import pytest
import torch

from pyro_hams.diagnostics import slow_path

# A shell's background jobs ignore SIGINT, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under ``quick_one_in(n)``, mark as slow all but every n-th of a test's other cases."""
    seen = Counter()
    for item in items:
        marker = item.get_closest_marker("quick_one_in")
        if marker and not item.get_closest_marker("slow"):
            if seen[item.function] % marker.args[0]:
                item.add_marker("slow")
            seen[item.function] += 1


@pytest.fixture(autouse=True)
def clean_state():
    """Give each test float64, an empty parameter store and a fixed seed."""
    torch.set_default_dtype(torch.float64)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def no_run_is_long(monkeypatch):
    """Whether the notice about a long run is due would depend on the machine's speed."""
    monkeypatch.setattr(slow_path, "LONG_RUN_SECONDS", float("inf"))
