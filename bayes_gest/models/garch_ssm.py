"""The state-space model with GARCH observation errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest import families
from bayes_gest.arguments import choice, flag, positive, whole_number
from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.exact import ExactGarchEngine
from bayes_gest.engines.garch.observed import ObservedGarchEngine
from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.families import Family
from bayes_gest.models.differences import difference_moments
from bayes_gest.models.model import Model
from bayes_gest.models.shapes import read_shape
from bayes_gest.models.statement import (
    Responder,
    centred_covariates,
    family_constant,
    family_scale,
    gaussian_scale,
    read_covariates,
    read_formula,
    stated,
)
from bayes_gest.parameters import Parameter, Parameters, correlation
from bayes_gest.processes.recursions.variance.aparch import Aparch
from bayes_gest.processes.recursions.variance.egarch import Egarch
from bayes_gest.processes.recursions.variance.garch import Garch
from bayes_gest.processes.recursions.variance.recursion import DRIVERS, VarianceRecursion
from bayes_gest.processes.recursions.variance.stationarity import Orders
from bayes_gest.structure import Engine, States
from bayes_gest.structure.response import Response
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.predictor import Predictor, evaluate_responses
from bayes_gest.terms.term import Scale

_MAX_LAGS = 30
_RECURSIONS: dict[str, type[Garch | Egarch | Aparch]] = {
    "garch": Garch,
    "egarch": Egarch,
    "aparch": Aparch,
}
_BACKCAST_DECAY = 0.94
_BACKCAST_TIMES = 75
# Each family's form that has `mu` as its mean and `sigma` as its standard deviation.
_STANDARDISED = {
    "power_exponential": "power_exponential",
    "normal": "normal",
    "student_t": "student_t_sd",
    "student_t_sd": "student_t_sd",
    "skew_t": "skew_t",
}


class GarchSSM(Model):
    """y[t] = mu[t] + z[t], where the variance of z follows a GARCH process.

    ::

        volatility[t]^2 = omega + (alpha + gamma [z[t-1] < 0]) z[t-1]^2 + beta volatility[t-1]^2

    The priors keep alpha + gamma / 2 + beta below 1. Several responses have a recursion each, and a
    constant correlation ``sigma_corr`` between their errors. One response may instead have, in the
    parameters of the ``arch`` package and with e = z / volatility::

        EGARCH  log volatility[t]^2 = omega + alpha (|e[t-1]| - sqrt(2 / pi)) + gamma e[t-1]
                                      + beta log volatility[t-1]^2
        APARCH  volatility[t]^power = omega + alpha (|z[t-1]| - gamma z[t-1])^power
                                      + beta volatility[t-1]^power

    Parameters
    ----------
    formula, data, priors, time, spacing
        As for `GaussianSSM`, with no continuous time, ``by=`` or random effects.
    p, q
        The number of lags of the squared error, and of the variance. ``q=0`` is ARCH.
    asymmetric
        Whether negative errors have their own weight, ``gamma``. For several responses it may be
        the names of those that do, or a flag for each. By default only EGARCH and APARCH are.
    likelihood
        ``"exact"``, the default, is the model above. ``"filter"`` is Omar's method, which feeds
        the recursion the expected z^2 given the data so far. The two differ only if mu has states.
    family
        ``"normal"``, or for one response ``"student_t"``, ``"skew_t"`` or ``"ged"``, scaled to have
        ``volatility`` as standard deviation.
    variance : {"garch", "egarch", "aparch"}
        The recursion.
    variance_drivers
        Covariates of the variance at their own time, as columns or terms such as ``"lag(vix)"``.
        Each has a coefficient ``variance_<column>``. Their effect, measured from their means,
        multiplies ``omega`` by its exponential, or in EGARCH adds to it.
    in_mean
        Whether mu gains ``mu_volatility`` times the volatility.
    initial_variance : float or "backcast", optional
        The errors' variance before the first time. By default it is the long-run variance, which
        is far too large when the persistence is near 1. ``"backcast"`` is the ``arch`` package's
        choice: a declining average of the first squared residuals of least squares.
    group, replicates, censor_below, censor_above, weights
        As for `GEST`, with one response. Each series has its own recursion. The replicates of a
        time share its variance, and pass on the mean of their news. The recursion reads a
        censored response as its limit. A formula with state terms takes no groups or replicates.
    impute
        As for `GaussianSSM`, for the covariates of a mean with no state term.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> estimate = bg.GarchSSM("returns ~ 1", bg.datasets.load("dem_gbp")).mle()
    >>> round(estimate.params["beta"], 3)
    0.806
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        p: int = 1,
        q: int = 1,
        asymmetric: bool | str | Sequence[str] | Sequence[bool] | None = None,
        likelihood: str | None = None,
        family: str | Family = "normal",
        variance: str = "garch",
        variance_drivers: str | Sequence[str] | None = None,
        in_mean: bool = False,
        initial_variance: float | str | None = None,
        group: str | Sequence[str] | None = None,
        replicates: bool = False,
        censor_below: Any = None,
        censor_above: Any = None,
        weights: str | None = None,
        priors: Mapping[str, Any] | None = None,
        time: str | None = None,
        spacing: str = "calendar",
        impute: Mapping[str, str] | None = None,
    ) -> None:
        parsed = read_formula(formula)
        if spacing == "continuous":
            raise FormulaError(
                'A GARCH variance has no form for `spacing="continuous"`: each step feeds on the '
                "square of that step's error, so there is no recursion over a part of a step. Use "
                'spacing="rows" to count each row as a step, or GEST with sigma="ar(1)".'
            )
        variance = choice(variance, "variance", tuple(_RECURSIONS), FormulaError)
        asymmetric = variance != "garch" if asymmetric is None else asymmetric
        likelihood = "exact" if likelihood is None else likelihood
        options: dict[str, Any] = {
            "p": whole_number(p, "p", 1, _MAX_LAGS, FormulaError),
            "q": whole_number(q, "q", 0, _MAX_LAGS, FormulaError),
            "asymmetric": _asymmetry_flags(
                asymmetric, [response.text for response in parsed.responses]
            ),
            "likelihood": choice(likelihood, "likelihood", ("exact", "filter"), FormulaError),
            "family": _standardised(family),
            "variance": variance,
            "variance_drivers": _drivers(variance_drivers),
            "in_mean": flag(in_mean, "in_mean", FormulaError),
        }
        if initial_variance is not None:
            options["initial_variance"] = _initial_variance(initial_variance)
        formulas = [parsed, *_read_drivers(options["variance_drivers"], parsed)]
        options |= {"group": group, "replicates": replicates, "weights": weights}
        options |= {"censor_below": censor_below, "censor_above": censor_above}
        options |= {"priors": priors, "time": time, "spacing": spacing}
        shape = read_shape(formulas, options, families.get(options["family"]))
        self._state(
            formulas, data, options, _responder(parsed, options).columns, impute=impute, **shape
        )

    def _is_of_volatility(self) -> bool:
        return True

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        formula, *drivers = formulas
        respond = _responder(formula, options)
        y = evaluate_responses(formula.responses, table)
        response = respond(table, y[:, 0])
        scale = _scale(y, table, response)
        with_priors = stated(options["priors"])
        mu = States(Predictor("mu", formula, table, formula.responses, scale, stated=with_priors))
        parts = {"mu": mu}
        if drivers:
            parts[DRIVERS] = centred_covariates(DRIVERS, drivers[0], mu)
        _check_combination(parts, options)
        _check_shape(mu, options)
        initial_variance = options.get("initial_variance")
        recursion = _RECURSIONS[options["variance"]](
            Orders(options["p"], options["q"], tuple(options["asymmetric"])),
            families.get(options["family"]),
            _typical_variance(mu),
            mu.predictor.series,
            options["in_mean"],
            _backcast(mu) if initial_variance == "backcast" else initial_variance,
            parts[DRIVERS].predictor.describe() if drivers else None,
        )
        items = [*mu.predictor.parameters, *garch_noise(recursion)]
        if drivers:
            items += parts[DRIVERS].predictor.parameters
        items += [family_constant(response, name) for name in recursion.shapes]
        parameters = recursion.constrained(Parameters(items).with_priors(options["priors"]))

        if mu.size and options["likelihood"] == "exact":
            return ExactGarchEngine(parts, parameters, respond, recursion)
        if mu.size or mu.p > 1:
            return GarchEngine(mu, recursion, parameters)
        return ObservedGarchEngine(parts, parameters, respond, recursion)


def plain_garch(mu: States) -> Garch:
    """Make normal, symmetric GARCH(1, 1) errors around a predictor."""
    orders = Orders(1, 1, (False,) * mu.p)
    return Garch(orders, families.get("normal"), _typical_variance(mu), mu.predictor.series)


def garch_noise(recursion: VarianceRecursion) -> list[Parameter]:
    """Make the parameters of the variances, and the correlation of several series."""
    if not recursion.series:
        return recursion.parameters()
    return [*recursion.parameters(), correlation("sigma_corr", recursion.series["series"])]


def _scale(y: Array, table: Table, response: Response) -> Scale:
    """Size mu by the responses (n, p), within each series, and as they might be uncensored."""
    scale = gaussian_scale(y)
    if not table.is_series:
        mean, mean_square = difference_moments(y[:, 0], table)
        size = scale.size
        variance = np.clip(np.fmin((mean_square - mean**2) / 2, size**2), 1e-8 * size**2, None)
        scale = scale._replace(noise=np.sqrt(variance))
    if not response.is_censored:
        return scale
    completed = family_scale(response, "mu")
    return completed._replace(noise=np.minimum(scale.noise / completed.clipping, completed.size))


def _typical_variance(mu: States) -> Array:
    noise = mu.predictor.scale.noise
    return np.asarray(noise if mu.p > 1 else noise[0]) ** 2


def _responder(formula: Formula, options: Mapping[str, Any]) -> Responder:
    response = formula.responses[0]
    family = families.get(options["family"])
    return Responder(family, response.text, weights=options.get("weights"), expression=response)


def _check_combination(parts: Mapping[str, States], options: Mapping[str, Any]) -> None:
    """Refuse what several series, Omar's filter or states cannot take."""
    mu = parts["mu"]
    extras = 'EGARCH, APARCH, "ged" errors, `variance_drivers`, `in_mean` and `initial_variance`'
    has_extras = (
        options["variance"] != "garch"
        or options["family"] == "power_exponential"
        or DRIVERS in parts
        or options["in_mean"]
        or "initial_variance" in options
    )
    is_normal = options["family"] == "normal"
    is_filtered = mu.size > 0 and options["likelihood"] == "filter"
    if has_extras and mu.p > 1:
        raise FormulaError(f"{extras} take one response. Fit each in turn.")
    if has_extras and is_filtered:
        raise FormulaError(
            f"With states, {extras} have no filter that is accurate enough. Leave `likelihood` out."
        )
    if not is_normal and mu.p > 1:
        raise FormulaError('Several responses need `family="normal"`. Or fit each in turn.')
    if not is_normal and is_filtered:
        raise FormulaError(
            "Omar's filter needs normal errors when mu has states. Leave `likelihood` out."
        )


def _check_shape(mu: States, options: Mapping[str, Any]) -> None:
    """Refuse the shapes of data that a model with states cannot take."""
    table = mu.predictor.table
    if not mu.size:
        return
    term = mu.terms[0].context.text
    if not table.is_series:
        keyword = "group" if table.layout.keys else "replicates"
        raise FormulaError(
            f"With `{keyword}`, the rows of a time would share the states of `{term}`, which hide "
            "each of their errors. Every error sets a later variance, so the likelihood has no "
            "closed form, and the sum that integrates it grows exponentially with those rows. "
            'Drop the state terms, give a few series as several responses ("a + b ~ rw()"), or '
            'use GEST with sigma="ar(1)".'
        )
    if options["likelihood"] == "filter" and (options.get("weights") or table.censoring):
        given = [
            name
            for name in ("weights", "censor_below", "censor_above")
            if options.get(name) is not None
        ]
        keyword = f"`{given[0]}`" if given else "censoring"
        raise FormulaError(
            f"Omar's filter takes each row as `{term}` plus a normal error with the GARCH "
            f"variance, which a row with {keyword} is not. Leave `likelihood` out."
        )


def _backcast(mu: States) -> float:
    """Return a declining average of each series' first squared residuals of least squares."""
    if mu.size:
        raise FormulaError(
            '`initial_variance="backcast"` needs residuals, which a formula with states lacks '
            "before it is fitted. Give a number."
        )
    design = mu.predictor.design
    table = mu.predictor.table
    y = mu.predictor.observed[:, 0] - design.offset
    seen = np.isfinite(y + design.matrix.sum(axis=1))
    basis = np.linalg.qr(design.matrix[seen])[0]
    squares = (y[seen] - basis @ (y[seen] @ basis)) ** 2
    ages = pd.Series(table.steps[seen]).groupby(table.groups.codes[seen]).rank("dense") - 1
    weights = np.where(ages < _BACKCAST_TIMES, _BACKCAST_DECAY**ages, 0.0)
    variance = float(np.average(squares, weights=weights))
    if not variance > 1e-20 * np.mean(y[seen] ** 2):
        raise DataError(
            'The first residuals are 0, so `initial_variance` cannot be "backcast". Give a number.'
        )
    return variance


def _initial_variance(given: Any) -> float | str:
    if isinstance(given, str):
        return choice(given, "initial_variance", ("backcast",), FormulaError)
    return positive(given, "initial_variance", FormulaError)


def _drivers(given: Any) -> list[str]:
    if given is None:
        return []
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise FormulaError(f"`variance_drivers` must be a list of columns, not {given!r}.")
    return names


def _read_drivers(names: list[str], formula: Formula) -> list[Formula]:
    """Parse the drivers. One with no bracket or backtick is a column, whatever else is in it."""
    if not names:
        return []
    terms = [name if set(name) & set("(`") else f"`{name}`" for name in names]
    drivers = read_covariates(" + ".join(terms), "`variance_drivers`")
    response_columns = {column for response in formula.responses for column in response.columns}
    if shared := set(drivers.columns) & response_columns:
        name = next(iter(shared))
        raise FormulaError(
            f"`variance_drivers` cannot read the response `{name}`: its past acts through `alpha` "
            "and `gamma`. Raise `p` for more of it."
        )
    return [drivers]


def _asymmetry_flags(asymmetric: Any, names: list[str]) -> list[bool]:
    """Return whether each series is asymmetric."""
    if isinstance(asymmetric, bool | np.bool_):
        return [bool(asymmetric)] * len(names)
    given = [asymmetric] if isinstance(asymmetric, str) else asymmetric
    if isinstance(given, list | tuple | set | np.ndarray):
        if all(isinstance(item, str) for item in given):
            if unknown := set(given) - set(names):
                name = next(iter(unknown))
                raise FormulaError(
                    f"`asymmetric` names `{name}`, not a response. {suggest(name, names)}"
                )
            return [name in given for name in names]
        if len(given) == len(names) and all(isinstance(item, bool | np.bool_) for item in given):
            return [bool(item) for item in given]
    raise FormulaError(
        "`asymmetric` must be True, False, the names of some responses, or a flag for each of the "
        f"{len(names)}, not {asymmetric!r}."
    )


def _standardised(family: str | Family) -> str:
    is_ged = isinstance(family, str) and family.lower() == "ged"
    found = families.get("power_exponential" if is_ged else family)
    if found.custom or found.name not in _STANDARDISED or found != families.get(found.name):
        raise FormulaError(
            f'GARCH errors are "normal", "student_t", "skew_t" or "ged", with their usual links, '
            f"not {found.name}. GEST, with a formula for `sigma`, takes any family."
        )
    return _STANDARDISED[found.name]
