"""The filters of a latent model: one-step distributions, filtered states, and their checks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import batches, count_draws, distinct
from bayes_gest.engines.gest import particles as series_particles
from bayes_gest.engines.gest import predictive as series_filter
from bayes_gest.engines.gest import resolution as series_resolution
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.engines.panel import particles as panel_particles
from bayes_gest.engines.panel.checks import choose_filter
from bayes_gest.engines.panel.grid import (
    GridFilter,
    choose_nodes,
    has_one_effect,
    log_likelihood_on_grid,
    needed_nodes,
)
from bayes_gest.engines.panel.predictive import PanelFilter, cost
from bayes_gest.families import get
from bayes_gest.filtering.accuracy import spaced
from bayes_gest.filtering.correction import Particles, corrected
from bayes_gest.parameters import Parameters
from bayes_gest.structure import OneStep, Paths
from bayes_gest.structure.response import Response

__all__ = ["has_one_effect", "log_likelihood_on_grid", "needed_nodes"]

_MOST_FILTER_SECONDS = 0.3


class PanelResolution(NamedTuple):
    """Whether a panel's units stay correlated, and the nodes of a grid for one effect."""

    exact: bool = True
    nodes: int = 0


type Resolution = series_filter.Resolution | PanelResolution


class Choice(NamedTuple):
    """A resolution, what to add to each row's log density, and what to warn of."""

    resolution: Resolution
    correction: Array | None
    most_draws: int
    problem: str | None
    terms: Array
    """The best estimate of the log densities of the draws that were checked, at the rows."""


class Scorer:
    """The filter at a resolution, or that of one Gaussian. ``wider`` sets a panel's start."""

    def __init__(
        self, structure: Structure, resolution: Resolution | None = None, wider: float | None = None
    ) -> None:
        self.structure = structure
        self.resolution = resolution
        self.wider = wider

    def _of_series(self, draws: Draws) -> series_filter.PredictiveFilter:
        resolution = self.resolution or series_filter.Resolution()
        return series_filter.PredictiveFilter(self.structure.series, draws, resolution)

    def _of_panel(self, draws: Draws, resolution: PanelResolution) -> Iterator[PanelFilter]:
        exact = resolution.exact
        for batch in batches(draws, 2**22 // cost(self.structure, exact=exact)[1]):
            yield PanelFilter(self.structure, batch, exact=exact, wider=self.wider)

    def _filters(self, draws: Draws) -> Iterator[PanelFilter | GridFilter]:
        resolution = self.resolution or PanelResolution()
        if resolution.nodes:
            yield GridFilter(self.structure, draws, resolution.nodes)
        else:
            yield from self._of_panel(draws, resolution)

    def log_density(self, draws: Draws, learnt: int | None = None) -> Array:
        """Return each row's log density (S, N). Only a panel takes ``learnt``."""
        if self.structure.series is not None:
            return self._of_series(draws).log_density()
        return np.concatenate([filter_.log_density(learnt) for filter_ in self._filters(draws)])

    def totals(self, draws: Draws) -> Array:
        """Return terms (S, N) with the sum that `log_density` has."""
        if self.structure.series is not None:
            return self.log_density(draws)
        exact = cost(self.structure, exact=True)[0] < _MOST_FILTER_SECONDS
        filters = self._of_panel(draws, self.resolution or PanelResolution(exact))
        return np.concatenate([filter_.totals() for filter_ in filters])

    def seconds(self, draw: Draws) -> float:
        """Return roughly what a draw costs."""
        series = self.structure.series
        if series is None:
            return cost(self.structure, exact=False)[0]
        resolution = self.resolution or series_filter.Resolution()
        return series_resolution.run(series, draw, series.response.rows, resolution).seconds

    def one_step(self, draws: Draws, learnt: int | None = None) -> OneStep:
        """Return the predictive distributions."""
        if self.structure.series is not None:
            return self._of_series(draws).laws()
        by_batch = [filter_.one_step_fields(learnt) for filter_ in self._filters(draws)]
        return OneStep(*np.concatenate(by_batch, axis=1)[..., None])

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        """Draw each moving term's path and each predictor with states, given the rows so far."""
        series = self.structure.series
        if series is not None:
            joint = self._of_series(distinct(draws)).filtered_states(count_draws(draws), rng)
            return series.paths(draws, {k: joint[..., place] for k, place in series.places.items()})
        filters = self._of_panel(draws, self.resolution or PanelResolution())
        by_batch = [filter_.filtered(rng) for filter_ in filters]
        return {name: np.concatenate([paths[name] for paths in by_batch]) for name in by_batch[0]}

    def next_state(self, draws: Draws, rng: Rng) -> Array:
        """Draw the joint state (S, m) of one series, a step past its end."""
        return self._of_series(distinct(draws)).next_state(count_draws(draws), rng)


def ladder(structure: Structure) -> list[Resolution]:
    """List the Gaussian sums that a model has, coarsest first."""
    return [] if structure.series is None else list(series_resolution.ladder(structure.names))


def choose(structure: Structure, draws: Draws, rows: Array) -> Choice:
    """Return the cheapest resolution that scores these draws well at the marked ``rows``."""
    if structure.series is not None:
        found = series_resolution.choose(structure, draws, rows)
        return Choice(*found[:4], found.terms)
    nodes, most = choose_nodes(structure, draws)
    if nodes:
        resolution = PanelResolution(nodes=nodes)
        correction = problem = None
    else:
        exact, most, (correction, problem, _) = choose_filter(structure, draws)
        resolution = PanelResolution(exact)
    terms = corrected(Scorer(structure, resolution).log_density(spaced(draws, 1)), correction)
    return Choice(resolution, correction, most, problem, terms[:, rows])


def particles_of(structure: Structure) -> Particles | None:
    """Return the particle filter, which starts as a `Scorer` does; None if a panel is too large."""
    if structure.series is not None:
        return series_particles.particles_of(structure)
    return panel_particles.particles_of(structure)


def diffuse_rows(structure: Structure, parameters: Parameters) -> Array:
    """Mark a panel's rows whose predictors, given the earlier times, still widen with the start."""
    marks = np.zeros(structure.n, bool)
    if not structure.has_diffuse_start:
        return marks
    draw = parameters.draws_at(parameters.start()[None])
    normal = Response(get("normal"), structure.response.y * 0.0)
    for part in structure.dynamic.values():
        gaussian = replace(structure, response=normal, parts={"mu": part}, is_gaussian=True)
        values = {**draw, "sigma": part.predictor.scale.size}
        scorers = (Scorer(gaussian, PanelResolution(exact=False), x) for x in (1e2, 1e3))
        narrow, wide = (x.one_step(values, structure.n).variance[0, :, 0] for x in scorers)
        marks |= wide > 10 * narrow
    return marks
