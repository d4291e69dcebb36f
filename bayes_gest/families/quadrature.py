"""Special functions as fixed quadrature rules, and so differentiable in every argument.

PyTensor has no derivative of Bessel's K in its order, and no second derivative of the incomplete
beta and gamma functions in their shapes. Plain arrays go to SciPy, which is faster.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Number, with_nodes
from bayes_gest.families.special import LOG_TWO, log_abs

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


def _log_gamma_series(a: Number, log_x: Number) -> Number:
    """Return the log of the regularised lower incomplete gamma function over x^a, for small x."""
    powers = np.arange(32.0)
    terms = powers * with_nodes(log_x) - xp.gammaln(with_nodes(a) + powers + 1)
    return xp.log_sum(terms) - xp.exp(log_x)


def _log_gamma_tail(a: Number, log_x: Number) -> Number:
    """Return the log of the regularised upper incomplete gamma function, for large x."""
    x = xp.exp(xp.minimum(log_x, 300.0))
    terms = with_nodes(a - 1) * xp.log(with_nodes(x) + _LAGUERRE[0]) + np.log(_LAGUERRE[1])
    return xp.log_sum(terms) - x - xp.gammaln(a)


def _without_underflow(log_tail: Number, far: Callable[..., Number], *arguments: Number) -> Number:
    """Replace the tail probabilities that have underflowed in SciPy."""
    log_tail = np.array(log_tail)
    if (lost := log_tail < -600).any():
        log_tail[lost] = far(*(np.broadcast_to(x, lost.shape)[lost] for x in arguments))
    return log_tail


def _by_side(z: Number, log_outside: Number) -> Number:
    """Return a symmetric distribution's log cdf at z, given log P(|Z| > |z|)."""
    log_tail = log_outside - LOG_TWO
    return xp.where(z < 0, log_tail, xp.log1p(-xp.exp(log_tail)))


def incomplete_gamma(a: Number, log_x: Number) -> Number:
    """Return the regularised lower incomplete gamma function at x, given log x."""
    if xp.is_plain(a, log_x):
        leading = np.exp(a * log_x - special.gammaln(a + 1))
        return np.where(log_x < -40, leading, special.gammainc(a, np.exp(log_x)))
    return xp.piecewise(
        log_x,
        np.log(_KNOT),
        lambda log_x: xp.exp(a * log_x + _log_gamma_series(a, log_x)),
        lambda log_x: 1 - xp.exp(_log_gamma_tail(a, xp.minimum(log_x, 20.0))),
    )


def log_power_exponential_cdf(power: Number, z: Number) -> Number:
    """Return the log cdf of the distribution whose density is proportional to exp(-|z|^power)."""
    a = 1 / power
    log_x = power * log_abs(z)
    if xp.is_plain(power, z):
        outside = special.gammaincc(a, np.exp(log_x))
        outside = np.where(log_x < -40, 1 - np.abs(z) / special.gamma(a + 1), outside)
        return _by_side(z, _without_underflow(np.log(outside), _log_gamma_tail, a, log_x))
    is_central = log_x < np.log(_KNOT)
    near = xp.where(is_central, z, 0.0)
    return xp.piecewise(
        log_x,
        np.log(_KNOT),
        lambda log_x: xp.log1p(near * xp.exp(_log_gamma_series(a, log_x))) - LOG_TWO,
        lambda log_x: _by_side(z, xp.minimum(_log_gamma_tail(a, log_x), 0.0)),
    )


def log_student_t_cdf(degrees: Number, log_peak: Number, z: Number) -> Number:
    """Return log P(T <= z), given the log-density of T at zero.

    With t = sqrt(degrees) sinh w the density is proportional to exp(-v), v = degrees log cosh w.
    The centre is integrated in w, and the tail in v.
    """
    log_constant = LOG_TWO + log_peak + 0.5 * xp.log(degrees)
    ratio = z / xp.sqrt(degrees)

    def fall(ratio: Number) -> Number:
        return 0.5 * xp.log1p(xp.square(ratio))

    def centre(ratio: Number) -> Number:
        end = xp.arcsinh(ratio)
        v = with_nodes(degrees) * fall(xp.sinh(with_nodes(end) * _LEGENDRE[0]))
        return xp.log1p(end * xp.exp(log_constant + xp.log_sum(np.log(_LEGENDRE[1]) - v))) - LOG_TWO

    def outside(ratio: Number, degrees: Number, log_constant: Number) -> Number:
        log_cosh = with_nodes(fall(ratio)) + _LAGUERRE[0] / with_nodes(degrees)
        terms = np.log(_LAGUERRE[1]) - 0.5 * xp.log(-xp.expm1(-2 * log_cosh))
        return log_constant - degrees * fall(ratio) + xp.log_sum(terms) - xp.log(degrees)

    if xp.is_plain(degrees, z):
        log_outside = np.log(2 * special.stdtr(degrees, -np.abs(z)))
        return _by_side(z, _without_underflow(log_outside, outside, ratio, degrees, log_constant))
    is_central = degrees * fall(ratio) < _KNOT
    near = xp.where(is_central, ratio, 0.0)
    far = xp.where(is_central, 1.0, ratio)
    return xp.where(is_central, centre(near), _by_side(z, outside(far, degrees, log_constant)))
