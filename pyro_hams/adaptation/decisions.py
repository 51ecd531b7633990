"""What warm-up chose, and why. Each record goes to ``logging`` and to ``diagnostics()``."""

import logging
from typing import NamedTuple

_LOGGER = logging.getLogger("pyro_hams")


class Decision(NamedTuple):
    step: int  # Of each chain, so far
    subject: str
    choice: str
    reason: str


def log_decision(step: int, subject: str, choice: str, reason: str) -> Decision:
    _LOGGER.info("step %d, %s: %s (%s)", step, subject, choice, reason)
    return Decision(step, subject, choice, reason)
