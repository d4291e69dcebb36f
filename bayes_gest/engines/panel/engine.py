"""Any family, with a predictor for each of its parameters, on the rows of a panel."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Panel, Table
from bayes_gest.draws import batches, take
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.latent import pooling
from bayes_gest.engines.latent.engine import Respond
from bayes_gest.engines.latent.layers.components import Component, Effects, Path
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.paths import Drawer
from bayes_gest.engines.latent.structure import PanelStructure
from bayes_gest.engines.latent.whitening.layers import PanelWhitening
from bayes_gest.engines.panel import checks, likelihoods
from bayes_gest.engines.panel.grid import GridFilter, choose_nodes
from bayes_gest.engines.panel.predictive import PanelFilter, cost
from bayes_gest.errors import DataError
from bayes_gest.filtering.accuracy import laplace_words, tolerance
from bayes_gest.filtering.correction import corrected
from bayes_gest.inference.laplace import sample_approximately
from bayes_gest.inference.nuts import Posterior, Sites, sample_static
from bayes_gest.inference.prior_conflict import start_conflicts
from bayes_gest.inference.records import Likelihood, Maximum, Sampling, Trace
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Observations, OneStep, Paths, Resolved, Reweighting, States
from bayes_gest.structure.identification import refuse_constant
from bayes_gest.structure.observed import new_model, observe
from bayes_gest.structure.records import Place, SharedStates
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.term import Term


class PanelEngine(FamilyEngine):
    """Its arrays have a row for each observation where other engines' have one for each time.

    A term's path is flat, (S, length), and `places` says where its entries lie.
    """

    forecasts_from_filter = False

    def __init__(
        self,
        parts: Mapping[str, Layered],
        parameters: Parameters,
        respond: Respond,
        *,
        is_gaussian: bool,
    ) -> None:
        self.parameters = parameters
        self._respond = respond
        self._is_gaussian = is_gaussian
        self._exact: bool | None = None
        self._nodes = 0
        self._correction: Array | None = None
        self._set_structure(parts)
        values = parameters.constrain(parameters.start())[0]
        seen = self.observations.observed
        counts = np.bincount(self.structure.groups.codes, seen)
        if not counts.all():
            raise DataError(
                f"There is no usable observation in {self.table.name_of(int(counts.argmin()))}. "
                "Drop its rows; a forecast may still name it."
            )
        for part in self.structure.dynamic.values():
            checks.check_identified(part, values, seen, list(parameters.fixed))

    def _set_structure(self, parts: Mapping[str, Layered]) -> None:
        self._bind({name: States(part.predictor) for name, part in parts.items()})
        table = self.observations.table
        names = self.observations.names
        assert isinstance(table, Panel)
        self.table = table
        self.response = self._respond(table, self.observations.values[:, 0])
        self.observations = Observations.on_grid(
            table, names, self.response.y[:, None], self.response.sides
        )
        self.family = self.response.family
        self.structure = PanelStructure(
            self.response, parts, parts["mu"].groups, self._is_gaussian and bool(parts["mu"].layers)
        )
        self._drawer = Drawer(self.structure)

    def on(self, table: Table) -> Self:
        assert isinstance(table, Panel)
        engine = copy.copy(self)
        groups = table.levels(table.layout.keys, list(self.structure.groups.labels))
        vars(engine).pop("scored", None)
        engine.parameters = pooling.for_groups(self.parameters, groups.coordinate)
        engine._set_structure(
            {name: part.on(table, groups) for name, part in self.structure.parts.items()}
        )
        return engine

    def describe(self) -> list[str]:
        distribution = f"{self.family.name}({', '.join(self.family.parameters)})"
        lines = [f"{self.observations.names[0]} ~ {distribution}"]
        for name, part in self.structure.parts.items():
            link = self.family.links[name].name
            fixed = part.predictor.describe()
            terms = [
                component.describe(layer.by)
                for layer in part.layers
                for component in layer.components
            ]
            left = name if link == "identity" else f"{link}({name})"
            if fixed != "0" or not terms:
                terms.insert(0, fixed)
            lines.append(f"{left} = {' + '.join(terms)}")
        return lines + self.observations.describe_censoring() + self.response.describe_rounding()

    def check_estimable(self) -> None:
        has_scale = "sigma" in self.family.parameters and "sigma" not in self.parameters.fixed
        if has_scale and not self.family.discrete:
            refuse_constant(self.observations)
        sigma = self.structure.dynamic.get("sigma")
        if sigma is not None and any(layer.moves for layer in sigma.layers):
            self.response.check_ties(self.observations.names[0])

    @cached_property
    def scored(self) -> Array:
        seen = self.observations.observed
        if not any(layer.diffuse for layer in self.structure.layers):
            return seen
        return seen & ~likelihoods.diffuse_rows(self.structure, self.parameters)

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return likelihoods.choices(self.structure)

    @property
    def estimators(self) -> Mapping[str, Callable[[], Maximum]]:
        """With parameters that differ by series, the likelihood does not read their population."""
        if not pooling.pooled(self.parameters):
            return {}
        return {
            name: partial(pooling.maximise_apart, self.parameters, likelihood, name)
            for name, likelihood in self.likelihoods.items()
        }

    def edf(self, values: Values) -> float:
        shaping = {
            item.name
            for layer in self.structure.layers
            for component in layer.components
            for item in component.parameters()
        }
        fixed = [item for item in self.parameters.estimated if item.name not in shaping]
        return self._drawer.smoother_trace(values) + sum(item.size for item in fixed)

    def _total(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the graph of the log-likelihood of a model that has no states to sample."""
        if not self.structure.layers:
            return self.response.graph(self.structure.offsets(values, hold), hold).sum()
        offsets = {"mu": self.structure.parts["mu"].offset(values, hold)}
        return (
            PanelWhitening(self.structure)
            .density(values, offsets, hold("", self.response.y), hold)
            .sum()
        )

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        def nuts(sampling: Sampling) -> Trace:
            if not PanelWhitening(self.structure).size:
                return sample_static(self._recentred(), self._total, sampling)
            return self._posterior(self._recentred()).sample(sampling)

        def laplace(sampling: Sampling) -> Trace:
            return sample_approximately(self._recentred(), self.likelihoods["exact"](), sampling)

        return {"nuts": nuts, "laplace": laplace} if "exact" in self.likelihoods else {"nuts": nuts}

    def _recentred(self) -> Parameters:
        parameters = self.parameters
        return self._posterior(parameters).recentred() if pooling.pooled(parameters) else parameters

    def _posterior(self, parameters: Parameters, *, samples_values: bool = True) -> Posterior:
        whitening = PanelWhitening(self.structure, samples_values=samples_values)
        if whitening.size:
            return Posterior(parameters, whitening=whitening)
        return Posterior(parameters, self._total)

    def build(self) -> pm.Model:
        whitening = PanelWhitening(self.structure)
        response = self.response
        n = len(self.table)
        sites: Sites = {}
        if whitening.size:
            sites = self._posterior(self.parameters, samples_values=False).sites
        with new_model(self.observations, self.parameters.coords) as model:
            values = self.parameters.variables()
            predictors = self.structure.offsets(values)
            if whitening.size:
                z = pm.Normal("states_z", shape=whitening.size)
                predictors, log_prior, _ = whitening.draw(values, z, sites)
                pm.Potential("states_whitening", log_prior + 0.5 * (z**2).sum())
            if self.structure.is_gaussian:
                inputs = {**values, "mu": predictors["mu"]}
                observe(
                    self.observations,
                    inputs,
                    lambda given, y: whitening.density(given, given, y[:, 0]),
                    self._drawer.new_responses,
                )
                return model
            observe(
                self.observations,
                predictors,
                lambda linked, y: pt.zeros(n)[response.rows].set(response.graph(linked, y=y[:, 0])),
                lambda linked, rng: self._draw(response.natural(linked), slice(None), (n,), rng),
            )
        return model

    def resolved(self, draws: Draws) -> Resolved:
        if not self.structure.layers:
            return Resolved(self)
        engine = copy.copy(self)
        engine._nodes, most = choose_nodes(self.structure, self._filled(draws))
        if engine._nodes:
            return Resolved(engine, most)
        choice = checks.choose_filter(self.structure, self._filled(draws))
        engine._exact = choice.exact
        engine._correction = choice.correction.terms
        return Resolved(engine, choice.most_draws, choice.correction.problem)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        if method is None:
            return start_conflicts(self._drawer.standardised_starts(draws))
        if method != "laplace":  # The others check themselves.
            return []
        error = likelihoods.approximations(self.structure).laplace_error(take(draws, 0))
        rows = len(self.response.rows)
        return [laplace_words(error, rows)] if abs(error) > tolerance(rows) else []

    def _filled(self, draws: Draws, rng: Rng | None = None) -> Draws:
        return pooling.filled(self.parameters, draws, rng or np.random.default_rng(0))

    def _filters(self, draws: Draws) -> Iterator[PanelFilter | GridFilter]:
        draws = self._filled(draws)
        if self._nodes:
            yield GridFilter(self.structure, draws, self._nodes)
        else:
            yield from self._batches(draws)

    def _batches(self, draws: Draws, wider: float | None = None) -> Iterator[PanelFilter]:
        """Share the draws among filters that fit in memory."""
        exact = self._exact is not False
        for batch in batches(draws, 2**22 // cost(self.structure, exact=exact)[1]):
            yield PanelFilter(self.structure, batch, exact=exact, wider=wider)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        return self._drawer.starts(draws, rng)

    def start_volume(self, values: Values) -> float:
        return self._drawer.start_volume(values)

    def one_step_density(self, draws: Draws, learnt: int | None = None) -> Array:
        if not self.structure.layers:
            return self.conditional_density(
                draws, self.paths(self._filled(draws), np.random.default_rng(0))
            )
        densities = np.concatenate(
            [filter_.log_density(learnt) for filter_ in self._filters(draws)]
        )
        return corrected(densities, self._correction if learnt is None else None)

    def density_by_time(self, draws: Draws) -> Array:
        return self.one_step_density(draws, learnt=len(self.table))

    def one_step_by_time(self, draws: Draws) -> OneStep:
        return self.one_step(draws, learnt=len(self.table))

    def forecast_density(self, draws: Draws, actual: Table) -> Array:
        start = len(self.table)
        static = {name: draws[name] for name in self.parameters}
        return self.on(actual).one_step_density(static, start)[:, start:]

    def one_step(self, draws: Draws, learnt: int | None = None) -> OneStep:
        if not self.structure.layers:
            return self._independent(self.paths(draws, np.random.default_rng(0)))
        by_batch = [filter_.one_step_fields(learnt) for filter_ in self._filters(draws)]
        return OneStep(*np.concatenate(by_batch, axis=1)[..., None])

    def shared_states(self) -> list[SharedStates]:
        layers = self.structure.layers
        return [SharedStates(layer.by, layer.levels.codes, layer.step) for layer in layers]

    def _components(self, name: str) -> list[Component]:
        layers = self.structure.parts[name].layers
        return [component for layer in layers for component in layer.components]

    def terms(self, name: str) -> list[Term]:
        return [part.term for part in self._components(name) if isinstance(part, Path)]

    def random_slopes(self, name: str) -> list[Expression]:
        effects = [part for part in self._components(name) if isinstance(part, Effects)]
        return [expression for part in effects for expression in part.columns.expressions]

    def count_starts(self) -> int:
        return sum(layer.flat_places.size for layer in self.structure.layers)

    def places(self, first: int = 0) -> dict[str, Place]:
        table = self.table
        groups = self.structure.groups
        axes = {"time": (table.axis.index, table.steps)}
        if table.layout.keys:
            axes["group"] = groups.labels, groups.codes
        if table.layout.replicates and (not first or table.replicate[first:].any()):
            axes["replicate"] = np.arange(table.replicate.max() + 1), table.replicate  # type: ignore[assignment]
        rows = Place({k: x for k, (x, _) in axes.items()}, [x[first:] for _, x in axes.values()])
        # A parameter with no formula is the same for all replicates.
        kept = 2 if table.layout.keys else 1
        plain = Place(dict(list(rows.coords.items())[:kept]), rows.cells[:kept])
        constants = dict.fromkeys(set(self.family.parameters) - set(self.parts), plain)
        return {"": rows, **constants} | {
            k: v for part in self.structure.dynamic.values() for k, v in part.places(first).items()
        }

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        return self._drawer.paths(self._drawer.posterior(draws, rng))

    def _filtered(self, draws: Draws, rng: Rng, wider: float | None = None) -> Paths:
        by_batch = [filter_.filtered(rng) for filter_ in self._batches(draws, wider)]
        return {name: np.concatenate([paths[name] for paths in by_batch]) for name in by_batch[0]}

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        if not self.structure.layers:
            return self.paths(draws, rng)
        paths = self._filtered({name: draws[name] for name in self.parameters}, rng)
        for name, link in self.family.links.items():
            if name in self.parts:
                paths[name] = link.inverse(paths[name])
            else:
                each = (
                    self.structure.natural(name, take(draws, s)) for s in range(len(paths["mu"]))
                )
                paths[name] = np.array([np.broadcast_to(x, len(self.table)) for x in each])
        return paths

    def undetermined(self) -> dict[str, Array]:
        if not any(layer.diffuse for layer in self.structure.layers):
            return {}
        draws = self.parameters.draws_at(np.tile(self.parameters.start(), (8, 1)))
        wide, wider = (self._filtered(draws, np.random.default_rng(0), x) for x in (1.0, 30.0))
        return {name: wider[name].std(axis=0) > 10 * wide[name].std(axis=0) for name in wide}

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        return self._drawer.smooth(values)

    def _draw(self, natural: Values, rows: slice, size: tuple[int, ...], rng: Rng) -> Array:
        if self._is_gaussian:  # whose sigma may be 0
            noise = natural["sigma"] * rng.standard_normal(size)
            return np.asarray(natural["mu"] + noise)[..., None]
        return super()._draw(natural, rows, size, rng)

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        return paths["mu"][..., None] if self._is_gaussian else super().fitted(draws, paths)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        later = self.on(future)
        first = len(self.table)
        for layer, earlier in zip(later.structure.layers, self.structure.layers, strict=True):
            if layer.diffuse and len(layer.firsts) > len(earlier.firsts):
                term = next(component.text for component in layer.components if component.diffuse)
                raise DataError(
                    f"{layer.name_of(len(earlier.firsts))} is new, but each path of `{term}` has a "
                    "start of its own, with no population to draw one from. Add a shared term like "
                    "it, or give it start='random'."
                )
        draws = self._drawer.with_shocks(draws, rng)
        drawn = later._drawer.posterior(later._filled(draws, rng), rng, self.structure)
        paths = later._drawer.paths(drawn, first)
        return later._draw(paths, slice(first, None), paths["mu"].shape, rng), paths

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        paths = self._drawer.paths(self._drawer.prior(self._filled(draws, rng), rng))
        return self._draw(paths, slice(None), paths["mu"].shape, rng), paths

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        is_short = any(draws[item.name].shape[1:] != item.shape for item in self.parameters.free)
        if is_short or (self.observations.observed & ~self.scored)[start:].any():
            return None
        earlier = self.on(self.table.head(start)).structure
        latent = self._drawer.extended(draws, earlier, rng)
        draws = {**draws, **latent}
        if self.structure.is_gaussian:
            return Reweighting(
                likelihoods.gaussian_ratios(self.structure, earlier, draws), latent, {}
            )
        density = self.conditional_density(draws, self.paths(draws, rng))
        return Reweighting(density[:, start:].sum(axis=1), latent, {})
