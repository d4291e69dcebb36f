"""Elementary functions without a branch, a table or a call, so that a loop over them vectorises.

The C library's are called one number at a time, and would be most of the cost of a long density.
These are good to a few units in the last place; the gamma functions, near their zeros, to 1e-14.
"""

import math
from collections.abc import Sequence

import numpy as np

from bayes_gest.kernels.jit.instructions import Real, Word

# log 2 in two parts. The first ends in zeros, so that its product with an exponent is exact.
_LOG_TWO_HIGH = math.ldexp(math.floor(math.ldexp(math.log(2), 32)), -32)
_LOG_TWO_LOW = 1.9082149292705877e-10
# Adding this rounds a number to an integer, which is left in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS, _ROOT_HALF_BITS = np.array([_ROUNDER, math.sqrt(0.5)]).view(np.int64).tolist()

_EXPM1 = [1 / math.factorial(k) for k in range(2, 14)]
_ATANH = [2 / k for k in range(3, 23, 2)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}
_STIRLING = [b / (k * (k - 1)) for k, b in _BERNOULLI.items()]
_STIRLING_SLOPE = [b / k for k, b in _BERNOULLI.items()]


def _series(x: Real, coefficients: Sequence[Real | float]) -> Real:
    """Sum coefficients[k] x^k by Estrin's scheme, which has less latency than Horner's rule."""
    if len(coefficients) == 1:
        return x.like(coefficients[0])
    pairs = [x * high + low for low, high in zip(coefficients[::2], coefficients[1::2])]  # noqa: B905
    return _series(x * x, [*pairs, *coefficients[2 * len(pairs) :]])


def _reduce(x: Real) -> tuple[Word, Real]:
    """Return k and p with exp(x) = 2^k (1 + p)."""
    x = (x > 710.0).choose(710.0, (x < -746.0).choose(-746.0, x))
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    rest = (x - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
    return rounded.bits() - _ROUNDER_BITS, rest + rest * rest * _series(rest, _EXPM1)


def exp(x: Real) -> Real:
    """Return e^x. The power of 2 comes in two halves, to overflow and underflow as it should."""
    k, excess = _reduce(x)
    half = k >> 1
    return (1.0 + excess) * ((half + 1023) << 52).real() * ((k - half + 1023) << 52).real()


def expm1(x: Real) -> Real:
    """Return e^x - 1."""
    return (abs(x) < 0.34).choose(_reduce(x)[1], exp(x) - 1.0)


def log(x: Real) -> Real:
    """Return k log 2 + 2 atanh((m - 1) / (m + 1)), for x = 2^k m and m within root 2 of 1."""
    subnormal = x < 2.0**-1022
    bits = subnormal.choose(x * 2.0**54, x).bits()
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    excess = (bits - (exponent << 52)).real() - 1.0
    k = (exponent + _ROUNDER_BITS).real() - subnormal.choose(_ROUNDER + 54.0, _ROUNDER)
    s = excess / (2.0 + excess)
    rest = excess - s * (excess - s * s * _series(s * s, _ATANH))
    value = k * _LOG_TWO_HIGH + (rest + k * _LOG_TWO_LOW)
    return (x > 0.0).choose((x < np.inf).choose(value, x), x.equals(0.0).choose(-np.inf, np.nan))


def log1p(x: Real) -> Real:
    """Return log(1 + x), with what the sum rounded away put back."""
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + (abs(lost) < 1.0).choose(lost, 0.0)


def sigmoid(x: Real) -> Real:
    """Return 1 / (1 + e^-x)."""
    small = exp(-abs(x))
    return (x > 0.0).choose(1.0, small) / (1.0 + small)


def softplus(x: Real) -> Real:
    """Return log(1 + e^x)."""
    return (x > 0.0).choose(x, 0.0) + log1p(exp(-abs(x)))


def log1mexp(x: Real) -> Real:
    """Return log(1 - e^x)."""
    return (x < -math.log(2)).choose(log1p(-exp(x)), log(-expm1(x)))


def arcsinh(x: Real) -> Real:
    """Return log(x + sqrt(1 + x^2))."""
    size = abs(x)
    is_huge = abs(x) > 1e100
    excess = is_huge.choose(size, size + x * x / (1.0 + (1.0 + x * x).apply("sqrt")))
    value = log1p(excess) + is_huge.choose(math.log(2), 0.0)
    return (x < 0.0).choose(-value, value)


def _shift_argument(x: Real) -> tuple[Real, Real, Real]:
    """Take x, or 1 - x if x < 0, to w >= 10. Returns w, Gamma(w) / Gamma(x) and its derivative.

    The ten factors x + k pair off, first with last, into u + constant for u = x (x + 9).
    """
    x = (x < 0.0).choose(1.0 - x, x)
    u = x * (x + 9.0)
    small = x < 10.0
    product = u * _series(u, (40320.0, 12176.0, 1308.0, 60.0, 1.0))
    slope = (2.0 * x + 9.0) * _series(u, (40320.0, 24352.0, 3924.0, 240.0, 5.0))
    return small.choose(x + 10.0, x), small.choose(product, 1.0), small.choose(slope, 0.0)


def _sine_pi(x: Real) -> Real:
    """Return sin(pi x) for x within 1/2 of 0."""
    angle = math.pi * x
    return angle * _series(angle * angle, _SINE)


def gammaln(x: Real) -> Real:
    """Return log |Gamma(x)|, by Stirling's series and, below 0, by reflection."""
    w, ratio, _ = _shift_argument(x)
    ratio *= (x < 0.0).choose(math.pi / abs(_sine_pi(x - x.apply("rint"))), 1.0)
    inverse = 1.0 / w
    series = inverse * _series(inverse * inverse, _STIRLING)
    value = (w - 0.5) * (log(w) - 1.0) + (0.5 * math.log(2 * math.pi) - 0.5) + series - log(ratio)
    return (x < 0.0).choose(-value, value)


def digamma(x: Real) -> Real:
    """Return the derivative of `gammaln`."""
    w, ratio, slope = _shift_argument(x)
    inverse = 1.0 / w
    part = x - x.apply("rint")
    series = inverse * (0.5 + inverse * _series(inverse * inverse, _STIRLING_SLOPE))
    cotangent = _sine_pi(0.5 - abs(part)) / _sine_pi(part)
    return log(w) - series - slope / ratio - (x < 0.0).choose(math.pi * cotangent, 0.0)
