"""Any family, with a predictor for each of its parameters, for one series or a panel."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.data.reading.placing import Placed
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.base.unrounding import Unrounding
from bayes_gest.engines.latent import pooling, scoring
from bayes_gest.engines.latent.gaussians.banded import BandedGaussian
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.layer_paths import LayerDrawer
from bayes_gest.engines.latent.layer_rows import LayerRows
from bayes_gest.engines.latent.layers.components import Effects
from bayes_gest.engines.latent.layers.identification import check_determined
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.likelihoods import Likelihoods, likelihoods_of
from bayes_gest.engines.latent.local import fit_locally
from bayes_gest.engines.latent.one_chain import OneChainFilter
from bayes_gest.engines.latent.open_start import start_volume
from bayes_gest.engines.latent.series_paths import SeriesDrawer
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.engines.latent.whitening.joint import WhitenedPredictors, unrounding_of
from bayes_gest.filtering.accuracy import laplace_words, scored_times, tolerance
from bayes_gest.filtering.checks import affordable_draws
from bayes_gest.filtering.choice import choose
from bayes_gest.filtering.correction import corrected
from bayes_gest.filtering.mixture import MixtureFilter
from bayes_gest.filtering.resolution import Resolution
from bayes_gest.inference.laplace import sample_approximately
from bayes_gest.inference.population import maximise_marginal
from bayes_gest.inference.prior_conflict import start_conflicts
from bayes_gest.inference.records import Likelihood, Maximum, Sampling, Trace
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Observations, OneStep, Paths, Resolved, Reweighting
from bayes_gest.structure.asking import OneStepAt, family_at
from bayes_gest.structure.density import JointDensity, nuts_posterior, sample_by_nuts
from bayes_gest.structure.forecasting.forward import run_forward
from bayes_gest.structure.forecasting.memories import MOST_REMEMBERED, recalled
from bayes_gest.structure.identification import refuse_constant
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.prediction.drawer import Continuable
from bayes_gest.structure.records import Place, SharedStates
from bayes_gest.structure.response import Respond
from bayes_gest.structure.unknown import Unknown
from bayes_gest.structure.updating import Filters, update_states
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.term import Term


class LatentEngine(FamilyEngine):
    """A distribution parameter has a predictor among ``parts``, or else is a static parameter.

    In a panel a term's path is flat, (S, length), and `places` says where its entries lie. A model
    that ``is_gaussian`` has exact normal responses, and states in mu alone.
    """

    def __init__(
        self,
        parts: Mapping[str, Layered],
        parameters: Parameters,
        respond: Respond,
        *,
        is_gaussian: bool = False,
    ) -> None:
        self.parameters = parameters
        self.resolution = Resolution()
        self.correction: Array | None = None
        self._respond = respond
        self._is_gaussian = is_gaussian
        self._bind_layers(parts)
        check_determined(self.structure, self.observations, parameters)

    def _bind_layers(self, parts: Mapping[str, Layered]) -> None:
        self._bind({name: part.states for name, part in parts.items()})
        table = self.observations.table
        self.response = self._respond(table, self.observations.values[:, 0])
        self.observations = Observations.on_grid(
            table, self.observations.names, self.response.y[:, None], self.response.sides
        )
        self.family = self.response.family
        is_gaussian = self._is_gaussian and bool(parts["mu"].layers)
        self.structure = Structure(self.response, parts, is_gaussian)
        self.integrates_gaps = self.forecasts_from_filter = self.structure.series is not None
        self._drawer = (SeriesDrawer if table.is_series else LayerDrawer)(self.structure)

    def on(self, table: Table) -> Self:
        engine = copy.copy(self)
        vars(engine).pop("scored", None)
        groups = table.levels(table.layout.keys, list(self.structure.groups.labels))
        engine.parameters = pooling.for_groups(self.parameters, groups.coordinate)
        parts = self.structure.parts
        engine._bind_layers({name: part.on(table, groups) for name, part in parts.items()})
        return engine

    # The structure of the model.

    def describe(self) -> list[str]:
        family = self.family
        lines = [f"{self.observations.names[0]} ~ {family.name}({', '.join(family.parameters)})"]
        for name, part in self.structure.parts.items():
            link = family.links[name].name
            left = name if link == "identity" else f"{link}({name})"
            lines.append(f"{left} = {part.describe()}")
        return lines + self.observations.describe_censoring() + self.response.describe_rounding()

    def check_estimable(self) -> None:
        has_scale = "sigma" in self.family.parameters and "sigma" not in self.parameters.fixed
        if has_scale and not self.family.discrete:
            refuse_constant(self.observations)
        sigma = self.structure.dynamic.get("sigma")
        if sigma is not None and any(layer.moves for layer in sigma.layers):
            self.response.check_ties(self.observations.names[0])

    def terms(self, name: str) -> list[Term]:
        return self.structure.parts[name].terms

    def random_slopes(self, name: str) -> list[Expression]:
        components = self.structure.parts[name].components
        effects = [component for component in components if isinstance(component, Effects)]
        return [expression for part in effects for expression in part.columns.expressions]

    def shared_states(self) -> list[SharedStates]:
        layers = self.structure.layers
        return [SharedStates(layer.by, layer.levels.codes, layer.step) for layer in layers]

    def places(self, first: int = 0) -> dict[str, Place]:
        structure = self.structure
        table = structure.table
        rows = self.observations.row_places(first)
        if table.layout.keys:  # New series come last here, and not in the order of their labels.
            cells = [rows.cells[0], structure.groups.codes[first:], *rows.cells[2:]]
            rows = Place({**rows.coords, "group": structure.groups.labels}, cells)
        # A parameter with no formula is the same for all replicates.
        kept = 2 if table.layout.keys else 1
        plain = Place(dict(list(rows.coords.items())[:kept]), rows.cells[:kept])
        places = {"": rows} | dict.fromkeys(set(self.family.parameters) - set(self.parts), plain)
        for part in structure.dynamic.values():
            places |= part.places(first)
        return places

    def prepared(self, draws: Draws) -> Draws:
        return super().prepared(draws) if self.structure.table.is_series else draws

    # Estimates.

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return likelihoods_of(self.structure, self.parameters)

    @property
    def estimators(self) -> Mapping[str, Callable[[], Maximum]]:
        if pooling.pooled(self.parameters):
            return {method: partial(self._population, method) for method in self.likelihoods}
        if self.structure.series is not None and self.structure.layers:
            return {"local": self._local}
        return {}

    def _population(self, method: str) -> Maximum:
        """Estimate the population, with each series' own parameters integrated out."""
        return maximise_marginal(self.parameters, self.likelihoods[method](), method)

    def _local(self) -> Maximum:
        structure = self.structure
        series = structure.series
        assert series is not None
        fit = fit_locally(structure, self.parameters)
        paths = series.paths(fit.values, fit.states)
        return Maximum(
            fit.values,
            Conditional(structure, fit.values).mode()[1],
            "local",
            fit.errors,
            fit.intervals,
            smoothed=structure.on_natural_scales(fit.values, paths, series.errors(fit.covariances)),
            edf=fit.edf + self._count_fixed_effects(),
        )

    def _count_fixed_effects(self) -> int:
        """Count the estimates that act on the responses directly, and not through states."""
        components = [x for part in self.structure.parts.values() for x in part.components]
        shaping = {item.name for component in components for item in component.parameters()}
        return sum(item.size for item in self.parameters.estimated if item.name not in shaping)

    def edf(self, values: Values) -> float:
        if not self.structure.layers:
            return self._count_fixed_effects()
        trace = Conditional(self.structure, values).best().smoother_trace()
        return trace + self._count_fixed_effects()

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        if not self.structure.layers:
            return self.structure.on_natural_scales(values, {}, {})
        paths, errors = Conditional(self.structure, values).best().smoothed()
        return self.structure.on_natural_scales(values, paths, errors)

    # The posterior.

    def _whitening(self, unrounding: Unrounding | None) -> WhitenedPredictors:
        unknown = partial(Unknown.of, self)
        return WhitenedPredictors(self.structure, self.parameters, unknown, unrounding)

    def joint_density(self, *, samples_rounded_values: bool = False) -> JointDensity:
        unrounding = unrounding_of(self.structure, samples_values=samples_rounded_values)
        whitening = self._whitening(unrounding)
        return JointDensity(
            self.observations,
            self.parameters,
            whitening.row_densities,
            self._new_responses,
            whitening,
            total=whitening.total,
            prepared=self.prepared,
        )

    def _new_responses(self, given: Values, rng: Rng) -> Array:
        if self.structure.is_gaussian:
            return LayerDrawer(self.structure).new_responses(given, rng)
        return self._draw(self.response.natural(given), slice(None), (self.structure.n,), rng)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {"nuts": self._sample_by_nuts, "laplace": self._sample_approximately}

    def _sample_by_nuts(self, sampling: Sampling) -> Trace:
        density = self.joint_density(samples_rounded_values=True)
        return sample_by_nuts(replace(density, parameters=self._recentred()), sampling)

    def _sample_approximately(self, sampling: Sampling) -> Trace:
        parameters = self._recentred()
        if self.structure.is_exact:
            return sample_approximately(parameters, self.likelihoods["exact"](), sampling)
        whitening = self._whitening(None)
        bound = Likelihood(whitening.bound)
        return sample_approximately(
            parameters, bound, sampling, whitening.completion, self.prepared
        )

    def _recentred(self) -> Parameters:
        """Return the parameters, with those that differ by series standardised by a pilot fit."""
        if not pooling.pooled(self.parameters):
            return self.parameters
        return nuts_posterior(self.joint_density(samples_rounded_values=True)).recentred()

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        if method is None:
            return start_conflicts(self._drawer.standardised_starts(draws))
        if method != "laplace" or self.structure.is_exact:  # The others check themselves.
            return []
        error = Likelihoods(self.structure, self.parameters).laplace_error(take(draws, 0))
        rows = len(self.response.rows)
        return [laplace_words(error, rows)] if abs(error) > tolerance(rows) else []

    def _filled(self, draws: Draws, rng: Rng | None = None) -> Draws:
        """Add the parameters of series that the draws do not know."""
        return pooling.filled(self.parameters, draws, rng or np.random.default_rng(0))

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        return self._drawer.paths(draws, rng)

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        drawer = self._drawer
        if isinstance(drawer, SeriesDrawer):
            return update_states(self, drawer.parts.values(), start, draws, rng)
        is_short = any(draws[item.name].shape[1:] != item.shape for item in self.parameters.free)
        if is_short or (self.observations.observed & ~self.scored)[start:].any():
            return None
        earlier = self.on(self.structure.table.head(start)).structure
        latent = drawer.extended(draws, earlier, rng)
        draws = {**draws, **latent}
        if self.structure.is_gaussian:
            return Reweighting(drawer.log_ratios(draws, earlier), latent, {})
        density = self.conditional_density(draws, self.paths(draws, rng))
        return Reweighting(density[:, start:].sum(axis=1), latent, {})

    # Diffuse starts.

    @cached_property
    def scored(self) -> Array:
        if self.structure.series is not None:
            return super().scored
        return self.observations.observed & ~scoring.diffuse_rows(self.structure, self.parameters)

    def count_starts(self) -> int:
        return sum(layer.flat_places.size for layer in self.structure.layers)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        if not self.structure.has_diffuse_start:
            return {}
        if self.structure.series is None or self._drawer.has_shocks(draws):
            return self._drawer.starts(draws, rng)
        gaussian = Conditional(self.structure, take(draws, 0), "wide").best()
        assert isinstance(gaussian, BandedGaussian)
        return gaussian.draw_starts(count_draws(draws), rng)

    def start_volume(self, values: Values) -> float:
        return start_volume(self.structure, values)

    def undetermined(self) -> dict[str, Array]:
        if self.structure.series is not None or not self.structure.has_diffuse_start:
            return super().undetermined()
        draws = self.parameters.draws_at(np.tile(self.parameters.start(), (8, 1)))
        wide, wider = (
            scoring.filtered_paths(
                self.structure, self.resolution, draws, np.random.default_rng(0), width
            )
            for width in (1.0, 30.0)
        )
        return {name: wider[name].std(axis=0) > 10 * wide[name].std(axis=0) for name in wide}

    # The filter.

    @property
    def _filter(self) -> MixtureFilter:
        return MixtureFilter(LatentSteps(self.structure), self.resolution)

    def resolved(self, draws: Draws) -> Resolved:
        structure = self.structure
        if not structure.layers:
            return Resolved(self)
        if chain := OneChainFilter.of(structure):
            return Resolved(self, affordable_draws(chain.seconds), seconds=chain.seconds)
        start_keys = [part.start_key for part in self.parts.values()]
        start_keys += [layer.start_key for layer in structure.layers]
        rows = scored_times(self, draws, start_keys)
        choice = choose(LatentSteps(structure), self._filled(draws), rows)
        engine = copy.copy(self)
        engine.resolution = choice.resolution
        engine.correction = choice.correction
        rough = None
        if choice.resolution.split:
            plain = copy.copy(self)
            plain.resolution = Resolution()
            rough = Resolved(plain, seconds=choice.least_seconds)
        return Resolved(engine, choice.most_draws, choice.problem, choice.seconds, rough)

    def _densities(self, draws: Draws, learnt: int | None = None) -> Array:
        """Score each row. With ``learnt``, given only the earlier times of so many rows."""
        draws = self._filled(draws)
        if not self.structure.layers:
            return self.conditional_density(draws, self.structure.with_parameter_paths(draws, {}))
        if chain := OneChainFilter.of(self.structure):
            return chain.log_density(draws, learnt)
        densities = self._filter.log_density(draws, learnt)
        return corrected(densities, self.correction) if learnt is None else densities

    def _one_step(self, draws: Draws, learnt: int | None = None) -> OneStep:
        draws = self._filled(draws)
        if not self.structure.layers:
            return self._independent(self.structure.with_parameter_paths(draws, {}))
        if chain := OneChainFilter.of(self.structure):
            return chain.one_step(draws, learnt)
        return self._filter.one_step(draws, learnt)

    @property
    def _by_time(self) -> int | None:
        """The ``learnt`` that keeps the rows of one time from each other, if one is needed.

        Independent series need none, and so keep the correction of their densities.
        """
        structure = self.structure
        may_share_states = bool(structure.layers) and not self._filter.n_series
        return structure.n if may_share_states else None

    def one_step_density(self, draws: Draws) -> Array:
        return self._densities(draws)

    def density_by_time(self, draws: Draws) -> Array:
        return self._densities(draws, self._by_time)

    def one_step(self, draws: Draws) -> OneStep:
        return self._one_step(draws)

    def one_step_at(self, draws: Draws) -> OneStepAt:
        draws = self._filled(draws)
        if not self.structure.layers:
            return family_at(self.response, self.structure.with_parameter_paths(draws, {}))
        return self._filter.one_step_at(draws)

    def one_step_by_time(self, draws: Draws) -> OneStep:
        return self._one_step(draws, self._by_time)

    def forecast_density(self, draws: Draws, actual: Table) -> Array | None:
        if actual.is_series or (later := self.on(actual)).structure.series is not None:
            return None
        start = self.structure.n
        return later._densities(self._of_parameters(draws), start)[:, start:]

    def _of_parameters(self, draws: Draws) -> Draws:
        return {name: draws[name] for name in self.parameters}

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        draws = self._of_parameters(draws)
        linked: Paths = {}
        if self.structure.layers:
            linked = scoring.filtered_paths(self.structure, self.resolution, draws, rng)
        return self.structure.with_parameter_paths(draws, linked)

    # Forecasts and simulations.

    def _draw(self, natural: Values, rows: slice | Array, size: tuple[int, ...], rng: Rng) -> Array:
        if self._is_gaussian:  # whose sigma may be 0
            noise = natural["sigma"] * rng.standard_normal(size)
            return np.asarray(natural["mu"] + noise)[..., None]
        return super()._draw(natural, rows, size, rng)

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        return paths["mu"][..., None] if self._is_gaussian else super().fitted(draws, paths)

    def _run(
        self, draws: Draws, rng: Rng, first: int = 0, states: Values | None = None
    ) -> tuple[Array, Paths]:
        """Run one series forward. Its responses may feed back, which those of a panel do not."""

        def natural(predictors: Values) -> Paths:
            shape = predictors["mu"].shape[:2]
            return {
                name: link.inverse(predictors[name][..., 0])
                if name in predictors
                else np.broadcast_to(draws[name][:, None], shape)
                for name, link in self.family.links.items()
            }

        def emit(rows: slice, predictors: Values) -> Array:
            return self._draw(natural(predictors), rows, predictors["mu"].shape[:2], rng)

        responses, predictors, paths = run_forward(self.parts, draws, emit, rng, first, states)
        return responses, self.observations.as_paths(paths) | natural(predictors)

    def _filtered_next_states(self, draws: Draws, rng: Rng) -> dict[str, Array]:
        """Draw the states of one series a step past its end, for draws that hold none."""
        assert self.structure.series is not None
        if memory := recalled(draws, self.structure.n):
            joint = draw_final(memory["moments"], memory["moments"].shape[-1], rng)
        else:
            joint = self._filter.next_state(draws, rng)
        return {name: joint[:, place] for name, place in self.structure.series.places.items()}

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        series = self.structure.series
        # How far a split mixture keeps its tails depends on the later rows.
        if series is None or self.correction is not None or self.resolution.split:
            return None
        if not self.structure.layers:
            return ({} for _ in origins)
        if count_draws(draws) * series.size**2 > MOST_REMEMBERED:
            return None
        by_origin = self._filter.next_moments(draws, origins, rng)
        return ({"moments": moments} for moments in by_origin)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        later = self.on(future)
        first = self.structure.n
        drawer = self._drawer
        if later.structure.series is not None and not drawer.has_shocks(draws):
            return later._run(draws, rng, first, self._filtered_next_states(draws, rng))
        if isinstance(drawer, SeriesDrawer):
            return later._run(draws, rng, first, drawer.next_states(draws, rng))
        paths = drawer.paths_after(later.structure, draws, later._filled, rng)
        return later._draw(paths, slice(first, None), paths["mu"].shape, rng), paths

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        assert isinstance(self._drawer, SeriesDrawer)
        return self._drawer.continuable(draws, rng)

    def row_drawer(self, placed: Placed) -> LayerRows | None:
        if isinstance(self._drawer, SeriesDrawer):
            return None
        longer = self.on(placed.table)
        return LayerRows(self._drawer, longer.structure, longer._filled)

    def roughly_completed(self, draws: Draws, rng: Rng) -> Draws:
        return LayerDrawer(self.structure).with_laplace_shocks(draws, rng)

    def next_filters(self, draws: Draws, rng: Rng) -> Filters | None:
        drawer = self._drawer
        if not isinstance(drawer, SeriesDrawer) or self.structure.names != ("mu",):
            return None
        transition, state_cov, _ = self.mu.stacked(draws)
        known = np.zeros(state_cov.shape)
        if drawer.has_shocks(draws):
            last = drawer.last_states(draws)["mu"]
            return Filters(last, known, transition, state_cov).predicted()
        return Filters(self._filtered_next_states(draws, rng)["mu"], known, transition, state_cov)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        if self.structure.series is not None:
            return self._run(draws, rng)
        draws = self._filled(draws, rng)
        drawer = LayerDrawer(self.structure)
        paths = drawer.paths_of(draws, drawer.prior(draws, rng))
        return self._draw(paths, slice(None), paths["mu"].shape, rng), paths
