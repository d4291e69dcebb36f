"""The linear Gaussian state-space model."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_gest import families
from bayes_gest.data import Panel, Table
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.robust.engine import RobustEngine
from bayes_gest.errors import FormulaError
from bayes_gest.models.assembly import assemble
from bayes_gest.models.model import Model
from bayes_gest.models.robust import noise_name, scale_parameters
from bayes_gest.models.shapes import read_layout
from bayes_gest.models.statement import Responder, gaussian_noise, gaussian_states, read_formula
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Engine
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
        The noise distribution. Student's t, with ``nu`` degrees of freedom, allows for outliers.
    shocks : {"normal", "student_t"}
        The distribution of the terms' shocks. Student's t, with ``mu_shock_nu``, allows for breaks.
    variance : {"constant", "drifting"}
        A drifting noise variance starts near ``sigma`` squared, and moves as fast as ``discount``
        is below 1. This and Student's t are for one series, and are sampled by Gibbs sweeps.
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
        group: str | Sequence[str] | None = None,
        by_group: str | Sequence[str] | None = None,
        replicates: bool = False,
        unit: Any = None,
    ) -> None:
        options = {"family": noise_name(family), "shocks": noise_name(shocks), "variance": variance}
        shared = {"priors": priors, "time": time, "spacing": spacing, "unit": unit}
        shared |= {"group": group, "by_group": by_group, "replicates": replicates}
        formulas = [read_formula(formula, pools=True)]
        layout = read_layout(formulas, shared)
        if layout and tuple(options.values()) != ("normal", "normal", "constant"):
            raise FormulaError(
                "With groups, replicates or continuous time, GaussianSSM has normal noise and "
                'shocks of constant variance. For outliers, use GEST with family="student_t".'
            )
        self._state(formulas, data, options | shared, layout=layout)

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        if isinstance(table, Panel):
            respond = Responder(families.get("normal"), formulas[0].responses[0].text)
            return assemble({"mu": formulas[0]}, table, respond, self._options, is_gaussian=True)
        mu = gaussian_states(formulas[0], table, self._options["priors"])
        scales = scale_parameters(self._options, mu)
        parameters = Parameters([*mu.predictor.parameters, *gaussian_noise(mu), *scales])
        linear = GaussianEngine({"mu": mu}, parameters.with_priors(self._options["priors"]))
        return RobustEngine(linear) if scales else linear
