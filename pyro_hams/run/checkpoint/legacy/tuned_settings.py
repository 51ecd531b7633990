"""Accept the tuned settings that the second release pickled for a reparameterized model.

Their preconditioner acts in coordinates that later releases cannot sample in, and the step size,
friction and thinning were tuned for the same coordinates. So they load, and a run tunes them anew.
"""

from dataclasses import replace
from typing import Any

from pyro_hams.adaptation.settings import Settings
from pyro_hams.errors import warn


class OutdatedRecord(tuple):
    """This holds the fields of any named tuple in the second release's reparameterization."""

    def __new__(cls, *fields: Any) -> "OutdatedRecord":
        return super().__new__(cls, fields)

    def __getnewargs__(self) -> tuple:
        return tuple(self)


def drop_outdated_tuning(settings: Settings) -> Settings:
    """Leave all four tuned settings to warm-up, with a warning, if they are of that kind."""
    if not isinstance(getattr(settings.preconditioner, "_whitening", None), OutdatedRecord):
        return settings
    warn(
        "This preconditioner was tuned by an earlier release, for a reparameterization that "
        "pyro_hams no longer has. Warm-up chooses the preconditioner, step_size, friction and "
        "steps_per_draw anew, so give it enough warmup_steps. Keep the tuned_settings of this run "
        "for the next."
    )
    return replace(settings.drop_fixed_reparam(), friction="auto", steps_per_draw="auto")
