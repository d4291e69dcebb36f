"""Hamilton's autoregression, carried across missing values."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest import families
from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep
from bayes_gest.draws import count_draws, run_starts, take
from bayes_gest.engines.markov.family import HAMILTON, FamilyMarkov
from bayes_gest.engines.markov.gaps import DEVIATIONS, Gaps, error_mixture
from bayes_gest.errors import DataError
from bayes_gest.filtering.accuracy import spaced
from bayes_gest.filtering.checks import Run, refine
from bayes_gest.inference.nuts import sample_static
from bayes_gest.inference.records import Likelihood, Sampling, Trace
from bayes_gest.kernels.markov import gaps as kernel
from bayes_gest.parameters import Parameters
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.markov_chain import stationary
from bayes_gest.structure import OneStep, Paths, Resolved, States
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.observed import Draw, observe

_LIKELIHOOD_BUDGET = 2e3
"""The microseconds that a likelihood may take by default."""
_AGREEMENT = 0.1
"""In tolerances. It is strict, since no particles check this filter."""
_CHECK_BUDGET = 1e5
"""The microseconds that a likelihood may take in a check."""
_SCORING_BUDGET = 1e7
"""The microseconds that the scores of a fit may take."""


class GapMarkov(FamilyMarkov):
    """Every observation is scored, once the ``order`` times that start the series have passed.

    With no missing value it is `FamilyMarkov`. Otherwise its histories hold ``_extra`` more regimes
    than the autoregression reads.
    """

    _chosen_extra: int | None = None

    def _check_scored(self) -> None:
        if not self.scored.any():
            raise DataError(
                f"`{self.observations.names[0]}` has no observation after the {self.order} times "
                f"that start order={self.order}. Lower `order`, or use more data."
            )

    def _has_lags(self) -> Array:
        first = int(np.isnan(self._lagged).argmin())
        return np.arange(len(self._lagged)) >= first + self.order

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        # A time that lacks a covariate of the transition is missing too.
        self._lagged = np.where(self._has_lags(), self.response.y, self._lagged)
        self._gaps = Gaps(self._lagged, self.order, float(self.mu.predictor.scale.size[0]))
        self._has_gaps = len(self._gaps.rows) > 0
        self._is_normal = self.family == families.get("normal")
        self._extra = self._most_extra(_LIKELIHOOD_BUDGET)
        if self._chosen_extra is not None:
            self._extra = min(self._chosen_extra, self._most_extra(_CHECK_BUDGET))

    def _cost(self, extra: int) -> float:
        """Return roughly the microseconds that the filter takes."""
        branches = self.count * (1 if self._is_normal else 24)
        in_windows = len(self._gaps.rows) * branches * (0.08 + 0.005 * self.order**2)
        histories = self.count ** (self.order + 1 + extra)
        overhead = 100 if self._is_normal else 800
        return overhead + histories * (0.02 * len(self._place) + in_windows)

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

    @property
    def _histories(self) -> int:
        return int(self.count ** (self.order + 1 + self._extra))

    def _by_regime_of(self, name: str, draws: Draws) -> Array:
        """Return a parameter (S, K, elements)."""
        rows = self.count if name in self.switching else 1
        value = draws[name].reshape(count_draws(draws), rows, -1)
        return np.broadcast_to(value, (len(value), self.count, value.shape[-1]))

    def _errors(self, draws: Draws) -> Array:
        """Return each regime's errors as a mixture of normals, (S, K, C, 3)."""
        if self._is_normal:
            variance = self._by_regime_of("sigma", draws) ** 2
            return np.stack([np.ones_like(variance), np.zeros_like(variance), variance], axis=-1)
        links = {name: link for name, link in self.family.links.items() if name != "mu"}
        linked = {k: link.forward(self._by_regime_of(k, draws)) for k, link in links.items()}
        mixture = error_mixture(self.family, linked, float(self.mu.predictor.scale.noise[0]))
        return np.broadcast_to(mixture, (count_draws(draws), self.count, *mixture.shape[-2:]))

    @np.errstate(all="ignore")
    def _filters(self, draws: Draws) -> tuple[list[tuple[Array, ...]], Array]:
        if not self._has_gaps:
            return super()._filters(draws)
        means = self._means_of(draws)
        transitions = self.chains(draws, slice(None))
        emission = self._emission(draws, means, self.response.y[self._rows])
        start = stationary(transitions[:, 0], self.count)
        phi = self._by_regime_of("phi", draws)
        errors = self._errors(draws)
        results = [
            kernel.gap_filter(
                emission[i],
                self._place,
                transitions[i],
                start[i],
                self._gaps.window,
                self._lagged[:, None] - means[i],
                phi[i],
                errors[i],
                self._gaps.spread**2,
                self._histories,
                self._rows[-1],
            )
            for i in range(count_draws(draws))
        ]
        return results, transitions

    def _records(self, draws: Draws) -> Array:
        """Return what the filter records in the windows, (5, S, times, M)."""
        return np.moveaxis(np.array([result[3] for result in self._filters(draws)[0]]), -1, 0)

    def _natural(self, draws: Draws, *, is_ahead: bool = False) -> tuple[Paths, Array]:
        natural, variance = super()._natural(draws)
        if not self._has_gaps:
            return natural, variance
        natural = {k: np.repeat(x, self.count**self._extra, axis=-1) for k, x in natural.items()}
        rows = self._gaps.rows
        records = self._records(draws)
        column = kernel.PREDICTED_MEAN if is_ahead else kernel.FILTERED_MEAN
        means = np.repeat(self._means_of(draws)[:, rows], self._histories // self.count, axis=-1)
        natural["mu"][:, rows] = means + records[column]
        variance = np.zeros(natural["mu"].shape)
        variance[:, rows] = np.maximum(records[column + 1], 0.0)
        return natural, variance

    def _one_step_by_history(self, draws: Draws) -> OneStep:
        predictive = super()._one_step_by_history(draws)
        if not self._has_gaps:
            return predictive
        places = self._gaps.window[self._rows]
        cdf = np.array(predictive.cdf)
        cdf[:, places >= 0] = self._records(draws)[kernel.CDF][:, places[places >= 0]]
        return predictive._replace(cdf_below=cdf, cdf=cdf)

    def _draw_last(self, draws: Draws, last: int, rng: Rng) -> tuple[Array, Array]:
        if self._gaps.window[last] < 0:
            return FamilyMarkov._draw_last(self._with_extra(0), draws, last, rng)
        starts = np.flatnonzero(run_starts(draws))  # equal draws are filtered once
        repeats = iter(np.diff(starts, append=count_draws(draws)))

        def draw(batch: Draws) -> Values:
            regimes = []
            moments = []
            for _, filtered, _, _, shares, component_moments in self._filters(batch)[0]:
                joint = (filtered[last][:, None] * shares).ravel()
                drawn = rng.choice(len(joint), next(repeats), p=joint / joint.sum())
                regimes.append(drawn // (len(joint) // self.count))
                moments.append(
                    component_moments.reshape(len(joint), *component_moments.shape[2:])[drawn]
                )
            return {"regimes": np.concatenate(regimes), "laws": np.concatenate(moments)}

        found = self._batched(draw, take(draws, starts))
        return found["regimes"], draw_final(found["laws"], self.order, rng)

    def _filled_density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        """Return the log densities (n,) of the responses y (n,) and the missing deviations."""
        gaps = self._gaps
        rows = self._gaps.filled_rows
        # With its mean taken as 0, a missing time's response is its deviation.
        means = self._means(values, hold) * hold("", 1.0 - gaps.is_missing[:, None])
        series = gaps.filled(hold("", np.nan_to_num(self._lagged)), values[DEVIATIONS], hold)
        predictors = self._predictors(values, means, rows, hold, series)
        responses = gaps.filled(y, values[DEVIATIONS], hold)[hold("", rows)]
        emission = self.family.logp(responses[:, None], predictors, None)
        place = np.full(len(self._place), -1)
        place[rows] = np.arange(len(rows))
        return HAMILTON.run(emission, hold("", place), *self.chain(values, hold))[0]

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        if not len(self._gaps.drawn):
            return super().density(values, y, hold)
        if not is_symbolic(y, *values.values()):
            return self.one_step_density(self._as_draw(values))[0]
        responses = pt.zeros(len(self._place))[self._rows].set(y[self._rows, 0])
        return self._filled_density(values, responses, hold)

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        if not len(self._gaps.drawn):
            return super().total(values, hold)
        if DEVIATIONS not in values:
            return self.one_step_density(self._as_draw(values)).sum()
        density = self._filled_density(values, hold("", np.nan_to_num(self.response.y)), hold)
        return density.sum() + self._gaps.without_prior(values[DEVIATIONS], hold)

    def _likelihood(self) -> Likelihood:
        likelihood = super().searched()
        return likelihood._replace(cost=self._cost(self._extra)) if self._has_gaps else likelihood

    def searched(self) -> Likelihood:
        return self._with_extra(0)._likelihood()

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": self._likelihood}

    def resolved(self, draws: Draws) -> Resolved:
        """Take the shortest histories that agree with the longest that can be afforded."""
        if not self._gaps.longest:
            return Resolved(self)
        few = spaced(draws, 3)
        longest = self._most_extra(_CHECK_BUDGET)
        shortest = min(self._extra, longest) if count_draws(few) == 1 else 0
        runs = []
        for extra in range(shortest, longest + 1):
            terms = self._with_extra(extra).one_step_density(few)
            runs.append(Run(extra, terms, 1e-6 * self._cost(extra), confirms=extra == longest))
        extra = refine(runs, self.scored, _AGREEMENT)[1].resolution
        return Resolved(self._with_extra(extra), max(int(_SCORING_BUDGET / self._cost(extra)), 200))

    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        if not self._gaps.longest:
            return super().probabilities(draws, rng)
        # Later data reach a regime only while it is in the histories.
        extra = max(self._extra, self._most_extra(_LIKELIHOOD_BUDGET))
        few = spaced(draws, max(int(0.2 * _SCORING_BUDGET / self._cost(extra)), 200))
        return FamilyMarkov.probabilities(self._with_extra(extra), few, rng)

    def _deviations(self) -> Parameters:
        return Parameters([self._gaps.parameter(float(self.mu.predictor.scale.noise[0]))])

    def _sample_with_deviations(self, parameters: MarkovParameters, sampling: Sampling) -> Trace:
        if not parameters.size:
            return sample_static(parameters, self.total, sampling)
        items = [*parameters.values(), *self._deviations().values()]
        extended = MarkovParameters(items, parameters.switching, parameters.origin)
        trace = sample_static(extended, self.total, sampling)
        static = {name: x for name, x in trace.parameters.items() if name != DEVIATIONS}
        return Trace(static, trace.stats, trace.latent, trace.attrs)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        if not len(self._gaps.drawn):
            return super().samplers
        return {**super().samplers, "nuts": partial(self._sample, self._sample_with_deviations)}

    def _observe(self, values: Values, draw: Draw) -> None:
        gaps = self._gaps
        if not len(gaps.drawn):
            super()._observe(values, draw)
            return
        pm.modelcontext(None).add_coord("gap", self.observations.table.index[gaps.drawn])
        values = {**values, **self._deviations().variables()}
        density = self._filled_density(values, np.nan_to_num(self.response.y))
        pm.Potential("gaps", density[gaps.drawn].sum() + gaps.without_prior(values[DEVIATIONS]))
        observe(self.observations, values, self.density, draw)
