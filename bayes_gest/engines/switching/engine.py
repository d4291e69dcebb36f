"""What every switching model does, whatever its path and its errors."""

from abc import abstractmethod

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.engines.switching.forward import EmitRow, ForwardRun
from bayes_gest.processes.switching.filter_steps import FilterSteps
from bayes_gest.processes.switching.layout import SwitchingParameters, Timeline
from bayes_gest.structure import Observations, Paths, States
from bayes_gest.structure.identification import check_identified
from bayes_gest.structure.response import Respond


class SwitchingEngine(MarginalEngine):
    """A model joins a subclass for its path to a subclass for its responses given that path."""

    parameters: SwitchingParameters
    has_path_per_series = False

    def __init__(
        self, parts: dict[str, States], parameters: SwitchingParameters, respond: Respond | None
    ) -> None:
        self.parameters = parameters
        self._respond = respond
        self._bind(parts)
        check_identified(self.mu, self.observations.values)

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        table = self.observations.table
        self.steps = FilterSteps(table, by_series=self.has_path_per_series)
        if self._respond is None:
            return
        self.response = self._respond(table, self.observations.values[:, 0])
        self.observations = Observations.on_grid(
            table, self.observations.names, self.response.y[:, None], self.response.sides
        )

    @abstractmethod
    def describe_given_path(self) -> list[str]:
        """State the model of one regime, a line for each equation."""

    @abstractmethod
    def describe_path(self) -> list[str]:
        """State what switches, and how."""

    @abstractmethod
    def emitter(self, rng: Rng, memory: Array | None = None) -> EmitRow:
        """Return what draws the responses, step by step, from any ``memory`` of earlier ones."""

    def describe(self) -> list[str]:
        return [*self.describe_given_path(), *self.describe_path()]

    def prepared(self, draws: Draws) -> Draws:
        return draws  # a term can prepare only one value of each parameter for a draw

    def timeline(self, values: Values, hold: Hold = keep) -> Timeline:
        """Lay values along the path that they hold."""
        times = self.observations.table.steps
        return Timeline(self.parameters, values, times, self.steps.next_time, hold)

    def offsets_by_regime(self, values: Values, hold: Hold = keep) -> list[Tensor]:
        """Return mu without its states in each regime, each (1 or n, p)."""
        predictor = self.mu.predictor
        return [predictor.offset(regime, hold) for regime in self.parameters.each(values)]

    def offset(self, timeline: Timeline, hold: Hold = keep) -> Tensor:
        """Return mu without its states along a path, (1 or n, p)."""
        predictor = self.mu.predictor
        if set(timeline.switching).isdisjoint(predictor.coefficients):
            return predictor.offset(timeline.values, hold)
        return timeline.join(self.offsets_by_regime(timeline.values, hold))

    def shown_regimes(self, timeline: Timeline) -> Paths:
        """Return the paths (n, p) by which a result shows the regimes."""
        along_path = {name: timeline[name] for name in timeline.switching}
        return self.parameters.shown(along_path, timeline.index, self.mu.p)

    def forward_run(self, draws: Draws, rng: Rng, first: int = 0) -> ForwardRun:
        """Prepare to draw the rows from ``first`` on."""
        return ForwardRun(self.parts, self.parameters, self.steps, draws, rng, first)
