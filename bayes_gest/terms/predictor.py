"""One formula bound to its data: its terms, its fixed effects, and their default priors."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayes_gest.arrays import (
    Array,
    Draws,
    Hold,
    Tensor,
    Values,
    design_product,
    is_symbolic,
    keep,
    stack_last,
)
from bayes_gest.data import Table
from bayes_gest.draws import built, count_draws
from bayes_gest.errors import FormulaError
from bayes_gest.parameters import STEP_SHARE, JointNormal, Parameter, correlation, sd_parameter
from bayes_gest.parameters.unitless import ShocksOverGap
from bayes_gest.priors import Prior
from bayes_gest.terms.catalogue import make_terms
from bayes_gest.terms.changes_of_variables import Damping
from bayes_gest.terms.design import Design, refuse_long_lags
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.imputed import ImputedEffects
from bayes_gest.terms.limits import CensoringLimits
from bayes_gest.terms.selection import select_roughly
from bayes_gest.terms.shrunk.calls import DistributedLag, Sparse
from bayes_gest.terms.shrunk.defaults import Rough, block_parameters
from bayes_gest.terms.shrunk.smoothness import beyond, regress_roughly, smoothness_parameters
from bayes_gest.terms.static_design import StaticDesign, start_effects
from bayes_gest.terms.term import WIDE, Context, Scale, Shock, Term

# The coefficients' prior lets each direction of the design move the predictor, in root mean
# square, by this many `Scale.size`.
_EFFECT = 2.5
# An extrapolated centre may be out by this many `Scale.size`.
_FAR = 10.0
# So many first responses say where the predictor begins, whatever an outlier or two may say.
_FIRST = 5


def evaluate_responses(responses: Sequence[Expression], table: Table) -> Array:
    """Return the responses, (n, p), with NaN where they are missing."""
    return np.column_stack([response.evaluate(table) for response in responses])


def _first_values(responses: Array, scale: Scale) -> Array:
    """Return the median of each series' first responses on the link scale, or else its centre."""
    if scale.link is None:
        return scale.centre
    medians = np.full(responses.shape[1], np.nan)
    with np.errstate(all="ignore"):
        for index, series in enumerate(responses.T):
            first = series[~np.isnan(series)][:_FIRST]
            if len(first):
                medians[index] = scale.link(np.median(first))
    return np.where(np.isfinite(medians), medians, scale.centre)


def term_parameters(term: Term, beside: Sequence[Term] = ()) -> list[Parameter]:
    """Make the standard deviations of a term's shocks, their correlations and its coefficients.

    It is ``beside`` the other terms of its predictor.
    """
    walks = [
        f"{other.name}_{shock.name}"
        for other in beside
        for shock in other.shocks
        if _is_walk(other, shock)
    ]
    context = term.context
    parameters = []
    scale = context.scale
    series = context.series
    gap = context.gap or 1.0
    for shock in term.shocks:
        # A walk of order d moves by about sd * steps^(d - 1/2).
        steps = max(scale.horizon, 4.0) if shock.order > 1 else scale.horizon
        shrink = steps ** (shock.order - 0.5) if shock.order else min(steps, 4.0) ** 0.5
        per_unit = gap ** (0.5 - shock.order) if shock.order else max(gap, 1.0) ** -0.5
        unit = shock.unit * (1.0 if shock.once else per_unit)
        size = context.per_series(unit * scale.size / shrink)
        start = context.per_series(unit * scale.noise / 10 ** max(shock.order - 1, 0))
        sd = sd_parameter(f"{term.name}_{shock.name}", size, np.minimum(start, size) / 2, series)
        if not (shock.order or shock.once):
            sd = replace(sd, mimics=("sigma", *walks))
        if scale.usual_step and _is_walk(term, shock):
            sd = replace(sd, prior=Prior("HalfStudentT", nu=2, sigma=scale.usual_step * size))
        elif scale.is_extrapolated:
            sd = replace(sd, prior=extrapolated_sd_prior(size))
        if shock.damped_by:
            phi = f"{term.name}_{shock.damped_by}"
            sd = replace(sd, offer=partial(Damping.offer, phi=phi))
            if gap != 1:
                sd = _stated_over_a_gap(sd, phi, gap, per_unit)
        parameters.append(sd)
        if series and not shock.once:
            parameters.append(correlation(correlation_name(term, shock), series["series"]))
    return [*parameters, *term.coefficients().values()]


def _stated_over_a_gap(sd: Parameter, phi: str, gap: float, per_unit: float) -> Parameter:
    """Give the shocks over a typical gap the prior that they would have in whole steps."""
    assert isinstance(sd.prior, Prior)
    size = np.asarray(sd.prior.arguments["sigma"]) / per_unit
    prior = Prior(sd.prior.distribution, **{**sd.prior.arguments, "sigma": size})
    return ShocksOverGap(sd.name, (phi,), prior, np.array(gap)).applied_to(sd)


def extrapolated_sd_prior(size: Array | float, slopes: int = 0) -> Prior:
    """Return the prior of a standard deviation whose size a few values in one tail suggest.

    Such values fix how often the limit is passed, and say little of the spread. The centre and the
    ``slopes`` then grow with the spread along a ridge, and integrating over each one's flat prior
    multiplies the spread's posterior by another power of the spread. Intervals cover when the tail
    of the spread's prior cancels those powers.
    """
    return Prior("HalfStudentT", nu=1 + min(slopes, 2), sigma=(0.15 if slopes else 0.3) * size)


def _is_walk(term: Term, shock: Shock) -> bool:
    return term.has_level and shock.order == 1 and not shock.once


def correlation_name(term: Term, shock: Shock) -> str:
    """Name the correlation between the series' shocks."""
    return f"{term.name}_{shock.name.removesuffix('sd')}corr"


class Predictor:
    """The linear predictor of one distribution parameter.

    With ``has_level`` something outside the formula stands in for the intercept. ``stated`` names
    the parameters that the user gave a value or a prior. ``outside`` are terms whose states are
    kept elsewhere, with their `start_effects`, which the priors allow for.

    Attributes
    ----------
    observed : (n, p)
        The responses, whether or not the model can use them.
    usable : (n,)
        False where a lag reaches before the start or a missing value.
    level : (p,)
        The centre of the term that carries a level, whose states are measured from it; or 0.
    uncarried : (p,)
        The centre that is left to the coefficients.
    first : (p,)
        About where the predictor begins.
    start : WideStart
        The proper stand-in for the diffuse states.
    """

    def __init__(
        self,
        name: str,
        formula: Formula,
        table: Table,
        responses: Sequence[Expression],
        scale: Scale,
        *,
        has_level: bool = False,
        stated: Collection[str] | None = None,
        outside: tuple[Sequence[Term], Array] | None = None,
    ) -> None:
        self.name = name
        self.formula = formula
        self.responses = responses
        self.scale = scale
        self.key = name, "offset"
        self.series: dict[str, Sequence[str]] = {}
        if len(responses) > 1:
            self.series["series"] = tuple(response.text for response in responses)
        refuse_long_lags(formula, table)
        observed = evaluate_responses(responses, table)
        self.terms = make_terms(
            name,
            formula.calls,
            lambda text, term: Context(text, term, table, observed, self.series, scale),
        )
        starting = self.terms if outside is None else outside[0]
        self._outside_effects = None if outside is None else outside[1]
        terms_have_level = any(term.has_level for term in starting)
        stated_columns = self._columns_named(stated or ())
        design = Design(
            formula,
            table,
            responses=responses,
            has_level=has_level or terms_have_level,
            stated=stated_columns,
        )
        self.has_feedback = design.has_feedback or any(term.has_feedback for term in self.terms)
        self.coefficients = tuple(f"{name}_{column}" for column in design.names)
        self.intercept = self.coefficients[0] if design.has_intercept else None
        if clash := {term.name for term in self.terms}.intersection(self.coefficients):
            raise FormulaError(f"A term and a column are both `{clash.pop()}`: set `name=` on it.")
        self._bind(table, design)

        rows = self.usable & ~np.isnan(observed).all(axis=1)
        centre = scale.centre - design.offset[rows].mean()
        determined = design.matrix * (
            ~design.redundant | (np.arange(len(design.names)) >= design.plain)
        )
        static = StaticDesign.of(
            determined, starting, self._start_effects, rows, has_level=has_level, plain=design.plain
        )
        self.level = centre * terms_have_level
        self.start = static.start
        self.first = _first_values(observed[rows], scale)
        self._level_shift = np.zeros((len(responses), len(static.start.root)))
        if outside is None and terms_have_level:
            gap = self.first - self.level - np.median(design.offset[rows][:_FIRST])
            direction = np.concatenate([term.level_direction() for term in self.terms])
            # A series that grows through many powers of ten begins far from its centre.
            self._level_shift = np.outer(gap * (np.abs(gap) > 2 * WIDE * scale.size), direction)
        self.uncarried = centre - self.level
        self._means = design.matrix[rows].mean(axis=0)
        self.hyperparameters = [p for term in self.terms for p in term_parameters(term, self.terms)]
        inputs = [item for term in self.terms for item in term.effects().values()]
        # With no intercept or level, the coefficients must carry the centre as best they can.
        extent = np.hypot(scale.size, design.offset[rows].std())
        effects = self._effects(static, np.hypot(extent, static.shortfall * centre))
        self.parameters = [*self.hyperparameters, *inputs, *effects, *self._shrunk(rows, extent)]

    def on(self, table: Table, outside_effects: Array | None = None) -> "Predictor":
        """Return the same predictor on more or fewer rows.

        With their `start_effects` on those rows, all its terms are kept outside it.
        """
        predictor = copy.copy(self)
        predictor._outside_effects = outside_effects
        if outside_effects is not None:
            predictor.terms = ()
        predictor._bind(table, self.design.on(table))
        return predictor

    def _start_effects(self) -> Array:
        if self._outside_effects is None:
            return start_effects(self.terms, self.table)
        return self._outside_effects

    def check_determined(self, fixed: Collection[str]) -> None:
        """Refuse coefficients that only their priors determine."""
        if self.design.blocks:
            call = self.design.blocks[0].call
            plain = "the effects that matter as plain covariates"
            if isinstance(call, DistributedLag):
                plain = f"lag({call.x.source}, 0:{call.lags}) for a free effect at each lag"
            raise FormulaError(
                f"`{call.text}` is a prior on its effects, and `mle` uses no priors. Use `fit()`, "
                f"or write {plain}."
            )
        self.check_learnt(fixed)

    def check_learnt(self, fixed: Collection[str]) -> None:
        """Refuse coefficients that nothing in the data bears on."""
        if self.design.redundant.any():
            self.design.check(self._columns_named(fixed))

    def _columns_named(self, names: Collection[str]) -> list[str]:
        """Return the columns of this predictor that some parameters' names stand for."""
        prefix = f"{self.name}_"
        return [name.removeprefix(prefix) for name in map(str, names) if name.startswith(prefix)]

    def _bind(self, table: Table, design: Design) -> None:
        self.table = table
        self.design = design
        self.imputed = ImputedEffects(design, self.formula.offsets, self.coefficients, table)
        vars(self).pop("_centred", None)
        vars(self).pop("_limits", None)
        self.observed = evaluate_responses(self.responses, table)
        self.usable = design.usable.copy()
        for term in self.terms:
            self.usable &= ~np.isnan(term.row_design(table)).any(axis=1)

    def as_recorded(self, responses: Array, row: int) -> Array:
        """Return what would be recorded of responses (S, p) at a row, which is what lags read."""
        return responses if self.table.censoring is None else self._limits.recorded(responses, row)

    @cached_property
    def _limits(self) -> CensoringLimits:
        return CensoringLimits.of(self.responses[0], self.table)

    def _per_series(self, values: Array) -> Array:
        return values if self.series else values[0]

    def _effects(self, static: StaticDesign, extent: Array) -> list[Parameter]:
        mean = self._per_series(self.uncarried[:, None] * static.constant)
        root = static.root
        effect = _EFFECT * self.scale.effect_share
        if self.scale.is_extrapolated and static.constant.any():
            # Only the direction that moves every fitted value alike is widened.
            direction = root @ static.constant
            along = np.outer(direction, direction @ root) / (direction @ direction)
            root = np.linalg.qr(root - (1 - effect / _FAR) * along, mode="r")
        joint = JointNormal(self.coefficients, root, mean, self._per_series(effect * extent))
        offer = next((term.intercept_offer for term in self.terms if term.intercept_offer), None)
        return [
            Parameter(
                name,
                prior,
                np.array(prior.arguments["mu"]),
                coords=self.series,
                scale=STEP_SHARE * np.array(prior.arguments["sigma"]),
                offer=offer if name == self.intercept else None,
            )
            for name, prior in zip(self.coefficients, joint.marginals(), strict=True)
        ][: self.design.plain]

    def _shrunk(self, rows: Array, extent: Array) -> list[Parameter]:
        design = self.design
        parameters = []
        first = self.design.plain
        for block in design.blocks:
            in_block = slice(first, first + len(block.parts))
            first = in_block.stop
            names = self.coefficients[in_block]
            columns = design.matrix[rows, in_block]
            seen = np.where(rows[:, None], self.observed, np.nan)
            if isinstance(block.call, DistributedLag):
                plain = design.matrix[:, : design.plain]
                moves = bool(self.formula.calls) or not design.has_intercept
                regression = regress_roughly(
                    seen, design.matrix[:, in_block], plain, self.scale, self.table, moves=moves
                )
                unexplained = beyond(columns, plain[rows])
                parameters += smoothness_parameters(
                    self.name, block, names, unexplained, _EFFECT * extent, regression, self.series
                )
                continue
            if isinstance(block.call, Sparse):
                rough = select_roughly(seen, design.matrix[:, in_block], self.scale, self.table)
            else:
                rough = Rough.of(seen, design.matrix[:, in_block], self.scale)
            if (clipping := self.scale.clipping) < 1:
                noise = np.minimum(rough.noise / clipping, self.scale.size)
                rough = Rough(noise, rough.effects / clipping)
            parameters += block_parameters(
                self.name, block, names, columns, _EFFECT * extent, rough, self.series
            )
        return parameters

    def describe(self) -> str:
        """List the terms in words."""
        offsets = [f"offset({offset.text})" for offset in self.formula.offsets]
        design = self.design
        names = [*design.names[: design.plain], *(block.call.text for block in design.blocks)]
        parts = [*(term.description for term in self.terms), *names, *offsets]
        return " + ".join(parts) or "0"

    def offset(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return everything but the states, (1 or n, p): the level's centre and fixed effects."""
        if ready := built(values).get(self.key):
            return ready[0]
        design = self.design
        known = self.level + (design.offset[:, None] if self.formula.offsets else np.zeros((1, 1)))
        total = hold("", known)
        matrix = design.matrix
        slopes = [values[name] for name in self.coefficients]
        if design.has_intercept:
            total = total + slopes[0]
            slopes = slopes[1:]
            matrix = matrix[:, 1:]
        return self._regression(self.imputed.added_to(total, values, hold), matrix, slopes, hold)

    def _regression(self, total: Tensor, matrix: Array, slopes: list[Tensor], hold: Hold) -> Tensor:
        if not slopes:
            return total
        if len(slopes) == 1:
            return total + hold("", matrix) * slopes[0]
        stacked = stack_last(slopes)
        if is_symbolic(stacked) and not self.series:
            return total + design_product(matrix, stacked, hold)[:, None]
        return total + hold("", matrix) @ stacked.reshape((-1, len(slopes))).T

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        effects = self._start_effects()
        start = self.start
        known = self.level + self.design.offset[:, None]
        known = known + (effects @ start.constant)[:, None] * self.uncarried
        known = known + effects @ self._level_shift.T
        return known, self.design.matrix - effects @ start.slopes

    @property
    def centred_matrix(self) -> Array:
        """The design of `centred_offset`."""
        return self._centred[1]

    def centred_offset(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return `offset`, plus what the diffuse states add when they start at `start_centre`."""
        if not (self.start.slopes.any() or self.start.constant.any() or self._level_shift.any()):
            return self.offset(values, hold)
        known, matrix = self._centred
        slopes = [values[name] for name in self.coefficients]
        total = self.imputed.added_to(hold("", known), values, hold)
        return self._regression(total, matrix, slopes, hold)

    def _slopes(self, values: Values) -> Array:
        """Return the coefficients (..., p, k) of one value or of draws."""
        each = [np.asarray(values[name]) for name in self.coefficients]
        if not each:
            return np.zeros((len(self.responses), 0))
        stacked = np.stack(np.broadcast_arrays(*each), axis=-1)
        return stacked if self.series else stacked[..., None, :]

    def start_centre(self, values: Values) -> Array:
        """Return the mean (..., p, q) of the diffuse states under their wide start."""
        constant = self.uncarried[:, None] * self.start.constant + self._level_shift
        return np.asarray(constant - self._slopes(values) @ self.start.slopes.T)

    def first_gap(self, values: Values) -> Array:
        """Return `first` less the first time's `centred_offset`, (..., p)."""
        known, matrix = self._centred
        start = self.imputed.added_to(known[:1], values, rows=slice(1))[..., 0, :]
        return np.asarray(self.first - start - self._slopes(values) @ matrix[0])

    def mean_effect(self, values: Values) -> Array:
        """Return what the fixed effects add (..., p) when the covariates are at their means."""
        return np.asarray(self._slopes(values) @ self._means)

    def offsets(self, draws: Draws, count: int, rows: slice, history: Array | None = None) -> Array:
        """Return `offset` for many draws at some times, (S, rows, p).

        With ``history``, lagged responses are read from it, and ``rows`` is one time.
        """
        p = len(self.responses)
        slopes = np.zeros((count, len(self.coefficients), p))
        for index, name in enumerate(self.coefficients):
            slopes[:, index] = draws[name].reshape(count, p)
        matrix = self.design.matrix[rows]
        known = self.design.offset[rows]
        if history is not None and self.design.has_feedback:
            matrix, known = (part[:, None] for part in self.design.row(rows.start, history))
        total = self.level + known[..., None] + matrix @ slopes
        return np.asarray(self.imputed.added_to(total, draws, rows=rows))

    def distinct_offsets(self, draws: Draws) -> Array:
        """Return `offsets` at every time: for one draw alone, if there is no coefficient."""
        return self.offsets(draws, count_draws(draws) if self.coefficients else 1, slice(None))
