"""State-space models whose parameters change from one regime to the next."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import stats

from bayes_gest.arguments import choice, is_whole, positive, whole_number
from bayes_gest.data import Table, TimeAxis
from bayes_gest.engines.regimes.engine import RegimeEngine
from bayes_gest.engines.regimes.exact_garch import ExactGarchRegimes
from bayes_gest.engines.regimes.family import FamilyRegimes
from bayes_gest.engines.regimes.garch_rows import GarchRowRegimes
from bayes_gest.engines.regimes.linear import GarchRegimes, GaussianRegimes
from bayes_gest.engines.regimes.sampler import slots_needed
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.families import Family
from bayes_gest.inference.records import Trace
from bayes_gest.models import statement
from bayes_gest.models.garch_ssm import garch_noise, plain_garch
from bayes_gest.models.imputation import refuse_with_regimes
from bayes_gest.models.model import Model
from bayes_gest.models.regimes.fit import RegimeFit
from bayes_gest.models.regimes.priors import with_plausible_rates
from bayes_gest.models.regimes.source import mask_unused
from bayes_gest.models.rounding import above_rounding
from bayes_gest.models.statement import Responder
from bayes_gest.models.switching import (
    acts_once,
    check_switching,
    is_normal,
    listed,
    one_regime,
    read_rows,
    responder,
)
from bayes_gest.parameters import POSITIVE, Parameters
from bayes_gest.processes.recursions.variance.stationarity import keep_stationary
from bayes_gest.processes.switching.change_parameters import (
    COUNT,
    MOST_REGIMES,
    POINTS,
    RegimeParameters,
)
from bayes_gest.processes.switching.change_points import ChangePoints
from bayes_gest.progress import shows_progress
from bayes_gest.results import Estimate
from bayes_gest.structure import Engine, States
from bayes_gest.terms.formula import Formula

_RATE = 1.0
_FEWEST_SLOTS = 10
_PRIOR_BEYOND_SLOTS = 1e-6


class RegimeSSM(Model):
    """A model in which some parameters take new values at change points.

    Give the ``breaks``, or the number of ``regimes``, or neither to infer the number too. States
    and GARCH variances carry on across a change. The number of regimes less one is Poisson, and
    given it, the change points have probability proportional to the product of the lengths.

    `fit` samples known breaks by NUTS, unless exact GARCH errors surround states. Otherwise a draw
    is a sweep of reversible-jump moves, after 300 of warm-up, and the chains start in turn at the
    fewest regimes and at many.

    Parameters
    ----------
    formula, data
        As for `GaussianSSM`.
    regimes
        The number of regimes, if it is known and their change points are not.
    breaks
        The first time of each new regime, in order: times, or positions counted from 0.
    errors
        ``"gaussian"``, or ``"garch"`` for GARCH(1, 1) errors as in `GarchSSM`.
    likelihood
        For GARCH errors, ``"exact"`` (the default) or Omar's approximate ``"filter"``, as in
        `GarchSSM`.
    family
        Any family, if the formula has one response and no state terms, and ``errors`` is not GARCH.
    switching
        The names of the parameters that change; each has the same prior in every regime. By
        default the intercept, the standard deviations and the GARCH parameters.
    max_regimes, rate
        A limit on an unknown number of regimes, by default none, and the prior mean of the number
        of changes.
    min_length
        The fewest times in a regime.
    trials
        For a binomial family, as for `GEST`.
    priors, time, spacing
        As for `GaussianSSM`, with no continuous time.
    group, replicates
        As for `GaussianSSM`. The series share the change points and any states, and each has its
        own GARCH variance.
    weights, censor_below, censor_above
        As for `GEST`. A censored response can have no state terms. GARCH errors around states take
        no groups, replicates or weights.
    impute
        Refused: regimes and missing covariates cannot yet be sampled together.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> nile = bg.datasets.load("nile")
    >>> model = bg.RegimeSSM("flow ~ 1", nile, breaks=[1899], switching=["mu_intercept"])
    >>> model.mle().params["mu_intercept"].round()
    array([1098.,  850.])
    """

    fit_class = RegimeFit
    engine: RegimeEngine

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        regimes: int | None = None,
        breaks: Sequence[Any] | None = None,
        errors: str = "gaussian",
        likelihood: str | None = None,
        family: str | Family = "normal",
        switching: Sequence[str] | None = None,
        max_regimes: int | None = None,
        min_length: int = 5,
        rate: float = _RATE,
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
        refuse_with_regimes(impute, "RegimeSSM")
        if regimes is not None and breaks is not None:
            raise FormulaError(
                "Give `regimes` or `breaks`, not both: the breaks fix the number of regimes."
            )
        options: dict[str, Any] = {
            "regimes": None if regimes is None else whole_number(regimes, "regimes"),
            "breaks": listed(breaks),
            "errors": choice(errors, "errors", ("gaussian", "garch"), FormulaError),
            "likelihood": _likelihood(likelihood, errors),
            "family": family,
            "switching": listed(switching),
            "max_regimes": None
            if max_regimes is None
            else whole_number(max_regimes, "max_regimes"),
            "min_length": whole_number(min_length, "min_length"),
            "rate": positive(rate, "rate", FormulaError),
            "trials": trials,
        }
        for name, default in {"max_regimes": None, "rate": _RATE}.items():
            if options[name] != default and not (regimes is None and breaks is None):
                raise FormulaError(
                    f"`{name}` is for an unknown number of regimes, and "
                    f"`{'breaks' if regimes is None else 'regimes'}` fixes it. Drop one of them."
                )
        options |= {"priors": priors, "time": time, "spacing": spacing}
        options |= {"group": group, "replicates": replicates, "weights": weights}
        options |= {"censor_below": censor_below, "censor_above": censor_above}
        formulas = [statement.read_formula(formula)]
        respond = responder(formulas[0], options)
        shape = read_rows(formulas, options, respond.family)
        self._state(formulas, data, options, respond.columns, **shape)

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        formula = formulas[0]
        respond = responder(formula, options)
        family = respond.family
        changes = _change_points(options, table.axis)
        is_garch = options["errors"] == "garch"
        _check_statement(formula, table, respond, is_garch=is_garch)
        response = respond(table, formula.responses[0].evaluate(table))
        mu, noise = one_regime(formula, table, response, options["priors"])
        if is_garch:
            garch = plain_garch(mu)
            noise = garch_noise(garch)
        if "sigma" in (options["switching"] or ["sigma"]):
            noise = [
                above_rounding(item, response, mu.predictor, options["priors"]) for item in noise
            ]
        reserved = {COUNT, POINTS}.intersection(options["priors"] or ())
        if reserved:
            name = next(iter(reserved))
            raise FormulaError(
                f"`priors` cannot set `{name}`. Use `regimes`, `breaks`, `rate` or `min_length`."
            )
        single = Parameters([*mu.predictor.parameters, *noise]).with_priors(options["priors"])
        switching = _switching(options["switching"], single, mu, family, changes.most > 1)
        is_default = mu.predictor.intercept not in (options["priors"] or ())
        if changes.breaks is None and mu.predictor.intercept in switching and is_default:
            single = with_plausible_rates(single, mu.predictor, response)
        if is_garch:
            single = _tie_garch(keep_stationary(single), switching)
        parameters = RegimeParameters(single, switching, changes, len(table.axis))
        parts: dict[str, States] = {"mu": mu}
        is_weighted = respond.weights is not None
        is_plain = table.is_series and table.censoring is None and not is_weighted
        if is_garch and not is_plain:
            return GarchRowRegimes(parts, parameters, respond, garch)
        if is_garch:
            is_sampled = options["likelihood"] == "exact" and mu.size > 0
            kind = ExactGarchRegimes if is_sampled else GarchRegimes
            return kind(parts, parameters, None, garch)
        if mu.size or (is_normal(family) and is_plain):
            return GaussianRegimes(parts, parameters, respond if is_weighted else None)
        return FamilyRegimes(parts, parameters, respond)

    def _is_of_volatility(self) -> bool:
        return bool(self._options["errors"] == "garch")

    @property
    def priors(self) -> dict[str, Any]:
        """Every parameter's prior in each regime, or its fixed value, by name."""
        return {k: prior for k, prior in super().priors.items() if k not in (COUNT, POINTS)}

    def _with_slots(self, count: int) -> Self:
        """Return the same model with room for this many regimes, if their number has no limit."""
        parameters = self.engine.parameters
        if parameters.changes.is_limited or count <= parameters.changes.most:
            return self
        model = copy.copy(self)
        vars(model)["engine"] = self.engine.with_slots(min(count, MOST_REGIMES))
        return model

    def _holding_params(self, params: Mapping[str, Any] | None) -> Self:
        if not isinstance(params, Mapping):
            return self
        return self._with_slots(np.size(params.get(POINTS, ())) + 1)

    def holding(self, trace: Trace) -> Self:
        """Return the model with room for all the regimes of some draws."""
        points = trace.parameters.get(POINTS)
        return self if points is None else self._with_slots(points.shape[-1] + 1)

    def _of_fixed_size(self) -> Self:
        """Without ``max_regimes``, find by a short chain a number that will hardly be reached."""
        if self.engine.parameters.changes.is_limited:
            return self
        return self._with_slots(slots_needed(self.engine.posterior()))

    def log_likelihood(self, params: Mapping[str, Any], *, method: str | None = None) -> float:
        """Return the log-likelihood, as any model does. ``params`` is as for `simulate`."""
        return Model.log_likelihood(self._holding_params(params), params, method=method)

    @shows_progress
    def mle(self, method: str | None = None, *, progressbar: bool = True) -> Estimate:
        """Maximise the likelihood, given the ``breaks``."""
        if self.engine.parameters.changes.breaks is None:
            raise FormulaError(
                "`mle` needs known `breaks`: the likelihood only rises with each new regime, and "
                "has no standard errors in the change points. Use `fit()` to find them."
            )
        return super().mle(method)

    @shows_progress
    def simulate(
        self,
        params: Mapping[str, Any] | None = None,
        steps: int | None = None,
        draws: int = 1,
        random_seed: Any = None,
        *,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Simulate as any model does.

        ``params`` has a value for each regime of each switching parameter and, unless the model
        has ``breaks``, the positions ``change_points``.
        """
        model = self._holding_params(params)
        result = Model.simulate(model, params, steps, draws, random_seed)
        return mask_unused(result, model.engine.parameters)


def _check_statement(formula: Formula, table: Table, respond: Responder, *, is_garch: bool) -> None:
    family = respond.family
    has_several = len(formula.responses) > 1
    if not is_normal(family) and (is_garch or formula.calls or has_several):
        raise FormulaError(
            f"Regimes in the {family.name} family need one response, no state terms and no "
            'GARCH errors. Drop those, or use `family="normal"`.'
        )
    if not (is_garch and formula.calls):
        return
    term = formula.calls[0].text
    way_out = 'Drop the state terms, or leave out errors="garch".'
    if not table.is_series:
        keyword = "group" if table.layout.keys else "replicates"
        raise FormulaError(
            f"With `{keyword}`, the rows of a time would share the states of `{term}`, which hide "
            "each of their GARCH errors. Every error sets a later variance, so the sum that "
            f"integrates the states out grows exponentially with those rows. {way_out}"
        )
    if respond.weights is not None:
        raise FormulaError(
            f"With `weights`, a row's density has a power of its GARCH variance, which depends on "
            f"the hidden states of `{term}`. It is then no normal observation of them. {way_out}"
        )


def _likelihood(given: str | None, errors: str) -> str | None:
    if errors == "garch":
        stated = "exact" if given is None else given
        return choice(stated, "likelihood", ("exact", "filter"), FormulaError)
    if given is not None:
        raise FormulaError(
            '`likelihood` is for `errors="garch"`, since Gaussian errors have only the exact one. '
            "Leave it out."
        )
    return None


def _change_points(options: Mapping[str, Any], axis: TimeAxis) -> ChangePoints:
    n = len(axis)
    min_length = options["min_length"]
    most = options["regimes"] or options["max_regimes"]
    if options["breaks"] is not None or most == 1:
        breaks = _positions(options["breaks"] or [], axis)
        changes = ChangePoints(len(breaks) + 1, len(breaks) + 1, min_length, breaks=breaks)
        changes.check_breaks(n, "breaks", axis.label)
        return changes
    is_limited = most is not None
    if not is_limited:
        by_prior = int(stats.poisson.isf(_PRIOR_BEYOND_SLOTS, min(options["rate"], MOST_REGIMES)))
        most = min(max(by_prior + 1, _FEWEST_SLOTS), MOST_REGIMES)
    fewest = options["regimes"] or 1
    changes = ChangePoints(fewest, most, min_length, options["rate"], is_limited=is_limited)
    changes.check_room(n)
    if 2 * min_length > n:
        raise DataError(
            f"{n} times can hold only 1 regime of at least {min_length} times. Lower `min_length`."
        )
    # A limit within the default number of slots may be more than a short series can hold.
    if is_limited and most > _FEWEST_SLOTS and most * min_length > n:
        raise DataError(
            f"`max_regimes` is {most}, but {n} times can hold only {n // min_length} of at least "
            f"{min_length} times each. Lower `max_regimes` or `min_length`."
        )
    if most > MOST_REGIMES:
        raise FormulaError(f"A model may have {MOST_REGIMES} unknown regimes, not {most}.")
    return changes


def _positions(breaks: list[Any], axis: TimeAxis) -> tuple[int, ...]:
    """Find the breaks. Whole numbers are times if they all are, and positions otherwise."""
    are_whole = all(map(is_whole, breaks))
    are_positions = are_whole and all(0 <= x < len(axis) for x in breaks)
    try:
        times = tuple(axis.position(when, onward=not are_positions) for when in breaks)
    except DataError as error:
        if are_positions:
            return tuple(map(int, breaks))
        nor_positions = f" Nor are they positions, from 0 to {len(axis) - 1}." if are_whole else ""
        raise DataError(f"`breaks` cannot be placed. {error}{nor_positions}") from None
    if are_positions and breaks and axis.has_dates:
        raise DataError(
            f"`breaks` has {breaks[0]}, which could be a year or a position. Write the year as "
            f'"{breaks[0]}", or the time at that position as "{axis.label(breaks[0])}".'
        )
    return times


def _switching(
    names: list[str] | None, single: Parameters, mu: States, family: Family, needed: bool
) -> tuple[str, ...]:
    """Check the parameters that switch, or choose the intercept and what sets a variance."""
    if names is None:
        names = [k for k, once in acts_once(mu).items() if not once]
        names += ["sigma", "omega", "alpha", "beta"]
        if mu.predictor.intercept:
            names.append(mu.predictor.intercept)
        elif family.bounds("mu")[0] > -np.inf:  # the variance then depends on the mean
            names += mu.predictor.coefficients
        names = [name for name in names if name in single.slices]
    check_switching(names, single, mu, needed=needed)
    return tuple(item.name for item in single.free if item.name in names)


def _tie_garch(single: Parameters, switching: tuple[str, ...]) -> Parameters:
    """Keep each coefficient's range from depending on one that switches differently."""
    switches = {
        name: name in switching for name in ("alpha", "beta", "omega") if name not in single.fixed
    }
    if "alpha" in switches and "beta" in switches and switches["alpha"] != switches["beta"]:
        raise FormulaError(
            "`alpha` + `beta` must stay below 1, so they switch together or not at all. Name both "
            "in `switching`, or fix one in `priors`."
        )
    if len(set(switches.values())) < 2:
        return single
    return Parameters(
        replace(p, domain=POSITIVE) if p.name == "omega" else p for p in single.values()
    )
