"""Carry many draws at once past the end of the rows that they were fitted to."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.forecasting.forward import times
from bayes_gest.structure.records import Reweighting
from bayes_gest.structure.states import States
from bayes_gest.structure.whitened import WhitenedStates

MOST_REMEMBERED_STATES = 30
"""Beyond this, three matrices for each draw take too much memory to keep."""


class Filters(NamedTuple):
    """A Kalman filter for each of S draws, before a row's known inputs and observation."""

    mean: Array
    cov: Array
    transition: Array
    state_cov: Array

    @classmethod
    def after(cls, final: Array, states: States, draws: Draws) -> "Filters":
        """Resume from filtered covariances stacked on their means. Noise states are left out."""
        m = states.size
        equation = map(np.ascontiguousarray, states.stacked(draws)[:2])
        return cls(final[:, -1, :m], final[:, :m, :m], *equation)

    @property
    def final(self) -> Array:
        """The covariances stacked on their means, as `after` takes them."""
        return np.concatenate([self.cov, self.mean[:, None]], axis=1)

    def updated(self, design: Array, y: Array, noise: Array) -> tuple["Filters", Array, Array]:
        """Update on y (S, k), of covariance ``noise``. A kernel call per draw would cost more.

        Returns the filters, the innovations times their precision, and the log densities.
        """
        error = y - self.mean @ design.T
        cross = design @ self.cov
        variance = cross @ design.T + noise
        if len(design) == 1:  # LAPACK would be called for each draw
            precision = 1 / variance
            log_det = np.log(2 * np.pi * variance[:, 0, 0])
        else:
            precision = np.linalg.inv(variance)
            log_det = np.linalg.slogdet(2 * np.pi * variance)[1]
        score = times(precision, error)
        mean = self.mean + times(cross.mT, score)
        cov = self.cov - cross.mT @ precision @ cross
        density = -0.5 * (log_det + (error * score).sum(axis=1))
        return self._replace(mean=mean, cov=cov), score, density

    def predicted(self) -> "Filters":
        """Step to the next row."""
        cov = self.transition @ self.cov @ self.transition.mT + self.state_cov
        return self._replace(mean=times(self.transition, self.mean), cov=(cov + cov.mT) / 2)

    def pushed(self, states: States, draws: Draws, t: int) -> "Filters":
        """Add the known inputs of a time."""
        return self._replace(mean=self.mean + states.pushes(draws, t)) if states.has_drift else self

    def run(
        self, states: States, draws: Draws, y: Array, first: int, noise: Array
    ) -> tuple[Array, "Filters"]:
        """Return the log densities (S, rows) of y from row ``first`` on, and the filters after.

        ``noise`` is the observations' covariance (S, rows, p, p).
        """
        filters = self
        rows = slice(first, len(y))
        residual = y[rows] - states.predictor.offsets(draws, len(self.mean), rows)
        density = np.zeros(residual.shape[:2])
        for row, t in enumerate(range(first, len(y))):
            filters = filters.pushed(states, draws, t)
            seen = ~np.isnan(y[t])
            if seen.any():
                design = states.design[t % len(states.design)]
                noise_cov = noise[:, row][:, seen][:, :, seen]
                filters, _, density[:, row] = filters.updated(
                    design[seen], residual[:, row, seen], noise_cov
                )
            filters = filters.predicted()
        return density, filters


def update_states(
    engine: Engine, parts: Iterable[WhitenedStates], start: int, draws: Draws, rng: Rng
) -> Reweighting:
    """Draw new states from their prior, so that the ratio is the new rows' density given them."""
    latent = {}
    rows = len(engine.observations) - start
    for part in parts:
        known = draws[part.key]
        shocks = rng.standard_normal((len(known), rows * part.states.shocks))
        latent[part.key] = np.concatenate([known, shocks], axis=1, dtype=known.dtype)
    density = engine.conditional_density(draws, engine.paths({**draws, **latent}, rng))
    return Reweighting(density[:, start:].sum(axis=1), latent, {})
