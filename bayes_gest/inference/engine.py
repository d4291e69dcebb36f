"""What every kind of model can compute. Estimators and results are written against this alone.

Shapes use S for draws, n for times and p for series; p is 1 for a single series. ``values`` are one
value of every parameter. ``draws`` have a leading axis of S, and hold every parameter, fixed ones
too, and the latent arrays of a sampler that drew any.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Draws, Tensor, Values, count_draws, take
from bayes_gest.parameters import Parameters
from bayes_gest.series import Table

type Paths = dict[str, Array]
"""Named paths over time: (S, n) for one series and (S, n, p) for several."""


@dataclass(frozen=True, eq=False)
class Observations:
    """The responses of a model, on the time axis of their table."""

    table: Table
    names: tuple[str, ...]
    values: Array
    """(n, p), NaN where the model does not observe the response."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def series(self) -> dict[str, tuple[str, ...]]:
        """The coordinates that a multivariate model adds to a parameter or a path."""
        return {"series": self.names} if len(self.names) > 1 else {}

    def as_path(self, values: Array) -> Array:
        """Drop the last axis of (..., n, p) if there is one series."""
        return values if self.series else values[..., 0]

    def as_paths(self, paths: Paths) -> Paths:
        """Apply `as_path` to each path."""
        return {name: self.as_path(path) for name, path in paths.items()}

    def with_values(self, values: Array) -> "Observations":
        """Return the same series with other values."""
        return Observations(self.table, self.names, values)


class OneStep(NamedTuple):
    """The law of each observed element given the past, and given the earlier series of its row.

    Every field is (S, n, p), and means nothing where y is missing or the time is not scored.
    """

    mean: Array
    variance: Array
    cdf_below: Array
    """P(Y < y), which differs from ``cdf`` only where y has positive probability."""
    cdf: Array


class Likelihood(NamedTuple):
    """A log-likelihood, as a function of one value of every parameter.

    ``evaluate`` may return NaN or minus infinity. ``graph`` is the same for PyTensor, if it can
    be differentiated.
    """

    evaluate: Callable[[Values], float]
    graph: Callable[[Values], Tensor] | None = None
    rough: "Likelihood | None" = None
    """A cheaper likelihood, whose maximum is a good place to start."""
    error: Callable[[Values], float] | None = None
    """The Monte Carlo standard error, if ``evaluate`` has one."""
    advice: str = "Check the fixed values, simplify the model, or use `fit()`."
    """What to try when there is no maximum."""
    many: Callable[[Draws], Array] | None = None
    """``evaluate`` for each of some draws, if that is quicker than a loop."""
    cost: float = 1e4
    """Roughly the microseconds that one evaluation takes, which limits a search's starts."""


class Sampling(NamedTuple):
    """How to sample. ``tune`` and ``target_accept`` are None for the sampler's own choice."""

    draws: int
    tune: int | None
    chains: int
    cores: int
    seed: int
    progressbar: bool
    target_accept: float | None = None
    thin: int = 1
    """How many times longer to run than ``draws`` needs, keeping evenly spaced draws."""

    @property
    def length(self) -> int:
        """The draws in a chain before thinning."""
        return self.draws * self.thin

    def thinned(self, arrays: Mapping[str, Array]) -> dict[str, Array]:
        """Thin (chain, draw) arrays. A flag is kept raised if it was for any draw left out."""
        return {
            name: x.reshape(len(x), -1, self.thin).any(axis=2)
            if x.dtype == bool
            else x[:, :: self.thin]
            for name, x in arrays.items()
        }


@dataclass(frozen=True, eq=False)
class Trace:
    """A sampler's output. Every array starts with the axes (chain, draw)."""

    parameters: Mapping[str, Array]
    """The free parameters."""
    stats: Mapping[str, Array]
    """Named as ArviZ names them: ``diverging``, ``energy``, ``lp`` and so on."""
    latent: Mapping[str, Array] = field(default_factory=dict)
    """What else the engine needs in its ``draws``, in a form that no sampler setting affects."""
    attrs: Mapping[str, str | float] = field(default_factory=dict)


def latent_type(count: int) -> type:
    """Choose single precision for many latent numbers: they are most of a fit's memory."""
    return np.float32 if count > 2**24 else np.float64


class Carried(NamedTuple):
    """What some new rows do to draws from the posterior of the earlier rows."""

    log_ratios: Array
    """(S,): the log importance ratio of each draw, up to a constant."""
    latent: Draws
    """The latent arrays, lengthened to cover the new rows."""
    memory: Draws
    """Whatever would speed the next call, such as the filter's last state. It may be empty."""


class Serial(NamedTuple):
    """The unconstrained parameters whose value 0 leaves the responses independent."""

    coefficients: tuple[str, ...] = ()
    unidentified: str | None = None
    """What the data could then say nothing about, in words."""


class Engine(ABC):
    """A model bound to its data."""

    observations: Observations
    parameters: Parameters

    @property
    @abstractmethod
    def scored(self) -> Array:
        """Mark the times (n,) that have a one-step density: observed, and not spent on a start."""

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
        hold their `starts`, it is given those too, and every observed time has a density.
        """

    def starts(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Draw the diffuse states' starting values for posterior draws, to be added to them."""
        return {}

    def resolved(self, draws: Draws) -> "Resolved":
        """Check the one-step densities at a few of these draws, and refine them if need be."""
        return Resolved(self)

    @property
    def has_mass(self) -> Array:
        """Mark the times (n,) whose score is a probability, and not a density."""
        return np.zeros(len(self.observations), bool)

    @property
    def weights(self) -> Array | None:
        """What multiplies each time's log-density, (n,), if anything does."""
        return None

    @abstractmethod
    def one_step(self, draws: Draws) -> OneStep:
        """Return the one-step predictive laws. It needs no latent arrays."""

    @abstractmethod
    def paths(self, draws: Draws, rng: np.random.Generator) -> Paths:
        """Draw each term's path and each distribution parameter's, given all the data."""

    @abstractmethod
    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        """Return the paths at one value, with no axis of draws, and standard errors for some."""

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        """Return the centre (S, n, p) of the response given the paths, to plot over the data."""
        return paths["mu"] if self.observations.series else paths["mu"][..., None]

    @abstractmethod
    def replicate(self, draws: Draws, paths: Paths, rng: np.random.Generator) -> Array:
        """Draw new responses (S, n, p) given the paths."""

    @abstractmethod
    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        """Return log p(y[t] | paths, parameters), (S, n); 0 where nothing is observed."""

    @abstractmethod
    def forecast(
        self, draws: Draws, future: Table, rng: np.random.Generator
    ) -> tuple[Array, Paths]:
        """Draw the responses (S, steps, p) and paths at the rows that ``future`` adds.

        The latent arrays are used if ``draws`` has them; an estimate's draws do not.
        """

    @abstractmethod
    def simulate(self, draws: Draws, rng: np.random.Generator) -> tuple[Array, Paths]:
        """Draw responses (S, n, p) and paths afresh, ignoring the observed responses."""

    @property
    def estimators(self) -> Mapping[str, Callable[[], "Maximum"]]:
        """The point estimators that do not maximise one of `likelihoods`, by name."""
        return {}

    def edf(self, values: Values) -> float:
        """Return the effective number of parameters in the smoothed paths."""
        raise ValueError("`edf` is defined for GEST and GaussianSSM, whose states are smoothed.")

    def prepared(self, draws: Draws) -> Draws:
        """Add whatever is quicker to compute for all the draws at once than for each in turn."""
        return draws

    def check_estimable(self) -> None:  # noqa: B027
        """Raise `DataError` if the data, though fine to simulate from, cannot be fitted."""

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        """Say where a fit rests on a poor approximation. An estimate names its ``method``."""
        return []

    def derived(self, draws: Draws) -> dict[str, Array]:
        """Return functions of the parameters that a summary should add: (S,) or (S, p) each."""
        return {}

    def carry(
        self, start: int, draws: Draws, memory: Draws, rng: np.random.Generator
    ) -> Carried | None:
        """Take draws given the rows before ``start`` on to all the rows; None asks for a refit.

        ``memory`` is what the call that ended at ``start`` returned, or empty. This default
        filters from the beginning, and cannot lengthen latent arrays.
        """
        observed = ~np.isnan(self.observations.values[start:]).all(axis=1)
        if set(draws) - set(self.parameters) or (observed & ~self.scored[start:]).any():
            return None
        return Carried(self.one_step_density(draws)[:, start:][:, observed].sum(axis=1), {}, {})

    def forecast_density(self, draws: Draws, actual: Table, paths: Paths) -> Array:
        """Score each row that ``actual`` adds, given only this engine's rows: (S, steps).

        The mean over draws of its exponential is the predictive density. ``paths`` are what
        `forecast` drew for those rows. This default conditions on them after the first step.
        """
        start, later = len(self.observations), self.on(actual)
        first = later.one_step_density({name: draws[name] for name in self.parameters})[:, [start]]
        if len(actual) == start + 1:
            return first
        padded = {
            name: np.concatenate([np.repeat(path[:, :1], start, axis=1), path], axis=1)
            for name, path in paths.items()
        }
        return np.hstack([first, later.conditional_density(draws, padded)[:, start + 1 :]])

    @property
    def serial(self) -> Serial:
        """What a test of serial dependence tests."""
        return Serial()

    def deviance_residuals(self, draws: Draws) -> Array | None:
        """Return the signed roots (S, n, p) of the one-step deviances, if the model has them."""
        return None

    def approximated(self) -> Self | None:
        """Return the engine whose `forecast` draws from a closed-form approximation, if any."""
        return None

    def explain_failure(self, values: Values) -> str | None:
        """Say why the likelihood is not finite at these values, if the model can tell."""
        return None

    def interventions(self, draws: Draws) -> tuple[Array, Array] | None:
        """Return the t statistics (S, n, p) of a pulse and of a step in each series at each time.

        They are NaN where the data cannot tell. None leaves them to be approximated from the
        one-step residuals.
        """
        return None


class Resolved(NamedTuple):
    """An engine whose one-step densities, laws and forecasts have been checked."""

    engine: Engine
    """The same model, with its filter as fine as those draws need. `on` keeps that choice."""
    most_draws: int = 2**62
    """How many draws a filter so fine can score in reasonable time."""
    problem: str | None = None
    """Sentences for a warning, with the size of the error, if it is too large."""


def each_draw(function: Callable[[Values], Array], draws: Draws) -> Array:
    """Apply a function of one draw to every draw, and stack the results."""
    first = function(take(draws, 0))
    result = np.empty((count_draws(draws), *np.shape(first)))
    result[0] = first
    for index in range(1, len(result)):
        result[index] = function(take(draws, index))
    return result


def distinct(draws: Draws) -> Draws:
    """Keep one draw if they are all the same, as an estimate's are, so that it is filtered once."""
    same = all((value == value[:1]).all() for value in draws.values())
    return take(draws, slice(1)) if same else draws


def for_all(draws: Draws, result: Array) -> Array:
    """Lengthen a result for the `distinct` draws to one for every draw."""
    return np.repeat(result, count_draws(draws) // len(result), axis=0)


class Maximum(NamedTuple):
    """An optimiser's output."""

    values: Mapping[str, Array]
    """Every parameter, fixed ones too."""
    log_likelihood: float
    method: str
    errors: Mapping[str, Array]
    """Standard errors of the free parameters; NaN for one on the edge of its range."""
    intervals: Mapping[str, Array]
    """Their 95% intervals, with a leading axis of 2."""
    covariance: Array | None = None
    """That of the free numbers on the unconstrained scale; 0 along an edge or a flat direction."""
    monte_carlo_error: float = 0.0
    smoothed: tuple[Paths, Paths] | None = None
    """What `Engine.smooth` returns, from an estimator that smooths in its own way."""
    edf: float | None = None
    """Likewise for `Engine.edf`."""
