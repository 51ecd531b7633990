import pytest

from pyro_hams.mcmc.stepper import Stepper


@pytest.fixture
def tunings(monkeypatch):
    """The tuning of each batch of steps that the test takes. The last is that of the kept draws."""
    found, run = [], Stepper.run

    def record(stepper, scheme, tuning, *args, **kwargs):
        found.append(tuning)
        return run(stepper, scheme, tuning, *args, **kwargs)

    monkeypatch.setattr(Stepper, "run", record)
    return found


@pytest.fixture
def windows(monkeypatch):
    """Each window of the test's warm-ups, when it has ended."""
    from pyro_hams.adaptation import window_stats

    found, summarize = [], window_stats.summarize_window

    def record(target, scheme, window, *args):
        found.append(window)
        return summarize(target, scheme, window, *args)

    monkeypatch.setattr(window_stats, "summarize_window", record)
    return found
