"""Generalised structural time series: any family, with dynamics on any of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_gest.arguments import choice
from bayes_gest.data import Table
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.latent.engine import LatentEngine
from bayes_gest.engines.latent.stationary import stationary_moments
from bayes_gest.errors import FormulaError
from bayes_gest.families import Family
from bayes_gest.models import statement
from bayes_gest.models.assembly import family_engine
from bayes_gest.models.model import Model
from bayes_gest.models.recursive import recursion_calls, recursion_engine
from bayes_gest.models.rounding import Recording, find_recording, read_resolution, stated_recording
from bayes_gest.models.shapes import read_shape
from bayes_gest.models.statement import Responder
from bayes_gest.structure import Engine
from bayes_gest.structure.response import Response
from bayes_gest.terms.formula import Formula

_OTHERS = ("sigma", "nu", "tau")
_SIZES = ("estimate", "recorded")


class GEST(Model):
    """y[t] ~ family(mu[t], sigma[t], nu[t], tau[t]), each parameter a link of its own terms.

    Parameters
    ----------
    formula
        The response and the terms of mu.
    data
        As for `GaussianSSM`. A missing response is NaN.
    family
        A plain name, a gamlss code or a `Family`.
    sigma, nu, tau
        The terms of the family's other parameters, such as ``"ar(1) + x"``. A parameter with no
        formula is one number.
    links
        Links in place of the family's own, such as ``{"mu": "probit"}``.
    trials
        For a binomial family, the column of trials, or one number for every time.
    weights
        A column that multiplies each row's log-density. A weight of 0 makes the row missing.
    censor_below, censor_above
        A number or a column. A response at or past its limit is known only to be at or past it.
        A column of True and False marks the rows whose own value is the limit. Text such as
        ``<0.5`` or ``>=200`` in a response gives the limit of its row.
    sized_by
        What the default priors of a censored response are sized by: ``"estimate"``, the default,
        is an estimate of the values before censoring, and ``"recorded"`` takes limits for values.
    resolution
        The step in which the response's column was recorded, such as 0.1, or 0 for exact values.
        A rounded value has the probability of its interval over the interval's width. By default
        it is found from the data, if ``sigma`` has terms and ties could make it shrink.
    priors, time, spacing, group, by_group, replicates, unit
        As for `GaussianSSM`.
    impute
        As for `GaussianSSM`.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> model = bg.GEST("cases ~ rw()", bg.datasets.load("polio"), family="poisson")
    >>> list(model.priors)
    ['mu_rw_sd']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | Family = "normal",
        sigma: str | None = None,
        nu: str | None = None,
        tau: str | None = None,
        links: Mapping[str, str] | None = None,
        trials: str | int | None = None,
        weights: str | None = None,
        priors: Mapping[str, Any] | None = None,
        time: str | None = None,
        spacing: str = "calendar",
        group: str | Sequence[str] | None = None,
        by_group: str | Sequence[str] | None = None,
        replicates: bool = False,
        unit: Any = None,
        censor_below: float | str | None = None,
        censor_above: float | str | None = None,
        sized_by: str | None = None,
        resolution: float | None = None,
        impute: Mapping[str, str] | None = None,
    ) -> None:
        options = {"family": family, "sigma": sigma, "nu": nu, "tau": tau, "links": links}
        options |= {"trials": trials, "weights": weights}  # type: ignore[dict-item]
        formulas = [statement.read_formula(formula, pools=True)]
        respond = _responder(formulas[0], options)
        for name, text in zip(_OTHERS, (sigma, nu, tau), strict=True):
            if text is None:
                continue
            if name not in respond.family.parameters:
                raise FormulaError(
                    f"`{name}` has a formula, but the {respond.family.name} family has only "
                    f"{', '.join(respond.family.parameters)}. Drop it, or choose another family."
                )
            if not isinstance(text, str):
                raise FormulaError(
                    f'`{name}` takes a formula, such as "rw()". To fix it at a number, use '
                    f'priors={{"{name}": {text!r}}}.'
                )
            formulas.append(statement.read_formula(text, response=False, pools=True))
        shared = {"priors": priors, "time": time, "spacing": spacing, "unit": unit}
        shared |= {"group": group, "by_group": by_group, "replicates": replicates}
        shared |= {"censor_below": censor_below, "censor_above": censor_above}
        if sized_by is not None:
            shared["sized_by"] = choice(sized_by, "sized_by", _SIZES, FormulaError)
        shared |= {"resolution": read_resolution(resolution, respond.family)}
        options |= shared
        shape = read_shape(formulas, options, respond.family)
        self._state(formulas, data, options, respond.columns, impute=impute, **shape)

    def stationary_moments(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Return the long-run ``mean`` and ``variance`` of the response.

        Every formula must be an intercept plus stationary terms. Either moment is infinite, or the
        mean NaN, where the family's tails are too heavy for it.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GEST("flow ~ ar(1)", bg.datasets.load("nile"))
        >>> params = {"mu_intercept": 900, "mu_ar_phi": 0.6, "mu_ar_sd": 80, "sigma": 100}
        >>> round(model.stationary_moments(params)["variance"])
        20000
        """
        if not self.engine.observations.table.is_series:
            raise FormulaError("Stationary moments are those of one series in whole steps.")
        if self._options.get("impute"):
            raise FormulaError("Stationary moments are those of a model with no covariate.")
        respond = _responder(statement.read_formula(self._formula), self._options)
        engine = self.engine
        family = respond.family
        trials = respond.trials
        if not isinstance(engine, GaussianEngine | LatentEngine):
            raise FormulaError("Stationary moments are those of state terms, not of a recursion.")
        if isinstance(trials, str):
            raise FormulaError("Stationary moments need `trials` to be one number, not a column.")
        mean, variance = stationary_moments(
            family, engine.parts, engine.parameters.complete(params), trials
        )
        return {"mean": mean, "variance": variance}

    def _is_of_volatility(self) -> bool:
        engine = self.engine
        if not isinstance(engine, LatentEngine) or engine.structure.series is None:
            return False
        return "sigma" in engine.structure.names and engine.family.bounds("mu")[0] == -np.inf

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        responses = formulas[0].responses
        respond = _responder(formulas[0], options)
        if "sized_by" in options and table.censoring is None:
            raise FormulaError("`sized_by` is for a censored response, and this one has no limit.")
        response = respond(table, responses[0].evaluate(table))
        priors = statement.with_bound(response, formulas[0], table, options["priors"])
        options = {**options, "priors": priors}
        names = ["mu", *(name for name in _OTHERS if options[name] is not None)]
        stated = dict(zip(names, formulas, strict=True))
        recording = _recording(stated, table, response, options)
        respond = replace(respond, recording=recording)
        if recursion_calls(stated):
            return recursion_engine(stated, table, respond, options)
        return family_engine(stated, table, respond, options)


def _recording(
    formulas: Mapping[str, Formula], table: Table, response: Response, options: Mapping[str, Any]
) -> Recording | None:
    """Return the stated resolution, or find one if `sigma` can shrink at some times alone."""
    expression = formulas["mu"].responses[0]
    step = options["resolution"]
    if step is not None:
        return stated_recording(expression, table, step) if step else None
    sigma = formulas.get("sigma")
    varies = sigma is not None and (sigma.calls or sigma.random or sigma.effects or sigma.shrunk)
    if not varies or response.family.discrete:
        return None
    return find_recording(expression, table, np.where(response.has_mass, np.nan, response.y))


def _responder(formula: Formula, options: Mapping[str, Any]) -> Responder:
    family, trials = statement.read_family(
        options["family"], options["trials"], options.get("priors")
    )
    if options["links"] is not None:
        family = family.with_links(options["links"])
    return Responder(
        family,
        statement.one_response(formula, "GEST"),
        trials,
        options["weights"],
        formula.responses[0],
        is_sized_as_recorded=options.get("sized_by") == "recorded",
    )
