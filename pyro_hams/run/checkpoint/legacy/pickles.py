"""Keep the diagnostics, tuned settings and finished runs that earlier releases pickled loadable.

A pickle names each class by its module, and the user's own ``pickle.load`` looks it up there. So a
class that has moved or been renamed since a release must still be found under its old name. Named
tuples are pickled by position, and other classes by the names of their attributes: neither may
change for a class that is listed here, unless this module translates them.
"""

import sys
from types import ModuleType
from typing import Any

from pyro_hams.adaptation import step_size
from pyro_hams.adaptation.decisions import Decision
from pyro_hams.adaptation.settings import Settings
from pyro_hams.diagnostics.findings import Diagnosis, RunFacts
from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.mcmc.metrics import linear_maps
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.model.layout import Conventions
from pyro_hams.reparam.tail_transforms import ScaleTransform
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.run import results
from pyro_hams.run.checkpoint.legacy import version_3
from pyro_hams.run.checkpoint.legacy.tuned_settings import OutdatedRecord
from pyro_hams.run.kernels import hams, integrators
from pyro_hams.run.kernels.potential import NoTransforms
from pyro_hams.run.preparation import Source
from pyro_hams.run.vectorized import VectorizedMCMC
from pyro_hams.target.backend import Backend

_OLD_NAMES: dict[str, dict[str, Any]] = {
    "conditional.basis": {"Basis": OutdatedRecord},
    "conditional.maps": dict.fromkeys(
        ("Block", "Quadratic", "Scales", "Shapes", "Whitening"), OutdatedRecord
    ),
    "conditional.target": {"Whitening": Reparameterization},
    "conditional.warp": {"Warp": ScaleTransform},
    "diagnostics.findings": {"Finding": Diagnosis, "Watch": RunFacts},
    "driver.vectorized": {"VectorizedMCMC": VectorizedMCMC},
    "dynamics.schemes": vars(schemes) | {"Mannella": schemes.MannellaLeapfrog},
    "engine.paths": {"Path": Backend},
    "engine.preparation": {"Source": Source},
    "engine.stepper": {"Path": Backend},
    "engine.target": {"Path": Backend},
    "kernels.base": {"_NoTransforms": NoTransforms},
    "kernels.hams": vars(hams),
    "kernels.integrators": vars(integrators),
    "kernels.potential": {"NoTransforms": NoTransforms},
    "model.preparation": {"Source": Source},
    "preconditioners.fixed": {"FixedPreconditioner": FixedPreconditioner},
    "preconditioners.maps": vars(linear_maps) | {"Switched": linear_maps.IndicatorScaledMetric},
    "results": vars(results),
    "sampler.results": vars(results),
    "settings": {"Settings": Settings},
    "warmup.decisions": {"Decision": Decision},
    "warmup.settings": {"Settings": Settings},
    "warmup.tuners": vars(step_size),
}


def register_old_names() -> None:
    """Put each class in ``sys.modules`` under its old name, creating the old module if need be.

    ``Conventions`` has kept its name and changed its attributes, so it gets a hook for pickle.
    """
    for old_module, members in _OLD_NAMES.items():
        module_name = "pyro_hams"
        for part in old_module.split("."):
            module_name = f"{module_name}.{part}"
            module = sys.modules.setdefault(module_name, ModuleType(module_name))
        vars(module).update({name: each for name, each in members.items() if name[:2] != "__"})
    Conventions.__setstate__ = _restore_conventions  # type: ignore[attr-defined]


def _restore_conventions(conventions: Conventions, attributes: dict[str, Any]) -> None:
    """Fill in unpickled conventions, whose attributes may be those of an earlier release."""
    is_current = "custom_transforms" in attributes
    vars(conventions).update(
        attributes if is_current else version_3.upgrade_conventions(attributes)
    )
