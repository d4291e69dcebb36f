"""A switching linear system at one value of its parameters."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.kernels.kalman.gaussian import apply
from bayes_gest.kernels.markov.hamilton import draw_histories
from bayes_gest.kernels.markov.switching import mixture_filter, move_regimes
from bayes_gest.processes.switching.filter_steps import FilterSteps

_LONGEST_BLOCK = 96


class Switched(NamedTuple):
    """A linear system for each regime, and the chain that switches among them.

    The first fields are the arguments that the kernels of `kernels.markov.switching` share, in
    their order. They are laid out by the filter's ``steps``, and a path of regimes by its times.
    """

    y: Array
    design: Array
    row_weights: Array
    advances: Array
    noise: Array
    transition: Array
    state_cov: Array
    drift: Array
    first: Array
    """In each regime, the first state's covariance stacked on its mean, (K, m + 1, m)."""
    transitions: Array
    """The regimes' transition matrix into each step, (1 or n, K, K)."""
    start: Array
    """The first regime's distribution, (K,)."""
    loadings: Array
    flat_gain: float
    """What the log-likelihood gains when a flat start takes the place of ``first``."""
    origin: Array
    """The path (1 or n, m) from which the system measures its states."""
    steps: FilterSteps
    asked: Array | None = None
    """Other responses, laid out as y is, for the filters to predict in its place."""

    @property
    def transitions_by_time(self) -> Array:
        """The regimes' transition matrix into each time."""
        return self.transitions if self.steps.is_plain else self.transitions[self.steps.openings]

    def in_order(self, order: Array) -> "Switched":
        """Take the rows of each time in another order."""
        design = self.design if len(self.design) == 1 else self.design[order]
        return self._replace(y=self.y[order], design=design, row_weights=self.row_weights[order])

    def measured_from(self, origin: Array) -> "Switched":
        """Measure the states from a path (n, m) near them, so that large values do not cancel."""
        first = self.first.copy()
        first[:, -1] -= origin[0]
        drift = self.drift + origin @ self.transition.mT - np.roll(origin, -1, axis=0)
        y = self.y - apply(self.design, origin)
        return self._replace(y=y, drift=drift, first=first, origin=origin)

    def _run(self, size: int, uniforms: Array, in_full: bool) -> tuple[Array, Array, Array]:
        asked = self.y[:0] if self.asked is None else self.asked
        predictions, probabilities, state_moments = mixture_filter(
            *self[:11], size, in_full, uniforms, asked
        )
        state_moments[:, :, -1] += self.origin[-len(state_moments) :, None]
        return predictions, probabilities, state_moments

    def filter(self, histories: int, *, in_full: bool = False) -> tuple[Array, Array, Array]:
        """Run `mixture_filter` as Kim's filter."""
        return self._run(histories, np.zeros(0), in_full)

    def particle_filter(
        self, particles: int, rng: Rng, *, in_full: bool = False
    ) -> tuple[Array, Array, Array]:
        """Run `mixture_filter` with particles, each of which is a path of the regimes."""
        return self._run(particles, rng.random(len(self.y)), in_full)

    def path_from_filter(self, uniforms: Array) -> Array:
        """Draw a path of the regimes backwards from Kim's filter, with a uniform for each time."""
        probabilities = self.filter(len(self.start))[1][self.steps.closings]
        return np.asarray(draw_histories(probabilities, self.transitions_by_time, uniforms))

    def guess(self) -> Array:
        """Return a likely path of the regimes, to start a chain."""
        return self.path_from_filter(np.full(len(self.steps.openings), 0.5))

    def move(self, regimes: Array, rng: Rng) -> Array:
        """Redraw each time's regime, and then blocks of them, which lets whole spells change."""
        openings = self.steps.openings
        length = int(np.exp(rng.uniform(np.log(3), np.log(_LONGEST_BLOCK))))
        # A tempered transition matrix proposes spells that the chain would rarely reach.
        proposal = self.transitions ** rng.uniform(0.5, 1.0)
        by_step = regimes[self.steps.cell]
        for ends in openings[1:], openings[rng.integers(length) + 1 :: length]:
            blocks = np.append(ends, len(by_step))
            uniforms = rng.random((3, len(by_step)))
            by_step = move_regimes(*self[:12], by_step, blocks, proposal, uniforms)
        return np.asarray(by_step[openings])
