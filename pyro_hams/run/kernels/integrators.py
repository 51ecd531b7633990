"""This module holds the public kernels of the Langevin integrators, with exact Metropolis steps.

They are the integrators that Song and Tan's paper compares with HAMS (see docs/mathematics.md). A
number for ``friction`` is the paper's eta.
"""

from collections.abc import Callable
from typing import ClassVar, Unpack

from pyro_hams.adaptation.settings import validate_flag
from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.run.kernels.base import Kernel
from pyro_hams.run.kernels.options import KernelOptions, document_options


class _Rescalable(Kernel):
    """These integrators have a variant that ``rescaled=True`` selects."""

    _scheme: ClassVar[type[schemes.Integrator]]

    @document_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        rescaled: bool = False,
        **options: Unpack[KernelOptions],
    ) -> None:
        scheme = self._scheme(validate_flag("rescaled", rescaled))
        super().__init__(scheme, model, potential_fn, **options)


class _Modifiable(Kernel):
    """These integrators have a variant that ``modified=True`` selects."""

    _scheme: ClassVar[type[schemes.Integrator]]

    @document_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        modified: bool = False,
        **options: Unpack[KernelOptions],
    ) -> None:
        scheme = self._scheme(validate_flag("modified", modified))
        super().__init__(scheme, model, potential_fn, **options)


class BAOAB(_Rescalable):
    """Leimkuhler and Matthews's BAOAB.

    With ``rescaled=True`` it never rejects on N(0, I).
    """

    _scheme = schemes.Baoab


class GJF(_Rescalable):
    """Grønbech-Jensen and Farago's integrator, which is BAOAB with a rational carryover."""

    _scheme = schemes.Gjf


class IL(_Rescalable):
    """The impulsive Langevin leapfrog.

    It equals BAOAB when the momentum is read at the full step.
    """

    _scheme = schemes.Baoab


class ABOBA(_Modifiable):
    """Leimkuhler and Matthews's ABOBA, which takes its gradient at the midpoint."""

    _scheme = schemes.Aboba


class SPV(_Modifiable):
    """The stochastic position Verlet integrator."""

    _scheme = schemes.Spv


class Mannella(_Modifiable):
    """Mannella's leapfrog, which is ABOBA with a rational carryover."""

    _scheme = schemes.MannellaLeapfrog


class BP(_Modifiable):
    """Bussi and Parrinello's integrator. With ``modified=True`` it is a case of HAMS."""

    _scheme = schemes.Bp


class VEC(_Modifiable):
    """Vanden-Eijnden and Ciccotti's integrator.

    Its rejection rate falls only in proportion to the step size.
    """

    _scheme = schemes.Vec
