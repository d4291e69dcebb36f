"""The keyword ``impute``: read each covariate's own formula, and join its model to the engine."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from bayes_gest.data import Layout, Table
from bayes_gest.engines.gamma_beta.engine import GammaBetaEngine
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.imputing.covariate import SCALES, Covariate, by_cell, find_sharing
from bayes_gest.engines.imputing.covariates import Covariates
from bayes_gest.engines.imputing.engine import ImputingEngine
from bayes_gest.engines.latent.engine import LatentEngine
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.recursive import RecursionEngine
from bayes_gest.engines.robust.engine import RobustEngine
from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.models import statement
from bayes_gest.models.assembly import layered_predictor
from bayes_gest.parameters import Parameter, Parameters, sd_parameter
from bayes_gest.structure import Engine
from bayes_gest.structure.identification import check_identified
from bayes_gest.terms.design_coding import safe_name
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.imputed_checks import check_readable, is_linear_in

_SCALED = re.compile(rf"\s*({'|'.join(SCALES)})\(\s*`?(.+?)`?\s*\)\s*")
_PATH_NAMES = ("mu", "sigma", "nu", "tau", "variance", "volatility", "level")
_EXAMPLE = 'such as {"pm10": "ar(1)"}'


def refuse_with_regimes(impute: Any, builder: str) -> None:
    """Refuse ``impute`` in a switching model."""
    if impute is not None and impute != {}:
        raise FormulaError(
            f"{builder} cannot yet take `impute`: its steps for the regimes take the covariates as "
            "known, and a missing one would have a mode for each regime. Use GEST, where "
            "step(time) states a known break, or drop the rows that lack the covariate."
        )


def _read_formula(key: str, text: str) -> Formula:
    """Parse one entry, as a formula whose response is the covariate or its logarithm."""
    scaled = _SCALED.fullmatch(key)
    modelled = Expression("column", value=scaled[2] if scaled else key)
    if scaled:
        modelled = Expression(scaled[1], (modelled,))
    formula = statement.read_formula(text, response=False, pools=True)
    return replace(formula, responses=(modelled,))


def _column(formula: Formula) -> str:
    return formula.responses[0].columns[0]


class Imputation:
    """What ``impute`` states, beside a builder's ``formulas`` and the ``others`` that options name.

    Its own ``formulas`` come each after those whose covariates it reads.
    """

    def __init__(
        self,
        impute: Any,
        formulas: Sequence[Formula],
        others: Collection[str],
        layout: Layout | None,
    ) -> None:
        impute = {} if impute is None else impute
        pairs = impute.items() if isinstance(impute, Mapping) else [(impute, None)]
        if not all(isinstance(key, str) and isinstance(text, str) for key, text in pairs):
            raise FormulaError(
                f"`impute` takes a formula for each covariate, {_EXAMPLE}, not {impute!r}."
            )
        self._stated = formulas
        self.formulas = _in_order([_read_formula(key, text) for key, text in impute.items()])
        self.columns = tuple(map(_column, self.formulas))
        self._modelled = {_column(formula): formula.responses[0] for formula in self.formulas}
        if not self.formulas:
            return
        statement.one_response(formulas[0], "A model with `impute`")
        responses = formulas[0].responses[0].columns
        for formula in self.formulas:
            self._check_column(_column(formula), responses, others, layout)
            self._check_own_formula(formula, responses, layout)
        for formula in (*formulas, *self.formulas):
            check_readable(formula, self._modelled, responses)

    def _check_column(
        self, column: str, responses: Sequence[str], others: Collection[str], layout: Layout | None
    ) -> None:
        every = (*self._stated, *self.formulas)
        read = [name for formula in every for name in formula.columns if name not in responses]
        labels = {name for formula in every for name in (*formula.labels, *formula.groupings)}
        if column in responses:
            raise FormulaError(
                f"`{column}` is read by the response, which may be missing without `impute`."
            )
        if column in others:
            raise FormulaError(
                f"`{column}` gives the trials or the weights, which cannot be imputed. Make the "
                "response missing in those rows, and put any number there."
            )
        if column in labels or (layout is not None and column in layout.keys):
            raise FormulaError(
                f"`{column}` is read as labels, and `impute` gives a covariate a normal model. "
                'Fill its missing values with a label of their own, such as "unknown".'
            )
        if column not in read:
            raise FormulaError(
                f"`impute` names `{column}`, which no formula reads. It takes a covariate, or "
                f"log() or log1p() of one. {suggest(column, dict.fromkeys(read))}"
            )
        if column in _PATH_NAMES:
            raise FormulaError(f"`{column}` would share its name with a parameter. Rename it.")

    def _check_own_formula(
        self, formula: Formula, responses: Sequence[str], layout: Layout | None
    ) -> None:
        where = f"The formula for `{_column(formula)}`"
        if read := set(responses).intersection(formula.columns):
            raise FormulaError(
                f"{where} reads the response `{read.pop()}`. Leave it out: the joint fit already "
                "lets the response inform the missing values."
            )
        if formula.groupings and layout is None:
            raise FormulaError(f"{where} groups the rows, which needs a model with group=.")
        has_lags = any(lag for expression in formula.expressions for _, lag in expression.lags())
        if has_lags and layout is not None and (layout.replicates or layout.unit is not None):
            raise FormulaError(f"{where} has a lag, which needs one row a step. Make it a column.")
        groupings = {call.by for call in formula.calls} | {effect.by for effect in formula.random}
        if len(groupings) > 1 or any(call.name == "factor" for call in formula.calls):
            raise FormulaError(
                f"{where} cannot yet have factors, or paths and effects of more than one grouping, "
                "since one Kalman filter integrates its states out. Keep one grouping, and write "
                "another as fixed effects, such as C(g) or fourier()."
            )
        if not is_linear_in(formula, self._modelled):
            raise FormulaError(
                f"{where} must be linear in the other imputed covariates, each written as it is in "
                "`impute`, so that their missing values are jointly normal."
            )

    def engine(self, table: Table, priors: Any, of_response: Callable[[Any], Engine]) -> Engine:
        """Make the engine. ``of_response`` makes the response's, from the priors that are its."""
        if not self.formulas:
            return of_response(priors)
        stated = priors if isinstance(priors, Mapping) else {}
        covariates = []
        items: list[Parameter] = []
        for formula in self.formulas:
            covariate, parameters = _covariate(formula, table, stated)
            covariates.append(covariate)
            items += parameters
        names = {item.name for item in items}
        prefixes = tuple(f"{covariate.part.name}_" for covariate in covariates)
        mistyped = [k for k in stated if k not in names and str(k).startswith(prefixes)]
        covariate_parameters = Parameters(items).with_priors(
            {k: stated[k] for k in stated if k in names}
        )
        theirs = {name: prior for name, prior in stated.items() if name not in names}
        try:
            given = of_response(theirs if stated else priors)
        except FormulaError:
            covariate_parameters.with_priors({name: stated[name] for name in mistyped})
            raise
        self._check_engine(given)
        start = covariate_parameters.constrain(covariate_parameters.start())[0]
        for covariate in covariates:
            covariate.errors(
                start, covariate.is_modelled & ~np.isnan(covariate.observed)
            ).check_starts()
        first, *others = self._stated
        is_linear = is_linear_in(first, self._modelled) and not any(
            column in formula.columns for formula in others for column in self.columns
        )
        engine = ImputingEngine(
            given, Covariates(covariates), list(covariate_parameters.values()), is_linear=is_linear
        )
        engine.covariates.check_size()
        return engine

    def _check_engine(self, engine: Engine) -> None:
        """Refuse a response that NUTS does not sample, or whose predictors have fixed designs."""
        if isinstance(engine, RobustEngine):
            raise FormulaError(
                "`impute` cannot yet go with t shocks or a drifting variance, whose Gibbs sampler "
                'takes the covariates as known. Use GEST, where sigma="rw()" lets the noise drift.'
            )
        if not isinstance(
            engine, GaussianEngine | LatentEngine | RecursionEngine | GammaBetaEngine
        ):
            raise FormulaError(
                "`impute` cannot yet go with a state term under GARCH errors, whose sampler takes "
                'the covariates as known. Drop the term, or use GEST with sigma="ar(1)".'
            )
        for name, part in engine.parts.items():
            predictor = part.predictor
            read = [column for column in self.columns if column in predictor.formula.columns]
            if read and name not in ("mu", "sigma", "nu", "tau"):
                raise FormulaError(
                    f"`{read[0]}` cannot yet be imputed as a driver of the variance, since drivers "
                    "are measured from their means in the data. Use GEST, where `sigma` takes it."
                )
            for coefficient, product in zip(
                predictor.coefficients, predictor.design.products, strict=True
            ):
                columns = {c for x in product if isinstance(x, Expression) for c in x.columns}
                if f"{coefficient}_typical" in engine.parameters and columns.intersection(read):
                    raise FormulaError(
                        f"`{coefficient}` is the effect of an imputed covariate, which `by_group` "
                        "cannot yet take. Write an interaction, such as x:C(g)."
                    )


def _in_order(formulas: Sequence[Formula]) -> list[Formula]:
    by_column: dict[str, Formula] = {}
    for formula in formulas:
        column = _column(formula)
        if by_column.setdefault(column, formula) is not formula:
            raise FormulaError(f"`impute` has two formulas for `{column}`. Keep one.")
        if column in formula.columns:
            raise FormulaError(
                f"The formula for `{column}` reads `{column}` itself. For dependence on its own "
                "past, use ar()."
            )
    reads = {k: [name for name in x.columns if name in by_column] for k, x in by_column.items()}
    try:
        return [by_column[column] for column in TopologicalSorter(reads).static_order()]
    except CycleError as error:
        first, second = error.args[1][:2]
        raise FormulaError(
            f"The formulas for `{first}` and `{second}` read each other, which states no joint "
            "distribution. Let only one read the other: each still informs the other's values."
        ) from None


def _covariate(
    formula: Formula, table: Table, priors: Mapping[str, Any]
) -> tuple[Covariate, list[Parameter]]:
    """Make a covariate's model, with the default priors of a `GaussianSSM`."""
    column = _column(formula)
    if column not in table.imputed_columns:
        raise FormulaError(
            f"`{column}` is the time, which is never missing. Drop it from `impute`."
        )
    sharing = find_sharing(table, column)
    about = table.about(column, by_cell(table, column, sharing))
    values = formula.responses[0].evaluate(about)
    if (count := len(np.unique(values[~np.isnan(values)]))) < 3:
        raise DataError(
            f"`{column}` has only {count} distinct value{'s' * (count > 1)}, and `impute` gives a "
            "covariate a normal model. Write it as labels, with one for the missing values."
        )
    name = safe_name(column)
    scale = statement.gaussian_scale(about.end_to_end(values, 0)[:, None])
    part = layered_predictor(name, formula, about, formula.responses, scale, {"priors": priors})
    _check_terms(part, values)
    noise = sd_parameter(f"{name}_sigma", 1.5 * scale.size[0], 0.8 * scale.noise[0], {})
    items = [
        replace(item, mimics=[noise.name if k == "sigma" else k for k in item.mimics])
        for item in part.parameters
    ]
    return Covariate(part, noise.name, sharing, table), [*items, noise]


def _check_terms(part: Layered, values: Any) -> None:
    for term in part.terms:
        if term.has_feedback or term.effects() or term.has_free_start:
            raise term.context.error(
                "in `impute`, an autoregression must be stationary, and have no leverage or drivers"
            )
    if part.is_series:
        check_identified(part.states, np.where(part.predictor.usable, values, np.nan)[:, None])
