"""The estimators of Song and Tan's paper, for draws shaped ``(chains, draws, ...)``.

Each takes tensors or arrays, and returns a float64 tensor on the CPU. The temperatures take
positions and derivatives of the energy U in unconstrained coordinates, and momenta come from a
kernel with ``keep_momentum=True``. For everyday checks, prefer ArviZ's estimators.

Only these five are public. The package's other modules hold the checks behind ``SamplingWarning``.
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
