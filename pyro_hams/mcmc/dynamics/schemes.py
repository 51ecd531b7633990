"""The schemes, each of which maps a step size and a friction to the coefficients of a step.

``coefficients.py`` has the formulas and names the paper that they come from. A friction is a rate,
or "spectral" for the paper's default: the carryover that gives HAMS-A its least spectral radius on
a standard normal target. Checkpoints and pickles store the names of these classes, so a renamed
one needs a line in ``run/checkpoint/fingerprint.py`` and in ``legacy/pickles.py`` beside it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import expm1, inf, log1p, sqrt, tanh
from typing import Literal, NamedTuple

from pyro_hams.mcmc.dynamics import coefficients as formulas
from pyro_hams.mcmc.dynamics.coefficients import Coefficients, spectral_loss

Friction = float | Literal["spectral"]

_STEP_SIZE_CAP = (
    0.97  # Tuning keeps the step size below 1, where the coefficients of HAMS cease to exist.
)
_LARGEST_LOSS = 1 - 1e-12  # A carryover of exactly zero divides by zero.


class Form(NamedTuple):
    """The part of a scheme that changes the code of a step, and not only its numbers."""

    gradients_at: Literal["ends", "midpoint", "shifted"]
    noises: int  # A proposal uses this many standard normal vectors.


class Scheme(ABC):
    """A rule from step size and friction to coefficients."""

    @property
    @abstractmethod
    def form(self) -> Form: ...

    @abstractmethod
    def coefficients(self, eps: float, friction: Friction) -> Coefficients: ...

    @property
    def max_step_size(self) -> float:
        """The largest step size at which the coefficients exist."""
        return 1.0

    def step_size_cap(self, friction: Friction) -> float:
        """Return the largest step size that tuning may choose.

        On a Gaussian target, the acceptance rate alone would never stop its growth.
        """
        return _STEP_SIZE_CAP

    def choose_friction(self, damping: float, eps: float) -> Friction:
        """Return the friction that damps momentum at this rate, or the default if that is less."""
        return damping if damping < -2 * log1p(-spectral_loss(min(eps, 1))) / eps else "spectral"

    def find_metropolis_obstacle(self, friction: Friction) -> str | None:
        """Return the reason why this setting has no accept step, or None if it has one."""
        return None


def _loss(rate: float) -> float:
    """Return one minus the carryover exp(-rate)."""
    return min(-expm1(-rate), _LARGEST_LOSS)


def _excess(larger: float, smaller: float) -> float:
    """Return the difference, or zero if it is within rounding of zero.

    It is exactly zero for HAMS-A and HAMS-B, where a rounding error would add spurious noise.
    """
    return larger - smaller if larger - smaller > 1e-14 else 0.0


def _momentum_loss(eps: float, friction: Friction, m1: float) -> float:
    """Return 1 - c2, the loss of the momentum, given the loss m1 of the position."""
    if friction == "spectral":
        default = spectral_loss(eps)
        return min(default + (1 - default) * m1, _LARGEST_LOSS)
    return _loss(friction * eps / 2)


@dataclass(frozen=True)
class HamsK(Scheme):
    """HAMS-k, which is HAMS-A at k = 0."""

    k: float = 0.0

    @property
    def form(self) -> Form:
        return Form("ends", 2 if self.k else 1)

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        m1 = _loss(self.k * eps**2 / 2)
        m2 = _momentum_loss(eps, friction, m1)
        if self.k and friction == "spectral":
            m2 = min(m2, 0.5)
        return formulas.hams(eps, m1, m2)


@dataclass(frozen=True)
class HamsB(Scheme):
    """HAMS-B, whose friction acts on the position."""

    @property
    def form(self) -> Form:
        return Form("ends", 1)

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        return formulas.hams(eps, _momentum_loss(eps, friction, 0.0), 0.0)

    def choose_friction(self, damping: float, eps: float) -> Friction:
        # Position friction already damps a direction in proportion to its curvature.
        return "spectral"


@dataclass(frozen=True)
class GeneralHams(Scheme):
    """HAMS with both frictions and any phi."""

    position_friction: float = 0.0
    phi: float | None = None

    @property
    def form(self) -> Form:
        return Form("ends", 2 if self.position_friction else 1)

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        m1 = _loss(self.position_friction * eps / 2)
        return formulas.hams(eps, m1, _momentum_loss(eps, friction, m1), self.phi)

    def find_metropolis_obstacle(self, friction: Friction) -> str | None:
        if self.phi is not None and friction == 0:
            return "with friction=0 (c2 = 1) only the default phi has a reverse move"
        return None


@dataclass(frozen=True)
class FixedHams(Scheme):
    """HAMS given by its matrix A = [[a1, a2], [a2, a3]], which leaves nothing to tune."""

    a1: float
    a2: float
    a3: float
    phi: float | None = None

    @property
    def form(self) -> Form:
        return Form("ends", 2)

    @property
    def step_size(self) -> float:
        """The eps of the paper's parametrisation of A."""
        ratio = self.a2**2 / ((2 - self.a1) * self.a3) if self.a2 else 0.0
        return min(2 * sqrt(ratio) / (1 + ratio), 1.0)

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        a1, a2, a3 = self.a1, self.a2, self.a3
        default_phi = a2 / (2 - a1)
        phi = default_phi if self.phi is None else self.phi
        l11 = sqrt(_excess(a1 * (2 - a1), a2**2))
        lower = a2 * (2 - a1 - a3) / l11 if l11 else 0.0
        determinant = _excess(a1 * a3, a2**2) * _excess((2 - a1) * (2 - a3), a2**2)
        k4 = (phi - default_phi) / self._default_loss if self._default_loss > 1e-12 else 0.0
        return Coefficients(
            a=a1,
            p=a2,
            loss=2 - a3 - phi * a2,
            q0=a2 - phi * (1 - a1),
            q1=phi,
            l11=l11,
            l21=lower + phi * l11,
            l22=sqrt(determinant) / l11 if l11 else sqrt(_excess(a3 * (2 - a3), a2**2)),
            k1=-1 / (2 - a1) + default_phi * k4,
            k2=a1 / (2 * (2 - a1)) - default_phi * k4,
            k4=k4,
            k5=-k4,
        )

    @property
    def _default_loss(self) -> float:
        """The ``loss`` coefficient at the default phi."""
        return 2 - self.a3 - self.a2**2 / (2 - self.a1)

    def find_metropolis_obstacle(self, friction: Friction) -> str | None:
        other_phi = self.phi is not None and abs(self.phi - self.a2 / (2 - self.a1)) > 1e-12
        if other_phi and self._default_loss <= 1e-12:
            return "with (2 - a1)*(2 - a3) = a2^2 (c2 = 1) only the default phi has a reverse move"
        return None


@dataclass(frozen=True)
class ShiftedHams(Scheme):
    """Shifted HAMS, which takes its gradients ``shift`` times the momentum ahead."""

    position_friction: float = 0.0
    shift: float | None = None

    @property
    def form(self) -> Form:
        if self.shift is None and not self.position_friction:
            return Form("midpoint", 1)
        return Form("shifted", 2 if self.position_friction else 1)

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        m1 = _loss(self.position_friction * eps / 2)
        m2 = _momentum_loss(eps, friction, m1)
        if self.form.gradients_at == "midpoint":
            return formulas.shifted_hams_a(eps, m2)
        return formulas.shifted_hams(eps, m1, m2, self.shift)

    def find_metropolis_obstacle(self, friction: Friction) -> str | None:
        if friction == 0 and self.form.gradients_at == "shifted":
            return (
                "with friction=0 (c2 = 1) only position_friction=0 and shift=None "
                "have a reverse move"
            )
        return None


@dataclass(frozen=True)
class Integrator(Scheme):
    """A Langevin integrator.

    ``matched`` selects its rescaled or modified form, which the paper matches to a HAMS scheme.
    """

    matched: bool = False

    @property
    def max_step_size(self) -> float:
        return 1.0 if self.matched else inf

    def step_size_cap(self, friction: Friction) -> float:
        # The default carryover exists only up to 1; leapfrog is stable on N(0, 1) below 2.
        return _STEP_SIZE_CAP if friction == "spectral" or self.max_step_size == 1 else 1.5

    def choose_friction(self, damping: float, eps: float) -> Friction:
        return min(damping, 1.5)

    def _decay(self, eps: float, friction: Friction) -> float:
        """Return friction times step size, for a scheme whose carryover is exp(-friction*eps)."""
        return -log1p(-spectral_loss(eps)) if friction == "spectral" else friction * eps

    def _rational_loss(self, eps: float, friction: Friction) -> float:
        """Return one minus the carryover (2 - y)/(2 + y), for y = friction*eps."""
        if friction == "spectral":
            return spectral_loss(eps)
        return 2 * friction * eps / (2 + friction * eps)


class Baoab(Integrator):
    """BAOAB, and also impulsive Langevin (IL) with its momentum read at the full step."""

    @property
    def form(self) -> Form:
        return Form("ends", 1)

    @property
    def max_step_size(self) -> float:
        return 2 - 1e-12 if self.matched else inf

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        return formulas.baoab(eps, _loss(self._decay(eps, friction)), self.matched)


class Gjf(Baoab):
    """The integrator of Grønbech-Jensen and Farago: BAOAB with a rational carryover."""

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        return formulas.baoab(eps, self._rational_loss(eps, friction), self.matched)


class Bp(Integrator):
    """The integrator of Bussi and Parrinello: a leapfrog step between two partial refreshments."""

    @property
    def form(self) -> Form:
        return Form("ends", 2)

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        return formulas.bussi_parrinello(eps, _loss(self._decay(eps, friction)), self.matched)


class Vec(Integrator):
    """The second-order integrator of Vanden-Eijnden and Ciccotti."""

    @property
    def form(self) -> Form:
        return Form("ends", 2)

    @property
    def max_step_size(self) -> float:
        return inf

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        return formulas.vanden_eijnden_ciccotti(eps, self._decay(eps, friction), self.matched)

    def find_metropolis_obstacle(self, friction: Friction) -> str | None:
        if self.matched and friction == 0:
            return "modified VEC has no reverse move with friction=0"
        return None


class Aboba(Integrator):
    """ABOBA, which takes its one gradient at the midpoint of the step."""

    @property
    def form(self) -> Form:
        return Form("midpoint", 1)

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        loss = _loss(self._decay(eps, friction))
        return formulas.position_verlet(eps, loss, eps / 2, self.matched)


class Spv(Aboba):
    """Stochastic position Verlet: ABOBA with a kick that shrinks as the friction grows."""

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        y = self._decay(eps, friction)
        kick = eps * (tanh(y / 2) / y if y else 0.5)
        return formulas.position_verlet(eps, _loss(y), kick, self.matched)


class MannellaLeapfrog(Aboba):
    """Mannella's integrator: ABOBA with a rational carryover."""

    def coefficients(self, eps: float, friction: Friction) -> Coefficients:
        loss = self._rational_loss(eps, friction)
        return formulas.position_verlet(eps, loss, eps / 2, self.matched)
