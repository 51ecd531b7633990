"""This module holds the public kernels of Hamiltonian-assisted Metropolis sampling (HAMS).

Each only checks its own arguments and picks a scheme from ``mcmc/dynamics/schemes.py``. "The paper"
is Song and Tan's "On Irreversible Metropolis Sampling Related to Langevin Dynamics". In its
notation (see docs/mathematics.md), ``eps`` is the step size, and ``c1`` and ``c2`` are the
carryovers of the position and of the momentum.
"""

from collections.abc import Callable
from math import inf
from typing import Unpack

from pyro_hams.adaptation.settings import validate_number
from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.run.kernels.base import Kernel
from pyro_hams.run.kernels.options import KernelOptions, document_options


class HAMS(Kernel):
    """Hamiltonian-assisted Metropolis sampling, to use in place of Pyro's ``NUTS``.

        mcmc = MCMC(HAMS(model), num_samples=1000)
        mcmc.run(data)

    Args:
        model: A Pyro model.
        potential_fn: In place of a model, a negative log density of a dict of tensors.
        k: 0 for HAMS-A. A positive ``k`` gives HAMS-k, whose position carries over
            ``c1 = exp(-k*eps**2/2)``.
        **options: Those that every kernel takes. None needs setting.
            A number for ``friction`` means ``c2 = exp(-friction*eps/2)``.
    """

    @document_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        k: float = 0,
        **options: Unpack[KernelOptions],
    ) -> None:
        super().__init__(schemes.HamsK(_check_nonnegative("k", k)), model, potential_fn, **options)


class HAMSB(Kernel):
    """HAMS-B, which has its friction on the position and none on the momentum.

    A number for ``friction`` means ``c1 = exp(-friction*eps/2)``, and c2 is 1.
    """

    @document_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        **options: Unpack[KernelOptions],
    ) -> None:
        super().__init__(schemes.HamsB(), model, potential_fn, **options)


class GeneralHAMS(Kernel):
    """HAMS with any carryovers and any phi.

    Args:
        position_friction: Gives ``c1 = exp(-position_friction*eps/2)``; ``friction`` gives c2.
        phi: The momentum's correction. None is the paper's default, ``a2/(2 - a1)``.
        a1: With ``a2`` and ``a3``, the paper's matrix A, in place of a step size and frictions.
        a2: The entry of A off its diagonal.
        a3: The second entry of its diagonal.
    """

    @document_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        position_friction: float = 0,
        phi: float | None = None,
        a1: float | None = None,
        a2: float | None = None,
        a3: float | None = None,
        **options: Unpack[KernelOptions],
    ) -> None:
        phi = _check_optional_real("phi", phi)
        scheme: schemes.Scheme
        if a1 is None and a2 is None and a3 is None:
            scheme = schemes.GeneralHams(
                _check_nonnegative("position_friction", position_friction), phi
            )
        else:
            if (
                position_friction
                or options.get("step_size")
                or options.get("friction", "auto") != "auto"
            ):
                raise ValueError(
                    "a1, a2 and a3 fix the step: omit step_size, friction and position_friction"
                )
            scheme = fixed = _make_fixed_scheme(a1, a2, a3, phi)
            options["step_size"] = max(fixed.step_size, 1e-300)
            options["adapt_step_size"], options["friction"] = False, "spectral"
        super().__init__(scheme, model, potential_fn, **options)


class ShiftedHAMS(Kernel):
    """Shifted HAMS. The defaults give shifted HAMS-A; other values cost two gradients a step.

    Args:
        position_friction: Gives ``c1 = exp(-position_friction*eps/2)``; ``friction`` gives c2.
        shift: The paper's b. None is ``a2/a3``.
    """

    @document_options
    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        position_friction: float = 0,
        shift: float | None = None,
        **options: Unpack[KernelOptions],
    ) -> None:
        scheme = schemes.ShiftedHams(
            _check_nonnegative("position_friction", position_friction),
            _check_optional_real("shift", shift),
        )
        super().__init__(scheme, model, potential_fn, **options)


def _make_fixed_scheme(a1: object, a2: object, a3: object, phi: float | None) -> schemes.FixedHams:
    """Return the scheme with the given matrix A, after checking that ``0 <= A <= 2I``."""
    together = "and a1, a2 and a3 must be given together"
    scheme = schemes.FixedHams(
        validate_number("a1", a1, f"in [0, 2), {together}", 0, 2 - 1e-12),
        validate_number("a2", a2, f"in [-1, 1], {together}", -1, 1),
        validate_number("a3", a3, f"in [0, 2], {together}", 0, 2),
        phi,
    )
    limit = min(scheme.a1 * scheme.a3, (2 - scheme.a1) * (2 - scheme.a3))
    if scheme.a2**2 > limit + 1e-12:
        raise ValueError(
            "a1, a2 and a3 must form a matrix A with 0 <= A <= 2I, so a2**2 can be at most "
            f"{limit:.6g}; got a2={a2}"
        )
    return scheme


def _check_nonnegative(name: str, value: float) -> float:
    return validate_number(name, value, "a number of at least 0")


def _check_optional_real(name: str, value: float | None) -> float | None:
    return None if value is None else validate_number(name, value, "None or a finite number", -inf)
