"""The models that `auto` tries, and their priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.models import GEST, GaussianSSM, Model
from bayes_gest.priors import Prior
from bayes_gest.series import Table
from bayes_gest.terms.expressions import FUNCTIONS
from bayes_gest.workflows.ensembles.endings import Ending, find_ending
from bayes_gest.workflows.ensembles.screening import Screen, Season, screen
from bayes_gest.workflows.ensembles.support import Support

_SMALL_COUNT = 30
_APART = 10
_FEW_SIZES = 10
"""A sparse series with fewer values above 0 cannot show how their size moves."""
_LASTING = 0.9999
"""A slope so little damped is a drift with a normal prior, which the filter integrates out."""
_COSTLY = 3e5
"""Beyond this many times by squared states, only the first three candidates are tried."""
_DEGREES = 5
"""The fewest degrees of freedom at which the square of a Student t has a variance."""

# The scale, the trend, and whether the season moves. One that moves is also given all its waves,
# so that the mixture shrinks a faint season and does not drop it.
_POSITIVE = [
    ("log", "drift and autoregression", True),
    ("", "damped trend", True),
    ("", "drift", False),
    ("sqrt", "drift and autoregression", True),
    ("log", "damped trend", False),
    ("log", "level", False),
]
# A trend that is mere noise, once it is squared or exponentiated, would set a distant mean.
_TRENDLESS = [
    ("log", "autoregression", True),
    ("", "level", True),
    ("sqrt", "level", False),
    ("sqrt", "autoregression", True),
    ("log", "level", False),
]
_NOISY = 0.4
"""Beyond this coefficient of variation, a series has no trend unless it plainly shows one."""


class Candidate(NamedTuple):
    """A builder and its arguments, all but the data."""

    builder: Callable[..., Model]
    formula: str
    options: dict[str, Any]


@dataclass(frozen=True)
class Catalogue:
    """The candidates for a response y (n,), given the covariates' values (n, k).

    ``response`` and ``effects`` are the texts of the formula's two sides.
    """

    response: str
    effects: str
    y: Array
    covariates: Array
    seasons: Sequence[Season]
    table: Table
    support: Support
    _screens: dict[str, Screen] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _seen(self) -> Array:
        return np.asarray(self.y[~np.isnan(self.y)])

    @cached_property
    def _zeros(self) -> float:
        """The share of zeros, if the response is never negative."""
        return float(np.mean(self._seen == 0)) if self.support.least >= 0 else 0.0

    @cached_property
    def _is_count(self) -> bool:
        is_small = np.median(self._seen) < _SMALL_COUNT or self._zeros > 0.1
        return bool(self.support.is_whole and is_small)

    @cached_property
    def _scales(self) -> list[str]:
        if self.support.least < 0:
            return [""]
        return (
            ["log", "sqrt", ""] if self.support.least > 0 and not self._is_count else ["sqrt", ""]
        )

    @property
    def _is_noisy(self) -> bool:
        if self.support.least < 0:
            return False
        # A square root has half the relative error.
        return bool(2 * self._screened("sqrt").noise > _NOISY * np.sqrt(self._seen).mean())

    @cached_property
    def _bend(self) -> float:
        """Where the "log" scale, log(exp(y / bend) - 1), turns from a logarithm into a line.

        A plain logarithm's forecasts have a mean that its few largest draws decide. The bend is 2
        to 8 times the record, the more the less the noise, and is raised by any plain growth over
        half the series' length.
        """
        found = self._screened("plain log")
        growth = found.plain_drift * len(self._seen) / 2 if found.drift > 0 else 0.0
        margin = np.clip(1 / found.noise, 2.0, 8.0)
        return _rounded(margin * self._seen.max() * np.exp(min(growth, 10.0)))

    def _on_scale(self, scale: str) -> Array:
        if scale == "log":
            return np.asarray(FUNCTIONS["log_expm1"](self.y / self._bend))
        return np.asarray(FUNCTIONS[scale.removeprefix("plain ")](self.y)) if scale else self.y

    def _written(self, scale: str) -> str:
        if scale == "log":
            return f"log_expm1({self.response} / {self._bend:g})"
        return f"{scale.removeprefix('plain ')}({self.response})" if scale else self.response

    def _screened(self, scale: str) -> Screen:
        if scale not in self._screens:
            self._screens[scale] = screen(
                self._on_scale(scale),
                self.covariates,
                self.seasons,
                self.table,
                is_sparse=self._zeros > 0.1,
            )
        return self._screens[scale]

    def ending(self) -> Ending:
        """Find the outliers in the last rows, unless the series is sparse."""
        if self.support.least >= 0 and np.mean(self._seen[:-2] == 0) > 0.1:
            return Ending()
        scales = ["", "plain log"] if "log" in self._scales else self._scales[:1]
        # The square root of a Poisson count has a standard deviation of a half.
        least_noise = 0.5 if self._is_count else 0.0
        scaled = [self._on_scale(scale) for scale in scales]
        return find_ending(scaled, self.covariates, self.seasons, self.table, least_noise)

    def choose(self) -> dict[str, Candidate]:
        """Return the candidates that suit the response, by name."""
        seen = self._seen
        zeros = self._zeros
        scales = self._scales
        if zeros == 1:
            formula = self._formula(self.response)
            return {"poisson constant": Candidate(GEST, formula, {"family": "poisson"})}
        # A few small counts can lie on a line by chance.
        if len(seen) >= 8 or not self._is_count:
            for scale in ["", "sqrt", "plain log"][: len(scales)]:
                if self._screened(scale).is_exact:
                    return {"exact pattern": self._exact(scale, self._screened(scale))}
        # Poisson counts with so many ones would almost surely have had a 2.
        if self._is_count and seen.max() == 1 and 0 < zeros ** (seen.sum() / 2) < 0.01:
            return self._moving_means("bernoulli", self._screened("").seasons)
        if zeros >= 0.5 and np.sum(seen > 0) < _FEW_SIZES:
            return self._rare()
        found: dict[str, Candidate] = {}
        # To reach from 0 to sizes so far from it, a negative binomial would need a vast tail.
        if zeros > 0.1 and (not self._is_count or np.quantile(seen[seen > 0], 0.1) >= _APART):
            found |= self._zeros_apart()
        elif self._is_count:
            found |= self._counts()
        if found and (zeros >= 0.5 or len(seen) < 12):
            return found
        usual = self._screened(scales[0])
        work = len(self.y) * (2 + 2 * sum(season.harmonics for season in usual.seasons)) ** 2
        is_trendless = self._is_noisy and abs(usual.drift) < 3 * usual.drift_error
        kinds = _TRENDLESS if is_trendless else _POSITIVE
        for wanted, trend, moves in kinds[: 3 if found or work > _COSTLY else None]:
            scale = wanted if wanted in scales else scales[0]
            name = f"{scale} {trend}".strip()
            found.setdefault(name, self._gaussian(scale, trend, self._screened(scale), moves=moves))
        scale = "sqrt" if "sqrt" in scales else ""
        if not self._is_count and work <= _COSTLY and self._screened(scale).has_outliers:
            found[f"{scale} heavy tails".strip()] = self._robust(scale, self._screened(scale))
        return found

    def _formula(self, response: str, *terms: str) -> str:
        return f"{response} ~ {' + '.join(filter(None, [*terms, self.effects])) or 1}"

    def _gaussian(self, scale: str, trend: str, found: Screen, *, moves: bool) -> Candidate:
        noise = 1.5 * found.noise
        count = np.count_nonzero(~np.isnan(self.y))
        change = float(np.hypot(noise, found.drift))
        priors: dict[str, Any] = {"sigma": _half_normal(noise)}
        terms = ["rw()" if trend == "level" else "trend(damped=True)"]
        if trend == "autoregression":
            terms = []
        elif trend == "level":
            priors["mu_rw_sd"] = _half_normal(change)
        elif trend == "damped trend":
            priors["mu_trend_level_sd"] = _half_normal(change)
            priors["mu_trend_slope_sd"] = _half_normal(0.2 * change)
            priors["mu_trend_phi"] = Prior("Uniform", lower=0.8, upper=0.98)
        else:
            # The drift is shrunk towards 0, unless the data plainly show one.
            size = max(min(12 / count, 1.0) * found.noise, found.plain_drift)
            priors["mu_trend_level_sd"] = _half_normal(noise / (1 if trend == "drift" else 2))
            priors["mu_trend_slope_sd"] = _rounded(size * np.sqrt(1 - _LASTING**2))
            priors["mu_trend_phi"] = _LASTING
        # Without it, a level would have to follow errors that return, and its forecasts fan out.
        if trend.endswith("autoregression") or found.is_autoregressive:
            terms.append("ar(1)")
            priors["mu_ar_sd"] = _half_normal(noise)
            priors["mu_ar_phi"] = Prior("Uniform", lower=0.0, upper=0.98)
        # Only the shortest season moves: the data have few cycles of any other.
        seasons = found.generous if moves else found.seasons
        for place, season in enumerate(seasons):
            name = "name='short', " * (len(seasons) > 1)
            if moves and not place:
                terms.append(f"seasonal({season.written}, {name}harmonics={season.harmonics})")
                size = 0.05 * noise / np.sqrt(season.harmonics * max(season.steps / 12, 1))
                priors["mu_short_sd" if name else "mu_seasonal_sd"] = _half_normal(size)
            else:
                terms.append(_fixed(season))
        return Candidate(
            GaussianSSM, self._formula(self._written(scale), *terms), {"priors": priors}
        )

    def _robust(self, scale: str, found: Screen) -> Candidate:
        _, formula, options = self._gaussian(scale, "drift", found, moves=False)
        priors = options["priors"] | {"nu": _DEGREES, "mu_shock_nu": _DEGREES}
        tails = {"family": "student_t", "shocks": "student_t"}
        return Candidate(GaussianSSM, formula, tails | {"priors": priors})

    def _exact(self, scale: str, found: Screen) -> Candidate:
        """With no noise to estimate, the noise is fixed at the size of rounding."""
        is_flat = abs(found.drift) * len(self.y) <= found.noise
        shocks = ["mu_rw_sd"] if is_flat else ["mu_trend_level_sd", "mu_trend_slope_sd"]
        priors = {"sigma": _rounded(100 * found.noise), **dict.fromkeys(shocks, 0)}
        terms = "rw()" if is_flat else "trend()", *map(_fixed, found.seasons)
        return Candidate(
            GaussianSSM, self._formula(self._written(scale), *terms), {"priors": priors}
        )

    def _moving_means(self, family: str, seasons: Sequence[Season]) -> dict[str, Candidate]:
        """Return a constant, a wandering and a returning mean.

        A mean that moves has a softplus link, which is logarithmic near 0 and straight above 1.
        Under a log link its forecasts would have a mean that a few draws decide.
        """
        waves = _fourier(seasons)
        name = family.replace("_", " ")
        response = self.response
        options: dict[str, Any] = {"family": family}
        mean = float(self._seen.mean())
        constant = Candidate(GEST, self._formula(response, *waves), options)
        if family == "zero_inflated_negative_binomial":
            mean = float(self._seen[self._seen > 0].mean())
        elif family == "zero_adjusted_gamma":
            # An amount has no natural unit, and this one puts its mean where the link bends.
            unit = _rounded(self._seen[self._seen > 0].mean())
            response = f"I({response} / {unit:g})"
            mean = 1.0
        size = 1.0
        if family != "bernoulli":
            options = options | {"links": {"mu": "softplus"}}
            size = mean / -np.expm1(-mean)  # the predictor's change for a relative change of 1
        level = {"mu_rw_sd": _half_normal(size * min(2 / np.sqrt(len(self._seen)), 0.3))}
        returning = {
            "mu_ar_sd": _half_normal(0.4 * size),
            "mu_ar_phi": Prior("Uniform", lower=0.0, upper=0.98),
        }
        return {
            f"{name} constant": constant,
            f"{name} level": Candidate(
                GEST, self._formula(response, "rw()", *waves), options | {"priors": level}
            ),
            f"{name} autoregression": Candidate(
                GEST, self._formula(response, "ar(1)", *waves), options | {"priors": returning}
            ),
        }

    def _counts(self) -> dict[str, Candidate]:
        found = self._moving_means("negative_binomial", self._screened("sqrt").seasons)
        if self._zeros > 0.4:
            found |= self._with_zeros()
        return found

    @property
    def _zero_family(self) -> tuple[str, str]:
        """The family that gives zeros a probability of their own, and its short name."""
        if self._is_count:
            return "zero_inflated_negative_binomial", "zero-inflated"
        return "zero_adjusted_gamma", "zero-adjusted"

    def _zeros_apart(self) -> dict[str, Candidate]:
        """Return `_with_zeros`, and a candidate whose sizes wander."""
        family, name = self._zero_family
        means = self._moving_means(family, self._seasons_of_sizes)
        level = means[f"{family.replace('_', ' ')} level"]
        options = level.options | {"nu": " + ".join(self._terms_of_zeros) or None}
        return self._with_zeros() | {f"{name} level": level._replace(options=options)}

    def _rare(self) -> dict[str, Candidate]:
        """Return candidates whose sizes are held near the few that were seen."""
        size = float(np.log(self._seen[self._seen > 0].mean()))
        priors = {
            "mu_intercept": Prior("Normal", mu=round(size, 2), sigma=0.5),
            # A gamma's `sigma` is a coefficient of variation, and a negative binomial's its square.
            "sigma": Prior("LogNormal", mu=-2.0 if self._is_count else -1.0, sigma=0.5),
        }
        # Covariates and seasons act on the chance of a zero alone.
        return {
            name: Candidate(
                builder,
                f"{self.response} ~ 1",
                options | {"priors": options.get("priors", {}) | priors},
            )
            for name, (builder, _, options) in self._with_zeros().items()
        }

    @cached_property
    def _seasons_of_sizes(self) -> Sequence[Season]:
        """The seasons of the values above 0. A wave that only zeros show would be free to soar."""
        if np.sum(self._seen > 0) < _FEW_SIZES:
            return ()
        sizes = np.log(np.where(self.y > 0, self.y, np.nan))
        seasons = [season._replace(harmonics=0) for season in self.seasons]
        return screen(sizes, self.covariates, seasons, self.table, is_sparse=True).seasons

    @property
    def _terms_of_zeros(self) -> list[str]:
        return [*_fourier(self._screened("sqrt").seasons), *filter(None, [self.effects])]

    def _with_zeros(self) -> dict[str, Candidate]:
        """Return a chance of zero that follows the seasons and covariates, and one that wanders."""
        formula = self._formula(self.response, *_fourier(self._seasons_of_sizes))
        family, name = self._zero_family
        chance = self._terms_of_zeros
        priors = {"nu_rw_sd": _half_normal(min(3 / np.sqrt(len(self._seen)), 0.5))}
        moving = {"nu": " + ".join(["rw()", *chance]), "priors": priors}
        return {
            f"{name} constant": Candidate(
                GEST, formula, {"family": family, "nu": " + ".join(chance) or None}
            ),
            f"{name} moving zeros": Candidate(GEST, formula, {"family": family} | moving),
        }


def _fixed(season: Season) -> str:
    return f"seasonal({season.written}, harmonics={season.harmonics}, fixed=True)"


def _fourier(seasons: Sequence[Season]) -> list[str]:
    """A long season stops short of the first wave that a shorter one has."""
    terms = []
    for place, season in enumerate(seasons):
        ratio = season.steps / seasons[place - 1].steps
        most = int(ratio) - 1 if place and ratio.is_integer() else season.harmonics
        terms.append(f"fourier({season.written}, {min(season.harmonics, most)})")
    return terms


def _rounded(value: float) -> float:
    """Keep two digits, so that a printed candidate is the very model that was fitted."""
    return float(f"{value:.2g}")


def _half_normal(size: float) -> Prior:
    return Prior("HalfNormal", sigma=_rounded(size))
