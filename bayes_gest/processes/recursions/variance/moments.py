"""Moments of the standardised errors e, which have mean 0 and variance 1."""

import numpy as np
from scipy import stats

from bayes_gest.arrays import Array, Tensor, Values, namespace
from bayes_gest.families import Family, algebra
from bayes_gest.families.distributions.constructions import TwoPiece
from bayes_gest.families.distributions.symmetric import StudentT
from bayes_gest.families.values import Plain


def t_shape(family: Family, values: Values) -> tuple[Tensor, Tensor] | None:
    """Return the skew, which is 1 for a symmetric t, and the degrees of freedom; None if no t."""
    if family.name == "skew_t":
        return values["nu"], values["tau"]
    return (np.ones(()), values["nu"]) if family.name == "student_t_sd" else None


def absolute_moment(family: Family, values: Values, power: Tensor) -> Tensor:
    """Return E |e|^power. A skew t is taken as the symmetric one with the same tails."""
    gammaln = algebra.gammaln
    half = 0.5 * (power + 1)
    if family.name == "power_exponential":
        inverse_nu = 1 / values["nu"]
        log_moment = 0.5 * power * (gammaln(inverse_nu) - gammaln(3 * inverse_nu))
        return algebra.exp(log_moment + gammaln(2 * half * inverse_nu) - gammaln(inverse_nu))
    log_moment = gammaln(half) - 0.5 * np.log(np.pi)
    shape = t_shape(family, values)
    if shape is None:
        return algebra.exp(log_moment + 0.5 * power * np.log(2.0))
    _, degrees = shape
    spare_degrees = namespace(degrees, power).maximum(degrees - power, 1e-2)
    log_moment = log_moment + gammaln(0.5 * spare_degrees) - gammaln(0.5 * degrees)
    return algebra.exp(log_moment + 0.5 * power * algebra.log(degrees - 2))


def two_piece_moments(skew: Array, degrees: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of a t stretched by ``skew`` on the right.

    Its left half is shrunk by the same factor. The skew t is this distribution, standardised.
    """
    distribution = TwoPiece(StudentT(Plain(degrees)), Plain(skew))
    return distribution.mean(), np.sqrt(distribution.variance())


def negative_share(skew: Array, degrees: Array) -> Array:
    """Return E e^2 [e < 0] for the skew t, which is 1/2 only if it is symmetric."""
    # On the longer side, e = (stretch t - mean) / sd keeps one sign beyond t = cut.
    stretch = np.maximum(skew, 1 / skew)
    mean, sd = two_piece_moments(stretch, degrees)
    cut = mean / stretch
    tail = stats.t.sf(cut, degrees)
    first_moment = stats.t.pdf(cut, degrees) * (degrees + cut**2) / (degrees - 1)
    second_moment = (degrees * tail + (degrees - 1) * cut * first_moment) / (degrees - 2)
    longer_side = (
        2
        * stretch**4
        / (1 + stretch**2)
        * (second_moment - 2 * cut * first_moment + cut**2 * tail)
        / sd**2
    )
    return np.where(skew < 1, longer_side, 1 - longer_side)
