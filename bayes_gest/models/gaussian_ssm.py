"""The linear Gaussian state-space model."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_gest.data import Table
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.robust.engine import RobustEngine
from bayes_gest.engines.robust.student import StudentNoiseEngine
from bayes_gest.families import Family
from bayes_gest.models import statement
from bayes_gest.models.gest import GEST
from bayes_gest.models.model import Model
from bayes_gest.models.robust import (
    check_several_responses,
    has_moving_scales,
    noise_name,
    read_noise,
    refuse_moving_scales,
    scale_parameters,
)
from bayes_gest.models.shapes import read_shape
from bayes_gest.models.statement import Responder
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Engine
from bayes_gest.terms.formula import Formula


class GaussianSSM(Model):
    """y[t] = mu[t] + normal noise of standard deviation ``sigma``, for one response or several.

    The Kalman filter integrates the states out, so only static parameters are sampled. Weights,
    limits and some panels need sampled states, as in `GEST`.

    Parameters
    ----------
    formula
        The terms of mu. With several responses, as in ``"front + rear ~ rw()"``, each series has
        its own states and coefficients, and shocks and noise are correlated between series.
    data
        A DataFrame, a Series, a dict of columns, an xarray object, or an array of the responses. A
        missing response is NaN.
    family : {"normal", "student_t"}
        The noise distribution. Student's t, with ``nu`` degrees of freedom, allows for outliers.
        That is the model of `GEST` with this family, with the same likelihood and priors.
    shocks : {"normal", "student_t"}
        The distribution of the terms' shocks. Student's t, with ``mu_shock_nu``, allows for breaks.
    variance : {"constant", "drifting"}
        A drifting noise variance starts near ``sigma`` squared, and moves as fast as ``discount``
        is below 1. This and Student's t shocks are for one series of exact, unweighted values.
    priors
        By parameter name, a `Prior`, or a number to fix the parameter.
    time
        The column that holds the time, if the index does not.
    spacing
        ``"calendar"`` infers the step and treats absent periods as missing; ``"rows"`` takes one
        step for each row; ``"continuous"`` takes the real gaps between rows.
    group
        The column or index level that tells the series of a long frame apart, or a list of them.
        A state term is then shared by all series, unless it has ``by=``.
    by_group
        The parameters that differ by series, normally about a common value.
    replicates
        Whether rows may share a time and a series.
    unit
        With ``spacing="continuous"``, the length of a step: ``"1D"`` for dates, or 1 for numbers.
    weights, censor_below, censor_above
        As for `GEST`, whose model this then is. They take one response.
    impute
        A formula for each covariate that may be missing, such as ``{"pm10": "ar(1)"}``, or for its
        logarithm, ``{"log(pm10)": "ar(1)"}``. It is a model of this kind, fitted jointly, whose
        parameters start with the covariate's name. The missing values are integrated out, and so
        are future ones unless a forecast is given them.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    >>> round(model.mle().log_likelihood, 3)
    -632.546
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | Family = "normal",
        shocks: str = "normal",
        variance: str = "constant",
        priors: Mapping[str, Any] | None = None,
        time: str | None = None,
        spacing: str = "calendar",
        group: str | Sequence[str] | None = None,
        by_group: str | Sequence[str] | None = None,
        replicates: bool = False,
        unit: Any = None,
        weights: str | None = None,
        censor_below: float | str | None = None,
        censor_above: float | str | None = None,
        impute: Mapping[str, str] | None = None,
    ) -> None:
        options: dict[str, Any] = {"family": noise_name(family), "shocks": noise_name(shocks)}
        options |= {"variance": variance, "priors": priors}
        options |= {"time": time, "spacing": spacing, "unit": unit}
        options |= {"group": group, "by_group": by_group, "replicates": replicates}
        options |= {"weights": weights, "censor_below": censor_below, "censor_above": censor_above}
        formulas = [statement.read_formula(formula, pools=True)]
        respond = _responder(formulas[0], options)
        shape = read_shape(formulas, options, respond.family)
        if len(formulas[0].responses) > 1:
            check_several_responses(options)
        self._state(formulas, data, options, respond.columns, impute=impute, **shape)

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        formula = formulas[0]
        respond = _responder(formula, options)
        if table.censoring is not None or respond.weights is not None or not table.is_series:
            refuse_moving_scales(options, table)
            return _gest_engine(formula, table, options)
        linear = _linear_engine(formula, table, respond, options)
        if has_moving_scales(options):
            return RobustEngine(linear)
        if respond.family.name == "normal":
            return linear
        gest = _gest_engine(formula, table, options)
        # The Gibbs sampler of the noise's scales takes the covariates as known.
        return gest if table.imputed_columns else StudentNoiseEngine(linear, gest)


def _responder(formula: Formula, options: Mapping[str, Any]) -> Responder:
    response = formula.responses[0]
    family = read_noise(options["family"])
    return Responder(family, response.text, weights=options.get("weights"), expression=response)


def _gest_engine(formula: Formula, table: Table, options: Mapping[str, Any]) -> Engine:
    """With normal shocks and a constant variance, one response's model is also a GEST."""
    shared = {name: value for name, value in options.items() if name not in ("shocks", "variance")}
    return GEST(formula.text, table, **shared).engine


def _linear_engine(
    formula: Formula, table: Table, respond: Responder, options: Mapping[str, Any]
) -> GaussianEngine:
    """Make the model with every random scale at 1. Its parameters include those of the scales."""
    priors = options["priors"]
    if respond.family.name == "normal":
        mu = statement.gaussian_states(formula, table, priors)
        noise = statement.gaussian_noise(mu)
    else:
        response = respond(table, formula.responses[0].evaluate(table))
        mu, noise = statement.family_regression(formula, table, response, priors)
    parameters = Parameters([*mu.predictor.parameters, *noise, *scale_parameters(options, mu)])
    return GaussianEngine({"mu": mu}, parameters.with_priors(priors))
