"""Steps that the builders share: reading formulas, sizing predictors and binding a family."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bayes_gest import families
from bayes_gest.arguments import is_whole
from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.data.censoring import SIDES, STRICT
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.families import Family
from bayes_gest.families.catalogue import plain_name
from bayes_gest.models import stand_ins
from bayes_gest.models.rounding import Recording
from bayes_gest.parameters import Interval, Parameter, correlation, sd_parameter
from bayes_gest.priors import Prior
from bayes_gest.structure import States
from bayes_gest.structure.response import Response
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula, parse
from bayes_gest.terms.keywords import TERMS
from bayes_gest.terms.limits import last_hidden_count
from bayes_gest.terms.predictor import Predictor, evaluate_responses, extrapolated_sd_prior
from bayes_gest.terms.term import Scale
from bayes_gest.terms.transforms import slope

# The median over ten real series of counts is 0.03, in a range from 0.007 to 0.2.
_USUAL_RATE_STEP = 0.05
# Covariates cannot move a mean by more than the response's own standard deviation.
_EXTRAPOLATED_EFFECT_SHARE = 0.6


def read_formula(text: str, *, response: bool = True, pools: bool = False) -> Formula:
    """Parse a formula that may use every state term; by groups, if the builder ``pools``."""
    formula = parse(text, state_terms=TERMS, response=response)
    pooled = [call.text for call in formula.calls if call.by or call.name == "factor"]
    pooled += [effect.text for effect in formula.random]
    if pooled and not pools:
        raise FormulaError(
            f"`{pooled[0]}` pools paths or effects over series, which only GEST and GaussianSSM "
            "do. In this builder the series of `group=` share their parameters, and C(g) gives "
            "each a fixed effect."
        )
    return formula


def read_fixed_formula(text: str, builder: str, reason: str) -> Formula:
    """Parse the formula of a builder that takes no state term, for the given reason."""
    formula = read_formula(text)
    if formula.calls:
        raise FormulaError(
            f"{builder} takes only fixed effects, and not `{formula.calls[0].text}`: {reason}. "
            "Drop the term (a season can be `fourier(period, k)`), or use GEST."
        )
    return formula


def read_covariates(text: str, what: str) -> Formula:
    """Parse the right side of a formula that may hold only covariates."""
    formula = read_formula(text, response=False)
    if formula.calls or formula.offsets or not formula.effects:
        raise FormulaError(
            f'{what} takes only covariates, such as "spread + C(weekday)", and not {text!r}.'
        )
    return replace(formula, intercept=None)


def centred_covariates(name: str, formula: Formula, mu: States) -> States:
    """Make the predictor of `CentredEffects` on a logarithm, or on log odds."""
    mean = mu.predictor
    scale = Scale(np.zeros(1), np.full(1, 0.6), np.full(1, 0.1))
    return States(Predictor(name, formula, mean.table, mean.responses, scale, has_level=True))


def one_response(formula: Formula, builder: str) -> str:
    """Return the name of the response, for a builder that takes only one."""
    if len(formula.responses) > 1:
        raise FormulaError(
            f"{builder} takes one response, not {len(formula.responses)}. Fit each in turn, or use "
            "GaussianSSM, which takes several."
        )
    return formula.responses[0].text


def stated(priors: Any) -> list[str]:
    """Name the parameters that have a value or a proper prior, and so need nothing of the data."""
    given = priors.items() if isinstance(priors, Mapping) else ()
    return [
        name
        for name, prior in given
        if not (isinstance(prior, Prior) and (prior.is_tied or "Flat" in prior.distribution))
    ]


def read_family(family: Any, trials: Any, priors: Any = None) -> tuple[Family, Any]:
    """Return a family and its trials. The Bernoulli is the binomial with one."""
    if not (isinstance(family, str) and plain_name(family) == "bernoulli"):
        family = families.get(family)
        given = priors if isinstance(priors, Mapping) else {}
        values = {k: float(given[k]) for k in family.fixed if isinstance(given.get(k), Real)}
        return family.given(values) if values else family, trials
    if trials is not None:
        raise FormulaError('A Bernoulli response has one trial. Use family="binomial".')
    return families.get("binomial"), 1


def gaussian_scale(y: Array) -> Scale:
    """Size a predictor that is in the units of the responses (n, p)."""
    columns = []
    for series in y.T:
        seen = series[~np.isnan(series)]
        size = (seen.std() if np.ptp(seen) else abs(seen[0])) or 1.0
        if not 1e-100 < size < 1e100:
            raise DataError(f"A response varies by {size:.2g}, too extreme to square. Rescale it.")
        step = np.diff(seen).std() / np.sqrt(2) if len(seen) > 2 else 0.0
        columns.append((seen.mean(), size, np.clip(step, 1e-4 * size, size)))
    return Scale(*np.array(columns).T)


def gaussian_states(formula: Formula, table: Table, priors: Any = None) -> States:
    """Make the predictor `mu` of responses that it explains in their own units."""
    scale = gaussian_scale(evaluate_responses(formula.responses, table))
    return States(Predictor("mu", formula, table, formula.responses, scale, stated=stated(priors)))


def gaussian_noise(mu: States) -> list[Parameter]:
    """Make the parameters of constant observation noise."""
    series = mu.predictor.series
    scale = mu.predictor.scale
    size, start = (x if series else x[0] for x in (scale.size, scale.noise))
    sigma = sd_parameter("sigma", 1.5 * size, 0.8 * start, series)
    if not series:
        return [sigma]
    corr = correlation("sigma_corr", series["series"])
    # Factors are what the series have in common, so the noise is each one's own.
    has_factors = any(term.keyword == "factor" for term in mu.terms)
    return [sigma, replace(corr, prior=corr.start) if has_factors else corr]


@dataclass(frozen=True)
class Responder:
    """Joins a response to its family. ``trials`` is a column or a number; ``weights`` a column."""

    family: Family
    name: str
    trials: Any = None
    weights: Any = None
    expression: Expression | None = None
    """The response, if it may be censored."""
    recording: Recording | None = None
    """How it was rounded, if its values are not taken as exact."""
    is_sized_as_recorded: bool = False
    """Whether defaults take each limit for a value."""

    def __post_init__(self) -> None:
        if not (isinstance(self.trials, str | None) or (is_whole(self.trials) and self.trials > 0)):
            raise FormulaError(
                "`trials` must be the name of a column, or one positive whole number."
            )
        if not (self.weights is None or isinstance(self.weights, str)):
            raise FormulaError("`weights` must be the name of a column.")

    @property
    def columns(self) -> dict[str, float]:
        """The columns that it reads, and how many steps back a forecast does: weights, never."""
        names = [name for name in (self.trials, self.weights) if isinstance(name, str)]
        return {name: 0.0 if name == self.trials else np.inf for name in names}

    def __call__(self, table: Table, y: Array) -> Response:
        trials = weights = None
        if self.trials is not None:
            named = isinstance(self.trials, str)
            trials = table.numbers(self.trials) if named else np.full(len(y), float(self.trials))
        if self.weights is not None:
            weights = table.numbers(self.weights)
            if (weights < 0).any():
                row = int(np.argmax(weights < 0))
                raise DataError(
                    f"`{self.weights}` is {weights[row]:g} at {table.label(row)}, but a "
                    "weight must be 0 or more."
                )
            y = np.where(weights > 0, y, np.nan)
            if np.isnan(y).all():
                raise DataError(f"`{self.weights}` is 0 wherever `{self.name}` is observed.")
        sides = None if table.censoring is None else self._sides(table, y)
        if sides is not None and self.family.discrete:
            is_strict = np.abs(table.numbers(SIDES)) == STRICT
            y = np.where(sides == 0, y, last_hidden_count(y, sides, is_strict))
            self._check_hidden_counts(table, y, sides, trials)
        self.family.check(y, column=self.name, label=table.label, trials=trials)
        intervals = self.recording.intervals(table, y, self.family) if self.recording else None
        exact_sides = () if table.censoring is None else table.censoring.exact_sides
        return Response(
            self.family,
            y,
            trials,
            weights,
            sides,
            intervals,
            exact_sides,
            self.is_sized_as_recorded,
        )

    def _check_hidden_counts(self, table: Table, y: Array, sides: Array, trials: Any) -> None:
        """Refuse a limit past which the family has no count."""
        support = self.family.support
        top = np.inf if support.needs_trials and trials is None else support.top(trials)
        is_empty = ((sides < 0) & (y < support.lower)) | ((sides > 0) & (y > top))
        if is_empty.any():
            row = int(is_empty.argmax())
            raise DataError(
                f"`{self.name}` is censored at {table.label(row)}, to {y[row]:g} or "
                f"{'less' if sides[row] < 0 else 'more'}, but the {self.family.name} family needs "
                f"{support.wording}."
            )

    def _sides(self, table: Table, y: Array) -> Array:
        """Check the limits, and say on which side of its own each modelled response lies."""
        assert self.expression is not None and table.censoring is not None
        column = table.responses[0]
        sides = np.where(np.isnan(y), 0.0, table.sides)  # type: ignore[arg-type]
        if self.expression.lags() != {(column, 0)}:
            raise FormulaError(
                f"Only a column, or a function of one, can be censored: not `{self.name}`."
            )
        if self.expression.operation == "column":
            for name, limit in ("below", table.censoring.below), ("above", table.censoring.above):
                if isinstance(limit, float):
                    self.family.check_limit(limit, lambda _, name=name: f"`censor_{name}`")  # type: ignore[misc]
        rows = np.flatnonzero(sides)
        self.family.check_limit(
            y[rows], lambda i: f"The limit of `{self.name}` at {table.label(rows[i])}"
        )
        if not np.any((sides == 0) & ~np.isnan(y)) and len(np.unique(sides[rows])) == 1:
            raise DataError(
                f"Every value of `{column}` is censored on one side, which leaves its level open."
            )
        return np.where(slope(self.expression, column, table) < 0, -sides, sides)


def family_scale(response: Response, name: str) -> Scale:
    """Size the predictor of one distribution parameter."""
    family = response.family
    y = stand_ins.completed(response)
    clipping = _clipping(response)
    is_location = family.links[name].name == "identity" and family.bounds(name)[0] == -np.inf
    if name == "mu" and is_location:
        noise = gaussian_scale(response.y[:, None]).noise / clipping
    else:
        noise = np.array([np.inf])
    centre = family.links[name].forward(family.start(y, response.trials)[name])
    size = family.size(y, response.trials)[name]
    # One observation says little about a shape, so a shape that moved fast could not be seen.
    horizon = {"mu": 1.0, "sigma": 4.0}.get(name, max(np.ptp(response.rows) / 64, 4.0))
    noise = np.minimum(noise, 0.5 * size / np.sqrt(horizon))
    link = family.links[name].forward if name == "mu" and response.trials is None else None
    # Small counts cannot tell a constant level from a moving one, so the prior sets the forecast.
    is_rate = name == "mu" and family.discrete and family.links[name].name == "log"
    scale = Scale(
        np.array([centre]),
        np.array([size]),
        noise,
        horizon,
        link,
        _USUAL_RATE_STEP if is_rate else None,
        clipping if link else 1.0,
    )
    if name != "mu" or not stand_ins.is_extrapolated(response):
        return scale
    # A covariate easily separates a few exact values from the censored ones, as in a logistic
    # regression, and then only the prior bounds its coefficient.
    is_sized_by_sd = is_location and family.support.lower == -np.inf
    share = _EXTRAPOLATED_EFFECT_SHARE if is_sized_by_sd else 1.0
    return scale._replace(is_extrapolated=True, effect_share=share)


@np.errstate(all="ignore")
def _clipping(response: Response) -> float:
    """Return the share of the responses' spread, on the scale of mu, that censoring leaves."""
    values = stand_ins.completed(response)
    if values is response.y or response.trials is not None:
        return 1.0
    linked = response.family.links["mu"].forward(np.array([response.y, values]))
    linked = linked[:, np.isfinite(linked).all(axis=0)]
    recorded, completed = linked.std(axis=1) if linked.size else (0.0, 0.0)
    return float(recorded / completed) if 0 < recorded < completed else 1.0


def family_constant(response: Response, name: str, mu: Predictor | None = None) -> Parameter:
    """Make a distribution parameter that is one number on its natural scale, beside ``mu``."""
    family = response.family
    data = (stand_ins.completed(response), response.trials)
    prior = family.default_prior(name, *data)
    start = family.start(*data)[name]
    is_sd = name == "sigma" and prior.distribution == "HalfNormal"
    if is_sd and stand_ins.is_extrapolated(response):
        slopes = 0 if mu is None else mu.design.plain - mu.design.has_intercept
        prior = extrapolated_sd_prior(start, slopes)
    stated = np.array(start) if name in family.fixed else prior
    return Parameter(
        name, stated, start, Interval(*family.bounds(name)), scale=family.size(*data)[name]
    )


def family_regression(
    formula: Formula, table: Table, response: Response, priors: Any
) -> tuple[States, list[Parameter]]:
    """Make the predictor `mu` of any family, and a constant for each of its other parameters."""
    family = response.family
    scale = family_scale(response, "mu")
    if "mu" in family.fixed:
        raise FormulaError(f"`mu` of the {family.name} family is a bound, which only GEST takes.")
    mu = Predictor("mu", formula, table, formula.responses, scale, stated=stated(priors))
    return States(mu), [family_constant(response, k) for k in family.parameters if k != "mu"]


def with_bound(response: Response, formula: Formula, table: Table, priors: Any) -> Any:
    """Add to ``priors`` the value of a `mu` that is a lower bound, and so is not estimated."""
    family = response.family
    if "mu" not in family.fixed or not isinstance(priors, Mapping | None):
        return priors
    if formula.calls or formula.random or formula.effects or formula.offsets or formula.shrunk:
        raise FormulaError(
            f"`mu` is the lower bound of the {family.name} family, and takes no terms. Write "
            '`~ 1`, put the terms in `sigma`, and give the bound as priors={"mu": 10}.'
        )
    bound = family.start(response.y)["mu"]
    if (below := response.y < bound).any():
        row = int(below.argmax())
        raise DataError(
            f"The response is {response.y[row]:g} at {table.label(row)}, below its bound "
            f"`mu` of {bound:g}."
        )
    others = {k: v for k, v in (priors or {}).items() if not (k == "mu" and isinstance(v, Real))}
    return {"mu_intercept": float(family.links["mu"].forward(bound * (1 - 1e-14))), **others}
