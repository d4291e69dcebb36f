"""A response's engine together with the models of its imputed covariates."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.data.reading.placing import Placed
from bayes_gest.draws import (
    Prepared,
    as_draw,
    built,
    count_draws,
    distinct,
    extended,
    run_starts,
    take,
)
from bayes_gest.engines.gamma_beta.engine import GammaBetaEngine
from bayes_gest.engines.imputing.baseline import anchor_after_baseline, check_after_baseline
from bayes_gest.engines.imputing.covariates import Covariates, MissingValues
from bayes_gest.engines.imputing.distributions import Distributions
from bayes_gest.engines.imputing.integral import Integral
from bayes_gest.engines.imputing.likelihoods import Integrated
from bayes_gest.engines.imputing.order import canonical_order, shared_by_time
from bayes_gest.engines.imputing.particles import correct
from bayes_gest.engines.imputing.probes import Anchor
from bayes_gest.engines.imputing.variables import ImputedVariables
from bayes_gest.engines.latent import pooling
from bayes_gest.engines.latent.engine import LatentEngine
from bayes_gest.engines.latent.layer_paths import LayerDrawer
from bayes_gest.families.links import Link
from bayes_gest.filtering.accuracy import spaced
from bayes_gest.inference.population import maximise_marginal
from bayes_gest.inference.records import Likelihood, Maximum, Sampling, Trace
from bayes_gest.parameters import Parameter, Parameters
from bayes_gest.structure import Engine, OneStep, Paths, Resolved, Reweighting
from bayes_gest.structure.asking import OneStepAt
from bayes_gest.structure.density import JointDensity, nuts_posterior, sample_by_nuts
from bayes_gest.structure.forecasting.emissions import Emission, NormalForecast
from bayes_gest.structure.prediction.drawer import Continuable, RowDrawer
from bayes_gest.structure.records import Place, Serial, SharedStates
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.predictor import Predictor
from bayes_gest.terms.term import Term

_SCORING_SECONDS = 8.0
_FEWEST_SCORED = 100
_CHAINED_PAIRS = 8
"""The antithetic pairs of imputed values at which an estimated panel's shocks are sampled."""
_DRAWS_A_CHAIN = 125
_MOST_SMOOTHED = 48
"""How many directions of u an estimate's standard errors allow for; random ones, if it has more."""


class ImputingEngine(Engine):
    """p(y, x) = p(x) p(y | x), where ``given`` is the engine of y given the imputed values.

    A fit's draws hold those values, so whatever is drawn for each draw is left to ``given``. For
    draws that lack them they are drawn first. Likelihoods and one-step distributions integrate
    them out, given every observed value of the covariates. If it ``is_linear``, only mu reads
    them, and is linear in them.
    """

    def __init__(
        self,
        given: Engine,
        covariates: Covariates,
        covariate_parameters: Sequence[Parameter],
        *,
        is_linear: bool,
    ) -> None:
        self._covariate_parameters = covariate_parameters
        self._is_linear = is_linear
        self._baseline_values: Values = {}
        self._bind(given, given, covariates)

    def _bind(self, given: Engine, checked: Engine, covariates: Covariates) -> None:
        self.given = given
        self.covariates = covariates
        self.parameters = Parameters([*given.parameters.values(), *self._covariate_parameters])
        self.observations = given.observations
        self.parts = given.parts
        self.response = given.response
        self.integrates_gaps = given.integrates_gaps
        self.forecasts_from_filter = given.forecasts_from_filter
        self._checked = checked
        self._anchor: Anchor | None = None
        self._correction: Array | float = 0.0
        self._posteriors: dict[bytes, tuple[Anchor, MissingValues]] = {}
        self._last_pool: tuple[MissingValues, Draws] | None = None
        vars(self).pop("_integral", None)
        vars(self).pop("_canonical", None)

    def _with(self, given: Engine, checked: Engine, covariates: Covariates) -> Self:
        engine = copy.copy(self)
        engine._bind(given, checked, covariates)
        return engine

    def on(self, table: Table) -> Self:
        given = self.given.on(table)
        checked = given if self._checked is self.given else self._checked.on(table)
        return self._with(given, checked, self.covariates.on(table))

    @cached_property
    def _integral(self) -> Integral:
        return Integral(self.given, self._checked, self.covariates, is_linear=self._is_linear)

    @cached_property
    def _canonical(self) -> tuple[Self, Array] | None:
        """The engine on rows in `canonical_order`, and each row's place there, if order matters."""
        if self._integral.is_exact or not self.covariates.size or not self._has_shared_times:
            return None
        table = self.observations.table
        order = canonical_order(table)
        return self.on(table.reordered(order)), np.argsort(order)

    def given_covariates(self, values: Values) -> Self:
        engine = copy.copy(self)
        engine._covariate_parameters = [
            replace(item, prior=np.asarray(values[item.name]))
            for item in self._covariate_parameters
        ]
        return engine._with(self.given, self._checked, self.covariates)

    # The structure of the model, which is that of the response.

    def describe(self) -> list[str]:
        lines = [line for covariate in self.covariates.each for line in covariate.describe()]
        return [*self.given.describe(), *lines]

    def check_estimable(self) -> None:
        self.given.check_estimable()
        self.covariates.check_size()
        for covariate in self.covariates.each:
            covariate.check_cells()

    @property
    def scored(self) -> Array:
        return self.given.scored

    @property
    def has_mass(self) -> Array:
        return self.given.has_mass

    @property
    def serial(self) -> Serial:
        return self.given.serial

    @property
    def predictors(self) -> list[Predictor]:
        return [*self.given.predictors, *(c.part.predictor for c in self.covariates.each)]

    def terms(self, name: str) -> Sequence[Term]:
        return self.given.terms(name)

    def random_slopes(self, name: str) -> list[Expression]:
        return self.given.random_slopes(name)

    def shared_states(self) -> list[SharedStates]:
        return self.given.shared_states()

    def places(self, first: int = 0) -> dict[str, Place]:
        return self.given.places(first)

    def derived(self, draws: Draws) -> dict[str, Array]:
        return self.given.derived(draws)

    def count_starts(self) -> int:
        return self.given.count_starts()

    def undetermined(self) -> dict[str, Array]:
        return self.given.undetermined()

    # Imputed values for what lacks them.

    def _settled(self, values: Values) -> tuple[Anchor, MissingValues]:
        """Return `Integral.settled`, which an estimate asks for again and again."""
        key = b"".join(np.asarray(values[name], float).tobytes() for name in self.parameters)
        if key not in self._posteriors:
            parameters = {name: values[name] for name in self.parameters}
            self._posteriors = {key: self._integral.settled(parameters)}
        return self._posteriors[key]

    def _for_given(self, draws: Draws) -> Prepared:
        """Drop the covariates' parameters."""
        dropped = {item.name for item in self._covariate_parameters}
        return Prepared({name: x for name, x in draws.items() if name not in dropped}, built(draws))

    def _runs(self, draws: Draws) -> list[Array]:
        """Split some draws into runs that have the same parameters."""
        starts = np.flatnonzero(run_starts({name: draws[name] for name in self.parameters}))
        return np.split(np.arange(count_draws(draws)), starts[1:])

    def _drawn(self, draws: Draws, normals: Iterable[MissingValues], rng: Rng) -> Draws:
        """Add imputed values, from a distribution of u for each of the `_runs`."""
        u = np.zeros((count_draws(draws), self.covariates.size))
        if self.covariates.size:
            for run, normal in zip(self._runs(draws), normals, strict=True):
                u[run] = normal.draw(len(run), rng)
        return {**draws, **self.covariates.imputed(u)}

    def _given_the_data(self, draws: Draws) -> Iterator[MissingValues]:
        """Yield the posterior of u for each run: of an estimate, or of draws about one."""
        firsts = take(draws, np.array([run[0] for run in self._runs(draws)]))
        count = count_draws(firsts)
        anchor, central = self._settled(take(firsts, count // 2))
        if count == 1 or count * self._integral.seconds(anchor) > _SCORING_SECONDS:
            yield from [central] * count
            return
        for index, expansion in enumerate(self._integral.expand(firsts, anchor)):
            yield expansion.posterior(self.covariates.prior(take(firsts, index)))

    def _completed(self, draws: Draws, rng: Rng) -> Draws:
        """Return draws that hold the imputed values, given all the data."""
        if self.covariates.are_held(draws):
            return draws
        return self._drawn(draws, self._given_the_data(draws), rng)

    def _with_latents(self, draws: Draws, rng: Rng) -> Draws:
        """Do as `_completed`, with a panel's shocks too if each set of values takes a chain."""
        given = self.given
        takes_chains = (
            isinstance(given, LatentEngine)
            and not (given.structure.is_exact or self.observations.table.is_series)
            and self.covariates.size
        )
        if self.covariates.are_held(draws) or not takes_chains or len(self._runs(draws)) > 1:
            return self._completed(draws, rng)
        pool = self._pool(take(draws, 0))
        chosen = rng.random(count_draws(draws)) * count_draws(pool)
        return {**draws, **take(pool, chosen.astype(np.int64))}

    def _pool(self, values: Values) -> Draws:
        """Sample the shocks given each of a few sets of imputed values, once for an estimate."""
        assert isinstance(self.given, LatentEngine)
        posterior = self._settled(values)[1]
        if self._last_pool is None or self._last_pool[0] is not posterior:
            rng = np.random.default_rng(0)
            half = posterior.draw(_CHAINED_PAIRS, rng)
            u = np.repeat(np.vstack([half, 2 * posterior.mean - half]), _DRAWS_A_CHAIN, axis=0)
            draws = self._integral.given(as_draw(values), u)
            draws = dict(LayerDrawer(self.given.structure).with_shocks(draws, rng))
            self._last_pool = (
                posterior,
                {k: x for k, x in draws.items() if k not in self.parameters},
            )
        return self._last_pool[1]

    def _at_expectations(self, values: Values) -> Values:
        """Put the missing values where the covariates alone expect them."""
        return self._for_given(values) | self.covariates.imputed(
            self.covariates.expected(values)[0]
        )

    def _covariate_paths(self, draws: Draws) -> Paths:
        return {c.column: c.path(draws, c.table) for c in self.covariates.each}

    # Estimates.

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        is_exact = self._integral.is_exact or not self.covariates.size
        is_joint = any(not item.is_fixed for item in self._covariate_parameters)
        is_rough = not is_exact or bool(pooling.pooled(self.parameters))

        names = {} if is_exact else {"exact": "laplace"}

        def integrated(method: str) -> Likelihood:
            engine = self if self._canonical is None else self._canonical[0]
            given = engine.given.likelihoods[method]()
            name = given.method or names.get(method, method)
            return Integrated(engine._integral, given, name, is_joint, is_rough).likelihood()

        return {names.get(x, x): partial(integrated, x) for x in self.given.likelihoods}

    @property
    def estimators(self) -> Mapping[str, Callable[[], Maximum]]:
        if not pooling.pooled(self.parameters):
            return {}
        return {method: partial(self._population, method) for method in self.likelihoods}

    def _population(self, method: str) -> Maximum:
        return maximise_marginal(self.parameters, self.likelihoods[method](), method)

    def explain_failure(self, values: Values) -> str | None:
        return self.given.explain_failure(self._at_expectations(values))

    def edf(self, values: Values) -> float:
        return self.given.edf(self._at_expectations(values))

    def start_volume(self, values: Values) -> float | None:
        return self.given.start_volume(self._at_expectations(values))

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        def smoothed(u: Array) -> tuple[Paths, Paths]:
            imputed = self.covariates.imputed(u)
            paths, errors = self.given.smooth(self._for_given(values) | imputed)
            draw = {"": np.zeros(1)} | {name: x[None] for name, x in imputed.items()}
            return paths | take(self._covariate_paths(draw), 0), errors

        if not self.covariates.size:
            return smoothed(self.covariates.typical)
        posterior = self._settled(values)[1]
        paths, errors = smoothed(posterior.mean)
        directions = posterior.factor().T
        if len(directions) > _MOST_SMOOTHED:
            shape = _MOST_SMOOTHED, len(directions)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
            directions = signs @ directions / np.sqrt(_MOST_SMOOTHED)
        variances = {name: np.square(errors.get(name, 0.0)) for name in paths}
        for direction in directions:
            for name, path in smoothed(posterior.mean + direction)[0].items():
                variances[name] = variances[name] + (path - paths[name]) ** 2
        errors |= {name: np.sqrt(x) for name, x in variances.items() if np.any(x > 0)}
        means, sds = self.covariates.moments(posterior)
        return paths | means, errors | sds

    # The posterior.

    def _joined(self, density: JointDensity) -> JointDensity:
        """Put the covariates before the response's density."""
        latent = ImputedVariables(density.latent, self._integral)
        return replace(
            density, parameters=self.parameters, latent=latent, prepared=dict, offer=None
        )

    def joint_density(self) -> JointDensity:
        return self._joined(self.given.joint_density())

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {"nuts": self._sample_by_nuts}

    def _sample_by_nuts(self, sampling: Sampling) -> Trace:
        if not isinstance(self.given, LatentEngine):
            return sample_by_nuts(self.joint_density(), sampling)
        density = self._joined(self.given.joint_density(samples_rounded_values=True))
        if pooling.pooled(self.parameters):
            density = replace(density, parameters=nuts_posterior(density).recentred())
        return sample_by_nuts(density, sampling)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        completed = self._completed(draws, np.random.default_rng(0))
        return self.given.fit_problems(self._for_given(completed), method)

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        draws = self._with_latents(draws, rng)
        return self.given.paths(self._for_given(draws), rng) | self._covariate_paths(draws)

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        return self.given.fitted(draws, paths)

    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        return self.given.replicate(draws, paths, rng)

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        return self.given.conditional_density(draws, paths, first)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        if not self.count_starts():
            return {}
        return self.given.starts(self._for_given(self._completed(draws, rng)), rng)

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        if not self.covariates.can_continue(draws, start):
            return None
        log_ratios, draws = self.covariates.updated(draws, start, rng)
        weights = self.given.update(start, self._for_given(draws), memory, rng)
        if weights is None:
            return None
        imputed = {c.key: draws[c.key] for c in self.covariates.each if len(c.missing)}
        return Reweighting(
            weights.log_ratios + log_ratios, {**weights.latent, **imputed}, weights.memory
        )

    # The filter.

    def _plain(self, draws: Draws) -> Draws:
        """Return draws for ``given``, when nothing is left to integrate out."""
        return self._for_given(self._completed(draws, np.random.default_rng(0)))

    def check_baseline(self, rows: int) -> None:
        self.covariates.check_size()
        check_after_baseline(self._integral, rows)

    def as_baseline(self, draws: Draws) -> Self:
        covariates = Covariates(self.covariates.each, len(self.observations))
        engine = self._with(self.given, self._checked, covariates)
        engine._baseline_values = take(spaced(draws, 1), 0)
        return engine

    def _anchor_for(self, draws: Draws) -> Anchor:
        rows = self.covariates.baseline
        if self._anchor is None and rows is not None:
            values = self._baseline_values
            past = self.on(self.observations.table.head(rows))
            anchor = past._settled(values)[0] if past.covariates.size else None
            self._anchor = anchor_after_baseline(self._integral, values, anchor)
        return self._anchor or self._settled(take(spaced(draws, 1), 0))[0]

    def _scores_at(self, values: Values) -> Array:
        """Return the expansion's one-step log densities (n,), and NaN where there is no score."""
        draw = as_draw({name: values[name] for name in self.parameters})
        densities = self._integral.log_densities(draw, self._settled(values)[0])[0]
        return np.where(self.scored, densities, np.nan)

    def _order_correction(self, values: Values) -> Array | float:
        """Return what gives each time the total score that it has in the canonical order."""
        if self._canonical is None or self._integral.is_static:
            return 0.0
        engine, places = self._canonical
        gaps = engine._scores_at(values)[places] - self._scores_at(values)
        return shared_by_time(self.observations.table.steps, gaps, self.observations.observed)

    def resolved(self, draws: Draws) -> Resolved:
        if not self.covariates.size:
            resolved = self.given.resolved(self._plain(draws))
            engine = self._with(self.given, resolved.engine, self.covariates)
            return resolved._replace(engine=engine, rough=None)
        values = take(spaced(draws, 1), 0)
        anchor = self._settled(values)[0]
        integral = self._integral
        inner = self.given.resolved(integral.given(distinct(draws), anchor.centre[None]))
        canonical, places = self._canonical or (self, np.arange(len(self.observations)))
        correction = correct(canonical._integral, values, canonical._settled(values)[0])
        engine = self._with(self.given, inner.engine, self.covariates)
        engine._posteriors = self._posteriors
        engine._anchor = anchor
        terms = 0.0 if correction.terms is None else correction.terms[places]
        engine._correction = terms + self._order_correction(values)
        seconds = integral.seconds(anchor)
        most_draws = max(int(_SCORING_SECONDS / seconds), _FEWEST_SCORED)
        problem = " ".join(filter(None, [inner.problem, correction.problem])) or None
        return Resolved(engine, min(most_draws, inner.most_draws), problem, seconds + inner.seconds)

    def one_step_density(self, draws: Draws) -> Array:
        if not self.covariates.size:
            return self._checked.one_step_density(self._plain(draws))
        correction = self._correction
        if self._anchor is None:
            correction = self._order_correction(take(spaced(draws, 1), 0))
        return self._integral.log_densities(draws, self._anchor_for(draws)) + correction

    @property
    def _has_shared_times(self) -> bool:
        return bool((np.diff(self.observations.table.steps) == 0).any())

    def density_by_time(self, draws: Draws) -> Array:
        if not self.covariates.size:
            return self._checked.density_by_time(self._plain(draws))
        if not self._has_shared_times:
            return self.one_step_density(draws)
        densities = self._integral.log_densities(draws, self._anchor_for(draws), by_time=True)
        return densities + self._correction

    def _distributions(
        self, draws: Draws, of: Callable[[Engine, Draws], OneStep], *, by_time: bool
    ) -> OneStep:
        if not self.covariates.size:
            return of(self._checked, self._plain(draws))
        anchor = self._anchor_for(draws)

        def ask(engine: Engine, draws: Draws) -> Callable[[Array], OneStep]:
            return lambda _: of(engine, draws)

        steps = [
            Distributions(self._integral, batch, anchor, ask, by_time=by_time)(
                self.observations.values
            )
            for batch in self._integral.in_batches(draws, anchor)
        ]
        return OneStep(*np.concatenate(steps, axis=1))

    def one_step(self, draws: Draws) -> OneStep:
        return self._distributions(draws, lambda engine, x: engine.one_step(x), by_time=False)

    def one_step_by_time(self, draws: Draws) -> OneStep:
        return self._distributions(
            draws, lambda engine, x: engine.one_step_by_time(x), by_time=True
        )

    def one_step_at(self, draws: Draws) -> OneStepAt:
        if not self.covariates.size:
            return self._checked.one_step_at(self._plain(draws))
        anchor = self._anchor_for(draws)
        return Distributions(self._integral, draws, anchor, lambda engine, x: engine.one_step_at(x))

    def deviance_residuals(self, draws: Draws) -> Array:
        u = [self.covariates.expected(take(draws, i))[0] for i in range(count_draws(draws))]
        return self.given.deviance_residuals({**draws, **self.covariates.imputed(np.array(u))})

    def interventions(self, draws: Draws) -> tuple[Array, Array] | None:
        return None if self.covariates.size else self._checked.interventions(self._plain(draws))

    def _check_filtered(self) -> None:
        for covariate in self.covariates.each:
            if len(covariate.missing):
                raise ValueError(
                    f"The imputed values of `{covariate.column}` are drawn given all the data, so "
                    "no path is given only the data up to its time. Leave `filtered` out."
                )

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        self._check_filtered()
        return self._checked.filtered(self._for_given(draws), rng) | self._covariate_paths(draws)

    def filtered_means(self, values: Values) -> tuple[Paths, Paths] | None:
        self._check_filtered()
        return self._checked.filtered_means(self._for_given(values))

    # Forecasts and simulations.

    def with_covariates(self, draws: Draws, future: Table, rng: Rng) -> Draws:
        later = self.covariates.on(future)
        if later.are_held(draws):
            return draws
        # The response's own stream is left as it is, so that scenarios differ by nothing else.
        aside = np.random.default_rng(copy.deepcopy(rng.bit_generator).random_raw(4))
        # In a panel, the rows that a prediction puts among the fitted ones are not present.
        earlier = None if future.is_series else np.flatnonzero(future.present)
        return later.continued(self._with_latents(draws, aside), aside, earlier)

    def _with_covariate_paths(
        self, forecast: tuple[Array, Paths], draws: Draws, future: Table
    ) -> tuple[Array, Paths]:
        responses, paths = forecast
        first = len(self.observations)
        later = {c.column: c.path(draws, future, first) for c in self.covariates.each}
        return responses, paths | later

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        draws = self.with_covariates(draws, future, rng)
        forecast = self._checked.forecast(self._for_given(draws), future, rng)
        return self._with_covariate_paths(forecast, draws, future)

    def forecast_imputing(
        self, draws: Draws, future: Table, rng: Rng
    ) -> tuple[Array, Paths] | None:
        draws = self.with_covariates(draws, future, rng)
        forecast = self._checked.forecast_imputing(self._for_given(draws), future, rng)
        return forecast and self._with_covariate_paths(forecast, draws, future)

    def emission(
        self, draws: Draws, future: Table, responses: Array, paths: Paths
    ) -> Emission | None:
        reads_covariates = isinstance(self.given, GammaBetaEngine)
        if reads_covariates and not self.covariates.on(future).are_held(draws):
            return None
        return self._checked.emission(self._for_given(draws), future, responses, paths)

    def normal_forecast(self, draws: Draws, future: Table) -> NormalForecast | None:
        if not self.covariates.on(future).are_held(draws):
            return None
        return self._checked.normal_forecast(self._for_given(draws), future)

    def forecast_density(self, draws: Draws, actual: Table) -> Array | None:
        # A panel's filter keeps only the parameters of the draws.
        if isinstance(self.given, LatentEngine) or not self.covariates.on(actual).are_held(draws):
            return None
        return self._checked.forecast_density(self._for_given(draws), actual)

    def density_ahead(self, draws: Draws, table: Table) -> Array:
        if not self.covariates.on(table).are_held(draws):
            return super().density_ahead(draws, table)
        return self._checked.density_ahead(self._for_given(draws), table)

    def approximated(self) -> Self:
        given = self.given.approximated()
        return self._with(given, given, self.covariates)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        priors = (self.covariates.prior(take(draws, run[0])) for run in self._runs(draws))
        draws = self._drawn(draws, priors, rng)
        responses, paths = self.given.simulate(self._for_given(draws), rng)
        return responses, paths | self._covariate_paths(draws)

    # Predictions at any rows.

    @property
    def links(self) -> Mapping[str, Link]:
        return self.given.links

    @property
    def feeds_back(self) -> bool:
        return self.given.feeds_back

    def distribution(self, draws: Draws, paths: Paths, trials: Array | None) -> Emission | None:
        return self.given.distribution(draws, paths, trials)

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        draws = self._completed(draws, rng)
        past = self._checked.continuable(self._for_given(draws), rng)
        of_covariates = {item.name: draws[item.name] for item in self._covariate_parameters}
        paths = past.paths | self._covariate_paths(draws)
        return past._replace(paths=paths, draws=extended(past.draws, of_covariates))

    def row_drawer(self, placed: Placed) -> RowDrawer | None:
        return self._checked.row_drawer(placed)

    def roughly_completed(self, draws: Draws, rng: Rng) -> Draws:
        return self.given.roughly_completed(self._completed(draws, rng), rng)
