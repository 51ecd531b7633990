"""Emit elementary functions on vectors of doubles, accurate to a few ulp over their whole range.

Each reduces its argument to a small interval and then sums a Taylor series, so no vector maths
library is needed. The reduction is Cody and Waite's, which subtracts a multiple of a constant in
pieces whose products are exact. Functions that models seldom apply to long vectors call libm or
SciPy element by element.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import factorial, frexp, inf, nan, pi, sqrt

from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register
from pyro_hams.compiler.backends.llvm.symbols import find_c_function, find_special_function

WIDTH = 8
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747")
_ROUNDER = 1.5 * 2**52  # Adding this leaves the nearest integer in the low bits.
# Beyond this angle, multiples of the pieces of pi/2 would no longer be exact, so libm takes over.
_LARGEST_ANGLE = 1e5
# These functions come from SciPy, since the C library lacks them.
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


def emit_function(name: str, *args: Register) -> Register:
    """Apply the named function at any width. Single precision is computed in double."""
    code, kind, width = args[0].code, args[0].kind, args[0].width
    args = tuple(x.convert("fpext", "double") if kind == "float" else x for x in args)
    if name in _FORMULAS:
        # Spare elements repeat the others, since garbage could be slow or take a rare branch.
        (x,) = args
        full = max(width, WIDTH)
        x = x.shuffle([i % width for i in range(full)]) if width else x.splat(full)
        result = code.call((_emit_definition, name, full), [x], "double", full)
        result = result.shuffle(range(width)) if width else result.extract_elements()[0]
    else:
        result = _call_per_element(name, *args)
    return result.convert("fptrunc", kind) if kind == "float" else result


def _emit_definition(code: IRBuilder, name: str, width: int) -> None:
    code.emit_return(_FORMULAS[name](*code.begin("double", "double", width=width)))


def _call_per_element(name: str, *args: Register) -> Register:
    code, extra = args[0].code, []
    if name in _SPECIAL:
        address, extra = find_special_function(name, len(args)), [code.constant(0, "i32")]
    # Plain ``lgamma`` writes a sign to a global variable, which threads would share.
    elif name == "lgamma" and find_c_function("lgamma_r"):
        address, extra = (
            find_c_function("lgamma_r") or 0,
            [code.copy_to_stack(code.constant(0, "i32"))],
        )
    elif not (address := find_c_function(name) or 0):
        raise LookupError(f"the C library has no {name}")
    elements = zip(*(arg.extract_elements() for arg in args), strict=True)
    return code.build_vector(
        [code.call(address, [*xs, *extra], "double") for xs in elements], args[0].width
    )


def _split_constant(number: Fraction, count: int) -> list[float]:
    """Return ``count`` doubles that sum to ``number``.

    All but the last have about 32 significant bits, so that their products with small integers are
    exact.
    """
    pieces = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (frexp(number)[1] - 32)
        pieces.append(float(round(number / unit) * unit))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


def _evaluate_polynomial(x: Register, coefficients: Sequence[float]) -> Register:
    """Evaluate a polynomial whose constant coefficient comes first.

    This is Estrin's scheme, whose multiplications need not wait for each other as Horner's do.
    """
    terms = [x.coerce(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [high.multiply_add(x, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def _reduce_argument(x: Register, period: Fraction, pieces: int) -> tuple[Register, Register]:
    """Return the integer k and the remainder r in x = k·period + r."""
    shifted = x.multiply_add(float(1 / period), _ROUNDER)
    k = shifted - _ROUNDER
    for piece in _split_constant(period, pieces):
        x = k.multiply_add(-piece, x)
    return shifted.convert("bitcast", "i64") - x.coerce(_ROUNDER).convert("bitcast", "i64"), x


def _power_of_two(k: Register) -> Register:
    return ((k + 1023) << 52).convert("bitcast", "double")


def _clamp(x: Register, low: float, high: float) -> Register:
    return (x < low).select(low, (x > high).select(high, x))


def _small_expm1(r: Register) -> Register:
    return (r * r).multiply_add(
        _evaluate_polynomial(r, [1 / factorial(n) for n in range(2, 14)]), r
    )


def _exp(x: Register) -> Register:
    k, r = _reduce_argument(_clamp(x, -746.0, 710.0), _LOG_2, 2)
    half = k >> 1  # 2**k is applied in two factors, so that a subnormal result is rounded once.
    return (_small_expm1(r) + 1) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Register) -> Register:
    k, r = _reduce_argument(_clamp(x, -50.0, 710.0), _LOG_2, 2)
    small, half = _small_expm1(r), _power_of_two(k - 1)
    return k.eq(0).select(x.eq(0).select(x, small), half.multiply_add(small, half - 0.5) * 2)


def _log(x: Register) -> Register:
    """Write x as 2**k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2), and add the logarithms."""
    is_subnormal = x < 2.0**-1022
    bits = is_subnormal.select(x * 2.0**54, x).convert("bitcast", "i64")
    exponent = (bits - x.coerce(sqrt(0.5)).convert("bitcast", "i64")) >> 52
    f = (bits - (exponent << 52)).convert("bitcast", "double") - 1
    k = exponent.convert("trunc", "i32").convert("sitofp", "double")
    k = is_subnormal.select(k - 54, k)
    # log(1 + f) = 2 atanh(s), arranged so that the leading term f carries no error.
    s, half_square = f / (f + 2), f * f * 0.5
    z = s * s
    tail = z * _evaluate_polynomial(z, [2 / (2 * n + 1) for n in range(1, 11)])
    high, low = _split_constant(_LOG_2, 2)
    result = k.multiply_add(high, f - (half_square - s.multiply_add(half_square + tail, k * low)))
    special_value = x.eq(0).select(-inf, (x < 0).select(nan, x))
    return ((x > 0) & (x < inf)).select(result, special_value)


def _log1p(x: Register) -> Register:
    total = x + 1
    rounding_error = ((total > 0) & (total < inf)).select((x - (total - 1)) / total, 0)
    return total.eq(1).select(x, _log(total) + rounding_error)


def _tanh(x: Register) -> Register:
    grown = _expm1(_clamp(abs(x), 0.0, 25.0) * 2)
    return (grown / (grown + 2)).intrinsic("copysign", x)


def _make_sinusoid(name: str, quarter_turns: int) -> Callable[[Register], Register]:
    """Return the formula for sin(x + quarter_turns·pi/2), which libm calls ``name``."""

    def formula(x: Register) -> Register:
        k, r = _reduce_argument(x, _HALF_PI, 4)
        k, z = k + quarter_turns, r * r
        odd = _evaluate_polynomial(z, [(-1) ** n / factorial(2 * n + 1) for n in range(1, 9)])
        even = _evaluate_polynomial(z, [(-1) ** n / factorial(2 * n) for n in range(1, 10)])
        sine = r.eq(0).select(x.eq(0).select(x, r), (r * z).multiply_add(odd, r))
        size = (k & 1).eq(0).select(sine, z.multiply_add(even, 1))
        near, is_far = (k & 2).eq(0).select(size, -size), abs(x) > _LARGEST_ANGLE
        return x.code.if_then(
            _any(is_far), lambda: is_far.select(_call_per_element(name, x), near), near
        )

    return formula


def _digamma(x: Register) -> Register:
    """Use the recurrence up to 10, the asymptotic series from there, and reflection below zero."""
    y, total = (x < 0).select(1 - x, x), x.coerce(0)
    for _ in range(10):
        is_small = y < 10
        total, y = is_small.select(total - 1 / y, total), is_small.select(y + 1, y)
    z = 1 / (y * y)
    series = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
    result = total + _log(y) - 0.5 / y - z * _evaluate_polynomial(z, series)

    def reflect() -> Register:
        rest = x - x.intrinsic("trunc")
        value = rest.ne(0).select(result - pi / _call_per_element("tan", rest * pi), nan)
        return (x < 0).select(value, result)

    return x.code.if_then(_any(x < 0), reflect, result)


def _any(flags: Register) -> Register:
    return flags.code.emit(f"bitcast {flags} to i{flags.width}", f"i{flags.width}").ne(0)


_FORMULAS: dict[str, Callable[[Register], Register]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
    "sin": _make_sinusoid("sin", 0),
    "cos": _make_sinusoid("cos", 1),
    "digamma": _digamma,
}
