"""The log of what warm-up chose, and why. It goes to ``logging`` and to ``diagnostics()``."""

import logging
from typing import NamedTuple

_LOGGER = logging.getLogger("pyro_hams")


class Decision(NamedTuple):
    """One choice, made when each chain had taken ``step`` steps."""

    step: int
    subject: str
    choice: str
    reason: str


def log_decision(step: int, subject: str, choice: str, reason: str) -> Decision:
    _LOGGER.info("step %d, %s: %s (%s)", step, subject, choice, reason)
    return Decision(step, subject, choice, reason)
