"""What a model can compute, once it is bound to its data.

The abstract methods are the least that a model supplies. Every other method has a general answer,
which an engine replaces where its structure gives a better one. So a result never asks which engine
it has.

Shapes use S for draws, n for the rows of the table and p for responses. ``values`` are one
value of every parameter. ``draws`` have a leading axis of S, and hold every parameter, fixed ones
too, and the latent arrays of a sampler that drew any.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.data.reading.placing import Placed
from bayes_gest.families.links import LINKS, Link
from bayes_gest.inference.records import Likelihood, Maximum, Sampling, Trace
from bayes_gest.parameters import Parameters
from bayes_gest.structure.asking import OneStepAt
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.filtered import undetermined_times
from bayes_gest.structure.forecasting.emissions import Emission, NormalForecast
from bayes_gest.structure.observations import Observations, Paths
from bayes_gest.structure.prediction.drawer import Continuable, RowDrawer
from bayes_gest.structure.records import OneStep, Place, Reweighting, Serial, SharedStates
from bayes_gest.structure.states import States
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.predictor import Predictor
from bayes_gest.terms.term import Term


class Resolved(NamedTuple):
    """An engine whose one-step densities and forecasts have been checked."""

    engine: "Engine"
    """The same model, with its filter as fine as those draws need. `on` keeps that choice."""
    most_draws: int = 2**62
    """How many draws a filter so fine can score in reasonable time."""
    problem: str | None = None
    """Sentences for a warning, with the size of the error, if it is too large."""
    seconds: float = 0.0
    """Roughly what `one_step_density` takes for each draw, by counted work; or 0 if it is cheap."""
    rough: "Resolved | None" = None
    """The same model with a much quicker filter, which has not passed the check."""


class Engine(ABC):
    """A model bound to its data."""

    observations: Observations
    parameters: Parameters
    parts: dict[str, States]
    """The predictors by name. Every model has ``mu``."""
    response: Any = None
    """The `Response`, if the observations come from a family given the paths."""
    integrates_gaps = False
    """Whether the filter integrates a missing response out, and puts no stand-in for it."""
    forecasts_from_filter = True
    """Whether a forecast with no sampled states starts from the filter, which must be checked."""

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
    def joint_density(self) -> JointDensity:
        """Return the one log density, which the samplers draw from and `build` hands to PyMC."""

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
    def one_step_at(self, draws: Draws) -> OneStepAt:
        """Return what gives those distributions at any exact values (n, p), which may be NaN.

        The filter still learns from the engine's own responses, and a missing one has a
        distribution too. No row's distribution depends on a later row.
        """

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
    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        """Return log p(y[t] | paths, parameters), (S, rows); 0 where nothing is observed.

        The paths are those of the rows from ``first`` on.
        """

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

    # The structure of the model.

    @property
    def predictors(self) -> list[Predictor]:
        """Those of the parts, and of any imputed covariates."""
        return [part.predictor for part in self.parts.values()]

    def terms(self, name: str) -> Sequence[Term]:
        """Return the state terms of a predictor, of every grouping."""
        return self.parts[name].predictor.terms

    def random_slopes(self, name: str) -> list[Expression]:
        """Return what the random effects of a predictor read."""
        return []

    def shared_states(self) -> list[SharedStates]:
        """Say, for each grouping that has states, which rows of a panel share one."""
        return []

    def places(self, first: int = 0) -> dict[str, Place]:
        """Lay out a panel's paths from a row on. One not listed has a value a row, like ""."""
        return {"": self.observations.row_places(first)}

    @property
    def has_mass(self) -> Array:
        """Mark the rows (n,) whose score is a probability, and not a density."""
        if self.response is None:
            return np.zeros(len(self.observations), bool)
        return np.asarray(self.response.has_mass)

    @property
    def breaks(self) -> tuple[int, ...] | None:
        """The positions of the change points, or None if they are unknown."""
        return ()

    @property
    def serial(self) -> Serial:
        """What a test of serial dependence tests."""
        return Serial()

    def derived(self, draws: Draws) -> dict[str, Array]:
        """Return the functions of the parameters that a summary adds, (S,) or (S, p) each."""
        return {}

    # Estimates.

    @property
    def estimators(self) -> Mapping[str, Callable[[], Maximum]]:
        """The point estimators that maximise none of the likelihoods, by the name of the method."""
        return {}

    def likelihood_of(self, rows: Array) -> Likelihood:
        """Return the likelihood of some rows given the others."""
        others = self.on(self.observations.table.without(rows))
        whole = next(iter(self.likelihoods.values()))()
        rest = next(iter(others.likelihoods.values()))()
        return Likelihood(
            lambda values: whole.evaluate(values) - rest.evaluate(values), cost=whole.cost
        )

    def given_covariates(self, values: Values) -> Self:
        """Return the model of the response alone: imputed covariates' parameters are fixed."""
        return self

    def check_baseline(self, rows: int) -> None:  # noqa: B027
        """Raise `DataError` if `as_baseline` of so many first rows could not judge the others."""

    def as_baseline(self, draws: Draws) -> Self:
        """Return the engine whose one-step distributions, `on` more rows, read no later row."""
        return self

    def explain_failure(self, values: Values) -> str | None:
        """Say why the likelihood is not finite at these values, if the cause is known."""
        return None

    def edf(self, values: Values) -> float:
        """Return the effective number of parameters, where the smoother is nearly linear."""
        raise ValueError("`edf` is defined for GEST and GaussianSSM, whose states are smoothed.")

    # Diffuse starts.

    def count_starts(self) -> int:
        """Count the starting values of the diffuse states."""
        return sum(len(part.diffuse) for part in self.parts.values())

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        """Draw those starting values for posterior draws, to be added to them."""
        return {}

    def start_volume(self, values: Values) -> float | None:
        """Return the log of the likelihood's integral over the starting values, over its peak.

        It is None unless the likelihood is normal in them, exactly or by Laplace's approximation.
        """
        return None

    def undetermined(self) -> dict[str, Array]:
        """Mark the entries of each filtered path that still rest on a diffuse start."""
        return undetermined_times(self.parts, self.observations)

    # The filter.

    def resolved(self, draws: Draws) -> Resolved:
        """Check an approximate filter at a few of these draws, and refine it if need be."""
        return Resolved(self)

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        """Say where a fit rests on a poor approximation. An estimate names its ``method``."""
        return []

    def density_by_time(self, draws: Draws) -> Array:
        """Do as `one_step_density`, but give no row the other rows of its time.

        The two differ only where the rows of a time share a state.
        """
        return self.one_step_density(draws)

    def one_step_by_time(self, draws: Draws) -> OneStep:
        """Return the predictive distributions whose densities are `density_by_time`."""
        return self.one_step(draws)

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        """Draw each path at each time, given the data up to then. The times are independent."""
        raise ValueError("This model has no filter for its paths. Leave `filtered` out.")

    def filtered_means(self, values: Values) -> tuple[Paths, Paths] | None:
        """Return the moments of those draws, as `smooth` does, if they have a closed form."""
        return None

    def interventions(self, draws: Draws) -> tuple[Array, Array] | None:
        """Return exact t statistics (S, n, p) of a pulse and of a step, if there are any."""
        return None

    def deviance_residuals(self, draws: Draws) -> Array:
        """Return the signed roots (S, n, p) of the one-step deviances."""
        raise ValueError(
            'Only GLARMA and GammaBetaSSM have deviance residuals. Use kind="quantile".'
        )

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        """Take draws given the rows before ``start`` on to all the rows; None asks for a refit.

        ``memory`` is what the call that ended at ``start`` returned, or empty.
        """
        return self.update_by_filtering(start, draws)

    def update_by_filtering(self, start: int, draws: Draws) -> Reweighting | None:
        """Weight the draws by filtering from the beginning, which cannot lengthen latent arrays."""
        observed = self.observations.observed[start:]
        if set(draws) - set(self.parameters) or (observed & ~self.scored[start:]).any():
            return None
        densities = self.one_step_density(draws)[:, start:]
        return Reweighting(densities[:, observed].sum(axis=1), {}, {})

    # Forecasts.

    def with_covariates(self, draws: Draws, future: Table, rng: Rng) -> Draws:
        """Add to draws the imputed covariates' values that they lack, on all of ``future``."""
        return draws

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws] | None:
        """Yield what `forecast` starts from after each number of rows, which must increase.

        It takes one pass of the filter for them all, and needs no latent arrays. See
        `forecasting.memories`. It is None if the filter cannot do that, or is not exact enough.
        """
        return None

    def density_ahead(self, draws: Draws, table: Table) -> Array:
        """Score the last row of a longer table, (S,), by the filter, as a forecast would."""
        return self.on(table).density_by_time(draws)[:, -1]

    def forecast_density(self, draws: Draws, actual: Table) -> Array | None:
        """Score each row that ``actual`` adds, (S, rows), if every horizon has a closed form.

        Each is given only this engine's rows.
        """
        return None

    def emission(
        self, draws: Draws, future: Table, responses: Array, paths: Paths
    ) -> Emission | None:
        """Return the distribution that `forecast` drew each response from, if it is known."""
        if self.response is None:
            return None
        family = self.response.family
        later = self.on(future) if family.needs_trials else self
        rows = slice(len(self.observations), None)
        return Emission.of_family(family, later.response.arguments(paths, rows))

    def normal_forecast(self, draws: Draws, future: Table) -> NormalForecast | None:
        """Forecast the rows that ``future`` adds, if they are normal given the parameters."""
        return None

    def next_filters(self, draws: Draws, rng: Rng) -> Any:
        """Return mu's states one step past the end, if they are normal and are the only states."""
        return None

    def forecast_imputing(
        self, draws: Draws, future: Table, rng: Rng
    ) -> tuple[Array, Paths] | None:
        """Do as `forecast`, drawing the missing responses that it lags given all the data.

        It is None where they can be drawn given only the rows before them.
        """
        return None

    def approximated(self) -> "Engine":
        """Return the engine whose `forecast` draws from a closed-form approximation."""
        raise ValueError("Only GammaBetaSSM has an `approximate` forecast. Leave it out.")

    # Predictions at any rows.

    @property
    def links(self) -> Mapping[str, Link]:
        """The link of each path that may be a predictor, and that the response is drawn from."""
        return {"mu": LINKS["identity"]} if self.response is None else self.response.family.links

    @property
    def feeds_back(self) -> bool:
        """Whether a row moves later ones, other than through the states or a lagged covariate."""
        parts = self.parts.items()
        return any(x.predictor.has_feedback or x.has_drift or k not in self.links for k, x in parts)

    def distribution(self, draws: Draws, paths: Paths, trials: Array | None) -> Emission | None:
        """Return the distribution of new responses given the paths at any rows."""
        if trials is None:
            return self.emission(draws, self.observations.table, paths["mu"], paths)
        family = self.response.family
        return Emission.of_family(family, {k: paths[k] for k in family.links} | {"trials": trials})

    def continuable(self, draws: Draws, rng: Rng) -> Continuable:
        """Do as `paths`, for an estimate too, and so that `forecast` can go on from them."""
        return Continuable(self.paths(draws, rng), draws)

    def row_drawer(self, placed: Placed) -> RowDrawer | None:
        """Return what draws at the placed rows, unless `continuable` and `forecast` serve."""
        return None

    def roughly_completed(self, draws: Draws, rng: Rng) -> Draws:
        """Add latent arrays to draws about an estimate, where exact ones take a chain each."""
        return draws
