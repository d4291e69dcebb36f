"""The missing values of Hamilton's autoregression.

A sampler draws each one's deviation from its regime's mean, which leaves the likelihood exact and
differentiable. Everything else integrates them out with `gap_filter` or `GapQuadrature`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, keep, namespace
from bayes_gest.families import Family
from bayes_gest.parameters import Parameter
from bayes_gest.priors import Prior
from bayes_gest.processes.switching.filter_steps import FilterSteps

DEVIATIONS = "missing_deviations"

_GRID = np.linspace(-12.0, 12.0, 193)
_FITTING_STEPS = 40
# The mixture that a fit starts from, in units of the errors' geometric mean size.
_START_MEANS = np.array([-1.5, 0.0, 1.5, 0.0, -2.0, 2.0, 0.0, 0.0])
_START_SDS = np.array([1.2, 1.0, 1.2, 0.3, 3.0, 3.0, 12.0, 70.0])
_START_WEIGHTS = np.array([0.25, 0.33, 0.25, 0.02, 0.07, 0.07, 0.009, 0.001])


class GapFiltered(NamedTuple):
    """What `gap_filter` returns, with the last two split by the step at which they are taken."""

    log_density: Array
    filtered: Array
    predicted: Array
    records: Array
    end_shares: Sequence[Array] | Array
    end_gaussians: Sequence[Array] | Array


class Gaps:
    """Where the ``series`` (m,) at a filter's steps are missing, from each one's first value on.

    Attributes
    ----------
    window : (m,)
        Numbers the steps that are missing or have a missing lag, and is -1 at the others.
    window_steps
        Those steps.
    is_drawn, drawn
        The missing steps between two observations of their series, as marks and as positions.
    predicted
        Those of them that the autoregression predicts. The others are starting values.
    longest
        The most steps in one window that end in an observation.
    most_missing
        The most drawn values among a step and its lags.
    """

    def __init__(self, series: Array, steps: FilterSteps, order: int, spread: float) -> None:
        self.is_missing = np.isnan(series)
        self.spread = spread
        positions = np.arange(len(series))
        first = steps.first_marked(~self.is_missing)[steps.chain]
        last = steps.last_marked(~self.is_missing)[steps.chain]
        span = np.ones(order + 1)
        reads_missing = np.convolve(self.is_missing, span)[: len(series)] > 0
        in_window = reads_missing & (positions >= first + order)
        self.window = np.where(in_window, in_window.cumsum() - 1, -1)
        self.window_steps = np.flatnonzero(in_window)
        self.is_drawn = self.is_missing & (first < positions) & (positions < last)
        self.drawn = np.flatnonzero(self.is_drawn)
        self.predicted = np.flatnonzero(self.is_drawn & in_window)
        run_lengths = positions - np.maximum.accumulate(np.where(in_window, -1, positions))
        self.longest = int(run_lengths[~self.is_missing].max(initial=0))
        self.most_missing = int(np.convolve(self.is_drawn, span).max())

    def parameter(self, step: float) -> Parameter:
        """Make the missing deviations a parameter, with the prior of a missing starting value."""
        prior = Prior("Normal", mu=0.0, sigma=self.spread)
        return Parameter(DEVIATIONS, prior, 0.0, coords={"gap": self.drawn.tolist()}, scale=step)

    def without_prior(self, deviations: Tensor, hold: Hold = keep) -> Tensor:
        """Return what cancels that prior at the times where the autoregression takes its place."""
        precision = (self.window[self.drawn] >= 0) / self.spread**2
        return 0.5 * (hold("", precision) * deviations**2).sum()

    def filled(self, series: Tensor, deviations: Tensor, hold: Hold = keep) -> Tensor:
        """Put the deviations into a series that is 0 where it is missing."""
        places = np.zeros(len(self.is_missing), np.int64)
        places[self.drawn] = 1 + np.arange(len(self.drawn))
        padded = namespace(deviations).concatenate([np.zeros(1), deviations])
        return series + padded[hold("", places)]


@np.errstate(all="ignore")
def error_mixture(family: Family, linked: dict[str, Array], unit: float) -> Array:
    """Fit a mixture of normals (..., C, 3) to a family's errors, by a fixed number of EM steps.

    ``linked`` holds the parameters other than mu, each (..., 1), and ``unit`` is near the errors'
    size. The result is a smooth function of the parameters, as a maximiser needs.
    """
    points = 0.1 * unit * np.sinh(_GRID)
    mass = np.exp(family.log_density(points, {"mu": np.zeros(1), **linked}, None)) * np.cosh(_GRID)
    mass = np.nan_to_num(mass)
    mass /= mass.sum(axis=-1, keepdims=True)
    size = np.exp(mass @ np.log(np.hypot(points, 0.005 * unit)))[..., None]
    weights = _START_WEIGHTS
    means = size * _START_MEANS
    variances = (size * _START_SDS) ** 2
    powers = np.stack([np.ones(len(points)), points, points**2])
    for _ in range(_FITTING_STEPS):
        constant = np.log(weights) - 0.5 * (np.log(variances) + means**2 / variances)
        log_joint = np.stack([constant, means / variances, -0.5 / variances], axis=-1) @ powers
        responsibilities = np.exp(
            np.maximum(log_joint - log_joint.max(axis=-2, keepdims=True), -60.0)
        )
        responsibilities *= mass[..., None, :] / responsibilities.sum(axis=-2, keepdims=True)
        weights, first_moment, second_moment = np.moveaxis(responsibilities @ powers.T, -1, 0)
        means = first_moment / weights
        variances = second_moment / weights - means**2 + (0.02 * size) ** 2
    return np.stack([weights, means, variances], axis=-1)
