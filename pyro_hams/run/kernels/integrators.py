"""The paper's Langevin integrators, each with an exact accept step.

A number for ``friction`` is the paper's eta.
"""

from collections.abc import Callable
from typing import ClassVar, Unpack

from pyro_hams.adaptation.settings import checked_flag
from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.run.kernels.base import Kernel
from pyro_hams.run.kernels.options import KernelOptions, listing_options


class _Rescalable(Kernel):
    _scheme: ClassVar[type[schemes.Integrator]]

    @listing_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        rescaled: bool = False,
        **options: Unpack[KernelOptions],
    ) -> None:
        scheme = self._scheme(checked_flag("rescaled", rescaled))
        super().__init__(scheme, model, potential_fn, **options)


class _Modifiable(Kernel):
    _scheme: ClassVar[type[schemes.Integrator]]

    @listing_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        modified: bool = False,
        **options: Unpack[KernelOptions],
    ) -> None:
        scheme = self._scheme(checked_flag("modified", modified))
        super().__init__(scheme, model, potential_fn, **options)


class BAOAB(_Rescalable):
    """Leimkuhler and Matthews's BAOAB. With ``rescaled=True`` it never rejects on N(0, I)."""

    _scheme = schemes.Baoab


class GJF(_Rescalable):
    """Grønbech-Jensen and Farago's integrator: BAOAB with a rational carryover."""

    _scheme = schemes.Gjf


class IL(_Rescalable):
    """The impulsive Langevin leapfrog. With momentum read at the full step, it is BAOAB."""

    _scheme = schemes.Baoab


class ABOBA(_Modifiable):
    """Leimkuhler and Matthews's ABOBA, which takes its gradient at the midpoint."""

    _scheme = schemes.Aboba


class SPV(_Modifiable):
    """The stochastic position Verlet integrator."""

    _scheme = schemes.Spv


class Mannella(_Modifiable):
    """Mannella's leapfrog: ABOBA with a rational carryover."""

    _scheme = schemes.Mannella


class BP(_Modifiable):
    """Bussi and Parrinello's integrator. With ``modified=True`` it is a case of HAMS."""

    _scheme = schemes.Bp


class VEC(_Modifiable):
    """Vanden-Eijnden and Ciccotti's integrator, whose rejections fall only as the step size."""

    _scheme = schemes.Vec
