"""Families on the real line."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_gest.families import algebra as xp
from bayes_gest.families.definition import Definition, Distribution, define
from bayes_gest.families.distributions.bounded import GeneralisedMinimum
from bayes_gest.families.distributions.constructions import (
    LocationScale,
    Sinh,
    Spliced,
    Standardised,
    TwoPiece,
)
from bayes_gest.families.distributions.skewed import (
    ExGaussian,
    Gumbel,
    LogitBeta,
    OutlierMixture,
    SinhArcsinh,
    SkewNormal,
)
from bayes_gest.families.distributions.symmetric import (
    GeneralisedT,
    Normal,
    NormalExponentialT,
    PowerExponential,
    StudentT,
)
from bayes_gest.families.distributions.tilted import NormallyTilted, SkewT, Tilted
from bayes_gest.families.links import POSITIVE
from bayes_gest.families.roles import (
    Role,
    degrees,
    fixed,
    location,
    magnitude,
    probability,
    scale,
    shape,
    signed_shape,
)
from bayes_gest.families.special import LOG_TWO
from bayes_gest.families.support import REAL_LINE
from bayes_gest.families.values import ONE, Logged, Value, from_logit

MEAN = location("mean", lambda s: s.mean, lambda s: s.sd)
SD = scale("sd", lambda s: s.sd)
LOCATION = location("location", lambda s: s.median, lambda s: s.sd)
SCALE = replace(SD, meaning="scale")
# Heavy tails can absorb the outliers that inflate a standard deviation.
ROBUST_MEAN = replace(LOCATION, meaning="mean")
ROBUST_SD = scale("sd", lambda s: s.robust_sd)
ROBUST_SCALE = replace(ROBUST_SD, meaning="scale")
PLACED = (LOCATION, SCALE)
ROBUST = (LOCATION, ROBUST_SCALE)
STANDARDISED = ROBUST_MEAN, ROBUST_SD
SKEW = shape("skewness", 1.0)
SIGNED_SKEW = signed_shape("skewness")
POWER = shape("tail power", 2.0)
TAILS = shape("tail lightness", 1.0)
SLANT = signed_shape("skewness", width=3.0)


def _shifted(name: str, code: str, base: Callable[..., Distribution], *roles: Role) -> Definition:
    """Define mu + sigma Z, where `base` makes the distribution of Z from nu and tau."""

    def distribution(mu: Value, sigma: Value, *shapes: Value) -> Distribution:
        return LocationScale(base(*shapes), mu.value, sigma)

    return define(name, code, REAL_LINE, distribution, *roles)


def _normal(name: str, code: str, sd: Callable[..., Value], *roles: Role) -> Definition:
    """Define a normal with mean mu, whose standard deviation is `sd` of all the parameters."""

    def distribution(mu: Value, *others: Value) -> Distribution:
        return LocationScale(Normal(), mu.value, sd(mu, *others))

    return define(name, code, REAL_LINE, distribution, *roles)


def _jones_faddy(nu: Value, tau: Value) -> Distribution:
    """Return sqrt(a + b) sinh(logit Beta(a, b) / 2): tau = 2/(a+b), nu = (a-b)/sqrt(ab(a+b))."""
    total = Logged(LOG_TWO - tau.log)
    share = from_logit(2 * xp.arcsinh(0.5 * nu.value * (total**0.5).value))
    logit = LogitBeta(total * share, total * share.complement)
    return LocationScale(Sinh(logit, 0.0, Logged(-LOG_TWO)), 0.0, total**0.5)


def _johnson(nu: Value, tau: Value, sign: float) -> Distribution:
    return Sinh(Normal(), sign * nu.value * tau.reciprocal, tau**-1)


def _sinh_arcsinh(nu: Value, tau: Value) -> Distribution:
    return SinhArcsinh(tau, tau, nu.value)


def _subbotin(tau: Value) -> PowerExponential:
    """Return the distribution with density proportional to exp(-|z|^tau / tau)."""
    return PowerExponential(tau, tau**tau.reciprocal)


def _normally_tilted(nu: Value, tau: Value) -> Distribution:
    return NormallyTilted(_subbotin(tau), nu.value)


def _two_piece_t(nu: Value, tau: Value) -> Distribution:
    return TwoPiece(StudentT(tau), nu)


FAMILIES = (
    _shifted("normal", "NO", Normal, MEAN, SD),
    _normal("normal_variance", "NO2", lambda _, sigma: sigma**0.5, MEAN,
            scale("variance", lambda s: s.sd**2)),
    _normal("normal_power_variance", "NOF", lambda mu, sigma, nu: sigma * mu ** (0.5 * nu.value),
            replace(MEAN, bounds=POSITIVE), magnitude("sd / mu^(nu/2)", lambda s: s.sd, 3.0),
            signed_shape("variance power")),
    _normal("normal_quadratic_variance", "LQNO",
            lambda mu, sigma: Logged(0.5 * (mu.log + xp.softplus(mu.log + sigma.log))),
            magnitude("mean", lambda s: s.size),
            scale("dispersion", lambda s: s.sd**2 / s.size**2, least=1.0)),
    _shifted("normal_mixture", "NOMIX", OutlierMixture, ROBUST_MEAN,
             replace(ROBUST_SD, meaning="sd of ordinary values"),
             probability("outlier probability", 0.05, beta=9.0),
             replace(shape("outliers' variance factor", 20.0, 1.0), link="logshiftto1",
                     bounds=(1.0, np.inf))),
    _shifted("logistic", "LO", lambda: LogitBeta(ONE, ONE), MEAN, SCALE),
    _shifted("gumbel", "GU", Gumbel, *PLACED),
    _shifted("reverse_gumbel", "RG", lambda: Gumbel(-1.0), *PLACED),
    _shifted("reverse_generalized_extreme", "RGE", GeneralisedMinimum, *PLACED,
             replace(shape("1 / Weibull shape", 0.3, 0.75),
                     start=lambda s: 1 / max(1 / 0.3, 2 * (s.median - s.least) / s.sd))),
    define("ex_gaussian", "exGAUS", REAL_LINE,
           lambda mu, sigma, nu: LocationScale(ExGaussian(sigma / nu), mu.value, sigma),
           replace(LOCATION, meaning="normal part's mean"), replace(SD, meaning="its sd"),
           scale("exponential part's mean", lambda s: 0.6 * s.sd)),
    _shifted("student_t", "TF", StudentT, *ROBUST, degrees()),
    _shifted("student_t_sd", "TF2", lambda nu: Standardised(StudentT(nu)), *STANDARDISED,
             degrees(above=2)),
    _shifted("generalized_t", "GT", GeneralisedT, *ROBUST, shape("tail index / tau", 5.0, 1.0),
             shape("peak power", 2.0)),
    replace(
        _shifted("normal_exponential_t", "NET",
                 lambda nu, tau: NormalExponentialT(nu.value, tau.value), *ROBUST,
                 fixed(shape("end of the normal centre", 1.5)),
                 fixed(shape("start of the t tail", 2.0))),
        condition=("nu <= tau, and nu * tau > 1",
                   lambda _, __, nu, tau: (nu <= tau) & (nu * tau > 1))),
    _shifted("power_exponential", "PE", PowerExponential.standardised, MEAN, SD, POWER),
    _shifted("power_exponential_2", "PE2", PowerExponential, MEAN, SCALE, POWER),
    _shifted("laplace", "LA", lambda: PowerExponential(ONE), *PLACED),
    _shifted("skew_normal", "SN1", lambda nu: SkewNormal(nu.value), *PLACED, SLANT),
    _shifted("skew_normal_2", "SN2", lambda nu: TwoPiece(Normal(), nu), *PLACED, SKEW),
    _shifted("skew_power_exponential", "SEP", _normally_tilted, *PLACED, SLANT, POWER),
    _shifted("skew_power_exponential_1", "SEP1", lambda nu, tau: Tilted(_subbotin(tau), nu.value),
             *PLACED, SLANT, POWER),
    _shifted("skew_power_exponential_2", "SEP2", _normally_tilted, *PLACED, SLANT, POWER),
    _shifted("skew_power_exponential_3", "SEP3",
             lambda nu, tau: TwoPiece(PowerExponential(tau, Logged(LOG_TWO * tau.reciprocal)), nu),
             *PLACED, SKEW, POWER),
    _shifted("skew_power_exponential_4", "SEP4",
             lambda nu, tau: Spliced(PowerExponential(nu), PowerExponential(tau)), *PLACED,
             shape("left power", 2.0), shape("right power", 2.0)),
    _shifted("skew_t", "SST", lambda nu, tau: Standardised(TwoPiece(StudentT(tau), nu)),
             *STANDARDISED, SKEW, degrees(above=2)),
    _shifted("skew_t_1", "ST1", lambda nu, tau: Tilted(StudentT(tau), nu.value), *ROBUST, SLANT,
             degrees()),
    _shifted("skew_t_2", "ST2", lambda nu, tau: SkewT(StudentT(tau), nu.value), *ROBUST, SLANT,
             degrees()),
    _shifted("skew_t_3", "ST3", _two_piece_t, *ROBUST, SKEW, degrees()),
    _shifted("skew_t_3c", "ST3C", _two_piece_t, *ROBUST, SKEW, degrees()),
    _shifted("skew_t_4", "ST4", lambda nu, tau: Spliced(StudentT(nu), StudentT(tau)), *ROBUST,
             degrees("left degrees of freedom"), degrees("right degrees of freedom")),
    _shifted("skew_t_5", "ST5", _jones_faddy, *ROBUST, signed_shape("skewness", width=0.5),
             shape("2 / degrees of freedom", 0.2, 1.0)),
    _shifted("johnson_su", "JSU", lambda nu, tau: Standardised(_johnson(nu, tau, 1.0)),
             *STANDARDISED, SIGNED_SKEW, shape("tail lightness", 2.0, 0.75)),
    _shifted("johnson_su_original", "JSUo", lambda nu, tau: _johnson(nu, tau, -1.0), LOCATION,
             scale("scale", lambda s: 2 * s.robust_sd), SIGNED_SKEW,
             shape("tail lightness", 2.0, 0.75)),
    _shifted("sinh_arcsinh", "SHASH", SinhArcsinh, *PLACED, shape("left tail lightness", 1.0),
             shape("right tail lightness", 1.0)),
    _shifted("sinh_arcsinh_original", "SHASHo", _sinh_arcsinh, *PLACED, SIGNED_SKEW, TAILS),
    _shifted("sinh_arcsinh_original_2", "SHASHo2",
             lambda nu, tau: LocationScale(_sinh_arcsinh(nu, tau), 0.0, tau), *PLACED, SIGNED_SKEW,
             TAILS),
    _shifted("exponential_generalized_beta_2", "EGB2", LogitBeta, *PLACED,
             shape("left shape", 1.0, 1.0), shape("right shape", 1.0, 1.0)),
)  # fmt: skip
