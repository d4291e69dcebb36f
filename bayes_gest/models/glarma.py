"""Generalised linear autoregressive moving-average models of counts."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_gest import families
from bayes_gest.arguments import choice, is_whole
from bayes_gest.data import Table
from bayes_gest.engines.glarma import GlarmaEngine
from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families import Family
from bayes_gest.families.catalogue import plain_name
from bayes_gest.models import stand_ins, statement
from bayes_gest.models.model import Model
from bayes_gest.models.recursive import check_reach
from bayes_gest.models.shapes import read_shape
from bayes_gest.models.statement import Responder
from bayes_gest.parameters import POSITIVE, Parameter, Parameters
from bayes_gest.priors import Prior
from bayes_gest.processes.recursions.glarma import POWERS, ResidualArma
from bayes_gest.structure import Engine, States
from bayes_gest.structure.response import Response
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.predictor import Predictor

_FAMILIES = ("poisson", "negative_binomial", "binomial", "bernoulli")


class GLARMA(Model):
    """Counts with link(mu[t]) = fixed effects + Z[t], an ARMA in their own past residuals e.

    Z[t] = sum of phi[i] (Z + e)[t - i] over the AR lags + sum of theta[j] e[t - j] over the MA
    lags. The past fixes the mean, so the likelihood is exact and there are no states to sample.

    Parameters
    ----------
    formula
        The response, and the fixed effects and offsets of mu.
    data
        As for `GaussianSSM`. A missing response is NaN, and has residual 0.
    family : {"poisson", "negative_binomial", "binomial", "bernoulli"}
        The link is the log or the logit. The negative binomial's variance is mu + sigma mu^2.
    ar, ma
        The lags, such as ``[1, 2, 5]``. They need not be consecutive.
    residuals : {"pearson", "score", "identity", "power"}
        e is y less its mean, divided by its standard deviation; by the mean (for the binomial,
        the variance); by 1; or by the variance to an estimated ``power``.
    trials
        For the binomial, the column of trials, or one number for every time.
    group, replicates
        As for `GaussianSSM`. Series share the parameters, and each has its own Z. Replicates share
        their time's Z, which later times update by the mean of the replicates' residuals.
    weights, censor_below, censor_above
        As for `GEST`. A censored count's residual is that of its limit.
    priors, time, spacing
        As for `GaussianSSM`, with no continuous time.
    impute
        As for `GaussianSSM`.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> polio = bg.datasets.load("polio")
    >>> model = bg.GLARMA("cases ~ month + fourier(12, 2)", polio, family="poisson", ma=[1, 2, 5])
    >>> round(model.mle().aic, 1)
    536.7
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | Family,
        ar: Iterable[int] = (),
        ma: Iterable[int] = (),
        residuals: str = "pearson",
        trials: str | int | None = None,
        priors: Mapping[str, Any] | None = None,
        time: str | None = None,
        spacing: str = "calendar",
        group: str | Sequence[str] | None = None,
        replicates: bool = False,
        weights: str | None = None,
        censor_below: float | str | None = None,
        censor_above: float | str | None = None,
        impute: Mapping[str, str] | None = None,
    ) -> None:
        residuals = residuals.lower() if isinstance(residuals, str) else residuals
        options: dict[str, Any] = {"family": family, "ar": _lags("ar", ar), "ma": _lags("ma", ma)}
        options |= {
            "residuals": choice(residuals, "residuals", POWERS, FormulaError),
            "trials": trials,
        }
        if options["residuals"] == "power" and not options["ar"] + options["ma"]:
            raise FormulaError("With no lags there is no `power` to estimate. Give `ar` or `ma`.")
        parsed = statement.read_fixed_formula(
            formula, "GLARMA", "`ar` and `ma` give it its dynamics"
        )
        if spacing == "continuous":
            raise FormulaError(
                'GLARMA\'s lags count whole steps, so it has no spacing="continuous". Use '
                'spacing="rows", or GEST with `ar(1)`, which is defined for any gap.'
            )
        options |= {"priors": priors, "time": time, "spacing": spacing, "weights": weights}
        options |= {"group": group, "replicates": replicates}
        options |= {"censor_below": censor_below, "censor_above": censor_above}
        respond = _responder(parsed, options)
        shape = read_shape([parsed], options, respond.family)
        self._state([parsed], data, options, respond.columns, impute=impute, **shape)

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        formula = formulas[0]
        respond = _responder(formula, options)
        response = respond(table, formula.responses[0].evaluate(table))
        lags = tuple(options["ar"]), tuple(options["ma"])
        recursion = ResidualArma(respond.family, *lags, options["residuals"], respond.name)
        scale = statement.family_scale(response, "mu")
        stated_priors = statement.stated(options["priors"])
        mu = Predictor("mu", formula, table, formula.responses, scale, stated=stated_priors)
        items = [*mu.parameters, *_serial_parameters(response, recursion)]
        if "sigma" in response.family.parameters:
            items.append(statement.family_constant(response, "sigma"))
        parameters = Parameters(items).with_priors(options["priors"])
        recursions = [recursion] if any(lags) else []
        engine = GlarmaEngine({"mu": States(mu)}, parameters, respond, recursions)
        check_reach(engine)
        return engine


def _lags(name: str, given: Any) -> list[int]:
    lags = list(given) if np.iterable(given) and not isinstance(given, str) else None
    if lags is None or not all(is_whole(lag) and lag > 0 for lag in lags):
        raise FormulaError(
            f"`{name}` must be a list of lags of 1 or more, as in [1] or [1, 2, 5], not {given!r}."
        )
    # Values for the coefficients come in the order of the lags, so it must not be changed.
    if lags != sorted(set(lags)):
        raise FormulaError(f"`{name}` must list each lag once, in rising order, not as {given!r}.")
    return [int(lag) for lag in lags]


def _responder(formula: Formula, options: Mapping[str, Any]) -> Responder:
    given = options["family"]
    if isinstance(given, str) and plain_name(given) not in (*_FAMILIES, *families.names()):
        raise FormulaError(f"GLARMA has no family {given!r}. {suggest(given, _FAMILIES)}")
    family, trials = statement.read_family(given, options["trials"])
    if family not in map(families.get, _FAMILIES[:3]):
        raise FormulaError(
            f"GLARMA takes the {', '.join(_FAMILIES[:3])} and bernoulli families, with their "
            f"default links, and not {family!r}. GEST takes any family and link."
        )
    name = statement.one_response(formula, "GLARMA")
    return Responder(family, name, trials, options.get("weights"), formula.responses[0])


def _serial_parameters(response: Response, recursion: ResidualArma) -> list[Parameter]:
    """Make phi, theta and the power, scaled by the residual's sensitivity to the predictor."""
    family = response.family
    rows = response.rows
    typical = family.start(stand_ins.completed(response), response.trials)
    arguments = response.arguments(typical, rows)
    variance = float(np.mean(family.variance(**arguments))) or 1.0
    slope = variance if family.needs_trials else float(arguments["mu"])  # d mean / d predictor
    start = 0.5
    power, excess_power = recursion.powers({"power": start})
    # A coefficient of this size passes a change in the predictor on undiminished.
    size = slope ** (power - 1) * (variance / slope) ** excess_power
    scale = 0.3 * min(size, 1.0)
    items = [
        Parameter(name, Prior("Normal", mu=0.0, sigma=sd), 0.0, coords={dim: lags}, scale=scale)
        for name, dim, lags, sd in [
            ("phi", "ar_lag", list(recursion.ar), 0.5),
            ("theta", "ma_lag", list(recursion.ma), 0.5 * max(size, 1.0)),
        ]
        if lags
    ]
    if recursion.residuals == "power":
        items.append(Parameter("power", Prior("Gamma", mu=0.75, sigma=0.35), start, POSITIVE))
    return items
