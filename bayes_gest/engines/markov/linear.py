"""Recurring regimes in a linear Gaussian model with states.

Given the regimes, the Kalman filter is exact. With them summed out, Kim's collapsing filter is not,
and where it fails its check a particle filter takes over.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import (
    as_draw,
    count_draws,
    distinct,
    each_draw,
    stack_distinct,
    stack_draws,
    take,
)
from bayes_gest.engines.markov.engine import MarkovEngine
from bayes_gest.engines.markov.gibbs import sample_by_gibbs
from bayes_gest.engines.markov.switched import Switched
from bayes_gest.engines.switching.linear import SwitchingLinear
from bayes_gest.filtering import checks
from bayes_gest.filtering.accuracy import laplace_words, scored_times, spaced, tolerance
from bayes_gest.filtering.checks import Densities, Run
from bayes_gest.filtering.correction import (
    PARTICLES,
    Correction,
    Particles,
    corrected,
    find_correction,
    particle_likelihood,
)
from bayes_gest.filtering.particles import RUNS
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.records import AUTO, Likelihood, Sampling, Trace, Verdict
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.processes.switching.filter_steps import REPEAT
from bayes_gest.processes.switching.markov_chain import REGIME, draw_regime, log_path_prior
from bayes_gest.structure import OneStep, Paths, Resolved
from bayes_gest.structure.asking import OneStepAt
from bayes_gest.structure.density import (
    Distributed,
    Expanded,
    JointDensity,
    LatentVariable,
    LatentVariables,
)
from bayes_gest.structure.filtered import WIDER, draw_each
from bayes_gest.structure.forecasting.memories import recalled, remembering
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.prediction.drawer import Continuable

_SMOOTHING_SWEEPS = 1000
_WARM_SWEEPS = 100
_MOST_HISTORIES = 256
_LEAST_NOISE = 3e-4
"""Noise below this share of the response's scale is lost to rounding beside the usual start."""
_FITTED_WIDTH = 1e3
"""A start that is fitted to the data is this many of its standard errors wide."""


class GaussianMarkov(MarkovEngine, SwitchingLinear):
    """One series. What it inherits is given the path of regimes that some values hold.

    Where the `histories` of the collapsing filter are not enough, the one-step densities take a
    ``correction``, and all else is computed with particles.
    """

    integrates_gaps = True
    correction: Array | None = None
    _chosen_histories: int | None = None

    @property
    def histories(self) -> int:
        """How many normal components the collapsing filter keeps."""
        return self._chosen_histories or self.count**2

    def _in_path(self, values: Values, regimes: Array | int) -> Values:
        """Add a path of regimes to some values. One regime stands for every time."""
        return {**values, REGIME: np.broadcast_to(regimes, len(self.steps.openings))}

    def chain_by_time(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        """Return the transition matrix into each time, and the first regime's distribution."""
        transitions, start = self.chain(values, hold)
        if self.steps.is_plain:
            return transitions, start
        # The first of these leads nowhere, and no path reads it.
        return transitions[hold("", self.steps.openings)], start

    def switched(self, values: Values) -> Switched:
        """Return each regime's system, from a proper start."""
        mu = self.mu
        steps = self.steps
        by_regime = self.parameters.each(values)
        distinct = by_regime if self.states_switch else by_regime[:1]
        transition, loading, _ = (
            np.repeat(x, self.count // len(distinct), axis=0)
            for x in zip(*map(mu.dynamics, distinct), strict=True)
        )
        starts = [mu.proper_start_moments(regime_values, WIDER) for regime_values in by_regime]
        system = Switched(
            steps.responses(self.observations.values - np.hstack(self.offsets_by_regime(values))),
            steps.spread(mu.design),
            np.ones(len(steps)) if self.weights is None else self.weights[steps.row, 0],
            (steps.kind != REPEAT).astype(np.int64),
            np.broadcast_to(values["sigma"] ** 2, self.count),
            transition,
            loading @ loading.mT,
            np.array([mu.drift(regime_values) for regime_values in by_regime]),
            np.array([np.vstack([root @ root.T, mean]) for mean, root in starts]),
            *self.chain(values),
            loading.mT,
            self._flat_gain,
            np.zeros((1, mu.size)),
            steps,
        )
        shock_var = ((mu.design[-1] @ loading) ** 2).sum(axis=(1, 2))
        total_var = system.noise + shock_var
        is_faint = total_var.min() < (_LEAST_NOISE * mu.predictor.scale.size[0]) ** 2
        if is_faint and len(mu.diffuse) and mu.start_key not in values:
            return self._with_fitted_start(values, system, int(total_var.argmax()))
        return system

    @cached_property
    def _flat_gain(self) -> float:
        return self.mu.start_volume(WIDER)

    def _with_fitted_start(self, values: Values, system: Switched, regime: int) -> Switched:
        """Replace the flat start with a wide normal around the smoothed start in one regime."""
        y, linear, _ = self.linear(self._in_path(values, regime))
        filtered = gaussian.run_filter(y, linear)
        path = gaussian.smooth_means(linear, filtered)
        innovations, variances = filtered[1:3]
        # The data may fit one regime badly, and the start be that much further off.
        misfit = max(np.mean(self.steps.at_rows(innovations**2 / variances)[self.scored]), 1.0)
        diffuse = self.mu.diffuse
        errors = np.sqrt(misfit * np.diag(gaussian.smooth_covariances(y, linear)[0])[diffuse])
        widths = _FITTED_WIDTH * errors
        first = np.zeros(system.first.shape)
        for moments, regime_values in zip(first, self.parameters.each(values), strict=True):
            root = self.mu.dynamics(regime_values).start
            moments[:-1] = root @ root.T
            moments[diffuse, diffuse] += widths**2
            moments[-1, diffuse] = path[0, diffuse]
        flat_gain = float(np.log(np.sqrt(2 * np.pi) * widths).sum())
        return system._replace(first=first, flat_gain=flat_gain).measured_from(path)

    def _likelihood(self, histories: int) -> Likelihood:
        def evaluate(values: Values) -> float:
            system = self.switched(values)
            return float(system.filter(histories)[0][0].sum() + system.flat_gain)

        return Likelihood(evaluate, cost=200 * self.count + self._work(histories), method="filter")

    def _work(self, histories: int) -> float:
        """Return roughly the microseconds that the filter takes."""
        return len(self.steps) * histories * self.count * (0.15 + 0.005 * self.mu.size**2)

    def searched(self) -> Likelihood:
        return self._likelihood(self.count)

    @property
    def _affordable(self) -> int:
        """The most histories that a single likelihood may take. On a short series, all of them."""
        depth = np.log(4e3 / self._work(1)) // np.log(self.count)
        return int(self.count ** max(min(depth, len(self.steps)), 1))

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {
            AUTO: partial(self._checked_likelihood, goes_on=True),
            "filter": partial(self._checked_likelihood, goes_on=False),
            PARTICLES: self._particle_likelihood,
        }

    def _checked_likelihood(self, *, goes_on: bool) -> Likelihood:
        """Return Kim's likelihood. If it fails its check and ``goes_on``, particles follow."""

        def check(values: Values | None) -> Verdict:
            if values is None:
                return Verdict()
            correction = self._find_correction(self._affordable, as_draw(values), self.scored)
            if correction.terms is None:
                return Verdict()
            if goes_on:
                return Verdict(self._particle_likelihood(values))
            error = -correction.terms.sum()
            times = self.scored.sum()
            is_small = abs(error) <= tolerance(times)
            return Verdict(
                problem=None if is_small else laplace_words(error, times, "Kim's filter")
            )

        return self._likelihood(self._affordable)._replace(check=check)

    def _particle_likelihood(self, near: Values | None = None) -> Likelihood:
        return particle_likelihood(
            self._particles,
            self.observations.observed,
            lambda values: self.switched(values).flat_gain,
            self._likelihood(self._affordable),
            near,
        )

    @property
    def _particles(self) -> Particles:
        def run(values: Values, count: int, seed: int) -> Array:
            system = self.switched(values)
            rng = np.random.default_rng(seed)
            runs = [system.particle_filter(count, rng)[0][0] for _ in range(RUNS)]
            return np.array(list(map(self.steps.at_rows, runs)))

        return Particles(run, 1e-6 * self._work(1))

    def _find_correction(self, histories: int, draws: Draws, rows: Array) -> Correction:
        """Measure the error of Kim's filter at some times."""
        if np.log(histories) >= len(self.steps) * np.log(self.count) - 1e-9:
            return Correction(is_precise=True)  # it merges nothing
        return find_correction(self._particles, partial(self._densities, histories), draws, rows)

    def _densities(self, histories: int, draws: Draws) -> Array:
        def densities(values: Values) -> Array:
            return np.asarray(self.steps.at_rows(self.switched(values).filter(histories)[0][0]))

        return each_draw(densities, draws)

    def _mixture(self, system: Switched, *, in_full: bool = False) -> tuple[Array, Array, Array]:
        """Run Kim's filter, or the particle filter if that one has failed its check."""
        if self.correction is None:
            return system.filter(self.histories, in_full=in_full)
        rng = np.random.default_rng(0)
        return system.particle_filter(self._particles.first, rng, in_full=in_full)

    def resolved(self, draws: Draws) -> Resolved:
        """Lengthen the histories until that changes nothing, and correct the rest by particles."""
        rows = scored_times(self, draws, [self.mu.start_key])
        few = spaced(draws, 4)
        sizes = [self.count]
        while sizes[-1] * self.count <= max(_MOST_HISTORIES, self.count**2):
            sizes.append(sizes[-1] * self.count)
        runs = [
            Run(size, self._densities(size, few), 1e-6 * self._work(size), confirms=False)
            for size in sizes
        ]
        # Longer histories cannot show what merging the older regimes loses.
        runs[-1] = runs[-1]._replace(confirms=True, error=0.0, leaves_doubt=True)

        def measure(histories: int, _: Densities) -> Correction:
            return self._find_correction(histories, draws, rows)

        choice = checks.check(runs, rows, self._densities, measure)
        engine = copy.copy(self)
        engine._chosen_histories = choice.resolution
        engine.correction = choice.correction
        size = engine.histories if choice.correction is None else self._particles.first
        return Resolved(engine, max(int(3e7 / self._work(size)), 200), choice.problem)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {"gibbs": partial(self._sample, partial(sample_by_gibbs, self))}

    def joint_density(self) -> JointDensity:
        return replace(super().joint_density(), latent=_RegimePath(self))

    def _draw_start(self, values: Values, rng: Rng) -> Array:
        if REGIME not in values:
            # A path that is drawn backwards from the filter, and improved by an MCMC step.
            system = self.switched(values)
            path = system.path_from_filter(rng.random(len(self.steps.openings)))
            values = self._in_path(values, system.move(path, rng))
        return super()._draw_start(values, rng)

    def _regimes_at(self, values: Values, rng: Rng) -> Array:
        """Draw many paths of the regimes at known parameters."""
        system = self.switched(values)
        paths = [system.guess()]
        for _ in range(_WARM_SWEEPS + _SMOOTHING_SWEEPS):
            paths.append(system.move(paths[-1], rng))
        return np.array(paths[-_SMOOTHING_SWEEPS:], np.int8)

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        if REGIME in draws:
            return super().continuable(draws, rng)
        first = self.switched(take(draws, 0))
        path = first.guess()
        for _ in range(_WARM_SWEEPS):
            path = first.move(path, rng)
        is_one_value = count_draws(distinct(draws)) == 1
        paths = []
        for index in range(count_draws(draws)):
            path = (first if is_one_value else self.switched(take(draws, index))).move(path, rng)
            paths.append(path)
        return super().continuable({**draws, REGIME: np.array(paths, np.int8)}, rng)

    def _going_on(self, draws: Draws, last: Array, final: Array) -> Draws:
        moments = np.zeros((len(last), self.count, self.mu.size + 1, self.mu.size))
        moments[:, :, -1] = last[:, None]
        memory = {"probabilities": np.eye(self.count)[draws[REGIME][:, -1]], "moments": moments}
        parameters = {name: values for name, values in draws.items() if name != REGIME}
        return remembering(parameters, len(self.observations), memory)

    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        paths = draws[REGIME] if REGIME in draws else self._regimes_at(take(draws, 0), rng)
        smoothed = np.stack([(paths == k).mean(axis=0) for k in range(self.count)], axis=1)
        few = spaced(draws, 400 if self.correction is None else 50)
        filtered = each_draw(lambda values: self._mixture(self.switched(values))[1], few)
        return smoothed, filtered.mean(axis=0)[self.steps.closings]

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        """Average the Kalman smoother over a seeded sample of the regimes."""
        smooth_given_path = super().smooth

        def moments(draw: Values) -> Values:
            means, errors = smooth_given_path({**values, **draw})
            del means[REGIME]
            return {name: [x, errors.get(name, 0 * x)] for name, x in means.items()}

        paths = self._regimes_at(values, np.random.default_rng(0))[::5]
        means = {}
        errors = {}
        for name, stacked in stack_draws(moments, {REGIME: paths}).items():
            given_paths, errors_given_paths = stacked.swapaxes(0, 1)
            means[name] = given_paths[0] + (given_paths - given_paths[0]).mean(axis=0)
            if name != "sigma" or name in self.switching:
                errors[name] = np.sqrt(given_paths.var(0) + (errors_given_paths**2).mean(0))
        return means, errors

    def _paths_in(self, values: Values, regimes: Array | int, states: Array) -> Paths:
        """Name the paths (n, 1) of some states (n, m), in the regimes of each time."""
        values = self._in_path(values, regimes)
        return self._paths(values, states, self.timeline(values)["sigma"][:, None])

    def _filtered_by_regime(self, values: Values) -> tuple[Array, Array]:
        """Return each time's filtered probabilities, and its states' moments given each regime."""
        _, probabilities, moments = self._mixture(self.switched(values), in_full=True)
        return probabilities[self.steps.closings], moments[self.steps.closings]

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        def draw(values: Values) -> Paths:
            probabilities, moments = self._filtered_by_regime(values)
            regimes = draw_regime(probabilities, rng)
            states = draw_each(moments[np.arange(len(regimes)), regimes], rng)
            return self._paths_in(values, regimes, states[self.observations.table.steps])

        return self.observations.stack_paths(draw, draws)

    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        times = self.observations.table.steps
        probabilities, moments = (x[times] for x in self._filtered_by_regime(values))
        by_regime = [self._paths_in(values, k, moments[:, k, -1]) for k in range(self.count)]
        means = {}
        between = {}
        for name in (name for name in by_regime[0] if name != REGIME):
            regime_means = np.hstack([paths[name] for paths in by_regime])
            from_first = regime_means - regime_means[:, :1]
            means[name] = regime_means[:, 0] + (probabilities * from_first).sum(axis=1)
            between[name] = (probabilities * (regime_means - means[name][:, None]) ** 2).sum(axis=1)
        within = self.mu.errors(np.einsum("tk,tkij->tij", probabilities, moments[:, :, :-1]))
        return means, {k: np.sqrt(between[k] + x[:, 0] ** 2) for k, x in within.items()}

    def one_step_density(self, draws: Draws) -> Array:
        return corrected(self._densities(self.histories, draws), self.correction)

    def _predictions_of(self, draws: Draws, *, by_time: bool) -> Array:
        """Return each row's log density, innovation, variance and cdf, (4, S, n).

        A row is given only the earlier times if it comes first in its own. So ``by_time``, each
        time's rows are rotated until every one has been first.
        """
        steps = self.steps
        opening = steps.openings[steps.cell]
        sizes = (steps.closings - steps.openings + 1)[steps.cell]

        def predictions(values: Values) -> Array:
            system = self.switched(values)
            if not by_time:
                return self._mixture(system, in_full=True)[0][:, steps.of_row]
            found = np.empty((4, len(steps)))
            for turn in range(sizes.max()):
                order = opening + (np.arange(len(steps)) - opening + turn) % sizes
                rotated = self._mixture(system.in_order(order), in_full=True)[0]
                found[:, order[steps.openings]] = rotated[:, steps.openings]
            return found[:, steps.of_row]

        return each_draw(predictions, draws).swapaxes(0, 1)

    def _mixed_steps(self, draws: Draws, *, by_time: bool) -> OneStep:
        _, error, variance, cdf = self._predictions_of(draws, by_time=by_time)[..., None]
        return OneStep(self.observations.values - error, variance, *[np.minimum(cdf, 1.0)] * 2)

    def one_step(self, draws: Draws) -> OneStep:
        return self._mixed_steps(draws, by_time=False)

    def one_step_at(self, draws: Draws) -> OneStepAt:
        def predictions(values: Values, y: Array) -> Array:
            system = self.switched(values)
            asked = self.steps.responses(y - np.hstack(self.offsets_by_regime(values)))
            system = system._replace(asked=asked - gaussian.apply(system.design, system.origin))
            return self._mixture(system, in_full=True)[0][1:, self.steps.of_row, None]

        def at(y: Array) -> OneStep:
            error, variance, cdf = each_draw(partial(predictions, y=y), draws).swapaxes(0, 1)
            return OneStep(y - error, variance, *[np.minimum(cdf, 1.0)] * 2)

        return at

    def one_step_by_time(self, draws: Draws) -> OneStep:
        return self._mixed_steps(draws, by_time=True)

    def density_by_time(self, draws: Draws) -> Array:
        if not self.steps.has_repeats:
            return self.one_step_density(draws)
        return np.asarray(self._predictions_of(draws, by_time=True)[0])

    def interventions(self, draws: Draws) -> None:
        """Return none: they are exact only given the regimes."""

    def _run(
        self,
        draws: Draws,
        rng: Rng,
        first: int = 0,
        regime: Array | None = None,
        state: Array | None = None,
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first``, after the regime and the state of the row before."""
        run = self.forward_run(draws, rng, first)
        span = range(self.steps.of_row[first - 1] + 1 if first else 0, len(self.steps))
        next_regime = self.next_regime(draws, run.history, rng)
        run.run(span, next_regime, self.emitter(rng), regime, state, is_behind=True)
        return run.responses, self.observations.as_paths(run.paths)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        def filtered(values: Values) -> Values:
            _, probabilities, moments = self._mixture(self.switched(values))
            return {"probabilities": probabilities[-1], "moments": moments[-1]}

        if REGIME in draws:
            regime = draws[REGIME][:, -1]
            state = each_draw(lambda values: self._draw_states(values, rng)[0][-1], draws)
        else:
            ends = recalled(draws, len(self.observations)) or stack_distinct(filtered, draws, dict)
            regime = draw_regime(ends["probabilities"], rng)
            state = draw_final(ends["moments"][np.arange(len(regime)), regime], self.mu.size, rng)
        return self.on(future)._run(draws, rng, len(self.observations), regime, state)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng)


class _RegimePath(LatentVariables):
    """Independent uniform regimes, which a potential turns into the Markov chain."""

    NAME = "regime_path"

    def __init__(self, engine: GaussianMarkov) -> None:
        self._engine = engine
        self._times = engine.observations.table.axis.index

    @property
    def variables(self) -> Sequence[LatentVariable]:
        uniform = np.full(self._engine.count, 1 / self._engine.count)
        shape = (len(self._times),)
        return [Distributed(self.NAME, "Categorical", lambda _: [uniform], shape, ("time",))]

    @property
    def coords(self) -> Mapping[str, Any]:
        return {"time": self._times}

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        path = variables[self.NAME]
        chain = self._engine.chain_by_time(values, hold)
        log_prior = log_path_prior(path, *chain, self._engine.count)
        return Expanded({**values, REGIME: path}, {"regime_prior": log_prior})

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        return {REGIME: np.asarray(variables[self.NAME], np.int8)}
