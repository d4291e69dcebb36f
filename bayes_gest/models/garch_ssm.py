"""The state-space model with GARCH observation errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_gest import families
from bayes_gest.arguments import choice, flag, positive, whole_number
from bayes_gest.data import Table
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.engines.garch.exact import ExactGarchEngine
from bayes_gest.engines.garch.extended import VARIANCES, ExtendedGarchErrors
from bayes_gest.engines.garch.extended_engine import (
    DRIVERS,
    ExactExtendedGarchEngine,
    ExtendedGarchEngine,
)
from bayes_gest.engines.garch.extended_parameters import backcast, extended_garch_parameters
from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families import Family
from bayes_gest.models.model import Model
from bayes_gest.models.statement import (
    centred_covariates,
    family_constant,
    gaussian_states,
    read_covariates,
    read_formula,
)
from bayes_gest.parameters import Parameter, Parameters, correlation
from bayes_gest.processes.recursions.variance.stationarity import (
    Orders,
    garch_parameters,
    keep_stationary,
)
from bayes_gest.structure import Engine, States
from bayes_gest.structure.response import Response
from bayes_gest.terms.formula import Formula

_MAX_LAGS = 30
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

    The priors keep alpha + gamma / 2 + beta below 1. Several series have a recursion each, and a
    constant correlation ``sigma_corr`` between their errors. One series may instead have, in the
    parameters of the ``arch`` package and with e = z / volatility::

        EGARCH  log volatility[t]^2 = omega + alpha (|e[t-1]| - sqrt(2 / pi)) + gamma e[t-1]
                                      + beta log volatility[t-1]^2
        APARCH  volatility[t]^power = omega + alpha (|z[t-1]| - gamma z[t-1])^power
                                      + beta volatility[t-1]^power

    Parameters
    ----------
    formula, data, priors, time, spacing
        As for `GaussianSSM`.
    p, q
        The number of lags of the squared error, and of the variance. ``q=0`` is ARCH.
    asymmetric
        Whether negative errors have their own weight, ``gamma``. For several series it may be the
        names of those that do, or a flag for each. By default only EGARCH and APARCH are.
    likelihood
        ``"exact"``, the default, is the model above. ``"filter"`` is Omar's method, which feeds
        the recursion the expected z^2 given the data so far. The two differ only if mu has states.
    family
        ``"normal"``, or for one series ``"student_t"``, ``"skew_t"`` or ``"ged"``, scaled to have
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
        priors: Mapping[str, Any] | None = None,
        time: str | None = None,
        spacing: str = "calendar",
    ) -> None:
        parsed = read_formula(formula)
        variance = choice(variance, "variance", VARIANCES, FormulaError)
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
        self._state(formulas, data, options | {"priors": priors, "time": time, "spacing": spacing})

    def _is_of_volatility(self) -> bool:
        return True

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        mu = gaussian_states(formulas[0], table, options["priors"])
        orders = Orders(options["p"], options["q"], tuple(options["asymmetric"]))
        errors = GarchErrors(orders, families.get(options["family"]))
        is_plain = options["variance"] == "garch" and options["family"] != "power_exponential"
        if not is_plain or options["in_mean"] or "initial_variance" in options or formulas[1:]:
            return _extended_garch_engine(mu, errors, formulas[1:], options)
        samples_states = options["likelihood"] == "exact" and mu.size > 0
        if errors.shapes and mu.p > 1:
            raise FormulaError('Several series need `family="normal"`. Or fit each in turn.')
        if errors.shapes and mu.size and not samples_states:
            raise FormulaError(
                "Omar's filter needs normal errors when mu has states. Leave `likelihood` out."
            )
        parameters = Parameters([*mu.predictor.parameters, *garch_noise(mu, errors)])
        parameters = keep_stationary(parameters.with_priors(options["priors"]))
        engine_class = ExactGarchEngine if samples_states else GarchEngine
        return engine_class(mu, errors, parameters)


def _extended_garch_engine(
    mu: States, plain: GarchErrors, drivers: list[Formula], options: Mapping[str, Any]
) -> Engine:
    """Make the engine of a model that Omar's filter does not cover."""
    extras = 'EGARCH, APARCH, "ged" errors, `variance_drivers`, `in_mean` and `initial_variance`'
    if mu.p > 1:
        raise FormulaError(f"{extras} take one response. Fit each in turn.")
    if mu.size and options["likelihood"] == "filter":
        raise FormulaError(
            f"With states, {extras} have no filter that is accurate enough. Leave `likelihood` out."
        )
    log_variance = 2 * float(np.log(mu.predictor.scale.noise[0]))
    initial_variance = options.get("initial_variance")
    initial_variance = backcast(mu) if initial_variance == "backcast" else initial_variance
    errors = ExtendedGarchErrors(
        plain.orders,
        plain.family,
        options["in_mean"],
        options["variance"],
        log_variance,
        initial_variance,
    )
    others = {DRIVERS: centred_covariates(DRIVERS, drivers[0], mu)} if drivers else {}
    items = [*mu.predictor.parameters, *extended_garch_parameters(errors)]
    items += [item for part in others.values() for item in part.predictor.parameters]
    parameters = Parameters([*items, *_shapes(mu, errors)]).with_priors(options["priors"])
    if errors.variance != "egarch":
        parameters = keep_stationary(parameters)
    engine_class = ExactExtendedGarchEngine if mu.size else ExtendedGarchEngine
    return engine_class(mu, errors, parameters, **others)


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


def _shapes(mu: States, errors: GarchErrors) -> list[Parameter]:
    response = Response(errors.family, mu.predictor.observed[:, 0])
    return [family_constant(response, name) for name in errors.shapes]


def garch_noise(mu: States, errors: GarchErrors) -> list[Parameter]:
    """Make the parameters of GARCH errors around a predictor."""
    series = mu.predictor.series
    scale = mu.predictor.scale
    orders = errors.orders
    variance = (scale.noise if series else scale.noise[0]) ** 2
    parameters = garch_parameters(variance, series, orders.p, orders.q, orders.asymmetric)
    if series:
        return [*parameters, correlation("sigma_corr", series["series"])]
    return [*parameters, *_shapes(mu, errors)]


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
