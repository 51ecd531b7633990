"""Every scheme as the coefficients of one update, which docs/mathematics.md derives.

The schemes are those of Zexi Song and Zhiqiang Tan, "On Irreversible Metropolis Sampling Related to
Langevin Dynamics", which this folder calls the paper. ``eps`` is the step size. A *carryover* c is
the factor by which a partial refreshment multiplies the old value, such as exp(-friction * eps) for
the momentum.

The arithmetic is on Python floats, in forms that do not cancel at small step sizes. In particular a
carryover c enters as its *loss* m = 1 - c.
"""

from math import sqrt
from typing import NamedTuple


class Coefficients(NamedTuple):
    """The numbers that define one step of a scheme.

    With momentum u, gradients g0 and g1, and standard normal z1 and z2, a proposal is::

        dx = p*u - a*g0 + l11*z1
        du = -loss*u - q0*g0 - q1*g1 + l21*z1 + l22*z2

    ``k1`` to ``k6`` give its energy error, which the paper calls dG. Schemes that take their
    gradients away from the end points do so ``shift`` times the momentum further on.
    """

    a: float
    p: float
    loss: float
    q0: float
    q1: float
    l11: float
    l21: float
    l22: float = 0.0
    k1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    k4: float = 0.0
    k5: float = 0.0
    k6: float = 0.0
    shift: float = 0.0


def hams_terms(eps: float) -> tuple[float, float]:
    """Return 1 + s and 1 - s, where s = sqrt(1 - eps^2)."""
    plus = 1 + sqrt((1 - eps) * (1 + eps))
    return plus, eps**2 / plus


def spectral_loss(eps: float) -> float:
    """Return one minus the carryover that gives HAMS-A its least spectral radius on N(0, 1)."""
    plus, minus = hams_terms(eps)
    return 2 * sqrt(minus) * (sqrt(2) - sqrt(minus)) / plus


def hams(eps: float, m1: float, m2: float, phi: float | None = None) -> Coefficients:
    """Return the coefficients of HAMS with the carryovers 1 - m1 and 1 - m2.

    The first is that of the position, and the second that of the momentum. ``phi=None`` selects the
    paper's default.
    """
    plus, minus = hams_terms(eps)
    c1, c2 = 1 - m1, 1 - m2
    spread = m1 * plus + m2 * minus
    a, p = minus + m1 * plus, eps * sqrt(c1 * c2)
    default_phi = p / (c1 * plus)
    l11 = sqrt(c1 * plus * spread)
    l21 = 2 * p * m2 / l11 if spread else 0.0
    l22 = 2 * sqrt(c2 * plus * m1 * (m2 / spread)) if spread else 0.0
    phi_offset = 0.0 if phi is None else phi - default_phi
    # With m2 = 0, only the default phi has an accept step. Its energy error then guides tuning for
    # any other phi.
    k4 = phi_offset / (2 * m2) if m2 else 0.0
    return Coefficients(
        a=a,
        p=p,
        loss=2 * m2 - phi_offset * p,
        q0=default_phi - phi_offset * (1 - a),
        q1=default_phi + phi_offset,
        l11=l11,
        l21=l21 + phi_offset * l11,
        l22=l22,
        k1=-1 / (c1 * plus) + default_phi * k4,
        k2=a / (2 * c1 * plus) - default_phi * k4,
        k4=k4,
        k5=-k4,
    )


def shifted_hams(eps: float, m1: float, m2: float, shift: float | None) -> Coefficients:
    """Return the coefficients of shifted HAMS with two gradients. ``shift=None`` selects a2/a3."""
    plus, minus = hams_terms(eps)
    base = hams(eps, m1, m2)
    a2 = base.p
    b = a2 / ((1 - m2) * plus) if shift is None else shift
    shifted = base._replace(
        p=a2 + b * base.a,
        loss=minus + m2 * plus - b * a2,
        q0=a2,
        q1=0.0,
        l21=a2 * plus * (m2 - m1) / base.l11 if base.l11 else 0.0,
        shift=b,
    )
    if not m2:  # No accept step exists, so the energy error of plain HAMS guides tuning.
        return shifted
    scale = 2 * (1 - m1) * plus * m2
    w = (minus + m2 * plus) / scale
    v = b * w + a2 / scale
    k2, k5 = w - 0.5, v - b / 2
    return shifted._replace(k1=-w, k2=k2, k3=b * k2, k4=-v, k5=k5, k6=b * k5)


def shifted_hams_a(eps: float, m2: float) -> Coefficients:
    """Return the coefficients of shifted HAMS-A, whose move and its reverse share one gradient."""
    plus, _ = hams_terms(eps)
    c2 = 1 - m2
    b = eps / (plus * sqrt(c2))
    return _midpoint(b, m2 * plus, eps * sqrt(c2), plus * sqrt(c2 * m2), f=b, kappa=b**2 / 2)


def baoab(eps: float, m: float, rescaled: bool) -> Coefficients:
    """Return the coefficients of BAOAB with the carryover 1 - m.

    GJF and IL are this scheme, each with its own carryover.
    """
    c, noise = 1 - m, sqrt(m * (2 - m))
    unit = sqrt(1 - eps**2 / 4) if rescaled else 1.0
    q1 = eps / (2 * unit)
    base = Coefficients(
        a=(1 + c) * eps**2 / 4,
        p=(1 + c) * eps * unit / 2,
        loss=m,
        q0=c * q1,
        q1=q1,
        l11=eps * noise / 2,
        l21=noise / unit,
    )
    if rescaled:
        return base._replace(k1=-0.5, k4=q1 / 2, k5=-q1 / 2)
    return base._replace(k2=-(eps**2) / 8, k3=-eps / 4, k5=-eps / 4)


def bussi_parrinello(eps: float, m: float, modified: bool) -> Coefficients:
    """Return the coefficients of the BP integrator with the carryover 1 - m."""
    root = sqrt(1 - m)
    h = eps / (hams_terms(eps)[0] if modified else 2)
    return Coefficients(
        a=eps * h,
        p=eps * root,
        loss=m,
        q0=h * root,
        q1=h * root,
        l11=eps * sqrt(m),
        l21=root * sqrt(m),
        l22=sqrt(m),
        k1=-h / eps,
        k2=h**2 / 2,
    )


def vanden_eijnden_ciccotti(eps: float, y: float, modified: bool) -> Coefficients:
    """Return the coefficients of the VEC integrator, where y is friction times step size."""
    plain = Coefficients(
        a=eps**2 / 2,
        p=eps * (1 - y / 2),
        loss=y - y**2 / 2,
        q0=eps * (1 - y) / 2,
        q1=eps / 2,
        l11=eps * sqrt(2 * y / 3),
        l21=(1.5 - y) * sqrt(2 * y / 3),
        l22=sqrt(y / 2),
        k1=-0.5,
        k4=(4 - 3 * y) / (2 * eps),
        k5=-3 * eps / 4,
        k6=(3 * y - 4) / 4,
    )
    if not modified:
        return plain
    corrected = plain._replace(q0=plain.q0 + eps**3 / 4)
    if not y:  # No accept step exists, so the energy error of plain VEC guides tuning.
        return corrected
    return corrected._replace(
        k1=plain.k1 + eps**2 * (3 - 2 * y) / (4 * y),
        k2=eps**4 * (eps**2 - 2) / (16 * y),
        k3=3 * eps**3 * (y - 2) / (16 * y),
        k5=plain.k5 + eps**3 * (3 * y + 2) / (16 * y),
    )


def position_verlet(eps: float, m: float, f: float, modified: bool) -> Coefficients:
    """Return the coefficients of ABOBA, SPV or Mannella's integrator.

    The carryover is 1 - m, and the momentum loses (2 - m)*f times the gradient at the midpoint.
    """
    b = 2 * f / (1 + sqrt((1 - 2 * f) * (1 + 2 * f))) if modified else eps / 2
    return _midpoint(b, m, (2 - m) * f, sqrt(m * (2 - m)), f=f, kappa=0.0)


def _midpoint(
    b: float, loss: float, q: float, sigma: float, f: float, kappa: float
) -> Coefficients:
    """Expand du = -loss*u - q*g + sigma*z and dx = b*(2*u + du)."""
    return Coefficients(
        a=b * q,
        p=b * (2 - loss),
        loss=loss,
        q0=q,
        q1=0.0,
        l11=b * sigma,
        l21=sigma,
        k3=-f / 2,
        k6=-kappa,
        shift=b,
    )
