"""Models whose parameters switch among regimes that recur."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_gest.arguments import choice, whole_number
from bayes_gest.arrays import Draws
from bayes_gest.data import Layout, Table
from bayes_gest.engines.markov.engine import MarkovEngine
from bayes_gest.engines.markov.family import FamilyMarkov
from bayes_gest.engines.markov.gap_engine import GapMarkov
from bayes_gest.engines.markov.linear import GaussianMarkov
from bayes_gest.errors import FormulaError
from bayes_gest.families import Family
from bayes_gest.models import statement
from bayes_gest.models.imputation import refuse_with_regimes
from bayes_gest.models.markov.results import MarkovEstimate, MarkovFit
from bayes_gest.models.model import Model
from bayes_gest.models.rounding import above_rounding
from bayes_gest.models.switching import (
    check_switching,
    is_normal,
    listed,
    one_regime,
    read_rows,
    responder,
)
from bayes_gest.parameters import POSITIVE, Interval, Parameter, Parameters, Stationary
from bayes_gest.priors import Prior
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.layout import for_each_regime
from bayes_gest.processes.switching.markov_chain import (
    REGIME,
    TRANSITION,
    move_labels,
    transition_parameter,
)
from bayes_gest.progress import shows_progress
from bayes_gest.structure import Engine, States
from bayes_gest.structure.response import Response
from bayes_gest.terms.formula import Formula

_MOST_REGIMES = 8
_MOST_HISTORIES = 4096
_MOST_CELLS = 50_000_000


class MarkovSSM(Model):
    """A model in which some parameters switch among regimes, by a hidden Markov chain.

    The chain starts in its stationary distribution. ``transition[i, j]`` is the probability of
    regime j after regime i. The regimes are numbered from 0, in increasing order of the first
    parameter in ``switching``.

    With no state terms the regimes are summed out exactly, and NUTS samples the parameters. With
    state terms, which need the normal family, a Gibbs sampler draws the regimes too.

    Parameters
    ----------
    formula, data
        As for `GaussianSSM`, with one response.
    regimes
        How many there are.
    switching
        The names of the parameters that have a value in each regime. By default the intercept, or
        ``sigma`` where a level takes the intercept's place.
    family, trials
        As for `GEST`.
    order
        The order of Hamilton's autoregression, ``phi``, on the earlier deviations of the response
        from its regime's mean. It needs a family in which mu is a location.
    gaps
        What that autoregression does at a missing value: ``"integrate"`` it out, or ``"restart"``
        and leave the next ``order`` observations unscored, as between separate records.
    transition
        Covariates of the log odds of each move against staying, such as ``"spread + lag(y)"``. The
        matrix ``transition`` then holds at their means. A time's values set the move into it.
    priors, time, spacing
        As for `GaussianSSM`, with no continuous time. The prior of ``transition`` is that of
        staying in a regime.
    group, replicates
        As for `GaussianSSM`. Each series has its own chain, with the one transition matrix, and the
        replicates of a time share its regime. Several series can have no state terms.
    weights, censor_below, censor_above
        As for `GEST`. A censored response can have no state terms.
    impute
        Refused: regimes and missing covariates cannot yet be sampled together.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> estimate = bg.MarkovSSM("growth ~ 1", bg.datasets.load("us_gnp"), order=4).mle()
    >>> estimate.params["mu_intercept"].round(3)
    array([-0.359,  1.164])
    """

    fit_class = MarkovFit
    engine: MarkovEngine

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        regimes: int = 2,
        switching: str | Sequence[str] | None = None,
        family: str | Family = "normal",
        order: int = 0,
        gaps: str = "integrate",
        transition: str | None = None,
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
        refuse_with_regimes(impute, "MarkovSSM")
        options: dict[str, Any] = {
            "regimes": whole_number(regimes, "regimes", 2, _MOST_REGIMES, FormulaError),
            "switching": listed(switching),
            "family": family,
            "order": whole_number(order, "order", 0, 60, FormulaError),
            "gaps": choice(gaps, "gaps", ("integrate", "restart"), FormulaError),
            "transition": transition,
            "trials": trials,
        }
        if gaps == "restart" and not options["order"]:
            raise FormulaError("`gaps` is for an autoregression. Give `order`, or leave it out.")
        formulas = [statement.read_formula(formula)]
        if transition is not None:
            if not isinstance(transition, str):
                raise FormulaError(
                    '`transition` takes a formula, such as "spread". To fix the matrix, use '
                    'priors={"transition": ...}.'
                )
            formulas.append(statement.read_covariates(transition, "`transition`"))
        options |= {"priors": priors, "time": time, "spacing": spacing}
        options |= {"group": group, "replicates": replicates, "weights": weights}
        options |= {"censor_below": censor_below, "censor_above": censor_above}
        statement.one_response(formulas[0], "MarkovSSM")
        respond = responder(formulas[0], options)
        shape = read_rows(formulas, options, respond.family)
        self._state(formulas, data, options, respond.columns, **shape)

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        formula = formulas[0]
        respond = responder(formula, options)
        count = options["regimes"]
        order = options["order"]
        _check_statement(formula, respond.family, count, order, len(table))
        _check_layout(formula, table.layout, order)
        response = respond(table, formula.responses[0].evaluate(table))
        mu, noise = one_regime(formula, table, response, options["priors"])
        single = Parameters([*mu.predictor.parameters, *_autoregression(order), *noise])
        switching = _switching(options["switching"], single, mu)
        if "sigma" in switching and not (mu.size or respond.family.discrete):
            single = Parameters(_away_from_zero(item, response) for item in single.values())
        if "sigma" in switching:
            single = Parameters(
                above_rounding(item, response, mu.predictor, options["priors"])
                for item in single.values()
            )
        items = [
            for_each_regime(replace(item, switches=True), switching, count)
            if item.name in switching
            else item
            for item in single.values()
        ]
        parts = {"mu": mu}
        items = [*items, transition_parameter(count)]
        if len(formulas) > 1:
            parts[TRANSITION] = statement.centred_covariates(TRANSITION, formulas[1], mu)
            coords = {"move": move_labels(count)}
            items += [replace(p, coords=coords) for p in parts[TRANSITION].predictor.parameters]
        stated = Parameters(items).with_priors(options["priors"])
        parameters = MarkovParameters(stated.values(), switching)
        if not np.all(parameters.fixed.get("sigma", 1.0)):
            raise FormulaError("Regimes need some noise, but `sigma` is fixed at 0.")
        if mu.size:
            return GaussianMarkov(parts, parameters, None if respond.weights is None else respond)
        if order and options["gaps"] == "integrate":
            return GapMarkov(parts, parameters, respond, order)
        return FamilyMarkov(parts, parameters, respond, order)

    def _is_of_volatility(self) -> bool:
        return self.engine.switching == ("sigma",) and not self._options["order"]

    def _with_parameters(self, simulated: xr.Dataset, values: Draws, engine: Engine) -> xr.Dataset:
        clashing = [name for name in (REGIME, *self.engine.switching) if name in simulated]
        renamed = simulated.rename({name: f"{name}_path" for name in clashing})
        return super()._with_parameters(renamed, values, engine)

    @shows_progress
    def mle(self, method: str | None = None, *, progressbar: bool = True) -> MarkovEstimate:
        """Maximise the likelihood from many starts, passing over any regime that collapses."""
        return MarkovEstimate(self, super().mle(method).source.maximum)


def _check_layout(formula: Formula, layout: Layout, order: int) -> None:
    if formula.calls and layout.keys:
        raise FormulaError(
            f"`group` does not go with `{formula.calls[0].text}`: the series would share that "
            "state while each has its own chain, so no series' regimes could be summed out without "
            "every combination of the others'. Use `order` for each series' own dependence, or "
            "replicates=True for one chain that they all follow."
        )
    if order and layout.replicates:
        raise FormulaError(
            "`replicates` does not go with `order`: the autoregression reads the one response of "
            f"an earlier time, and replicates give it several. Write ar({order}) in the formula."
        )


def _check_statement(formula: Formula, family: Family, count: int, order: int, rows: int) -> None:
    if formula.calls and not is_normal(family):
        raise FormulaError(
            f'`{formula.calls[0].text}` needs family="normal", not {family.name}: the states must '
            "be Gaussian given the regimes. Drop the term, or use a lag of the response."
        )
    if formula.calls and order:
        raise FormulaError(
            f"`order` is for a model with no state terms. Beside `{formula.calls[0].text}`, write "
            f"ar({order}) in the formula."
        )
    is_location = family.links["mu"].name == "identity" and family.bounds("mu")[0] == -np.inf
    if order and not (
        is_location and np.isfinite(family.logpdf(-1.0, **family.start([-1.0, 1.0])))
    ):
        raise FormulaError(
            f"`order` needs a family in which mu is a location, and in the {family.name} family it "
            "is not. Put a lag of the response in the formula instead."
        )
    size = count ** (order + 1)
    if size > min(_MOST_HISTORIES, _MOST_CELLS // rows):
        raise FormulaError(
            f"{count} regimes with order={order} have {size:,} histories at {rows:,} times. "
            f"The limits are {_MOST_HISTORIES:,}, and {_MOST_CELLS:,} in all. Write ar({order}) in "
            "the formula, or lower `order`."
        )


def _autoregression(order: int) -> list[Parameter]:
    if order == 0:
        return []
    if order == 1:
        uniform = Prior("Uniform", lower=-1.0, upper=1.0)
        return [Parameter("phi", uniform, 0.0, Interval(-1.0, 1.0))]
    prior = Prior("Normal", mu=0.0, sigma=0.5 + 0.5 * np.eye(order)[0])
    return [Parameter("phi", prior, 0.0, Stationary(), {"lag": range(1, order + 1)})]


def _switching(names: list[str] | None, single: Parameters, mu: States) -> tuple[str, ...]:
    """Check the parameters that switch, and keep them in the user's order."""
    if names is None:
        names = [name for name in (mu.predictor.intercept or "", "sigma") if name in single][:1]
    check_switching(names, single, mu, needed=True)
    return tuple(dict.fromkeys(names))


def _away_from_zero(item: Parameter, response: Response) -> Parameter:
    """Give a switching scale a prior with no mass near 0, where two equal values would put it."""
    if item.name != "sigma" or response.family.bounds("sigma") != (0, np.inf):
        return item
    prior = Prior("LogNormal", mu=np.log(item.start), sigma=1.5)
    return replace(item, prior=prior, domain=POSITIVE)
