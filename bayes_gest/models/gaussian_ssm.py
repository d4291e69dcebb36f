"""The linear Gaussian state-space model."""

from collections.abc import Mapping
from typing import Any

from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.robust.engine import RobustEngine
from bayes_gest.models.model import Model
from bayes_gest.models.robust import noise_name, scale_parameters
from bayes_gest.models.statement import gaussian_noise, gaussian_states, read_formula
from bayes_gest.parameters import Parameters
from bayes_gest.series import Table
from bayes_gest.statespace import Engine
from bayes_gest.terms.formula import Formula


class GaussianSSM(Model):
    """y[t] = mu[t] + normal noise of standard deviation ``sigma``, for one series or several.

    The Kalman filter integrates the states out, so only static parameters are sampled.

    Parameters
    ----------
    formula
        The terms of mu. With several responses, as in ``"front + rear ~ rw()"``, each series has
        its own states and coefficients, and shocks and noise are correlated between series.
    data
        A DataFrame, a Series, a dict of columns, an xarray object, or an array of the responses. A
        missing response is NaN.
    family : {"normal", "student_t"}
        The law of the noise. Student's t, with ``nu`` degrees of freedom, allows for outliers.
    shocks : {"normal", "student_t"}
        The law of the terms' shocks. Student's t, with ``mu_shock_nu``, allows for breaks.
    variance : {"constant", "drifting"}
        A drifting noise variance starts near ``sigma`` squared, and moves as fast as ``discount``
        is below 1. This and the t laws are for one series, and are sampled by Gibbs sweeps.
    priors
        By parameter name, a `Prior`, or a number to fix the parameter.
    time
        The column that holds the time, if the index does not.
    spacing
        ``"calendar"`` infers the step and treats absent periods as missing; ``"rows"`` takes one
        step for each row.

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
        family: str = "normal",
        shocks: str = "normal",
        variance: str = "constant",
        priors: Mapping[str, Any] | None = None,
        time: str | None = None,
        spacing: str = "calendar",
    ) -> None:
        options = {"family": noise_name(family), "shocks": noise_name(shocks), "variance": variance}
        shared = {"priors": priors, "time": time, "spacing": spacing}
        self._state([read_formula(formula)], data, options | shared)

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        mu = gaussian_states(formulas[0], table, self._options["priors"])
        scales = scale_parameters(self._options, mu)
        parameters = Parameters([*mu.predictor.parameters, *gaussian_noise(mu), *scales])
        linear = GaussianEngine({"mu": mu}, parameters.with_priors(self._options["priors"]))
        return RobustEngine(linear) if scales else linear
