"""Special functions as fixed quadrature rules, and so differentiable in every argument.

PyTensor has no derivative of Bessel's K in its order, and no second derivative of the incomplete
beta and gamma functions in their shapes. Plain arrays go to SciPy, which is faster.
"""

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number, with_nodes
from bayes_gest.families.special import LOG_TWO

DEPTH = 36.0
"""An integrand is dropped where it has fallen by exp(-DEPTH), about the rounding error."""

_EVEN = np.linspace(0.0, 1.0, 72)
_LEGENDRE = special.roots_sh_legendre(32)
_LAGUERRE = special.roots_laguerre(24)
_KNOT = 4.0  # Gauss-Laguerre is accurate when its integrand's singularity is this far away.


def bessel_window(order: Number, x: Number) -> tuple[Number, Number, Number]:
    """Return the start, mode and end of the mass of exp(order t - x cosh t), for order >= 0.

    With r = hypot(x, order), the log falls by at least r (cosh s - 1) at s above the mode, and by
    (r - order) (cosh s - 1) + order (exp(-s) - 1 + s) at s below it.
    """
    radius = xp.sqrt(xp.square(x) + xp.square(order))
    above = 2 * xp.arcsinh(xp.sqrt(0.5 * DEPTH / radius))
    linear = DEPTH / (order + 1e-100)
    below = xp.minimum(
        2 * xp.arcsinh(xp.sqrt(0.5 * DEPTH * (radius + order)) / x), linear + xp.sqrt(2 * linear)
    )
    mode = xp.arcsinh(order / x)
    return mode - below, mode, mode + above


def bessel_exponent(order: Number, x: Number, t: Number) -> Number:
    """Return order t - x (cosh t - 1)."""
    return order * t - x * (2 * xp.square(xp.sinh(0.5 * t)))


def _log_bessel_trapezoid(order: Number, x: Number) -> Number:
    start, _, end = bessel_window(xp.constant(order), xp.constant(x))
    t = with_nodes(start) + with_nodes(end - start) * _EVEN
    terms = bessel_exponent(with_nodes(order), with_nodes(x), t)
    return xp.log_sum(terms) + xp.log((end - start) * (0.5 * _EVEN[1]))


def log_scaled_bessel_k(order: Number, x: Number) -> Number:
    """Return log K_order(x) + x, from K = half the integral of exp(order t - x cosh t)."""
    order = xp.where(order < 0, -order, order)
    if not xp.is_plain(order, x):
        return _log_bessel_trapezoid(order, x)
    order, x = np.broadcast_arrays(order, x)
    value = np.array(np.log(special.kve(order, x)))
    overflowed = np.flatnonzero(~np.isfinite(value))
    for start in range(0, overflowed.size, 4096):
        part = overflowed[start : start + 4096]
        value.flat[part] = _log_bessel_trapezoid(order.flat[part], x.flat[part])
    return value


def incomplete_gamma(a: Number, log_x: Number) -> Number:
    """Return the regularised lower incomplete gamma function at x, given log x."""
    if xp.is_plain(a, log_x):
        leading = np.exp(a * log_x - special.gammaln(a + 1))
        return np.where(log_x < -40, leading, special.gammainc(a, np.exp(log_x)))

    def series(log_x: Number) -> Number:
        powers = with_nodes(a) + np.arange(32.0)
        terms = powers * with_nodes(log_x) - xp.gammaln(powers + 1)
        return xp.exp(xp.log_sum(terms) - xp.exp(log_x))

    def tail(log_x: Number) -> Number:
        x = xp.exp(xp.minimum(log_x, 20.0))
        terms = with_nodes(a - 1) * xp.log(with_nodes(x) + _LAGUERRE[0]) + np.log(_LAGUERRE[1])
        return 1 - xp.exp(xp.log_sum(terms) - x - xp.gammaln(a))

    return xp.piecewise(log_x, np.log(_KNOT), series, tail)


def student_t_within(degrees: Number, log_peak: Number, limit: Number) -> Number:
    """Return P(|T| < limit), given the log-density of T at zero.

    With t = sqrt(degrees) sinh w the density is proportional to exp(-v), v = degrees log cosh w.
    The centre is integrated in w, and the tail in v.
    """
    if xp.is_plain(degrees, limit):
        return 1 - 2 * special.stdtr(degrees, -limit)
    log_constant = LOG_TWO + log_peak + 0.5 * xp.log(degrees)

    def fall(ratio: Number) -> Number:
        return 0.5 * xp.log1p(xp.square(ratio))

    def centre(ratio: Number) -> Number:
        end = xp.arcsinh(ratio)
        v = with_nodes(degrees) * fall(xp.sinh(with_nodes(end) * _LEGENDRE[0]))
        return end * xp.exp(log_constant + xp.log_sum(np.log(_LEGENDRE[1]) - v))

    def tail(ratio: Number) -> Number:
        log_cosh = with_nodes(fall(ratio)) + _LAGUERRE[0] / with_nodes(degrees)
        terms = np.log(_LAGUERRE[1]) - 0.5 * xp.log(-xp.expm1(-2 * log_cosh))
        return 1 - xp.exp(log_constant - degrees * fall(ratio) + xp.log_sum(terms)) / degrees

    ratio = limit / xp.sqrt(degrees)
    return xp.branch(degrees * fall(ratio) < _KNOT, ratio, 1.0, centre, tail)
