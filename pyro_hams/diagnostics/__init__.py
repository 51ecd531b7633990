"""The estimators of Song and Tan's paper, for draws shaped ``(chains, draws, ...)``.

Only those are public. The other modules of this package hold the checks behind ``SamplingWarning``,
the count of divergences and the table of ``summary()``.
"""

from pyro_hams.diagnostics.paper import (
    configurational_temperature,
    ess_bartlett,
    ess_between_chains,
    kinetic_temperature,
    virial_temperature,
)

__all__ = [
    "configurational_temperature",
    "ess_bartlett",
    "ess_between_chains",
    "kinetic_temperature",
    "virial_temperature",
]
