"""GARCH errors that are observed: around fixed effects alone, or given a path of the states."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import count_draws
from bayes_gest.engines.base.gibbs import Conditionals, StateSpace
from bayes_gest.engines.garch.statement import check_estimable, describe
from bayes_gest.engines.recursive import RecursionEngine
from bayes_gest.families import algebra as xp
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.parameters import Parameters
from bayes_gest.processes.recursions.variance.recursion import DRIVERS, VarianceRecursion
from bayes_gest.steps.ffbs_conjugate import Completed
from bayes_gest.structure import Paths, States
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.response import Respond


def standardised_errors(recursion: VarianceRecursion, draws: Draws, rows: int, rng: Rng) -> Array:
    """Draw one series' errors (S, rows, 1) in units of their standard deviation."""
    shapes = {name: draws[name][:, None, None] for name in recursion.shapes}
    size = (count_draws(draws), rows, 1)
    return np.asarray(recursion.family.random(size, rng, mu=0, sigma=1, **shapes))


class ObservedGarchEngine(RecursionEngine):
    """One response, whose predictor ``mu`` has no states."""

    path_names: ClassVar[Mapping[str, str | None]] = {
        "sigma": "volatility",
        "nu": None,
        "tau": None,
    }

    def __init__(
        self,
        parts: dict[str, States],
        parameters: Parameters,
        respond: Respond,
        recursion: VarianceRecursion,
    ) -> None:
        super().__init__(parts, parameters, respond, [recursion])
        self.recursion = recursion

    def describe(self) -> list[str]:
        return describe(self, self.recursion)

    def check_estimable(self) -> None:
        check_estimable(self, self.recursion)

    def derived(self, draws: Draws) -> dict[str, Array]:
        return self.recursion.derived(draws)

    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        return self.smooth(values)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        """Draw all the standardised errors at once where that is enough, which is much faster."""
        table = self.observations.table
        is_complete = all(part.predictor.usable.all() for part in self.parts.values())
        is_plain = table.is_series and table.censoring is None and self.response.weights is None
        if self.mu.predictor.has_feedback or not (is_plain and is_complete):
            return super().simulate(draws, rng)
        recursion = self.recursion
        inputs = self._inputs_of_draws(draws, slice(None))
        noise = standardised_errors(recursion, draws, len(table), rng)
        sd = recursion.volatility(draws, noise, None, inputs.get(DRIVERS))
        mu = inputs["mu"][..., None] + recursion.premium(draws, sd)
        return mu + sd * noise, {"mu": mu[..., 0], "volatility": sd[..., 0]}

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {**super().samplers, "gibbs": _NoStates(self).sample}

    def joint_density(self) -> JointDensity:
        return replace(super().joint_density(), offer=_NoStates(self).attach)


class _NoStates(StateSpace):
    """What `FFBS` needs where it has no states to draw, and so moves only the parameters."""

    def __init__(self, engine: ObservedGarchEngine) -> None:
        Conditionals.__init__(self, engine)
        self.engine = engine

    def complete(self, values: Values, rng: Rng) -> Completed:
        return Completed([], lambda _: 0.0)


class GarchGivenStates(ObservedGarchEngine):
    """Its values hold ``mu`` (n, 1), the predictor that a path of the states gives."""

    def _inputs(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        links = self.family.links
        inputs = {name: links[name].forward(values[name]) for name in self._constants}
        inputs |= {name: effects(values, hold) for name, effects in self._effects.items()}
        return inputs | {"mu": values["mu"][:, 0]}

    def volatility(self, values: Values) -> Tensor:
        """Return the errors' standard deviations (n, 1), as numbers or as a graph."""
        return xp.exp(self._run(values)["sigma"])[:, None]

    def pending(self, values: Values) -> Array:
        """Return the terms (1, L) that are pending after the last row."""
        return np.asarray(self.driver.last_memory(values, self._inputs(values), self.timeline)[0])
