"""Non-Gaussian state-space models with an exact likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_gest import families
from bayes_gest.arguments import choice, flag, positive
from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.engines.gamma_beta.conjugates import CONJUGATES, Conjugate, Squared
from bayes_gest.engines.gamma_beta.engine import GammaBetaEngine
from bayes_gest.engines.gamma_beta.series import LevelStart
from bayes_gest.errors import DataError, DataWarning, FormulaError, suggest, warn
from bayes_gest.families import Family
from bayes_gest.families.checks import exactly
from bayes_gest.models.differences import difference_moments
from bayes_gest.models.model import Model
from bayes_gest.models.shapes import read_shape
from bayes_gest.models.statement import Responder, one_response, read_fixed_formula, stated
from bayes_gest.parameters import POSITIVE, Interval, Parameter, Parameters
from bayes_gest.parameters.bounded import UpTo
from bayes_gest.priors import Prior
from bayes_gest.structure import Engine, Observations, States
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.predictor import Predictor
from bayes_gest.terms.term import Scale

_SPACINGS = ("calendar", "rows", "elapsed")
# In the other families one observation says so little that the level must move slowly.
_MAY_MOVE_FAST = ("poisson", "borel_tanner", "gamma", "weibull", "generalized_gamma")


class GammaBetaSSM(Model):
    """y[t] ~ family(mu[t]), where mu[t] = level[t] exp(fixed effects) and the level wanders.

    Given the past the level is gamma. Each step keeps its mean and the share ``discount`` of its
    precision, so filtering, smoothing and the likelihood are all exact.

    Parameters
    ----------
    formula
        The response, and the fixed effects and offsets of log mu; ``"y ~ 1"`` has none. The level
        replaces the intercept.
    data
        As for `GaussianSSM`. A missing response is NaN.
    family
        "poisson", "borel_tanner", "gamma", "weibull", "pareto", "normal", "laplace",
        "inverse_gaussian", "rayleigh", "power_exponential" or "generalized_gamma". mu is the
        Poisson's mean, but a rate or a precision in the continuous families. A location ``theta``
        is fixed at 0 unless ``priors`` says otherwise.
    a0, b0
        The shape and the rate of the level's gamma distribution before the first time. By default
        the shape is 1 for counts and otherwise 0.01, and the rate centres mu on the data.
    squared
        Give a positive family to the square of the response, whose sign is then a fair coin. The
        likelihood has the Jacobian, so it compares with that of any model of the response itself.
    group, replicates, weights
        As for `GEST`. Each series has its own level, which the replicates of a time share.
    censor_below, censor_above
        As for `GEST`, where the tail beyond the limit is exponential in mu: from above in the
        Weibull, Pareto, Rayleigh and exponential, and away from the centre in the Laplace.
    priors, time
        As for `GaussianSSM`.
    spacing
        ``"calendar"`` or ``"rows"``, as for `GaussianSSM`; or ``"elapsed"`` for times on no grid:
        each row is then discounted by ``discount`` to the power of the time since the last.
    impute
        As for `GaussianSSM`.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> polio = bg.datasets.load("polio")
    >>> model = bg.GammaBetaSSM("cases ~ fourier(12, 2)", polio, family="poisson")
    >>> round(model.mle().params["discount"], 2)
    0.79
    """

    other_spacings: ClassVar[Mapping[str, str]] = {"elapsed": "rows"}

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | Family,
        a0: float | None = None,
        b0: float | None = None,
        squared: bool = False,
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
        choice(spacing, "spacing", _SPACINGS, FormulaError)
        options: dict[str, Any] = {"family": _family_name(family)}
        for name, size in {"a0": a0, "b0": b0}.items():
            options[name] = None if size is None else positive(size, name, FormulaError)
        options["squared"] = flag(squared, "squared", FormulaError)
        options |= {"group": group, "replicates": replicates, "weights": weights}
        options |= {"censor_below": censor_below, "censor_above": censor_above}
        options |= {"priors": priors, "time": time, "spacing": spacing}
        parsed = read_fixed_formula(formula, "GammaBetaSSM", "its level already wanders")
        one_response(parsed, "GammaBetaSSM")
        shape = read_shape(
            [parsed], options, families.get("normal" if squared else options["family"])
        )
        self._state(
            [parsed], data, options, _responder(parsed, options).columns, impute=impute, **shape
        )

    def _is_of_volatility(self) -> bool:
        return bool(self._options["squared"] or CONJUGATES[self._options["family"]].signed)

    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        options = self._options
        formula = formulas[0]
        conjugate = CONJUGATES[options["family"]]
        if options["squared"] and (conjugate.discrete or conjugate.signed):
            raise FormulaError(
                f"`squared` is for a family of positive numbers, and the {conjugate.name} "
                "is not one."
            )
        scale = Scale(np.zeros(1), np.ones(1), np.ones(1))
        stated_priors = stated(options["priors"])
        mu = Predictor(
            "mu", formula, table, formula.responses, scale, has_level=True, stated=stated_priors
        )
        respond = _responder(formula, options)
        response = respond(table, np.where(mu.usable, mu.observed[:, 0], np.nan))
        y = response.y
        observations = Observations.on_grid(table, (respond.name,), y[:, None], response.sides)
        unit = table.axis.typical_gap() if options["spacing"] == "elapsed" else None
        gap = float(np.median(table.axis.lengths(unit)))
        # The discount over a typical gap has the prior Beta(weight, 1).
        weight = 1.0 if conjugate.name in _MAY_MOVE_FAST else 9.0
        discount = _discount(weight, gap)

        support = _SupportCheck(conjugate, options["squared"], Parameters([]))
        observed = support.modelled(y[~np.isnan(y)])
        # The defaults need values that the family can have; the rest are refused just below.
        is_usable = conjugate.signed or (observed > 0).all()
        needs_noise = (
            is_usable and {"chi", "nu"} & set(conjugate.parameters) and not conjugate.signed
        )
        noise = _log_noise(support.modelled(y), table) if needs_noise else 1.0
        shapes = _shapes(conjugate, observed if is_usable else np.ones(1), noise)
        parameters = Parameters([*mu.parameters, discount, *shapes]).with_priors(options["priors"])
        _check_initial_cases(conjugate, parameters)
        support = replace(support, parameters=parameters)
        support(observations)
        _check_location(conjugate, observed, observations, options["priors"] or {})

        starts = {p.name: parameters.fixed.get(p.name, np.asarray(p.start)) for p in shapes}

        def typical(rows: Array | slice) -> float:
            value = _typical_response(conjugate, observed[rows], starts)
            return float(np.sqrt(value)) if options["squared"] else value

        steps = table.steps[observations.rows]
        codes = table.groups.codes[observations.rows]
        by_series: Any = pd.Series(steps).groupby(codes).indices
        centres = {
            table.groups.labels[code]: (int(steps[rows[0]]), typical(rows))
            for code, rows in by_series.items()
        }
        start = LevelStart(
            # A count of 0 adds nothing to the shape, and so cannot mend a very vague start.
            options["a0"] or (1.0 if conjugate.discrete else 0.01),
            options["a0"] is None,
            options["b0"],
            {name: value for name, value in starts.items() if name in ("theta", "rho")},
            centres,
            typical(slice(None)),
        )
        family = Squared(conjugate) if options["squared"] else conjugate
        description = _describe(family, mu, start, unit)
        return GammaBetaEngine(States(mu), respond, support, family, start, unit, description)


def _responder(formula: Formula, options: Mapping[str, Any]) -> Responder:
    """Read the weights and the limits. Any number passes here: `_SupportCheck` knows the family."""
    response = formula.responses[0]
    weights = options.get("weights")
    return Responder(families.get("normal"), response.text, weights=weights, expression=response)


def _discount(weight: float, gap: float = 1.0) -> Parameter:
    """Make the discount, whose power ``gap`` has the prior Beta(``weight``, 1)."""
    start, *others = np.array([0.9, 0.3, 0.7, 0.98]) ** (1 / gap)
    prior = Prior("Beta", alpha=weight * gap, beta=1.0)
    return Parameter("discount", prior, start, UpTo(0.0, 1.0), other_starts=others)


def _family_name(given: Any) -> str:
    try:
        family = families.get(given)
    except FormulaError:
        family = None
    if family is None or family.name not in CONJUGATES or family != families.get(family.name):
        raise FormulaError(f"GammaBetaSSM has no family {given!r}. {suggest(given, CONJUGATES)}")
    return family.name


@dataclass(frozen=True)
class _SupportCheck:
    """Checks responses against a family, and bounds an estimated end of its support by them."""

    family: Conjugate
    squared: bool
    parameters: Parameters

    def modelled(self, y: Array) -> Array:
        """Return the values that follow the family: the response, or its square."""
        return y**2 if self.squared else y

    def __call__(self, observations: Observations) -> Parameters:
        family = self.family
        self._check_censoring(observations)
        y = self.modelled(observations.values[:, 0])
        if family.signed or np.isnan(y).all():
            return self.parameters
        edge = self.parameters[family.edge] if family.edge else None
        if edge is None or edge.is_fixed:
            least = 0.0 if edge is None else float(self.parameters.fixed[edge.name])
            self._check(observations, least, family.includes_edge)
            return self.parameters
        lower = 0.0 if edge.domain is POSITIVE else -np.inf
        self._check(observations, lower, False)
        domain_class = UpTo if family.includes_edge else Interval
        domain = domain_class(lower, float(np.nanmin(y)))
        items = {**self.parameters, edge.name: replace(edge, domain=domain)}
        return Parameters(items.values())

    def _check_censoring(self, observations: Observations) -> None:
        """Refuse a limit whose tail probability is not of the form mu^power exp(-mu exposure)."""
        family = self.family
        fixed = self.parameters.fixed
        sides = observations.sides
        if self.squared or family.signed:
            centre = 0.0 if self.squared else fixed.get("theta", np.nan)
            is_outward = sides * (observations.values[:, 0] - centre) >= 0
        else:
            is_outward = sides > 0
        is_refused = (sides != 0) & ~(is_outward & family.has_exponential_tail(fixed))
        if not is_refused.any():
            return
        row = int(is_refused.argmax())
        keyword = "censor_below" if observations.table.sides[row] < 0 else "censor_above"  # type: ignore[index]
        raise FormulaError(
            f"`{observations.names[0]}` is censored at {observations.table.label(row)} "
            f"(`{keyword}`), but given that tail of the {family.name} family the level would no "
            "longer be gamma, so the filter would not be exact. It stays gamma above a limit in "
            "the weibull, pareto and rayleigh families and the gamma with `chi` fixed at 1, and "
            "beyond a limit on either side of a fixed `theta` in the laplace. Otherwise use GEST."
        )

    def _check(self, observations: Observations, least: float, closed: bool) -> None:
        family = self.family
        name = observations.names[0]
        given = observations.values[:, 0]
        y = self.modelled(given)
        bad = (y < least) | ((y == least) & (not closed)) | (family.discrete & (y % 1 > 0))
        if not bad.any():
            return
        row = int(bad.argmax())
        if self.squared:
            what = "squares"
        elif family.discrete:
            what = "counts"
        else:
            what = "values"
        needs = f"{what} of {least:g} or more" if closed else f"{what} above {least:g}"
        if family.edge and self.parameters[family.edge].is_fixed:
            needs += f" (which is `{family.edge}`, and may be set in `priors`)"
        advice = "Correct it, mark it missing (NaN) or choose another family."
        if y[row] == 0 and not family.discrete:
            advice = (
                f"It is exactly 0 at {int((y == 0).sum())} of its times, as a return is when a "
                "price does not move. Mark those missing (NaN), or subtract the mean from the "
                "returns; do the same for every model to be compared."
            )
        elif y[row] < 0 and not family.discrete:
            advice += " To model the squares of returns, pass squared=True."
        raise DataError(
            f"`{name}` is {exactly(given[row])} at {observations.table.label(row)}, but the "
            f"{family.name.replace('poisson', 'Poisson')} family needs {needs}. {advice}"
        )


def _log_noise(y: Array, table: Table) -> float:
    """Estimate the variance of log y (n,) about a level that moves slowly."""
    _, mean_square = difference_moments(np.log(y), table)
    return 1.0 if np.isnan(mean_square) else max(mean_square / 2, 1e-8)


def _shapes(family: Conjugate, y: Array, noise: float) -> list[Parameter]:
    """Make the family's other parameters, from the observed values that follow it."""

    def lognormal(name: str, start: float, sd: float) -> Parameter:
        return Parameter(name, Prior("LogNormal", mu=np.log(start), sigma=sd), start, POSITIVE)

    size = float(y.std()) or 1.0
    if family.signed:
        theta = Parameter("theta", np.zeros(()), np.median(y), scale=0.1 * size)
        return [theta, lognormal("nu", 1.5, 0.5)] if "nu" in family.parameters else [theta]
    chi = lognormal("chi", (1 + np.sqrt(1 + 4 * noise)) / (2 * noise), 1.5)
    least = float(y.min())
    return {
        "poisson": [],
        "borel_tanner": [Parameter("rho", np.ones(()), 1.0, POSITIVE)],
        "gamma": [chi],
        "weibull": [lognormal("nu", np.pi / np.sqrt(6 * noise), 1.0)],
        "pareto": [
            Parameter("rho", Prior("Uniform", lower=0.0, upper=least), 0.9 * least, POSITIVE)
        ],
        "inverse_gaussian": [lognormal("theta", float(y.mean()), 1.0)],
        "rayleigh": [Parameter("theta", np.zeros(()), least - 0.5 * size)],
        "generalized_gamma": [chi, lognormal("nu", 1.0, 0.75)],
    }[family.name]


def _check_initial_cases(family: Conjugate, parameters: Parameters) -> None:
    if family.name == "borel_tanner" and parameters.fixed.get("rho", 0.5) % 1:
        raise FormulaError(
            "`rho` of the borel_tanner family counts the cases that start each outbreak or queue, "
            'so it must be a known whole number, as in priors={"rho": 2}.'
        )


def _check_location(
    family: Conjugate, y: Array, observations: Observations, priors: Mapping[str, Any]
) -> None:
    if family.signed and "theta" not in priors and len(y) > 9 and abs(y.mean()) > 0.5 * y.std():
        warn(
            f"`{observations.names[0]}` has mean {y.mean():.4g}, but this {family.name} model is "
            "centred on `theta` = 0, and only its scale moves. Give `theta` a value or a prior in "
            "`priors`; for a mean that moves, use GaussianSSM or GEST.",
            DataWarning,
        )


def _typical_response(family: Conjugate, y: Array, values: Mapping[str, Array]) -> float:
    """Return a response at which the best mu is near that of the whole series."""
    if family.discrete:
        return max(float(y.mean()), float(values.get("rho", 0.0)) + 0.5 / len(y))
    log_exposure = family.terms(y, values).log_exposure
    mean = np.logaddexp.reduce(log_exposure) - np.log(len(y))
    return float(y[np.abs(log_exposure - mean).argmin()])


def _describe(family: Conjugate, mu: Predictor, start: LevelStart, unit: Any) -> list[str]:
    name = mu.responses[0].text
    left = f"({name})^2" if isinstance(family, Squared) else name
    effects = "" if mu.describe() == "0" else f" exp({mu.describe()})"
    step = "each step" if unit is None else f"each gap of {unit}"
    rate = "centred on the data" if start.rate is None else f"rate {start.rate:g}"
    return [
        f"{left} ~ {family.name}({', '.join(['mu', *family.parameters])})",
        f"mu = mu_level{effects}",
        f"mu_level keeps the share `discount` of its precision over {step}",
        f"mu_level starts gamma: shape {start.shape:g}, {rate}",
    ]
