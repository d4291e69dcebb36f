"""What every model with recurring regimes does, with or without states."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.draws import count_draws
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.base.predictors import PredictorEngine
from bayes_gest.engines.markov.search import BestMode, Collapse, order_for_sampling, search
from bayes_gest.engines.switching.forward import Emit, run_switching
from bayes_gest.errors import ConvergenceWarning, DataError, warn
from bayes_gest.inference.laplace import LogPosterior
from bayes_gest.inference.likelihood import maximise, objective_of
from bayes_gest.inference.optimise import Objective
from bayes_gest.inference.records import Likelihood, Maximum, Sampling, Trace
from bayes_gest.processes.switching.change_parameters import in_regime
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.markov_chain import TRANSITION, draw_regime, shifted, stationary
from bayes_gest.structure import Paths, States
from bayes_gest.structure.forecasting.forward import History

REGIME = "regime"
"""The name of the path of regimes, and of a sampler's latent array of them."""

type Sampler = Callable[[MarkovParameters, Sampling], Trace]


class MarkovEngine(PredictorEngine):
    """One series. Among ``parts``, "transition" holds any covariates of the chain."""

    parameters: MarkovParameters

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.count = self.parameters.count
        self.switching = self.parameters.switching
        self.effects = CentredEffects(parts[TRANSITION].predictor) if TRANSITION in parts else None

    @abstractmethod
    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        """Return each regime's smoothed and filtered probability (n, K), averaged over draws."""

    @abstractmethod
    def searched(self) -> Likelihood:
        """Return a likelihood that is cheap enough to maximise from many starts."""

    def collapse(self, values: Values) -> Collapse | None:
        """Describe a regime whose scale has shrunk to nothing, if one has."""
        return None

    def _describe_chain(self) -> list[str]:
        lines = [f"{', '.join(self.switching)}: a value in each of {self.count} Markov regimes"]
        if self.effects:
            covariates = self.effects.predictor.describe()
            lines.append(f"log odds of each move = those of {TRANSITION} + centred {covariates}")
        return lines

    def check_estimable(self) -> None:
        seen = int(self.scored.sum())
        if seen < 2 * self.count and self.parameters.size:
            raise DataError(
                f"`{self.observations.names[0]}` has {seen} usable observations, too few for "
                f"{self.count} regimes. Use more data, or fewer `regimes`."
            )

    def each(self, values: Values) -> list[Values]:
        """Return each regime's values."""
        return [in_regime(values, self.switching, k) for k in range(self.count)]

    def _offsets(self, by_regime: list[Values], hold: Hold = keep) -> Tensor:
        """Return each regime's fixed effects, (1 or n, K)."""
        offsets = [self.mu.predictor.offset(regime_values, hold) for regime_values in by_regime]
        return namespace(*offsets).concatenate(offsets, axis=1)

    def chain(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        """Return the transition matrix into each time (1 or n, K, K), and the initial distribution.

        The chain starts in the stationary distribution of the first matrix.
        """
        transitions = values[TRANSITION][None]
        if self.effects:
            transitions = shifted(transitions, self.effects(values, hold), self.count)
        return transitions, stationary(transitions[0], self.count)

    def chains(self, draws: Draws, rows: slice, history: Array | None = None) -> Array:
        """Return each draw's transition matrices into some times, (S, 1 or rows, K, K)."""
        transitions = draws[TRANSITION][:, None]
        if not self.effects:
            return transitions
        effects = self.effects.of_draws(draws, rows, history)
        return np.asarray(shifted(transitions, effects, self.count))

    def prepared(self, draws: Draws) -> Draws:
        return draws  # a term can prepare only one value of each parameter for a draw

    def _search(
        self, objective: Objective, parameters: MarkovParameters, *, is_confined: bool
    ) -> BestMode:
        times = int(self.scored.sum())
        return search(objective, parameters, self.collapse, times, is_confined=is_confined)

    @property
    def estimators(self) -> Mapping[str, Callable[[], Maximum]]:
        return {name: partial(self._maximise, name) for name in self.likelihoods}

    def _maximise(self, method: str) -> Maximum:
        parameters = self.parameters
        are_exchangeable = parameters.are_alike(with_priors=False)
        objective = objective_of(parameters, self.searched())
        mode, problem = self._search(objective, parameters, is_confined=not are_exchangeable)
        values = parameters.constrain(mode.x)[0]
        if are_exchangeable:
            values = parameters.renumbered(values, np.argsort(parameters.key(values)))
        x = parameters.unconstrain(values)
        x = np.where(np.isfinite(x), x, np.sign(np.nan_to_num(x)) * 30.0)
        maximum = maximise(parameters, self.likelihoods[method](), method, x)
        problems = [problem, *self._estimate_problems(maximum.values)]
        if text := " ".join(filter(None, problems)):
            warn(f"This estimate may be unreliable. {text}", ConvergenceWarning)
        return maximum

    def _estimate_problems(self, values: Values) -> list[str | None]:
        collapse = self.collapse(values)
        return [collapse.message] if collapse else []

    def _sample(self, sampler: Sampler, sampling: Sampling) -> Trace:
        """Keep the regimes in one order while sampling, and number them by their medians."""
        parameters = self.parameters.within_priors
        if not parameters.size:
            return sampler(parameters, sampling)
        objective = LogPosterior(parameters, self.searched()).objective
        mode, problem = self._search(objective, parameters, is_confined=parameters.is_confined)
        trace = sampler(order_for_sampling(parameters, mode), sampling)
        draws = trace.parameters
        latent = dict(trace.latent)
        attrs = dict(trace.attrs)
        if parameters.are_alike(with_priors=True):
            order = np.argsort(np.median(parameters.key(draws), axis=(0, 1)))
            draws = parameters.renumbered(draws, order, 2)
            new_labels = np.argsort(order)
            latent = {name: new_labels.astype(path.dtype)[path] for name, path in latent.items()}
        if text := " ".join(filter(None, [problem, str(attrs.get("problems", ""))])):
            attrs["problems"] = text
        return Trace(draws, trace.stats, latent, attrs)

    def run(
        self,
        draws: Draws,
        emit: Emit,
        rng: Rng,
        first: int = 0,
        last: Array | None = None,
        state: Array | None = None,
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first`` on, given the ``last`` regime and state before them."""
        draw_indices = np.arange(count_draws(draws))
        regime = last

        def regime_at(t: int, history: History) -> Array:
            nonlocal regime
            transitions = self.chains(draws, slice(t, t + 1), history.values)[:, 0]
            if regime is None:
                probabilities = stationary(transitions, self.count)
            else:
                probabilities = transitions[draw_indices, regime]
            regime = draw_regime(probabilities, rng)
            return regime

        def emit_with_regime(t: int, regime_draws: Draws, mu: Array) -> tuple[Array, Paths]:
            responses, paths = emit(t, regime_draws, mu)
            return responses, paths | {REGIME: np.asarray(regime)[:, None]}

        responses, paths = run_switching(
            self.parts, draws, self.switching, regime_at, emit_with_regime, rng, first, state,
            is_behind=first > 0,
        )  # fmt: skip
        return responses, self.observations.as_paths(paths)
