"""The state-space model with GARCH observation errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_gest import families
from bayes_gest.arguments import choice, whole_number
from bayes_gest.engines.base.response import Response
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.engines.garch.exact import ExactGarchEngine
from bayes_gest.engines.garch.parameters import Orders, garch_parameters, keep_stationary
from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families import Family
from bayes_gest.models.model import Model
from bayes_gest.models.statement import family_constant, gaussian_states, read_formula
from bayes_gest.parameters import Parameter, Parameters, correlation
from bayes_gest.series import Table
from bayes_gest.statespace import Engine, States
from bayes_gest.terms.formula import Formula

_MOST_LAGS = 30
# Each family's form that has `mu` as its mean and `sigma` as its standard deviation.
_STANDARDISED = {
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
    constant correlation ``sigma_corr`` between their errors.

    Parameters
    ----------
    formula, data, priors, time, spacing
        As for `GaussianSSM`.
    p, q
        The number of lags of the squared error, and of the variance. ``q=0`` is ARCH.
    asymmetric
        Whether negative errors have their own weight, ``gamma``. For several series it may be the
        names of those that do, or a flag for each.
    likelihood
        ``"filter"`` feeds the recursion the expected z^2, and samples only static parameters. It is
        fast, and approximate where mu has states. ``"exact"`` samples the states too.
    family
        ``"normal"``, or for one series ``"student_t"`` or ``"skew_t"``, scaled to have
        ``volatility`` as standard deviation. With states, those two need ``likelihood="exact"``.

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
        asymmetric: bool | str | Sequence[str] | Sequence[bool] = False,
        likelihood: str = "filter",
        family: str | Family = "normal",
        priors: Mapping[str, Any] | None = None,
        time: str | None = None,
        spacing: str = "calendar",
    ) -> None:
        parsed = read_formula(formula)
        options = {
            "p": whole_number(p, "p", 1, _MOST_LAGS, FormulaError),
            "q": whole_number(q, "q", 0, _MOST_LAGS, FormulaError),
            "asymmetric": _flags(asymmetric, [response.text for response in parsed.responses]),
            "likelihood": choice(likelihood, "likelihood", ("filter", "exact"), FormulaError),
            "family": _standardised(family),
        }
        self._state([parsed], data, options | {"priors": priors, "time": time, "spacing": spacing})

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        mu = gaussian_states(formulas[0], table, options["priors"])
        orders = Orders(options["p"], options["q"], tuple(options["asymmetric"]))
        errors = GarchErrors(orders, families.get(options["family"]))
        sampled = options["likelihood"] == "exact" and mu.size > 0
        if errors.shapes and mu.p > 1:
            raise FormulaError('Several series need `family="normal"`. Or fit each in turn.')
        if errors.shapes and mu.size and not sampled:
            raise FormulaError(
                'The filter needs normal errors when mu has states: add `likelihood="exact"`.'
            )
        parameters = Parameters([*mu.predictor.parameters, *garch_noise(mu, errors)])
        parameters = keep_stationary(parameters.with_priors(options["priors"]))
        return (ExactGarchEngine if sampled else GarchEngine)(mu, errors, parameters)


def garch_noise(mu: States, errors: GarchErrors) -> list[Parameter]:
    """Make the parameters of GARCH errors around a predictor."""
    series, scale, orders = mu.predictor.series, mu.predictor.scale, errors.orders
    variance = (scale.noise if series else scale.noise[0]) ** 2
    parameters = garch_parameters(variance, series, orders.p, orders.q, orders.asymmetric)
    if series:
        return [*parameters, correlation("sigma_corr", series["series"])]
    response = Response(errors.family, mu.predictor.observed[:, 0])
    return [*parameters, *(family_constant(response, name) for name in errors.shapes)]


def _flags(asymmetric: Any, names: list[str]) -> list[bool]:
    """Return whether each series is asymmetric."""
    if isinstance(asymmetric, bool | np.bool_):
        return [bool(asymmetric)] * len(names)
    given = [asymmetric] if isinstance(asymmetric, str) else asymmetric
    if isinstance(given, list | tuple | set | np.ndarray):
        if all(isinstance(item, str) for item in given):
            for name in set(given) - set(names):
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
    found = families.get(family)
    if found.custom or found.name not in _STANDARDISED or found != families.get(found.name):
        raise FormulaError(
            f'GARCH errors are "normal", "student_t" or "skew_t", with their usual links, not '
            f"{found.name}. GEST, with a formula for `sigma`, takes any family."
        )
    return _STANDARDISED[found.name]
