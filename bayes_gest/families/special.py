"""Special functions, in forms that stay accurate and differentiable at their limits."""

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number

LOG_TWO = float(np.log(2))
LOG_ROOT_TWO_PI = float(0.5 * np.log(2 * np.pi))

_LARGE = 100.0  # From here three terms of Stirling's series are exact in double precision.


def _stirling_series(inverse: Number) -> Number:
    return inverse * xp.polynomial(xp.square(inverse), (1 / 12, -1 / 360, 1 / 1260))


def stirling_error(inverse: Number) -> Number:
    """Return log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, given 1 / x, which may be 0."""

    def direct(inverse: Number) -> Number:
        x = 1 / inverse
        return xp.gammaln(x) + (x - 0.5) * xp.log(inverse) + x - LOG_ROOT_TWO_PI

    return xp.piecewise(inverse, 1 / _LARGE, _stirling_series, direct)


def log_rising_ratio(a: Number, steps: Number) -> Number:
    """Return log(Gamma(a + steps) / (Gamma(a) a^steps)), which tends to 0 as a grows."""

    def direct(a: Number) -> Number:
        return xp.gammaln(a + steps) - xp.gammaln(a) - steps * xp.log(a)

    def asymptotic(a: Number) -> Number:
        end = a + steps
        correction = _stirling_series(1 / end) - _stirling_series(1 / a)
        return (end - 0.5) * xp.log1p(steps / a) - steps + correction

    return xp.piecewise(a, _LARGE, direct, asymptotic)


def log_half_ratio(a: Number) -> Number:
    """Return `log_rising_ratio(a, 1/2)`, more cheaply."""
    return xp.piecewise(
        a,
        _LARGE,
        lambda a: xp.gammaln(a + 0.5) - xp.gammaln(a) - 0.5 * xp.log(a),
        lambda a: xp.polynomial(xp.square(1 / a), (-1 / 8, 1 / 192, -1 / 640)) / a,
    )


def log_rising(a: Number, steps: Number) -> Number:
    """Return log(Gamma(a + steps) / Gamma(a))."""
    return log_rising_ratio(a, steps) + steps * xp.log(a)


def log_beta(a: Number, b: Number) -> Number:
    """Return log B(a, b), accurately when either argument is huge."""
    small = xp.minimum(a, b)
    return xp.gammaln(small) - log_rising(xp.maximum(a, b), small)


def exp_remainder(x: Number) -> Number:
    """Return (exp(x) - 1 - x) / x^2, which is 1/2 at 0."""
    series = tuple(1 / special.factorial(np.arange(2, 11)))
    return xp.branch(
        xp.square(x) < 0.01,
        x,
        0.1,
        lambda x: xp.polynomial(x, series),
        lambda x: (xp.expm1(x) - x) / xp.square(x),
    )


def log_abs(x: Number) -> Number:
    """Return log |x|, kept finite at 0 so that |x|^p has finite derivatives there."""
    return 0.5 * xp.log(xp.square(x) + 1e-60)


def log_mills_ratio(x: Number) -> Number:
    """Return the log of the standard normal's upper tail over its density, for x >= 20."""
    series = (1.0, -1.0, 3.0, -15.0, 105.0, -945.0, 10395.0, -135135.0, 2027025.0)
    return xp.log(xp.polynomial(xp.square(1 / x), series) / x)


def log_ndtr(x: Number) -> Number:
    """Return the log of the standard normal cdf."""
    if xp.is_plain(x):
        return special.log_ndtr(x)

    def far_below(x: Number) -> Number:
        return log_mills_ratio(-x) - 0.5 * xp.square(x) - LOG_ROOT_TWO_PI

    return xp.piecewise(x, -20.0, far_below, lambda x: xp.log(0.5 * xp.erfc(-np.sqrt(0.5) * x)))


def log_softplus(x: Number) -> Number:
    """Return log log(1 + exp(x)), which is x to double precision below -40."""
    return xp.piecewise(x, -40.0, lambda x: x, lambda x: xp.log(xp.softplus(x)))


def log_one_less_exp(x: Number) -> Number:
    """Return log(1 - exp(-exp(x))), which is x to double precision below -40."""
    return xp.piecewise(x, -40.0, lambda x: x, lambda x: xp.log1mexp(-xp.exp(xp.minimum(x, 6.0))))


def box_cox(log_y: Number, power: Number) -> Number:
    """Return (y^power - 1) / power, which is log y at a power of 0."""
    x = power * log_y
    return log_y * (1 + x * exp_remainder(x))
