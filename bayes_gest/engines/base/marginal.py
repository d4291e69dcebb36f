"""What is common to models whose likelihood is an exact, differentiable recursion."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import each_draw
from bayes_gest.engines.base.predictors import PredictorEngine
from bayes_gest.inference.laplace import sample_approximately
from bayes_gest.inference.records import Likelihood, Sampling, Trace
from bayes_gest.structure.density import JointDensity, sample_by_nuts


class MarginalEngine(PredictorEngine):
    """A model that shows its samplers and optimisers only static parameters."""

    @abstractmethod
    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        """Return log p(y[t] | y[:t]), (n,), as numbers or as a graph, as the values are."""

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log-likelihood."""
        return self.density(values, hold("", self.observations.values), hold).sum()

    @property
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        return {"exact": self.likelihood}

    def likelihood(self) -> Likelihood:
        """Return the exact likelihood."""
        return Likelihood(self.total, self.total, many=self.totals, cost=self.cost)

    def sampled_likelihood(self) -> Likelihood:
        """Return the likelihood for a sampler: fast, but without the last digits for `mle`."""
        return self.likelihood()

    def totals(self, draws: Draws) -> Array:
        """Return the log-likelihood of each draw."""
        return each_draw(self.total, self.prepared(draws))

    @property
    def cost(self) -> float:
        """Roughly the microseconds that `totals` takes for each draw."""
        return 150 + self.observations.values.size * (0.1 + 0.005 * self.mu.size**2)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        def nuts(sampling: Sampling) -> Trace:
            return sample_by_nuts(self._trimmed().joint_density(), sampling)

        def laplace(sampling: Sampling) -> Trace:
            return sample_approximately(self.parameters, self.sampled_likelihood(), sampling)

        return {"nuts": nuts, "laplace": laplace}

    def _trimmed(self) -> Self:
        """Drop missing rows at the end. They add zeros, which would change only the rounding."""
        table = self.observations.table
        end = int(self.observations.rows[-1]) + 1
        return self.on(table.head(end)) if end < len(table) else self

    def _draw_response(self, values: Values, rng: Rng) -> Array:
        """Draw the states given the data, and then new responses (n, p)."""
        draws = {name: np.asarray(value)[None] for name, value in values.items()}
        return np.asarray(self.replicate(draws, self.paths(draws, rng), rng)[0])

    def _sampled_total(self, values: Values, hold: Hold) -> Tensor:
        graph = self.sampled_likelihood().graph
        assert graph is not None
        return graph(values, hold)

    def joint_density(self) -> JointDensity:
        return JointDensity(
            self.observations,
            self.parameters,
            self.density,
            self._draw_response,
            total=self._sampled_total,
        )

    def one_step_density(self, draws: Draws) -> Array:
        return each_draw(
            lambda values: self.density(values, self.observations.values), self.prepared(draws)
        )
