"""What every model with recurring regimes does, with or without states."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import count_draws
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.markov.search import BestMode, Collapse, order_for_sampling, search
from bayes_gest.engines.switching.engine import SwitchingEngine
from bayes_gest.engines.switching.forward import NextRegime
from bayes_gest.errors import ConvergenceWarning, DataError, warn
from bayes_gest.inference.laplace import LogPosterior
from bayes_gest.inference.likelihood import maximise, objective_of
from bayes_gest.inference.optimise import Objective
from bayes_gest.inference.records import Likelihood, Maximum, Sampling, Trace
from bayes_gest.processes.switching.filter_steps import ADVANCE, REPEAT, START
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.markov_chain import TRANSITION, draw_regime, shifted, stationary
from bayes_gest.structure import States
from bayes_gest.structure.forecasting.forward import History
from bayes_gest.structure.records import SharedStates

type Sampler = Callable[[MarkovParameters, Sampling], Trace]


class MarkovEngine(SwitchingEngine):
    """Each series has its own chain. Among ``parts``, "transition" holds any covariates of it."""

    parameters: MarkovParameters
    has_path_per_series = True

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.count = self.parameters.count
        self.switching = self.parameters.switching
        self.effects = CentredEffects(parts[TRANSITION].predictor) if TRANSITION in parts else None
        if self.effects and self.steps.has_repeats:
            self._check_replicates_agree()

    def _check_replicates_agree(self) -> None:
        steps = self.steps
        design = self.parts[TRANSITION].predictor.design
        first_rows = steps.row[steps.openings[steps.cell[steps.of_row]]]
        differing = np.argwhere(design.matrix != design.matrix[first_rows])
        if len(differing):
            row, column = differing[0]
            raise DataError(
                f"`{design.names[column]}` differs between the replicates at "
                f"{self.observations.table.label(row)}, but they share one move of the chain. Give "
                "`transition` a column with one value for each time."
            )

    def shared_states(self) -> list[SharedStates]:
        table = self.observations.table
        cells = self.steps.cell[self.steps.of_row]
        return [SharedStates(table.layout.keys, table.groups.codes, cells)]

    @abstractmethod
    def probabilities(self, draws: Draws, rng: Rng) -> tuple[Array, Array]:
        """Return each regime's smoothed and filtered probability, averaged over draws.

        Each has a row for each time of each series, in the order of the filter's steps.
        """

    @abstractmethod
    def searched(self) -> Likelihood:
        """Return a likelihood that is cheap enough to maximise from many starts."""

    def collapse(self, values: Values) -> Collapse | None:
        """Describe a regime whose scale has shrunk to nothing, if one has."""
        return None

    def describe_path(self) -> list[str]:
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
        super().check_estimable()

    def transition_matrices(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the matrices (1 or m, K, K) by which the chain would move into each step."""
        matrices = values[TRANSITION][None]
        if not self.effects:
            return matrices
        effects = self.effects(values, hold)
        if not self.steps.is_plain:
            # As at any time that lacks them, the covariates of a blank step are at their means.
            effects = self.steps.spread(effects, hold) * hold(
                "", 1.0 - self.steps.is_blank[:, None]
            )
        return shifted(matrices, effects, self.count)

    def _as_one_chain(self, matrices: Tensor, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        """Join the series end to end. Each starts in the stationary distribution of its matrix."""
        start = stationary(matrices[..., 0, :, :], self.count)
        if self.steps.is_plain:
            return matrices, start
        kind = self.steps.kind[:, None, None]
        afresh = hold("", 1.0 * (kind == START)) * stationary(matrices, self.count)[..., None, :]
        staying = hold("", (kind == REPEAT) * np.eye(self.count))
        return hold("", 1.0 * (kind == ADVANCE)) * matrices + afresh + staying, start

    def chain(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        """Return the transition matrix into each step, and the first regime's distribution."""
        return self._as_one_chain(self.transition_matrices(values, hold), hold)

    def _matrices_of(self, draws: Draws, steps: slice, history: Array | None = None) -> Array:
        """Return each draw's `transition_matrices` at some steps, (S, 1 or steps, K, K).

        With responses in ``history``, there is one step.
        """
        matrices = draws[TRANSITION][:, None]
        if not self.effects:
            return matrices
        rows = self.steps.row[steps]
        first = int(rows.min())
        effects = self.effects.of_draws(draws, slice(first, rows.max() + 1), history)
        effects = effects[:, rows - first] * ~self.steps.is_blank[steps, None]
        return np.asarray(shifted(matrices, effects, self.count))

    def chains(self, draws: Draws) -> tuple[Array, Array]:
        """Return each draw's `chain`."""
        transitions, starts = self._as_one_chain(self._matrices_of(draws, slice(None)))
        return np.ascontiguousarray(transitions), starts

    def next_regime(self, draws: Draws, history: History, rng: Rng) -> NextRegime:
        """Return what moves each draw's chain on, given the responses that it has drawn."""
        draw_indices = np.arange(count_draws(draws))

        def draw(step: int, regime: Array | None) -> Array:
            matrices = self._matrices_of(draws, slice(step, step + 1), history.values)[:, 0]
            if regime is None:
                return draw_regime(stationary(matrices, self.count), rng)
            return draw_regime(matrices[draw_indices, regime], rng)

        return draw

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
