"""Elementary functions on vectors of doubles, within a few ulp over their whole range.

Each reduces its argument exactly and then sums a Taylor series, so no vector maths library is
needed. Functions that models seldom take of long vectors go lane by lane to libm or SciPy.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import factorial, frexp, inf, nan, pi, sqrt

from pyro_hams.compiler.backends.llvm.ir_builder import Code, Register
from pyro_hams.compiler.backends.llvm.symbols import c_function, special_function

WIDTH = 8
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747")
_ROUNDER = 1.5 * 2**52  # Adding this leaves the nearest integer in the low bits.
_LARGEST_ANGLE = 1e5  # Beyond it, multiples of the pieces of pi/2 would no longer be exact.
_SPECIAL = (
    "erfinv",
    "erfcx",
    "ndtri",
    "log_ndtr",
    "i0",
    "i0e",
    "i1",
    "i1e",
    "gammainc",
    "gammaincc",
)


def apply(name: str, *args: Register) -> Register:
    """The function, for any width and either precision."""
    code, kind, width = args[0].code, args[0].kind, args[0].width
    args = tuple(x.convert("fpext", "double") if kind == "float" else x for x in args)
    if name in _FORMULAS:
        # Spare lanes repeat the others, since garbage could be slow or take a rare branch.
        (x,) = args
        full = max(width, WIDTH)
        x = x.shuffled([i % width for i in range(full)]) if width else x.spread(full)
        result = code.call((_define, name, full), [x], "double", full)
        result = result.shuffled(range(width)) if width else result.lanes()[0]
    else:
        result = _lane_by_lane(name, *args)
    return result.convert("fptrunc", kind) if kind == "float" else result


def _define(code: Code, name: str, width: int) -> None:
    code.finish(_FORMULAS[name](*code.begin("double", "double", width=width)))


def _lane_by_lane(name: str, *args: Register) -> Register:
    code, extra = args[0].code, []
    if name in _SPECIAL:
        address, extra = special_function(name, len(args)), [code.number(0, "i32")]
    elif name == "lgamma" and c_function("lgamma_r"):  # The plain one makes threads share a sign.
        address, extra = c_function("lgamma_r") or 0, [code.slot(code.number(0, "i32"))]
    elif not (address := c_function(name) or 0):
        raise LookupError(f"the C library has no {name}")
    lanes = zip(*(arg.lanes() for arg in args), strict=True)
    return code.vector([code.call(address, [*xs, *extra], "double") for xs in lanes], args[0].width)


def _pieces(number: Fraction, count: int) -> list[float]:
    """Doubles that sum to ``number``. All but the last are short, so that products are exact."""
    pieces = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (frexp(number)[1] - 32)
        pieces.append(float(round(number / unit) * unit))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


def _polynomial(x: Register, coefficients: Sequence[float]) -> Register:
    """Estrin's scheme, whose steps do not wait for each other. The constant comes first."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [high.times_plus(x, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def _reduced(x: Register, period: Fraction, pieces: int) -> tuple[Register, Register]:
    """The integer k and the remainder r in x = k·period + r."""
    shifted = x.times_plus(float(1 / period), _ROUNDER)
    k = shifted - _ROUNDER
    for piece in _pieces(period, pieces):
        x = k.times_plus(-piece, x)
    return shifted.convert("bitcast", "i64") - x.like(_ROUNDER).convert("bitcast", "i64"), x


def _power_of_two(k: Register) -> Register:
    return ((k + 1023) << 52).convert("bitcast", "double")


def _clamped(x: Register, low: float, high: float) -> Register:
    return (x < low).select(low, (x > high).select(high, x))


def _small_expm1(r: Register) -> Register:
    return (r * r).times_plus(_polynomial(r, [1 / factorial(n) for n in range(2, 14)]), r)


def _exp(x: Register) -> Register:
    k, r = _reduced(_clamped(x, -746.0, 710.0), _LOG_2, 2)
    half = k >> 1  # In two factors, so that a subnormal result is rounded once
    return (_small_expm1(r) + 1) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Register) -> Register:
    k, r = _reduced(_clamped(x, -50.0, 710.0), _LOG_2, 2)
    small, half = _small_expm1(r), _power_of_two(k - 1)
    return k.eq(0).select(x.eq(0).select(x, small), half.times_plus(small, half - 0.5) * 2)


def _log(x: Register) -> Register:
    is_subnormal = x < 2.0**-1022
    bits = is_subnormal.select(x * 2.0**54, x).convert("bitcast", "i64")
    exponent = (bits - x.like(sqrt(0.5)).convert("bitcast", "i64")) >> 52
    f = (bits - (exponent << 52)).convert("bitcast", "double") - 1
    k = exponent.convert("trunc", "i32").convert("sitofp", "double")
    k = is_subnormal.select(k - 54, k)
    # log(1 + f) = 2 atanh(s), arranged so that the leading term f carries no error.
    s, half_square = f / (f + 2), f * f * 0.5
    z = s * s
    tail = z * _polynomial(z, [2 / (2 * n + 1) for n in range(1, 11)])
    high, low = _pieces(_LOG_2, 2)
    result = k.times_plus(high, f - (half_square - s.times_plus(half_square + tail, k * low)))
    edge = x.eq(0).select(-inf, (x < 0).select(nan, x))
    return ((x > 0) & (x < inf)).select(result, edge)


def _log1p(x: Register) -> Register:
    total = x + 1
    lost = ((total > 0) & (total < inf)).select((x - (total - 1)) / total, 0)
    return total.eq(1).select(x, _log(total) + lost)


def _tanh(x: Register) -> Register:
    grown = _expm1(_clamped(abs(x), 0.0, 25.0) * 2)
    return (grown / (grown + 2)).intrinsic("copysign", x)


def _wave(name: str, quarter_turns: int) -> Callable[[Register], Register]:
    def formula(x: Register) -> Register:
        k, r = _reduced(x, _HALF_PI, 4)
        k, z = k + quarter_turns, r * r
        odd = _polynomial(z, [(-1) ** n / factorial(2 * n + 1) for n in range(1, 9)])
        even = _polynomial(z, [(-1) ** n / factorial(2 * n) for n in range(1, 10)])
        sine = r.eq(0).select(x.eq(0).select(x, r), (r * z).times_plus(odd, r))
        size = (k & 1).eq(0).select(sine, z.times_plus(even, 1))
        near, is_far = (k & 2).eq(0).select(size, -size), abs(x) > _LARGEST_ANGLE
        return x.code.when(_any(is_far), lambda: is_far.select(_lane_by_lane(name, x), near), near)

    return formula


def _digamma(x: Register) -> Register:
    """The recurrence up to 10, the asymptotic series from there, and reflection below zero."""
    y, total = (x < 0).select(1 - x, x), x.like(0)
    for _ in range(10):
        is_small = y < 10
        total, y = is_small.select(total - 1 / y, total), is_small.select(y + 1, y)
    z = 1 / (y * y)
    series = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
    result = total + _log(y) - 0.5 / y - z * _polynomial(z, series)

    def reflected() -> Register:
        rest = x - x.intrinsic("trunc")
        value = rest.ne(0).select(result - pi / _lane_by_lane("tan", rest * pi), nan)
        return (x < 0).select(value, result)

    return x.code.when(_any(x < 0), reflected, result)


def _any(flags: Register) -> Register:
    return flags.code.emit(f"bitcast {flags} to i{flags.width}", f"i{flags.width}").ne(0)


_FORMULAS: dict[str, Callable[[Register], Register]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
    "sin": _wave("sin", 0),
    "cos": _wave("cos", 1),
    "digamma": _digamma,
}
