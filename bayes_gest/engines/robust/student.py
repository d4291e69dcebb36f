"""Student t noise about Gaussian states: GEST's model, with a Gibbs sampler of its own."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.robust.engine import FILTER, RobustEngine
from bayes_gest.engines.robust.scales import ERROR_DEGREES, draw_scale
from bayes_gest.inference.likelihood import log_likelihood_at
from bayes_gest.inference.records import Likelihood
from bayes_gest.structure import Engine, OneStep, Paths, Resolved
from bayes_gest.structure.asking import OneStepAt


class StudentNoiseEngine(RobustEngine):
    """The noise's scales are sampled. Whatever integrates them out is left to ``gest``.

    ``gest`` is the engine that GEST makes of the same statement, so the two builders have one
    likelihood and one set of scores.
    """

    def __init__(self, linear: GaussianEngine, gest: Engine) -> None:
        super().__init__(linear)
        self.gest = gest

    def on(self, table: Table) -> Self:
        return type(self)(self.linear.on(table), self.gest.on(table))

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {**self.gest.likelihoods, FILTER: self._filter_likelihood}

    def _filter_error(self, values: Values) -> float:
        checked = next(iter(self.gest.likelihoods.values()))()
        return self._filter_likelihood().evaluate(values) - log_likelihood_at(checked, values)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        if method is None or method == FILTER:
            return super().fit_problems(draws, method)
        return self.gest.fit_problems(draws, method)

    def resolved(self, draws: Draws) -> Resolved:
        resolved = self.gest.resolved(_without_scales(draws))
        engine = copy.copy(self)
        engine.gest = resolved.engine
        return resolved._replace(engine=engine)

    def one_step_density(self, draws: Draws) -> Array:
        return self.gest.one_step_density(_without_scales(draws))

    def one_step_at(self, draws: Draws) -> OneStepAt:
        return self.gest.one_step_at(_without_scales(draws))

    def one_step(self, draws: Draws) -> OneStep:
        return self.gest.one_step(_without_scales(draws))

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        return _without_degrees(self.gest.filtered(_without_scales(draws), rng))

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        return self.gest.memories(draws, origins, rng)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        if "error_scale" in draws:
            return super().forecast(draws, future, rng)
        responses, paths = self.gest.forecast(draws, future, rng)
        squares = ((responses[..., 0] - paths["mu"]) / paths["sigma"]) ** 2
        inflation = draw_scale(squares, 1, draws[ERROR_DEGREES][:, None], rng)
        return responses, _without_degrees(paths) | {"error_inflation": inflation}


def _without_scales(draws: Draws) -> Draws:
    return {name: values for name, values in draws.items() if name != "error_scale"}


def _without_degrees(paths: Paths) -> Paths:
    """GEST shows every parameter of its family as a path, and this model's ``nu`` is no path."""
    return {name: path for name, path in paths.items() if name != ERROR_DEGREES}
