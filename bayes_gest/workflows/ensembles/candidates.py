"""The models that `auto` tries, and their priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.models import GEST, GaussianSSM, Model
from bayes_gest.priors import Prior
from bayes_gest.series import Table
from bayes_gest.workflows.ensembles.limits import Limits
from bayes_gest.workflows.ensembles.screening import Screen, Season, screen

_SCALES: dict[str, Callable[[Array], Array]] = {"log": np.log, "sqrt": np.sqrt, "": np.asarray}
_SMALL_COUNT = 30
_LASTING = 0.9999
"""A slope so little damped is a drift with a normal prior, which the filter integrates out."""
_COSTLY = 3e5
"""Beyond this many times by squared states, only the first three candidates are tried."""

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


class Candidate(NamedTuple):
    """A builder and its arguments, all but the data."""

    builder: Callable[..., Model]
    formula: str
    options: dict[str, Any]


@dataclass(frozen=True)
class Catalogue:
    """The text of the response and of the covariates, and their values (n,) and (n, k)."""

    response: str
    effects: str
    y: Array
    covariates: Array
    table: Table
    limits: Limits

    def choose(self, seasons: Sequence[Season]) -> dict[str, Candidate]:
        """Return the candidates that suit the response, by name."""
        seen, limits = self.y[~np.isnan(self.y)], self.limits
        zeros = np.mean(seen == 0) if limits.least >= 0 else 0.0
        is_count = limits.is_whole and (np.median(seen) < _SMALL_COUNT or zeros > 0.1)
        scales = ["log"] * (limits.least > 0 and not is_count) + ["sqrt"] * (limits.least >= 0)
        scales.append("")

        @cache
        def screened(scale: str) -> Screen:
            return screen(
                _SCALES[scale](self.y), self.covariates, seasons, self.table, is_sparse=zeros > 0.1
            )

        if zeros == 1:
            return {"poisson constant": Candidate(GEST, self._formula(""), {"family": "poisson"})}
        # A few small counts can lie on a line by chance.
        for scale in scales[::-1] if len(seen) >= 8 or not is_count else ():
            if screened(scale).is_exact:
                return {"exact pattern": self._exact(scale, screened(scale))}
        # Poisson counts with so many ones would almost surely have had a 2.
        if is_count and limits.largest == 1 and zeros ** (seen.sum() / 2) < 0.01 and zeros:
            return self._moving_means("bernoulli", screened("").seasons)
        found: dict[str, Candidate] = {}
        if is_count:
            found |= self._counts(screened("sqrt").seasons, zeros)
        elif zeros > 0.1:
            found |= self._amounts(screened("sqrt").seasons)
        if found and (zeros >= 0.5 or len(seen) < 12):
            return found
        usual = screened(scales[0])
        work = len(self.y) * (2 + 2 * sum(own.harmonics for own in usual.seasons)) ** 2
        for scale, trend, moves in _POSITIVE[: 3 if found or work > _COSTLY else None]:
            scale = scale if scale in scales else scales[0]
            name = f"{scale} {trend}".strip()
            found.setdefault(name, self._gaussian(scale, trend, screened(scale), moves=moves))
        if not is_count and work <= _COSTLY and screened(scale := scales[-2:][0]).has_outliers:
            found[f"{scale} heavy tails".strip()] = self._robust(scale, screened(scale))
        return found

    def _formula(self, scale: str, *terms: str) -> str:
        response = f"{scale}({self.response})" if scale else self.response
        return f"{response} ~ {' + '.join(filter(None, [*terms, self.effects])) or 1}"

    def _gaussian(self, scale: str, trend: str, found: Screen, *, moves: bool) -> Candidate:
        noise, count = 1.5 * found.noise, np.count_nonzero(~np.isnan(self.y))
        change = float(np.hypot(noise, found.drift))
        priors: dict[str, Any] = {"sigma": _half_normal(noise)}
        terms = ["rw()" if trend == "level" else "trend(damped=True)"]
        if trend == "level":
            priors["mu_rw_sd"] = _half_normal(change)
        elif trend == "damped trend":
            priors["mu_trend_level_sd"] = _half_normal(change)
            priors["mu_trend_slope_sd"] = _half_normal(0.2 * change)
            priors["mu_trend_phi"] = Prior("Uniform", lower=0.8, upper=0.98)
        else:
            # The drift is shrunk towards 0, unless the data plainly show one.
            plain = np.sqrt(max(found.drift**2 - 4 * found.drift_error**2, 0.0))
            size = max(min(12 / count, 1.0) * found.noise, plain)
            priors["mu_trend_level_sd"] = _half_normal(noise / (1 if trend == "drift" else 2))
            priors["mu_trend_slope_sd"] = _rounded(size * np.sqrt(1 - _LASTING**2))
            priors["mu_trend_phi"] = _LASTING
        if trend == "drift and autoregression":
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
        return Candidate(GaussianSSM, self._formula(scale, *terms), {"priors": priors})

    def _robust(self, scale: str, found: Screen) -> Candidate:
        _, formula, options = self._gaussian(scale, "drift", found, moves=False)
        priors = options["priors"] | {"nu": 3, "mu_shock_nu": 3}
        tails = {"family": "student_t", "shocks": "student_t"}
        return Candidate(GaussianSSM, formula, tails | {"priors": priors})

    def _exact(self, scale: str, found: Screen) -> Candidate:
        """With no noise to estimate, the noise is fixed at the size of rounding."""
        is_flat = abs(found.drift) * len(self.y) <= found.noise
        shocks = ["mu_rw_sd"] if is_flat else ["mu_trend_level_sd", "mu_trend_slope_sd"]
        priors = {"sigma": _rounded(100 * found.noise), **dict.fromkeys(shocks, 0)}
        terms = "rw()" if is_flat else "trend()", *map(_fixed, found.seasons)
        return Candidate(GaussianSSM, self._formula(scale, *terms), {"priors": priors})

    def _moving_means(self, family: str, seasons: Sequence[Season]) -> dict[str, Candidate]:
        """Return a constant, a wandering and a returning mean."""
        waves = _fourier(seasons)
        level = {"mu_rw_sd": _half_normal(min(2 / np.sqrt(len(self.y)), 0.3))}
        ar = {"mu_ar_sd": _half_normal(0.4), "mu_ar_phi": Prior("Uniform", lower=0.0, upper=0.98)}
        kinds = {"constant": ("", None), "level": ("rw()", level), "autoregression": ("ar(1)", ar)}
        return {
            f"{family.replace('_', ' ')} {name}": Candidate(
                GEST, self._formula("", term, *waves), {"family": family, "priors": priors}
            )
            for name, (term, priors) in kinds.items()
        }

    def _counts(self, seasons: Sequence[Season], zeros: float) -> dict[str, Candidate]:
        found = self._moving_means("negative_binomial", seasons)
        if zeros > 0.4:
            found |= self._zeros("zero_inflated_negative_binomial", "zero-inflated", seasons)
        return found

    def _amounts(self, seasons: Sequence[Season]) -> dict[str, Candidate]:
        found = self._zeros("zero_adjusted_gamma", "zero-adjusted", seasons)
        moving = self._moving_means("zero_adjusted_gamma", seasons)["zero adjusted gamma level"]
        return found | {"zero-adjusted level": moving}

    def _zeros(self, family: str, name: str, seasons: Sequence[Season]) -> dict[str, Candidate]:
        """Return a chance of zero that follows the seasons and covariates, and one that wanders."""
        waves = _fourier(seasons)
        formula, chance = self._formula("", *waves), [*waves, *filter(None, [self.effects])]
        priors = {"nu_rw_sd": _half_normal(min(3 / np.sqrt(len(self.y)), 0.5))}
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
