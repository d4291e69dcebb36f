"""The models that `auto` tries, and their priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.models import GEST, GaussianSSM, Model
from bayes_gest.priors import Prior
from bayes_gest.terms.expressions import FUNCTIONS
from bayes_gest.workflows.ensembles.endings import FinalOutliers, find_final_outliers
from bayes_gest.workflows.ensembles.screening import Screen, Season, screen
from bayes_gest.workflows.ensembles.support import ResponseRange

_SMALL_COUNT = 30
_FAR_FROM_ZERO = 10
"""Counts whose positive values have a first decile this high get a separate model of zeros."""
_FEW_SIZES = 10
"""A sparse series with fewer values above 0 cannot show how their size moves."""
_DRIFT_DAMPING = 0.9999
"""A slope so little damped is a drift with a normal prior, which the filter integrates out."""
_COSTLY = 3e5
"""Beyond this many times by squared states, only the first three candidates are tried."""
_DEGREES = 5
"""The fewest degrees of freedom at which the square of a Student t has a variance."""

# The scale, the trend, and whether the season is stochastic. A stochastic one is also given all its
# harmonics, so that the mixture shrinks a faint season and does not drop it.
_WITH_TREND = [
    ("log", "drift and autoregression", True),
    ("", "damped trend", True),
    ("", "drift", False),
    ("sqrt", "drift and autoregression", True),
    ("log", "damped trend", False),
    ("log", "level", False),
]
# A spurious trend, once it is squared or exponentiated, would dominate a distant forecast's mean.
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
    support: ResponseRange
    _screens: dict[str, Screen] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _seen(self) -> Array:
        return np.asarray(self.y[~np.isnan(self.y)])

    @cached_property
    def _zero_share(self) -> float:
        """The share of zeros, if the response is never negative."""
        return float(np.mean(self._seen == 0)) if self.support.least >= 0 else 0.0

    @cached_property
    def _is_count(self) -> bool:
        is_small = np.median(self._seen) < _SMALL_COUNT or self._zero_share > 0.1
        return bool(self.support.is_whole and is_small)

    @cached_property
    def _scales(self) -> list[str]:
        if self.support.least < 0:
            return [""]
        if self.support.least > 0 and not self._is_count:
            return ["log", "sqrt", ""]
        return ["sqrt", ""]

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
        to 8 times the largest observation, and higher for less noise. Any significant growth raises
        it further, as if it went on for half the series' length.
        """
        screened = self._screened("plain log")
        growth = screened.significant_drift * len(self._seen) / 2 if screened.drift > 0 else 0.0
        margin = np.clip(1 / screened.noise, 2.0, 8.0)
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
                is_sparse=self._zero_share > 0.1,
            )
        return self._screens[scale]

    def final_outliers(self) -> FinalOutliers:
        """Find the outliers in the last rows, unless the series is sparse."""
        if self.support.least >= 0 and np.mean(self._seen[:-2] == 0) > 0.1:
            return FinalOutliers()
        scales = ["", "plain log"] if "log" in self._scales else self._scales[:1]
        # The square root of a Poisson count has a standard deviation of a half.
        least_noise = 0.5 if self._is_count else 0.0
        scaled = [self._on_scale(scale) for scale in scales]
        return find_final_outliers(scaled, self.covariates, self.seasons, self.table, least_noise)

    def choose(self) -> dict[str, Candidate]:
        """Return the candidates that suit the response, by name."""
        seen = self._seen
        zero_share = self._zero_share
        scales = self._scales
        if zero_share == 1:
            formula = self._formula(self.response)
            return {"poisson constant": Candidate(GEST, formula, {"family": "poisson"})}
        # A few small counts can lie on a line by chance.
        if len(seen) >= 8 or not self._is_count:
            for scale in ["", "sqrt", "plain log"][: len(scales)]:
                if self._screened(scale).is_exact:
                    return {"exact pattern": self._exact(scale, self._screened(scale))}
        # Poisson counts with so many ones would almost surely have had a 2.
        if self._is_count and seen.max() == 1 and 0 < zero_share ** (seen.sum() / 2) < 0.01:
            return self._moving_means("bernoulli", self._screened("").seasons)
        if zero_share >= 0.5 and np.sum(seen > 0) < _FEW_SIZES:
            return self._rare()
        candidates: dict[str, Candidate] = {}
        # To reach from 0 to sizes so far from it, a negative binomial would need a vast tail.
        if zero_share > 0.1 and (
            not self._is_count or np.quantile(seen[seen > 0], 0.1) >= _FAR_FROM_ZERO
        ):
            candidates |= self._zeros_apart()
        elif self._is_count:
            candidates |= self._counts()
        if candidates and (zero_share >= 0.5 or len(seen) < 12):
            return candidates
        usual = self._screened(scales[0])
        work = len(self.y) * (2 + 2 * sum(season.harmonics for season in usual.seasons)) ** 2
        is_trendless = self._is_noisy and abs(usual.drift) < 3 * usual.drift_error
        kinds = _TRENDLESS if is_trendless else _WITH_TREND
        if candidates or work > _COSTLY:
            kinds = kinds[:3]
        for wanted, trend, moving_season in kinds:
            scale = wanted if wanted in scales else scales[0]
            name = f"{scale} {trend}".strip()
            candidate = self._gaussian(
                scale, trend, self._screened(scale), moving_season=moving_season
            )
            candidates.setdefault(name, candidate)
        scale = "sqrt" if "sqrt" in scales else ""
        if not self._is_count and work <= _COSTLY and self._screened(scale).has_outliers:
            candidates[f"{scale} heavy tails".strip()] = self._robust(scale, self._screened(scale))
        return candidates

    def _formula(self, response: str, *terms: str) -> str:
        right_side = " + ".join(filter(None, [*terms, self.effects]))
        return f"{response} ~ {right_side or 1}"

    def _gaussian(
        self, scale: str, trend: str, screened: Screen, *, moving_season: bool
    ) -> Candidate:
        noise = 1.5 * screened.noise
        count = np.count_nonzero(~np.isnan(self.y))
        change = float(np.hypot(noise, screened.drift))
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
            size = max(min(12 / count, 1.0) * screened.noise, screened.significant_drift)
            priors["mu_trend_level_sd"] = _half_normal(noise / (1 if trend == "drift" else 2))
            priors["mu_trend_slope_sd"] = _rounded(size * np.sqrt(1 - _DRIFT_DAMPING**2))
            priors["mu_trend_phi"] = _DRIFT_DAMPING
        # Without ar(1), the level would follow mean-reverting errors, and its forecasts fan out.
        if trend.endswith("autoregression") or screened.is_autoregressive:
            terms.append("ar(1)")
            priors["mu_ar_sd"] = _half_normal(noise)
            priors["mu_ar_phi"] = Prior("Uniform", lower=0.0, upper=0.98)
        # Only the shortest season moves: the data have few cycles of any other.
        seasons = screened.generous if moving_season else screened.seasons
        for place, season in enumerate(seasons):
            name = "name='short', " if len(seasons) > 1 else ""
            if moving_season and not place:
                terms.append(f"seasonal({season.written}, {name}harmonics={season.harmonics})")
                size = 0.05 * noise / np.sqrt(season.harmonics * max(season.steps / 12, 1))
                priors["mu_short_sd" if name else "mu_seasonal_sd"] = _half_normal(size)
            else:
                terms.append(_fixed(season))
        return Candidate(
            GaussianSSM, self._formula(self._written(scale), *terms), {"priors": priors}
        )

    def _robust(self, scale: str, screened: Screen) -> Candidate:
        _, formula, options = self._gaussian(scale, "drift", screened, moving_season=False)
        priors = options["priors"] | {"nu": _DEGREES, "mu_shock_nu": _DEGREES}
        tails = {"family": "student_t", "shocks": "student_t"}
        return Candidate(GaussianSSM, formula, tails | {"priors": priors})

    def _exact(self, scale: str, screened: Screen) -> Candidate:
        """With no noise to estimate, the noise is fixed at the size of rounding."""
        is_flat = abs(screened.drift) * len(self.y) <= screened.noise
        shocks = ["mu_rw_sd"] if is_flat else ["mu_trend_level_sd", "mu_trend_slope_sd"]
        priors = {"sigma": _rounded(100 * screened.noise), **dict.fromkeys(shocks, 0)}
        terms = "rw()" if is_flat else "trend()", *map(_fixed, screened.seasons)
        return Candidate(
            GaussianSSM, self._formula(self._written(scale), *terms), {"priors": priors}
        )

    def _moving_means(self, family: str, seasons: Sequence[Season]) -> dict[str, Candidate]:
        """Return candidates whose mean is constant, a random walk, and an AR(1).

        A mean that moves has a softplus link, which is logarithmic near 0 and straight above 1.
        Under a log link its forecasts would have a mean that a few draws decide.
        """
        seasonal_terms = _fourier(seasons)
        name = family.replace("_", " ")
        response = self.response
        options: dict[str, Any] = {"family": family}
        mean = float(self._seen.mean())
        constant = Candidate(GEST, self._formula(response, *seasonal_terms), options)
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
        autoregression = {
            "mu_ar_sd": _half_normal(0.4 * size),
            "mu_ar_phi": Prior("Uniform", lower=0.0, upper=0.98),
        }
        return {
            f"{name} constant": constant,
            f"{name} level": Candidate(
                GEST, self._formula(response, "rw()", *seasonal_terms), options | {"priors": level}
            ),
            f"{name} autoregression": Candidate(
                GEST,
                self._formula(response, "ar(1)", *seasonal_terms),
                options | {"priors": autoregression},
            ),
        }

    def _counts(self) -> dict[str, Candidate]:
        candidates = self._moving_means("negative_binomial", self._screened("sqrt").seasons)
        if self._zero_share > 0.4:
            candidates |= self._with_zeros()
        return candidates

    @property
    def _zero_family(self) -> tuple[str, str]:
        """The family that gives zeros a probability of their own, and its short name."""
        if self._is_count:
            return "zero_inflated_negative_binomial", "zero-inflated"
        return "zero_adjusted_gamma", "zero-adjusted"

    def _zeros_apart(self) -> dict[str, Candidate]:
        """Return `_with_zeros`, and a candidate whose positive values follow a random walk."""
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
        # Covariates and seasons act on the probability of a zero alone.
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
        """The seasons of the values above 0. A harmonic seen only in zeros would be unbounded."""
        if np.sum(self._seen > 0) < _FEW_SIZES:
            return ()
        sizes = np.log(np.where(self.y > 0, self.y, np.nan))
        seasons = [season._replace(harmonics=0) for season in self.seasons]
        return screen(sizes, self.covariates, seasons, self.table, is_sparse=True).seasons

    @property
    def _terms_of_zeros(self) -> list[str]:
        return [*_fourier(self._screened("sqrt").seasons), *filter(None, [self.effects])]

    def _with_zeros(self) -> dict[str, Candidate]:
        """Return candidates whose probability of zero follows the seasons and covariates.

        In the second it also has a random walk.
        """
        formula = self._formula(self.response, *_fourier(self._seasons_of_sizes))
        family, name = self._zero_family
        zero_terms = self._terms_of_zeros
        priors = {"nu_rw_sd": _half_normal(min(3 / np.sqrt(len(self._seen)), 0.5))}
        moving = {"nu": " + ".join(["rw()", *zero_terms]), "priors": priors}
        return {
            f"{name} constant": Candidate(
                GEST, formula, {"family": family, "nu": " + ".join(zero_terms) or None}
            ),
            f"{name} moving zeros": Candidate(GEST, formula, {"family": family} | moving),
        }


def _fixed(season: Season) -> str:
    return f"seasonal({season.written}, harmonics={season.harmonics}, fixed=True)"


def _fourier(seasons: Sequence[Season]) -> list[str]:
    """Write Fourier terms. A long season stops before the first harmonic of a shorter one."""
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
