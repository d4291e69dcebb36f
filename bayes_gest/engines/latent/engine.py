"""Any family, with a predictor for each of its parameters, and states that must be sampled."""

import copy
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, distinct, stack_batches, take
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.gest import integration
from bayes_gest.engines.gest.integration import GestWhitening
from bayes_gest.engines.gest.predictive import PredictiveFilter, Resolution
from bayes_gest.engines.gest.resolution import choose
from bayes_gest.engines.gest.starts import draw_starts, start_volume
from bayes_gest.engines.gest.unrounded import UnroundedWhitening
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.likelihoods import Likelihoods
from bayes_gest.engines.latent.local import fit_locally
from bayes_gest.engines.latent.series import Structure
from bayes_gest.filtering.accuracy import laplace_words, scored_times, tolerance
from bayes_gest.filtering.correction import corrected
from bayes_gest.inference.laplace import sample_approximately
from bayes_gest.inference.nuts import Posterior, sample_static
from bayes_gest.inference.prior_conflict import start_conflicts
from bayes_gest.inference.records import Likelihood, Maximum, Sampling, Trace
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Observations, OneStep, Paths, Resolved, Reweighting
from bayes_gest.structure.forecasting.forward import run_forward
from bayes_gest.structure.identification import check_identified, refuse_constant
from bayes_gest.structure.observed import new_model, observe
from bayes_gest.structure.response import Response
from bayes_gest.structure.split import SplitStates, can_split
from bayes_gest.structure.states import States, count_fixed_effects
from bayes_gest.structure.unknown import Unknown
from bayes_gest.structure.updating import Filters, update_states
from bayes_gest.structure.whitened import WhitenedStates

_MOST_HELD = 2**18

type Respond = Callable[[Table, Array], Response]
"""Checks the responses (n,) of a table, and joins them to their family, trials and weights."""


class LatentEngine(FamilyEngine):
    """A distribution parameter has a predictor among ``parts``, or else is a static parameter."""

    integrates_gaps = True

    def __init__(self, parts: dict[str, States], parameters: Parameters, respond: Respond) -> None:
        self.parameters = parameters
        self._respond = respond
        self.resolution = Resolution()
        self.correction: Array | None = None
        self._bind(parts)
        for part in parts.values():
            check_identified(part, self.observations.values)

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        table = self.observations.table
        names = self.observations.names
        self.response = self._respond(table, self.observations.values[:, 0])
        self.observations = Observations.on_grid(
            table, names, self.response.y[:, None], self.response.sides
        )
        self.family = self.response.family
        self.structure = Structure(self.response, parts)
        sigma_is_unknown = "sigma" in self.parameters.slices or "sigma" in parts
        is_scale = sigma_is_unknown and self.family.bounds("sigma") == (0, np.inf)
        shapes = [name for name in self.structure.names if name in ("nu", "tau")]
        self.whitened = dict[str, WhitenedStates]()
        for name, part in self.structure.dynamic.items():
            follows_sigma = is_scale and name == "mu"
            is_split = follows_sigma and "sigma" in self.whitened and can_split(part)
            self.whitened[name] = (SplitStates if is_split else WhitenedStates)(
                part, follows_sigma=follows_sigma, follows_shapes=shapes if name == "sigma" else ()
            )

    def describe(self) -> list[str]:
        family = self.family
        lines = [f"{self.observations.names[0]} ~ {family.name}({', '.join(family.parameters)})"]
        for name, part in self.parts.items():
            link = family.links[name].name
            left = name if link == "identity" else f"{link}({name})"
            lines.append(f"{left} = {part.predictor.describe()}")
        return lines + self.observations.describe_censoring() + self.response.describe_rounding()

    def check_estimable(self) -> None:
        has_scale = "sigma" in self.family.parameters and "sigma" not in self.parameters.fixed
        if has_scale and not self.family.discrete:
            refuse_constant(self.observations)
        if "sigma" in self.whitened:
            self.response.check_ties(self.observations.names[0])

    def _exact(self, values: Values, hold: Hold = keep) -> Tensor:
        return self.response.graph(self.structure.static(values, hold), hold).sum()

    def _exact_likelihood(self) -> Likelihood:
        def evaluate(values: Values) -> float:
            return float(self.response.log_density(self.structure.static(values)).sum())

        return Likelihood(evaluate, cost=500 + 0.3 * len(self.observations))

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        if not self.whitened:
            return {"exact": self._exact_likelihood}
        return Likelihoods(self.structure, self.parameters).by_name()

    @property
    def estimators(self) -> Mapping[str, Callable[[], Maximum]]:
        return {"local": self._local} if self.whitened else {}

    def _local(self) -> Maximum:
        fit = fit_locally(self.structure, self.parameters)
        errors = dict[str, Array]()
        for name, part in self.structure.dynamic.items():
            errors |= part.errors(fit.covariances[name])
        return Maximum(
            fit.values,
            Conditional(self.structure, fit.values).mode()[1],
            "local",
            fit.errors,
            fit.intervals,
            smoothed=self._natural(fit.values, fit.states, errors),
            edf=fit.edf + count_fixed_effects(self.parts.values(), self.parameters),
        )

    def edf(self, values: Values) -> float:
        trace = integration.smoother_trace(self.structure, values) if self.whitened else 0.0
        return trace + count_fixed_effects(self.parts.values(), self.parameters)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        if not self.whitened:
            return {
                "nuts": partial(sample_static, self.parameters, self._exact),
                "laplace": partial(sample_approximately, self.parameters, self._exact_likelihood()),
            }
        whitening = GestWhitening(self.structure, self.whitened)
        return {
            "nuts": lambda sampling: self._posterior().sample(sampling),
            "laplace": partial(
                sample_approximately,
                self.parameters,
                Likelihood(whitening.bound),
                completion=whitening.completion,
                prepared=self.prepared,
            ),
        }

    def _posterior(self, *, samples_values: bool = True) -> Posterior:
        if "mu" in self.whitened and self.response.is_rounded.any():
            whitening: GestWhitening = UnroundedWhitening(
                self.structure, self.whitened, samples_values=samples_values
            )
        else:
            whitening = GestWhitening(self.structure, self.whitened)
        return Posterior(self.parameters, whitening=whitening, prepared=self.prepared)

    def build(self) -> pm.Model:
        sites = self._posterior(samples_values=False).sites if self.whitened else {}
        response = self.response
        n = len(self.observations)

        def make(_: int, part: WhitenedStates, values: Values) -> Tensor:
            predictor = part.variable(values, sites)
            path = self.family.links[part.name].inverse(predictor[:, 0])
            pm.Deterministic(part.name, Unknown.of(self).hidden_graph(part.name, path), dims="time")
            return predictor

        with new_model(self.observations, self.parameters.coords) as model:
            whitening = GestWhitening(self.structure, self.whitened)
            predictors = whitening.predictors(self.parameters.variables(), make)
            observe(
                self.observations,
                predictors,
                lambda etas, y: pt.zeros(n)[response.rows].set(response.graph(etas, y=y[:, 0])),
                lambda etas, rng: self._draw(response.natural(etas), slice(None), (n,), rng),
            )
        return model

    def start_volume(self, values: Values) -> float:
        return start_volume(self.structure, values)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        if not all(part.key in draws for part in self.whitened.values()):  # as for an estimate
            return draw_starts(self.structure, draws, rng)
        return {k: v for part in self.whitened.values() for k, v in part.starts(draws, rng).items()}

    def resolved(self, draws: Draws) -> Resolved:
        if not self.whitened:
            return Resolved(self)
        rows = scored_times(self, draws, [part.start_key for part in self.parts.values()])
        engine = copy.copy(self)
        choice = choose(self.structure, draws, rows)
        engine.resolution = choice.resolution
        engine.correction = choice.correction
        return Resolved(engine, choice.most_draws, choice.problem)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        if method is None:
            starts = {name: part.standardised_start(draws) for name, part in self.whitened.items()}
            return start_conflicts(starts)
        if method != "laplace" or not self.whitened:
            return []
        error = Likelihoods(self.structure, self.parameters).laplace_error(take(draws, 0))
        times = len(self.response.rows)
        return [laplace_words(error, times)] if abs(error) > tolerance(times) else []

    def one_step_density(self, draws: Draws) -> Array:
        if self.whitened:
            densities = PredictiveFilter(self.structure, draws, self.resolution).log_density()
            return corrected(densities, self.correction)
        return self.conditional_density(draws, self.paths(draws))

    def one_step(self, draws: Draws) -> OneStep:
        if self.whitened:
            return PredictiveFilter(self.structure, draws, self.resolution).laws()
        return self._independent(self.paths(draws))

    def _paths(self, values: Values, states: Mapping[str, Array], *draws: int) -> Paths:
        """Return the paths (*draws, n, 1), from the states of the predictors that have any."""
        paths = dict[str, Array]()
        shape = (*draws, len(self.observations))
        for name, link in self.family.links.items():
            if name in self.parts:
                paths |= self.parts[name].paths(values, states.get(name, np.zeros((*shape, 0))))
                paths[name] = link.inverse(paths[name])
            else:
                paths[name] = np.full((*shape, 1), np.reshape(values[name], (*draws, 1, 1)))
        return paths

    def paths(self, draws: Draws, rng: Rng | None = None) -> Paths:
        def batch_paths(batch: Draws) -> Paths:
            states = {name: part.path(batch) for name, part in self.whitened.items()}
            return self._paths(batch, states, count_draws(batch))

        return self.observations.as_paths(stack_batches(batch_paths, draws, self._batch))

    @property
    def _batch(self) -> int:
        """How many draws' whole states to hold at once."""
        return _MOST_HELD // (len(self.observations) * max(self.structure.size, 1))

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        if not self.whitened:
            return self.paths(draws)
        parameter_draws = {name: draws[name] for name in self.parameters}
        places = self.structure.places
        filters = PredictiveFilter(self.structure, distinct(parameter_draws), self.resolution)
        states = iter(filters.filtered_states(count_draws(draws), rng))

        def next_paths(values: Values) -> Paths:
            joint = next(states)
            return self._paths(values, {name: joint[:, place] for name, place in places.items()})

        return self.observations.stack_paths(next_paths, self.prepared(parameter_draws))

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        if not self.whitened:
            return self.observations.as_paths(self._paths(values, {})), {}
        conditional = Conditional(self.structure, values)
        mode = integration.best_gaussian(conditional)
        states = {}
        errors = dict[str, Array]()
        state_cov = conditional.covariances(mode, np.eye(self.structure.size)[None])
        for name, part in self.structure.dynamic.items():
            place = self.structure.places[name]
            states[name] = mode.states[:, place] + part.expected(values)
            errors |= part.errors(state_cov[:, place, place])
        return self._natural(values, states, errors)

    def _natural(self, values: Values, states: Paths, errors: Paths) -> tuple[Paths, Paths]:
        """Return the paths of some states, and move their predictors' errors through the links."""
        paths = self._paths(values, states)
        for name in self.structure.names:
            link = self.family.links[name]
            step = 1e-3 * errors[name]
            above, below = (link.inverse(link.forward(paths[name]) + h) for h in (step, -step))
            errors[name] = np.abs(above - below) / 2e-3
        return self.observations.as_paths(paths), self.observations.as_paths(errors)

    def _run(
        self, draws: Draws, rng: Rng, first: int = 0, states: Values | None = None
    ) -> tuple[Array, Paths]:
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

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        later = self.on(future)
        if all(part.key in draws for part in self.whitened.values()):
            states = stack_batches(
                lambda batch: {k: part.next_state(batch, rng) for k, part in self.whitened.items()},
                draws,
                self._batch,
            )
        else:
            filtered = PredictiveFilter(self.structure, distinct(draws), self.resolution)
            joint = filtered.next_state(count_draws(draws), rng)
            states = {name: joint[:, place] for name, place in self.structure.places.items()}
        return later._run(draws, rng, len(self.observations), states)

    def next_filters(self, draws: Draws, rng: Rng) -> Filters | None:
        """Return mu's states one step past the end, or None if another predictor has states too."""
        if set(self.whitened) != {"mu"}:
            return None
        part = self.whitened["mu"]
        transition, state_cov, _ = self.mu.stacked(draws)
        zero_cov = np.zeros(state_cov.shape)
        if part.key in draws:
            last = stack_batches(lambda batch: {"mu": part.path(batch)[:, -1]}, draws, self._batch)
            return Filters(last["mu"], zero_cov, transition, state_cov).predicted()
        filtered = PredictiveFilter(self.structure, distinct(draws), self.resolution)
        return Filters(
            filtered.next_state(count_draws(draws), rng), zero_cov, transition, state_cov
        )

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        return update_states(self, self.whitened.values(), start, draws, rng)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, rng)
