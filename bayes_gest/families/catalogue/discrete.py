"""Families of counts and categories."""

from collections.abc import Callable

import numpy as np

from bayes_gest.families import algebra as xp
from bayes_gest.families.catalogue.zeros import with_zeros
from bayes_gest.families.definition import Definition, Distribution, define
from bayes_gest.families.distributions.counts import (
    BetaBinomial,
    BetaNegativeBinomial,
    Binomial,
    Borel,
    Categorical,
    GeneralisedPoisson,
    Logarithmic,
    NegativeBinomial,
    Poisson,
)
from bayes_gest.families.distributions.double import DoubleBinomial, DoublePoisson
from bayes_gest.families.distributions.mixed_poisson import Delaporte, Sichel
from bayes_gest.families.distributions.modified import (
    Hurdle,
    ZeroAdjusted,
    ZeroInflated,
    ZeroTruncated,
)
from bayes_gest.families.distributions.numerical import Discrete
from bayes_gest.families.distributions.positive import Hyperbolic
from bayes_gest.families.distributions.power_counts import DiscreteBurr, Zipf
from bayes_gest.families.roles import Role, magnitude, probability, scale, shape, signed_shape
from bayes_gest.families.support import COUNTS, COUNTS_FROM_ONE, SUCCESSES, categories
from bayes_gest.families.values import ONE, Logged, Value

MEAN = magnitude("mean", lambda s: s.rate)
DISPERSION = scale("dispersion", lambda s: s.dispersion, least=1.0)
ORDER = signed_shape("order", -0.5, 2.0)
TAIL = scale("tail heaviness", lambda s: min(s.dispersion, 0.25), least=0.5)
SUCCESS = probability("probability of success", lambda s: s.success)


def _counts(
    name: str, code: str, distribution: Callable[..., Distribution], *roles: Role
) -> Definition:
    return define(name, code, COUNTS, distribution, *roles)


def _inflated(code: str, base: Definition) -> Definition:
    return with_zeros("inflated", code, base, ZeroInflated)


def _adjusted(code: str, base: Definition) -> Definition:
    def hurdle(distribution: Discrete, zero: Value) -> Distribution:
        return Hurdle(ZeroTruncated(distribution), zero)

    return with_zeros("adjusted", code, base, hurdle)


def _categorical(count: int) -> Definition:
    def odds(category: int) -> Role:
        meaning = f"odds of {category} against {count}"
        return magnitude(meaning, lambda s: s.share(category) / s.share(count))

    roles = map(odds, range(1, count))
    return define(
        f"categorical_{count}",
        f"MN{count}",
        categories(count),
        lambda *odds: Categorical(odds),
        *roles,
    )


def _sichel(mu: Value, sigma: Value, nu: Value) -> Distribution:
    mixing = Hyperbolic(sigma, nu.value)
    return Sichel(Logged(mu.log - mixing.log_mgf(1.0)), mixing)


def _poisson_inverse_gaussian(mu: Value, sigma: Value) -> Distribution:
    return Sichel(mu, Hyperbolic(sigma, -0.5))


def _orthogonal_inverse_gaussian(mu: Value, sigma: Value) -> Distribution:
    """Return the PIG whose own dispersion d solves sigma^2 = 1 / d^2 + 2 mu / d."""
    return _poisson_inverse_gaussian(mu, Logged(xp.arcsinh((mu / sigma).value) - sigma.log))


POISSON = _counts("poisson", "PO", Poisson, MEAN)
NEGATIVE_BINOMIAL = _counts("negative_binomial", "NBI", NegativeBinomial, MEAN, DISPERSION)
POWER_VARIANCE = _counts(
    "negative_binomial_power_variance",
    "NBF",
    lambda mu, sigma, nu: NegativeBinomial(mu, sigma * mu ** (nu.value - 2)),
    MEAN,
    DISPERSION,
    shape("variance power", 2.0),
)
INVERSE_GAUSSIAN = _counts(
    "poisson_inverse_gaussian", "PIG", _poisson_inverse_gaussian, MEAN, DISPERSION
)
SICHEL = _counts("sichel", "SICHEL", _sichel, MEAN, DISPERSION, ORDER)
BETA_NEGATIVE_BINOMIAL = _counts(
    "beta_negative_binomial", "BNB", BetaNegativeBinomial, MEAN, TAIL, DISPERSION
)
LOGARITHMIC = define(
    "logarithmic",
    "LG",
    COUNTS_FROM_ONE,
    Logarithmic,
    probability("ratio", lambda s: 1 - 1 / (1 + s.size * np.log1p(s.size))),
)
ZIPF = define(
    "zipf",
    "ZIPF",
    COUNTS_FROM_ONE,
    Zipf,
    magnitude("tail index", lambda s: 1 / (s.logs.mean + 0.3)),
)
BINOMIAL = define("binomial", "BI", SUCCESSES, Binomial, SUCCESS)
BETA_BINOMIAL = define(
    "beta_binomial",
    "BB",
    SUCCESSES,
    lambda mu, sigma, trials: BetaBinomial(mu, trials, sigma),
    SUCCESS,
    scale("dispersion", 0.1, least=1.0),
)

FAMILIES = (
    POISSON,
    NEGATIVE_BINOMIAL,
    _counts("negative_binomial_2", "NBII", lambda mu, sigma: NegativeBinomial(mu, sigma / mu), MEAN,
            scale("variance / mean - 1", lambda s: s.dispersion * s.rate, least=2.0)),
    POWER_VARIANCE,
    _counts("geometric", "GEOM", lambda mu: NegativeBinomial(mu, ONE), MEAN),
    _counts("geometric_original", "GEOMo", lambda mu: NegativeBinomial(mu.complement / mu, ONE),
            probability("probability of 0", lambda s: 1 / (1 + s.rate))),
    _counts("generalized_poisson", "GPO", GeneralisedPoisson, MEAN,
            scale("dispersion", lambda s: (np.sqrt(1 + s.dispersion * s.rate) - 1) / s.rate,
                  least=1.0)),
    INVERSE_GAUSSIAN,
    _counts("poisson_inverse_gaussian_2", "PIG2", _orthogonal_inverse_gaussian, MEAN,
        magnitude("precision", lambda s: np.sqrt(1 + 2 * s.rate * s.dispersion) / s.dispersion)),
    SICHEL,
    _counts("sichel_original", "SI", lambda mu, sigma, nu: Sichel(mu, Hyperbolic(sigma, nu.value)),
            magnitude("scale", MEAN.start), DISPERSION, ORDER),
    _counts("delaporte", "DEL", lambda mu, sigma, nu: Delaporte(mu * nu, mu * nu.complement, sigma),
            MEAN, scale("dispersion", lambda s: 2 * s.dispersion, least=2.0),
            probability("Poisson part's share", 0.3)),
    BETA_NEGATIVE_BINOMIAL,
    _counts("waring", "WARING", lambda mu, sigma: BetaNegativeBinomial(mu, sigma, ONE), MEAN, TAIL),
    _counts("yule", "YULE", lambda mu: BetaNegativeBinomial(mu, mu, ONE), MEAN),
    _counts("double_poisson", "DPO", DoublePoisson, magnitude("about the mean", MEAN.start),
            magnitude("about variance / mean", lambda s: 1 + min(s.dispersion, 1) * s.rate)),
    _counts("discrete_burr", "DBURR12", DiscreteBurr, magnitude("scale", lambda s: s.median + 0.5),
            magnitude("power", lambda s: np.clip(1.8 / s.variation, 1.0, 10.0), 1.0),
            shape("tail index / sigma", 1.0, 1.0)),
    ZIPF,
    LOGARITHMIC,
    define("borel_tanner", "BOREL", COUNTS_FROM_ONE, Borel,
           probability("mean offspring of a case", lambda s: 1 - 1 / (s.size + 0.05))),
    _inflated("ZIP", POISSON),
    _counts("zero_inflated_poisson_2", "ZIP2",
            lambda mu, sigma: ZeroInflated(Poisson(mu / sigma.complement), sigma), MEAN,
            _inflated("ZIP", POISSON).roles["sigma"]),
    _inflated("ZINBI", NEGATIVE_BINOMIAL),
    _inflated("ZINBF", POWER_VARIANCE),
    _inflated("ZIPIG", INVERSE_GAUSSIAN),
    _inflated("ZISICHEL", SICHEL),
    _inflated("ZIBNB", BETA_NEGATIVE_BINOMIAL),
    _adjusted("ZAP", POISSON),
    _adjusted("ZANBI", NEGATIVE_BINOMIAL),
    _adjusted("ZAPIG", INVERSE_GAUSSIAN),
    _adjusted("ZASICHEL", SICHEL),
    _adjusted("ZABNB", BETA_NEGATIVE_BINOMIAL),
    with_zeros("adjusted", "ZALG", LOGARITHMIC, ZeroAdjusted, COUNTS),
    with_zeros("adjusted", "ZAZIPF", ZIPF, ZeroAdjusted, COUNTS),
    BINOMIAL,
    BETA_BINOMIAL,
    define("double_binomial", "DBI", SUCCESSES, DoubleBinomial,
           probability("about the probability of success", SUCCESS.start),
           magnitude("about variance / the binomial's", 1.0)),
    _inflated("ZIBI", BINOMIAL),
    _inflated("ZIBB", BETA_BINOMIAL),
    _adjusted("ZABI", BINOMIAL),
    _adjusted("ZABB", BETA_BINOMIAL),
    *map(_categorical, (3, 4, 5)),
)  # fmt: skip
