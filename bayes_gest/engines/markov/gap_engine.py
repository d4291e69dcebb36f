"""Hamilton's autoregression, carried across missing values."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayes_gest import families
from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep
from bayes_gest.draws import as_draw, count_draws, run_starts, take
from bayes_gest.engines.markov import gap_quadrature
from bayes_gest.engines.markov.family import HAMILTON, FamilyMarkov, FilterResults
from bayes_gest.engines.markov.gap_quadrature import ErrorModel, GapQuadrature
from bayes_gest.engines.markov.gaps import DEVIATIONS, GapFiltered, Gaps, error_mixture
from bayes_gest.errors import DataError
from bayes_gest.filtering.accuracy import in_words, spaced, tolerance
from bayes_gest.filtering.checks import Run, refine
from bayes_gest.inference.laplace import sample_approximately
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.records import Likelihood, Sampling, Trace, Verdict
from bayes_gest.kernels.markov import gaps as kernel
from bayes_gest.processes.switching.filter_steps import FilterSteps
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.structure import OneStep, Paths, Resolved, States
from bayes_gest.structure.density import (
    Distributed,
    Expanded,
    JointDensity,
    LatentVariable,
    LatentVariables,
    sample_by_nuts,
)
from bayes_gest.structure.normal import draw_final

_LIKELIHOOD_BUDGET = 2e3
"""The microseconds that a likelihood may take by default."""
_AGREEMENT = 0.1
"""In tolerances. It is strict, since no particles check this filter."""
_CHECK_BUDGET = 1e5
"""The microseconds that a likelihood may take in a check."""
_SCORING_BUDGET = 1e7
"""The microseconds that the scores of a fit may take."""
_MOST_SMOOTHED_HISTORIES = 64
"""For the quadrature, whose likelihood gains nothing from longer histories."""
_NO_ENDS = np.zeros(0, np.int64)


class GapMarkov(FamilyMarkov):
    """Every observation is scored, once the ``order`` times that start its series have passed.

    With no missing value it is `FamilyMarkov`. Otherwise it takes `gap_filter`, whose histories
    hold ``_extra`` more regimes than the autoregression reads. `GapQuadrature` takes over where
    that fails its check, or where a censored or a weighted response reads a missing lag.
    """

    _chosen_extra: int | None = None
    _chose_quadrature = False
    _grid_shift = 0.5
    _asked: Array | None = None
    """The values (m,) at which the filters record the cdf, if they are not the responses."""

    def _check_scored(self) -> None:
        if not self.scored.any():
            raise DataError(
                f"`{self.observations.names[0]}` has no observation after the {self.order} times "
                f"that start order={self.order}. Lower `order`, or use more data."
            )

    def _has_lags(self, steps: FilterSteps) -> Array:
        firsts = steps.first_marked(~np.isnan(self._lagged))
        return np.asarray(np.arange(len(steps)) >= firsts[steps.chain] + self.order)

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        steps = self.steps
        # A time that lacks a covariate of the transition is missing too.
        scored = steps.responses(self.response.y[:, None])[:, 0]
        self._lagged = np.where(self._has_lags(steps), scored, self._lagged)
        self._gaps = Gaps(self._lagged, steps, self.order, float(self.mu.predictor.scale.size[0]))
        self._has_gaps = len(self._gaps.window_steps) > 0
        self._is_normal = self.family == families.get("normal")
        near_gaps = self._rows[self._gaps.window[self._scored_steps] >= 0]
        is_weighted = np.any(self.response.weights_at(near_gaps) != 1) and len(near_gaps) > 0
        is_censored = self.observations.sides[near_gaps].any()
        self._uses_quadrature = bool(self._chose_quadrature or is_weighted or is_censored)
        self._extra = self._most_extra(_LIKELIHOOD_BUDGET)
        if self._chosen_extra is not None:
            self._extra = min(self._chosen_extra, self._most_extra(_CHECK_BUDGET))
        if self._uses_quadrature:
            self._extra = 0

    def _cost(self, extra: int) -> float:
        """Return roughly the microseconds that the filter takes."""
        histories = self.count ** (self.order + 1 + extra)
        if self._uses_quadrature:
            return gap_quadrature.cost(self._gaps, histories)
        branches = self.count * (1 if self._is_normal else 24)
        in_windows = len(self._gaps.window_steps) * branches * (0.08 + 0.005 * self.order**2)
        overhead = 100 if self._is_normal else 800
        return overhead + histories * (0.02 * len(self.steps) + in_windows)

    def _most_extra(self, cost: float) -> int:
        """Return the most earlier regimes that can matter, or that some microseconds allow."""
        extra = 0
        while extra + 1 < self._gaps.longest and self._cost(extra + 1) <= cost:
            extra += 1
        return extra

    def _with_extra(self, extra: int) -> Self:
        engine = copy.copy(self)
        engine._extra = engine._chosen_extra = extra
        return engine

    def _by_quadrature(self, shift: float = 0.5) -> Self:
        engine = self._with_extra(0)
        engine._uses_quadrature = engine._chose_quadrature = True
        engine._grid_shift = shift
        return engine

    @property
    def _histories(self) -> int:
        return int(self.count ** (self.order + 1 + self._extra))

    def _by_regime_of(self, name: str, draws: Draws) -> Array:
        """Return a parameter (S, K, elements)."""
        rows = self.count if name in self.switching else 1
        value = draws[name].reshape(count_draws(draws), rows, -1)
        return np.broadcast_to(value, (len(value), self.count, value.shape[-1]))

    def _shapes_by_regime(self, draws: Draws) -> dict[str, Array]:
        """Return the family's parameters other than mu, each (S, K, 1)."""
        shapes = [name for name in self.family.parameters if name != "mu"]
        return {name: self._by_regime_of(name, draws) for name in shapes}

    def _error_mixtures(self, draws: Draws) -> Array:
        """Return each regime's errors as a mixture of normals, (S, K, C, 3)."""
        if self._is_normal:
            variance = self._by_regime_of("sigma", draws) ** 2
            return np.stack([np.ones_like(variance), np.zeros_like(variance), variance], axis=-1)
        linked = self.linked_shapes(self._shapes_by_regime(draws))
        mixture = error_mixture(self.family, linked, float(self.mu.predictor.scale.noise[0]))
        return np.broadcast_to(mixture, (count_draws(draws), self.count, *mixture.shape[-2:]))

    @property
    def _recorded(self) -> Array:
        return self._lagged if self._asked is None else self._asked

    def _error_model(self, values: Values, means: Array, *, in_full: bool) -> ErrorModel:
        """Return the errors' exact densities, given each regime's ``means`` (K, m)."""
        present = np.repeat(np.arange(self.count), self._histories // self.count)
        shapes = {k: x[0, present, 0] for k, x in self._shapes_by_regime(as_draw(values)).items()}
        linked = self.linked_shapes(shapes)

        def of_missing(errors: Array) -> Array:
            return self.family.log_density(errors, {"mu": np.zeros(1), **linked})

        def of_response(step: int, sums: Array) -> Array:
            predictors = {"mu": means[present, step] + sums, **linked}
            return self.response.log_density_at(int(self.steps.row[step]), predictors)

        def cdf(step: int, sums: Array) -> Array:
            mu = means[present, step] + sums
            return np.asarray(self.family.cdf(self._recorded[step], mu=mu, **shapes))

        scales = shapes.get("sigma", self.mu.predictor.scale.noise)
        return ErrorModel(of_missing, of_response, cdf if in_full else None, scales)

    @np.errstate(all="ignore")
    def _gap_filters(
        self, draws: Draws, ends: Array = _NO_ENDS, *, in_full: bool = False
    ) -> tuple[list[GapFiltered], Array]:
        """Filter each draw. Only ``in_full`` are its records sure to be filled in."""
        means = self._means_of(draws)
        transitions, starts = self.chains(draws)
        emission = self._emission(draws, means)
        deviations = (self._lagged - means).mT
        asked = deviations if self._asked is None else (self._asked - means).mT
        phi = self._by_regime_of("phi", draws)
        mixtures: Any = None if self._uses_quadrature else self._error_mixtures(draws)
        gaps = self._gaps
        size = self._histories
        results = []
        for i in range(count_draws(draws)):
            hamilton = emission[i], self._place, transitions[i], starts[i]
            if self._uses_quadrature:
                errors = self._error_model(take(draws, i), means[i], in_full=in_full)
                filter_ = GapQuadrature(gaps, deviations[i], phi[i], errors, size, self._grid_shift)
                results.append(filter_.run(*hamilton, ends))
                continue
            autoregression = gaps.window, deviations[i], phi[i], mixtures[i], gaps.spread**2
            found = GapFiltered(
                *kernel.gap_filter(*hamilton, *autoregression, size, ends, asked[i])
            )
            shares, gaussians = np.asarray(found.end_shares), np.asarray(found.end_gaussians)
            shares = shares.reshape(len(ends), size, shares.shape[1])
            gaussians = gaussians.reshape(*shares.shape, *gaussians.shape[2:])
            results.append(found._replace(end_shares=shares, end_gaussians=gaussians))
        return results, transitions

    def _filters(self, draws: Draws) -> tuple[FilterResults, Array]:
        return self._gap_filters(draws) if self._has_gaps else super()._filters(draws)  # type: ignore[return-value]

    def _records(self, draws: Draws, steps: Array) -> Array:
        """Return what the filter records at some steps in windows, (5, S, M, steps)."""
        results, _ = self._gap_filters(draws, in_full=True)
        records = np.array([result.records[self._gaps.window[steps]] for result in results])
        return records.transpose(3, 0, 2, 1)

    def _natural(self, draws: Draws, *, is_ahead: bool = False) -> tuple[Paths, Array]:
        natural, variance = super()._natural(draws)
        if not self._has_gaps:
            return natural, variance
        natural = {k: np.repeat(x, self.count**self._extra, axis=1) for k, x in natural.items()}
        rows = np.flatnonzero(self._gaps.window[self.steps.of_row] >= 0)
        steps = self.steps.of_row[rows]
        records = self._records(draws, steps)
        column = kernel.PREDICTED_MEAN if is_ahead else kernel.FILTERED_MEAN
        means = np.repeat(self._means_of(draws)[..., steps], self._histories // self.count, axis=1)
        natural["mu"][..., rows] = means + records[column]
        variance = np.zeros(natural["mu"].shape)
        variance[..., rows] = np.maximum(records[column + 1], 0.0)
        return natural, variance

    def _by_history_at(self, draws: Draws, y: Array) -> OneStep:
        predictive = super()._by_history_at(draws, y)
        if not self._has_gaps:
            return predictive
        asking = copy.copy(self)
        asking._asked = self.steps.responses(y)[:, 0]
        rows = np.flatnonzero(self._gaps.window[self.steps.of_row] >= 0)
        cdf = np.array(predictive.cdf)
        cdf[..., rows] = asking._records(draws, self.steps.of_row[rows])[kernel.CDF]
        return predictive._replace(cdf_below=cdf, cdf=cdf)

    def _one_step_by_history(self, draws: Draws) -> OneStep:
        predictive = super()._one_step_by_history(draws)
        if not self._has_gaps:
            return predictive
        is_near_gap = self._gaps.window[self._scored_steps] >= 0
        cdf = np.array(predictive.cdf)
        cdf[..., is_near_gap] = self._records(draws, self._scored_steps[is_near_gap])[kernel.CDF]
        return predictive._replace(cdf_below=cdf, cdf=cdf)

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        """Return none: a forecast from near a gap needs that gap's own mixture."""

    def _draw_ends(self, draws: Draws, ends: Array, rng: Rng) -> tuple[Array, Array]:
        regimes = np.empty((count_draws(draws), len(ends)), np.int64)
        deviations = np.empty((*regimes.shape, self.order))
        is_near_gap = self._gaps.window[ends] >= 0
        if not is_near_gap.all():
            drawn = FamilyMarkov._draw_ends(self._with_extra(0), draws, ends[~is_near_gap], rng)
            regimes[:, ~is_near_gap], deviations[:, ~is_near_gap] = drawn
        if is_near_gap.any():
            drawn = self._draw_ends_near_gaps(draws, ends[is_near_gap], rng)
            regimes[:, is_near_gap], deviations[:, is_near_gap] = drawn
        return regimes, deviations

    def _draw_ends_near_gaps(self, draws: Draws, ends: Array, rng: Rng) -> tuple[Array, Array]:
        """Draw a history and a component of its mixture, and then the deviations."""
        regimes = np.empty((count_draws(draws), len(ends)), np.int64)
        gaussians = np.empty((*regimes.shape, self.order + 1, self.order))
        starts = np.flatnonzero(run_starts(draws))  # equal draws are filtered once
        runs = map(slice, starts, [*starts[1:], count_draws(draws)])

        def draw(batch: Draws) -> Values:
            for result, run in zip(self._gap_filters(batch, ends)[0], runs, strict=False):
                for index, end in enumerate(ends):
                    joint = result.filtered[end][:, None] * result.end_shares[index]
                    drawn = rng.choice(
                        joint.size, run.stop - run.start, p=joint.ravel() / joint.sum()
                    )
                    histories, components = np.unravel_index(drawn, joint.shape)
                    regimes[run, index] = histories // (self._histories // self.count)
                    gaussians[run, index] = result.end_gaussians[index][histories, components]
            return {}

        self._batched(draw, take(draws, starts))
        deviations = [draw_final(moments, self.order, rng) for moments in gaussians.swapaxes(0, 1)]
        return regimes, np.stack(deviations, axis=1)

    def filled_density(self, values: Values, hold: Hold = keep, y: Tensor = None) -> Tensor:
        """Return the graph of each step's log density, where the missing deviations are given."""
        gaps = self._gaps
        # With its mean taken as 0, a missing time's response is its deviation.
        means = self._means(values, hold) * hold("", 1.0 - gaps.is_missing)
        series = gaps.filled(hold("", np.nan_to_num(self._lagged)), values[DEVIATIONS], hold)
        emission = self._emission(values, means, hold, y, series)
        place = self._place.copy()
        if len(gaps.predicted):
            predictors = self._predictors(values, means, gaps.predicted, hold, series)
            missing = self.family.logp(series[hold("", gaps.predicted)], predictors, None)
            emission = pt.concatenate([emission, missing.T])
            place[gaps.predicted] = len(self._rows) + np.arange(len(gaps.predicted))
        return HAMILTON.run(emission, hold("", place), *self.chain(values, hold))[0]

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        if not len(self._gaps.drawn):
            return super().density(values, y, hold)
        if not is_symbolic(y, *values.values()):
            return self.one_step_density(as_draw(values))[0]
        densities = self.steps.at_rows(self.filled_density(values, hold, y), hold)
        return densities * hold("", self.observations.observed * 1.0)

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        if not len(self._gaps.drawn):
            return super().total(values, hold)
        if DEVIATIONS not in values:
            return self.one_step_density(as_draw(values)).sum()
        log_prior = self._gaps.without_prior(values[DEVIATIONS], hold)
        return self.filled_density(values, hold).sum() + log_prior

    def joint_density(self) -> JointDensity:
        if not len(self._gaps.drawn):
            return super().joint_density()
        latent = _MissingDeviations(self, self._gaps)
        return replace(super().joint_density(), latent=latent, total=None)

    def _sample_by_nuts(self, parameters: MarkovParameters, sampling: Sampling) -> Trace:
        """NUTS takes the missing deviations for more parameters."""
        if not len(self._gaps.drawn):
            return super()._sample_by_nuts(parameters, sampling)
        density = replace(super().joint_density(), total=self.total)
        if not parameters.size:
            return sample_by_nuts(replace(density, parameters=parameters), sampling)
        deviations = self._gaps.parameter(float(self.mu.predictor.scale.noise[0]))
        items = [*parameters.values(), deviations]
        extended = MarkovParameters(items, parameters.switching, parameters.origin)
        trace = sample_by_nuts(replace(density, parameters=extended), sampling)
        static = {name: x for name, x in trace.parameters.items() if name != DEVIATIONS}
        return Trace(static, trace.stats, trace.latent, trace.attrs)

    def _sample_by_laplace(self, parameters: MarkovParameters, sampling: Sampling) -> Trace:
        engine = self._with_extra(0)
        if self._needs_quadrature(as_draw(parameters.constrain(parameters.start())[0])):
            engine = self._by_quadrature()
        return sample_approximately(parameters, engine._likelihood(), sampling)

    def _likelihood(self) -> Likelihood:
        likelihood = super().searched()
        return likelihood._replace(cost=self._cost(self._extra)) if self._has_gaps else likelihood

    def searched(self) -> Likelihood:
        """Return the quickest filter's, which near a gap ignores limits and weights."""
        engine = self._with_extra(0)
        engine._uses_quadrature = False
        return engine._likelihood()

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": self._checked_likelihood}

    def _checked_likelihood(self) -> Likelihood:
        def check(values: Values | None) -> Verdict:
            if values is None or not self._needs_quadrature(as_draw(values)):
                return Verdict()
            return Verdict(self._by_quadrature()._checked_likelihood())

        def check_quadrature(values: Values | None) -> Verdict:
            return Verdict(problem=None if values is None else self._grid_problem(as_draw(values)))

        if not self._uses_quadrature:
            return self._likelihood()._replace(check=check)
        noise = 0.05 if gap_quadrature.is_thinned(self._gaps) else 0.0
        return self._likelihood()._replace(check=check_quadrature, noise=noise)

    def _on_two_grids(self, draws: Draws) -> tuple[Array, Array]:
        """Return the quadrature's log-likelihoods (S,), and what another grid changes in them."""
        totals = self._by_quadrature().one_step_density(draws).sum(axis=1)
        return totals, self._by_quadrature(0.1).one_step_density(draws).sum(axis=1) - totals

    def _needs_quadrature(self, draws: Draws) -> bool:
        """Tell whether the mixture that stands for the errors moves the log-likelihood."""
        if self._uses_quadrature or self._is_normal or not self._gaps.longest:
            return self._uses_quadrature
        totals, grid_errors = self._on_two_grids(draws)
        error = np.abs(self.one_step_density(draws).sum(axis=1) - totals).mean()
        allowed = max(0.1 * tolerance(self.scored.sum()), 2 * np.abs(grid_errors).mean())
        return bool(np.isfinite(allowed) and not error <= allowed)

    def _grid_problem(self, draws: Draws) -> str | None:
        errors = self._on_two_grids(draws)[1]
        times = int(self.scored.sum())
        if np.abs(errors).mean() <= tolerance(times):
            return None
        return (
            "So many lags are missing at once that the integral over them has not settled: its "
            f"log-likelihood is {in_words(errors, times)}, against another grid. Do not rank "
            'models on a smaller difference, or pass gaps="restart". The draws of `fit()` do not '
            "depend on it."
        )

    def resolved(self, draws: Draws) -> Resolved:
        """Take the shortest histories that agree with the longest that can be afforded."""
        if not self._gaps.longest:
            return Resolved(self)
        few = spaced(draws, 3)
        if self._needs_quadrature(few):
            engine = self._by_quadrature()
            return Resolved(engine, engine._affordable(1.0), self._grid_problem(few))
        longest = self._most_extra(_CHECK_BUDGET)
        shortest = min(self._extra, longest) if count_draws(few) == 1 else 0
        runs = []
        for extra in range(shortest, longest + 1):
            terms = self._with_extra(extra).one_step_density(few)
            runs.append(Run(extra, terms, 1e-6 * self._cost(extra), confirms=extra == longest))
        extra = refine(runs, self.scored, _AGREEMENT)[1].resolution
        engine = self._with_extra(extra)
        return Resolved(engine, engine._affordable(1.0))

    def _affordable(self, share: float) -> int:
        """Return how many draws the filter can take in a share of the scoring time."""
        return max(int(share * _SCORING_BUDGET / self._cost(self._extra)), 200)

    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        if not self._gaps.longest:
            return super().probabilities(draws, rng)
        # Later data reach a regime only while it is in the histories.
        extra = max(self._extra, self._most_extra(_LIKELIHOOD_BUDGET))
        if self._uses_quadrature:
            depth = int(np.log(_MOST_SMOOTHED_HISTORIES + 0.5) / np.log(self.count))
            extra = int(np.clip(depth - self.order - 1, 0, self._gaps.longest - 1))
        engine = self._with_extra(extra)
        return FamilyMarkov.probabilities(engine, spaced(draws, engine._affordable(0.2)), rng)


class _MissingDeviations(LatentVariables):
    """Each has a starting value's prior, which a potential replaces by the autoregression."""

    def __init__(self, engine: GapMarkov, gaps: Gaps) -> None:
        self._engine = engine
        self._gaps = gaps

    @property
    def variables(self) -> Sequence[LatentVariable]:
        arguments = [0.0, self._gaps.spread]
        shape = self._gaps.drawn.shape
        return [Distributed(DEVIATIONS, "Normal", lambda _: arguments, shape, ("gap",))]

    @property
    def coords(self) -> Mapping[str, Any]:
        table = self._engine.observations.table
        steps = self._engine.steps
        drawn = self._gaps.drawn
        if not table.layout.keys:
            return {"gap": table.axis.index[steps.time[drawn]]}
        series = table.groups.labels[steps.chain[drawn]]
        times = map(table.axis.label, steps.time[drawn].tolist())
        return {"gap": [f"{time} in {name}" for time, name in zip(times, series, strict=True)]}

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        given = {**values, **variables}
        at_gaps = self._engine.filled_density(given, hold)[hold("", self._gaps.drawn)]
        log_prior = at_gaps.sum() + self._gaps.without_prior(variables[DEVIATIONS], hold)
        return Expanded(given, {"gaps": log_prior})

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        return {}
