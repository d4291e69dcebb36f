"""What every kind of model can compute. `abilities` has what only some can.

Shapes use S for draws, n for times and p for series; p is 1 for a single series. ``values`` are one
value of every parameter. ``draws`` have a leading axis of S, and hold every parameter, fixed ones
too, and the latent arrays of a sampler that drew any.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import pymc as pm

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.inference.records import Likelihood, Sampling, Trace
from bayes_gest.parameters import Parameters
from bayes_gest.structure.observations import Observations, Paths
from bayes_gest.structure.states import States


class OneStep(NamedTuple):
    """The distribution of each element given the past, and the earlier series of its row.

    Every field is (S, n, p), and means nothing where y is missing or the time is not scored.
    """

    mean: Array
    variance: Array
    cdf_below: Array
    """P(Y < y), which differs from ``cdf`` only where y has positive probability."""
    cdf: Array


class Engine(ABC):
    """A model bound to its data."""

    observations: Observations
    parameters: Parameters
    parts: dict[str, States]
    """The predictors by name. Every model has ``mu``."""

    @property
    @abstractmethod
    def scored(self) -> Array:
        """Mark the times (n,) with a one-step density: observed, and past the diffuse period."""

    @abstractmethod
    def on(self, table: Table) -> Self:
        """Return the same model, priors and encodings on more or fewer rows of the same series."""

    @abstractmethod
    def describe(self) -> list[str]:
        """State the model in words, a line for each equation."""

    @property
    @abstractmethod
    def likelihoods(self) -> Mapping[str, Callable[[], Likelihood]]:
        """The ways to integrate the states out, by the name of the method, the default first."""

    @property
    @abstractmethod
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        """The ways to sample the posterior, by the name of the method, the default first."""

    @abstractmethod
    def build(self) -> pm.Model:
        """Return the model for PyMC."""

    @abstractmethod
    def one_step_density(self, draws: Draws) -> Array:
        """Return log p(y[t] | y[:t], parameters), (S, n), with the states integrated out.

        It needs no latent arrays, and means nothing at a time that is not scored. If the draws
        hold the diffuse states' starting values, it is given those too, and every observed time
        has a density.
        """

    @abstractmethod
    def one_step(self, draws: Draws) -> OneStep:
        """Return the one-step predictive distributions. It needs no latent arrays."""

    @abstractmethod
    def paths(self, draws: Draws, rng: Rng) -> Paths:
        """Draw each term's path and each distribution parameter's, given all the data."""

    @abstractmethod
    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        """Return the paths at one value, with no axis of draws, and standard errors for some."""

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        """Return the centre (S, n, p) of the response given the paths, to plot over the data."""
        return paths["mu"] if self.observations.series else paths["mu"][..., None]

    @abstractmethod
    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        """Draw new responses (S, n, p) given the paths."""

    @abstractmethod
    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        """Return log p(y[t] | paths, parameters), (S, n); 0 where nothing is observed."""

    @abstractmethod
    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        """Draw the responses (S, steps, p) and paths at the rows that ``future`` adds.

        The latent arrays are used if ``draws`` has them; an estimate's draws do not.
        """

    @abstractmethod
    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        """Draw responses (S, n, p) and paths afresh, ignoring the observed responses."""

    def check_estimable(self) -> None:  # noqa: B027
        """Raise `DataError` if the data, though fine to simulate from, cannot be fitted."""
