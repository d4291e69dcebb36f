"""One-step distributions with the missing values integrated out.

A row reads the missing values through one index, which is normal given the earlier rows. Its mean
on the link's scale, its log variance and the probits of its cdfs are taken to be linear in that
index, as they are in a linear Gaussian model.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.imputing.integral import Integral
from bayes_gest.engines.imputing.probes import Anchor
from bayes_gest.filtering.quadrature import hermite_rule
from bayes_gest.structure import Engine, OneStep

_NODES, _WEIGHTS = hermite_rule(9)

type Ask = Callable[[Engine, Draws], Callable[[Array], OneStep]]
"""Returns what gives an engine's one-step distributions at some responses, for some draws."""


class Distributions:
    """Gives the distributions of some draws at any responses (n, 1)."""

    def __init__(
        self, integral: Integral, draws: Draws, anchor: Anchor, ask: Ask, *, by_time: bool = False
    ) -> None:
        self._integral = integral
        self._draws = draws
        self._anchor = anchor
        self._known = integral.known_rows(by_time=by_time)
        probes = anchor.probes(both_ways=not integral.is_exact)
        self._at_probes = ask(integral.engine, integral.given(draws, probes))
        self._at_centre = None
        if integral.checked is not integral.engine:
            self._at_centre = ask(integral.checked, integral.given(draws, probes[:1]))
        response = None if integral.is_exact else integral.engine.response
        self._link = None if response is None else response.family.links["mu"]
        self._trials = 1.0 if response is None or response.trials is None else response.trials
        self._indices: list[tuple[Array, Array, Array]] = []

    @np.errstate(all="ignore")
    def __call__(self, y: Array) -> OneStep:
        runs = self._straightened(self._at_probes(y), y)
        runs = runs.reshape(count_draws(self._draws), -1, *runs.shape[1:])
        centres = runs[:, 0]
        if self._at_centre is not None:
            centres = self._straightened(self._at_centre(y), y)
        slopes = [np.array([self._anchor.slopes(x) for x in run.swapaxes(0, 1)]) for run in runs]
        self._indices = self._indices or self._find_indices(slopes)
        fields = []
        for centre, slope, index in zip(centres, slopes, self._indices, strict=True):
            direction, mean, variance = index
            along = (slope * direction).sum(axis=-1)
            fields.append(self._mixed(centre + along * mean, along**2 * variance))
        return OneStep(*np.swapaxes(fields, 0, 1)[..., None])

    def _straightened(self, step: OneStep, y: Array) -> Array:
        """Put the fields on the scales (S, 4, n) on which they are taken to be linear."""
        mean, variance, below, cdf = (field[..., 0] for field in step)
        linked = mean if self._link is None else self._link.forward(mean / self._trials)
        probits = [ndtri(below), ndtri(cdf)]
        if self._integral.is_exact:
            # A cdf rounds to 1 beyond 8 sds, which an uncertain covariate can well account for.
            probits = [np.where(np.isnan(cdf), np.nan, (y[:, 0] - mean) / np.sqrt(variance))] * 2
        return np.stack([linked, np.log(variance), *probits], axis=1)

    def _find_indices(self, slopes: list[Array]) -> list[tuple[Array, Array, Array]]:
        """Return each draw's directions (n, C), and the mean and variance (n,) along them.

        A row's direction is that of the first of its fields that moves. It has unit length in
        standard deviations of u, and is scaled so that a slope times it is the slope in the index.
        """
        anchor = self._anchor
        indices = []
        for index, expansion in enumerate(self._integral.expand(self._draws, anchor)):
            steps = slopes[index] * anchor.steps
            lengths = np.linalg.norm(steps, axis=-1)
            first = (lengths > 0).argmax(axis=0), np.arange(lengths.shape[1])
            unit = np.nan_to_num(steps[first] / lengths[first][:, None])
            prior = self._integral.covariates.prior(take(self._draws, index))
            function = anchor.colouring.matrix(unit / anchor.steps)
            mean, cov = expansion.predict(prior, self._known, [function])
            indices.append((unit * anchor.steps, mean[:, 0], np.maximum(cov[:, 0, 0], 0.0)))
        return indices

    def _mixed(self, means: Array, variances: Array) -> Array:
        """Average the fields (4, n) over normals on their straight scales."""
        nodes = means[0] + _NODES[:, None] * np.sqrt(variances[0])
        if self._link is not None:
            nodes = self._trials * self._link.inverse(nodes)
        mean = _WEIGHTS @ nodes
        spread = np.where(variances[0] > 0, _WEIGHTS @ (nodes - mean) ** 2, 0.0)
        variance = np.exp(means[1] + variances[1] / 2) + spread
        below, cdf = ndtr(means[2:] / np.sqrt(1 + variances[2:]))
        return np.array([mean, variance, np.minimum(below, cdf), cdf])
