"""Compute what the theory says about a kernel, without running it.

The source, called "the paper" here, is Song and Tan, "On Irreversible Metropolis Sampling Related
to Langevin Dynamics". On a Gaussian target a step is linear in the position x, the momentum u and
the noise, so its stationary covariance, acceptance rate and rate of convergence have closed forms.

A function takes a kernel's class or name, and that kernel's own arguments:

    theory.expected_acceptance(HAMS, step_size=0.5, k=1, precision=2.0)

The target is N(0, 1/precision) in one preconditioned coordinate. ``friction`` is a number or, by
default, "spectral". docs/mathematics.md gives the formulas.
"""

from collections.abc import Callable, Mapping
from math import atan, inf, isfinite, pi, sqrt
from numbers import Real
from typing import Any, Literal, NamedTuple, TypedDict, Unpack

import numpy as np

from pyro_hams.mcmc.dynamics import schemes
from pyro_hams.mcmc.dynamics.coefficients import Coefficients, spectral_loss

__all__ = [
    "Covariance",
    "Frictions",
    "HAMSCoefficients",
    "expected_acceptance",
    "limiting_frictions",
    "matching_hams",
    "optimal_carryover",
    "spectral_radius",
    "stationary_covariance",
]

_ROUNDING = 1e-12
_MATRIX = ("a1", "a2", "a3")
# This gives each kernel's scheme, and the arguments that it takes.
_KERNELS: dict[str, tuple[Callable[..., schemes.Scheme], tuple[str, ...]]] = {
    "HAMS": (schemes.HamsK, ("k",)),
    "HAMSB": (schemes.HamsB, ()),
    "GeneralHAMS": (schemes.GeneralHams, ("position_friction", "phi", *_MATRIX)),
    "ShiftedHAMS": (schemes.ShiftedHams, ("position_friction", "shift")),
    "BAOAB": (schemes.Baoab, ("rescaled",)),
    "GJF": (schemes.Gjf, ("rescaled",)),
    "IL": (schemes.Baoab, ("rescaled",)),
    "ABOBA": (schemes.Aboba, ("modified",)),
    "SPV": (schemes.Spv, ("modified",)),
    "Mannella": (schemes.MannellaLeapfrog, ("modified",)),
    "BP": (schemes.Bp, ("modified",)),
    "VEC": (schemes.Vec, ("modified",)),
}


class Covariance(NamedTuple):
    """Var(x), Var(u) and Cov(x, u), as the fields ``position``, ``momentum`` and ``cross``."""

    position: float
    momentum: float
    cross: float


class Frictions(NamedTuple):
    """The frictions on the ``position`` and the ``momentum``: the paper's eta1 and eta2."""

    position: float
    momentum: float


class HAMSCoefficients(NamedTuple):
    """The entries ``a1``, ``a2`` and ``a3`` of the matrix A, and ``phi`` or ``shift``.

    ``phi`` is None for shifted HAMS, and ``shift`` is None otherwise.
    """

    a1: float
    a2: float
    a3: float
    phi: float | None
    shift: float | None


class _StepOptions(TypedDict, total=False):
    """The kernels' arguments that decide a step."""

    step_size: float
    friction: float | Literal["spectral"]
    k: float
    position_friction: float
    phi: float | None
    shift: float | None
    a1: float
    a2: float
    a3: float
    rescaled: bool
    modified: bool


class _GaussianStep(NamedTuple):
    """One step on a Gaussian target, as matrices.

    With standard normal z, the proposal is ``(x*, u*) = mean_map @ (x, u) + noise_map @ z``. At
    stationarity ``w = (sqrt(precision)*x, u, z1, z2)`` is standard normal, and the energy error dG
    is ``w @ energy_error @ w``.
    """

    mean_map: np.ndarray
    noise_map: np.ndarray
    energy_error: np.ndarray

    def spectral_radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.mean_map)).max())

    def stationary_covariance(self) -> np.ndarray:
        """Solve the Lyapunov equation ``S = mean_map S mean_map' + noise_map noise_map'``."""
        system = np.eye(4) - np.kron(self.mean_map, self.mean_map)
        return np.linalg.solve(system, (self.noise_map @ self.noise_map.T).ravel()).reshape(2, 2)


def stationary_covariance(
    kernel: type | str, *, precision: float = 1.0, **options: Unpack[_StepOptions]
) -> Covariance:
    """Return the covariance at which the chain settles with ``metropolis=False``.

    The target's own is (1/precision, 1, 0), so any difference is the kernel's bias.

    Raises:
        ValueError: The spectral radius is 1 or more.
    """
    step = _build_gaussian_step(_build_scheme(kernel, options), options, precision)
    if (radius := step.spectral_radius()) > 1 - _ROUNDING:
        raise ValueError(
            f"This chain has no stationary distribution: its spectral radius is {radius:.6g}. "
            "Use a positive friction, or a smaller step_size."
        )
    (position, cross), (_, momentum) = step.stationary_covariance().tolist()
    return Covariance(position, momentum, cross)


def expected_acceptance(
    kernel: type | str, *, precision: float = 1.0, **options: Unpack[_StepOptions]
) -> float:
    """Return the acceptance rate of the Metropolized chain at stationarity, in one dimension.

    Raises:
        ValueError: The setting has no accept step, or is modified VEC, or shifted HAMS with a
            ``position_friction``.
    """
    scheme = _build_scheme(kernel, options)
    if obstacle := scheme.find_metropolis_obstacle(_read_friction(options)):
        raise ValueError(f"This setting cannot be Metropolized: {obstacle}")
    # For these two schemes the energy error dG has four nonzero eigenvalues, and the formula holds
    # only for two.
    if scheme == schemes.Vec(matched=True) or scheme.form == schemes.Form("shifted", 2):
        raise ValueError(
            "The closed form of the acceptance rate does not hold for VEC with modified=True, or "
            "for ShiftedHAMS with position_friction. Run the kernel to measure the rate."
        )
    # dG's eigenvalues have the sum E[dG] and the product -E[dG]/2. Their squares give E[dG]
    # without the cancellation that their sum suffers at small step sizes.
    squares = float((_build_gaussian_step(scheme, options, precision).energy_error ** 2).sum())
    mean_error = 2 * squares / (1 + sqrt(1 + 4 * squares))
    return 1 - 2 / pi * atan(sqrt(mean_error / 2))


def spectral_radius(
    kernel: type | str, *, precision: float = 1.0, **options: Unpack[_StepOptions]
) -> float:
    """Return the factor by which a step shrinks the mean, without rejections.

    The chain is unstable if it is above 1.
    """
    return _build_gaussian_step(
        _build_scheme(kernel, options), options, precision
    ).spectral_radius()


def optimal_carryover(step_size: float, other: float = 1.0) -> float:
    """Return the carryover that gives HAMS its least spectral radius on N(0, 1).

    That is c2 if ``other`` is c1, or c1 if ``other`` is c2. With ``other=1`` it is the default of
    HAMS-A and HAMS-B.

    Raises:
        ValueError: ``other`` is below 1/2, where the closed form does not hold.
    """
    step_size = _check_number("step_size", step_size, "in (0, 1]", 1e-300, 1)
    other = _check_number("other", other, "in [0.5, 1], where the closed form holds", 0.5, 1)
    return other * (1 - spectral_loss(step_size))


def limiting_frictions(kernel: type | str, **options: Unpack[_StepOptions]) -> Frictions:
    """Return the frictions of the SDE that the kernel follows as its step size goes to zero.

    Raises:
        ValueError: ``a1``, ``a2`` and ``a3`` are fixed, or ``phi`` or ``shift`` is not zero.
    """
    scheme, friction = _build_scheme(kernel, options), _read_friction(options)
    if isinstance(scheme, schemes.FixedHams) or options.get("phi") or options.get("shift"):
        raise ValueError(
            "A fixed a1, a2, a3, phi or shift does not shrink with the step size, so there is no "
            "limiting SDE. Leave them out."
        )
    if isinstance(scheme, schemes.Integrator):
        return Frictions(0.0, 1.0 if friction == "spectral" else friction)
    position = getattr(scheme, "position_friction", 0.0)
    main_friction = 2.0 + position if friction == "spectral" else friction
    return (
        Frictions(main_friction, 0.0)
        if isinstance(scheme, schemes.HamsB)
        else Frictions(position, main_friction)
    )


def matching_hams(kernel: type | str, **options: Unpack[_StepOptions]) -> HAMSCoefficients:
    """Return the HAMS, or shifted HAMS, whose proposals have the same mean as this kernel's.

    The noise is the same too, except for VEC, ABOBA, SPV and Mannella, where its covariance differs
    at order ``step_size**3``.

    Raises:
        ValueError: The integrator is not rescaled or modified, or A lies outside [0, 2I].
    """
    scheme = _build_scheme(kernel, options)
    if isinstance(scheme, schemes.Integrator) and not scheme.matched:
        (flag,) = _KERNELS[_get_kernel_name(kernel)][1]
        raise ValueError(f"{_get_kernel_name(kernel)} matches HAMS only with {flag}=True")
    step = _compute_coefficients(scheme, options)
    if scheme.form.gradients_at == "ends":
        a1, a2, a3, phi, shift = step.a, step.p, 2 - step.loss - step.q1 * step.p, step.q1, None
    else:
        a1, a2, a3 = step.a, step.q0, 2 - step.loss - step.shift * step.q0
        phi, shift = None, step.shift
    if not _is_valid_matrix(a1, a2, a3):
        raise ValueError(
            f"No HAMS matches this setting: a1={a1:.6g}, a2={a2:.6g} and a3={a3:.6g} break "
            "0 <= A <= 2I. VEC needs a friction of at least 2*step_size/(4 + step_size**2), and "
            "friction*step_size at most 2."
        )
    return HAMSCoefficients(a1, a2, a3, phi, shift)


def _get_kernel_name(kernel: type | str) -> str:
    names = [base.__name__ for base in kernel.__mro__] if isinstance(kernel, type) else [kernel]
    for name in names:
        if isinstance(name, str) and name in _KERNELS:
            return name
    raise ValueError(f"kernel must be one of {list(_KERNELS)}, as a class or name; got {kernel!r}")


def _build_scheme(kernel: type | str, options: Mapping[str, Any]) -> schemes.Scheme:
    build, option_names = _KERNELS[name := _get_kernel_name(kernel)]
    if unknown := sorted(set(options) - {"step_size", "friction", *option_names}):
        valid = ", ".join(("step_size", "friction", *option_names))
        raise TypeError(f"The theory of {name} takes {valid}; got {', '.join(unknown)}")
    scheme_options: dict[str, Any] = {}
    for key in option_names:
        if (value := options.get(key)) is None:
            continue
        if key in ("rescaled", "modified"):
            if value not in (True, False):
                raise ValueError(f"{key} must be True or False; got {value!r}")
            scheme_options["matched"] = bool(value)
        elif key in ("k", "position_friction"):
            scheme_options[key] = _check_number(key, value, "a number of at least 0")
        else:
            scheme_options[key] = _check_number(key, value, "a finite number", -inf)
    return (
        build(**scheme_options)
        if scheme_options.keys().isdisjoint(_MATRIX)
        else _build_fixed_scheme(scheme_options, options)
    )


def _build_fixed_scheme(
    scheme_options: Mapping[str, float], options: Mapping[str, Any]
) -> schemes.FixedHams:
    if not options.keys() <= {*_MATRIX, "phi"} or not scheme_options.keys() >= set(_MATRIX):
        raise ValueError(
            "a1, a2 and a3 fix the step: give all three, and leave out step_size, friction and "
            "position_friction"
        )
    scheme = schemes.FixedHams(**scheme_options)
    if scheme.a1 >= 2 or not _is_valid_matrix(scheme.a1, scheme.a2, scheme.a3):
        raise ValueError("a1, a2 and a3 must form a matrix A with 0 <= A <= 2I, and a1 < 2")
    return scheme


def _is_valid_matrix(a1: float, a2: float, a3: float) -> bool:
    """Return whether A = [[a1, a2], [a2, a3]] satisfies 0 <= A <= 2I, up to rounding."""
    return a2**2 <= min(a1 * a3, (2 - a1) * (2 - a3)) + _ROUNDING and 0 <= a1 + a3 <= 4


def _read_friction(options: Mapping[str, Any]) -> schemes.Friction:
    friction = options.get("friction", "spectral")
    if isinstance(friction, str) and friction == "spectral":
        return "spectral"
    return _check_number("friction", friction, '"spectral" or a number of at least 0')


def _compute_coefficients(scheme: schemes.Scheme, options: Mapping[str, Any]) -> Coefficients:
    friction = _read_friction(options)
    if isinstance(scheme, schemes.FixedHams):
        return scheme.coefficients(scheme.step_size, friction)
    limit = min(scheme.max_step_size, 1 if friction == "spectral" else inf)
    valid = f"above 0 and at most {limit:.13g} for this kernel and friction"
    valid = valid if isfinite(limit) else "a positive number"
    step_size = _check_number("step_size", options.get("step_size"), valid, 1e-300, limit)
    return scheme.coefficients(step_size, friction)


def _build_gaussian_step(
    scheme: schemes.Scheme, options: Mapping[str, Any], precision: float
) -> _GaussianStep:
    precision = _check_number("precision", precision, "a positive number", 1e-300)
    return _linearize_step(scheme.form, _compute_coefficients(scheme, options), precision)


def _linearize_step(form: schemes.Form, c: Coefficients, precision: float) -> _GaussianStep:
    """Apply the update of ``Coefficients``, with each variable as a row of weights on w."""
    scale = 1 / sqrt(precision)
    x, u, z1, z2 = np.diag([scale, 1.0, 1.0, 1.0])
    g0 = precision * (x + c.shift * u)
    dx = c.p * u - c.a * g0 + c.l11 * z1
    du = c.l21 * z1 + c.l22 * z2 - c.loss * u - c.q0 * g0
    # A scheme with a shift has q1 = 0, so its momentum is known before its second gradient.
    g1 = g0 if form.gradients_at == "midpoint" else precision * (x + dx - c.shift * (u + du))
    du = du - c.q1 * g1

    dg, us = g1 - g0, 2 * u + du
    error = np.outer(precision * (x + dx / 2), dx)
    error += np.outer(g0 + g1, c.k1 * dx + c.k2 * dg + c.k3 * us)
    error += np.outer(du, c.k4 * dx + c.k5 * dg + c.k6 * us)
    moved = np.stack([x + dx, u + du])
    return _GaussianStep(moved[:, :2] / [scale, 1.0], moved[:, 2:], (error + error.T) / 2)


def _check_number(name: str, value: Any, valid: str, low: float = 0.0, high: float = inf) -> float:
    """Return ``value`` as a finite float within the bounds, or raise that it must be ``valid``."""
    number: Any = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, Real) and not isinstance(number, bool):
        real = float(number)
        if isfinite(real) and low <= real <= high:
            return real
    raise ValueError(f"{name} must be {valid}; got {value!r}")
