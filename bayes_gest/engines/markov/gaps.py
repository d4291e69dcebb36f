"""The missing values of Hamilton's autoregression.

A sampler draws each one's deviation from its regime's mean, which leaves the likelihood exact and
differentiable. Everything else integrates them out with `gap_filter`.
"""

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, keep, namespace
from bayes_gest.families import Family
from bayes_gest.parameters import Parameter
from bayes_gest.priors import Prior

DEVIATIONS = "missing_deviations"

_GRID = np.linspace(-12.0, 12.0, 193)
_FITTING_STEPS = 40
# The mixture that a fit starts from, in units of the errors' geometric mean size.
_START_MEANS = np.array([-1.5, 0.0, 1.5, 0.0, -2.0, 2.0, 0.0, 0.0])
_START_SDS = np.array([1.2, 1.0, 1.2, 0.3, 3.0, 3.0, 12.0, 70.0])
_START_WEIGHTS = np.array([0.25, 0.33, 0.25, 0.02, 0.07, 0.07, 0.009, 0.001])


class Gaps:
    """Where a series (n,) is missing, from its first observation on.

    Attributes
    ----------
    window : (n,)
        Numbers the times that are missing or have a missing lag, and is -1 at the others.
    rows
        Those times.
    drawn
        The missing times that an observation follows.
    longest
        The most times in one window that end in an observation.
    """

    def __init__(self, series: Array, order: int, spread: float) -> None:
        self.is_missing = np.isnan(series)
        self.spread = spread
        observed = np.flatnonzero(~self.is_missing)
        times = np.arange(len(series))
        self._first_scored = observed[0] + order
        reads_missing = np.convolve(self.is_missing, np.ones(order + 1))[: len(series)] > 0
        in_window = reads_missing & (times >= self._first_scored)
        self.window = np.where(in_window, in_window.cumsum() - 1, -1)
        self.rows = np.flatnonzero(in_window)
        self.drawn = np.flatnonzero(
            self.is_missing & (observed[0] < times) & (times < observed[-1])
        )
        run_lengths = times - np.maximum.accumulate(np.where(in_window, -1, times))
        self.longest = int(run_lengths[observed].max())
        self.filled_rows = times[self._first_scored : observed[-1] + 1]
        """The times that have a density once the missing deviations are drawn."""

    def parameter(self, step: float) -> Parameter:
        """Make the missing deviations a parameter, with the prior of a missing starting value."""
        prior = Prior("Normal", mu=0.0, sigma=self.spread)
        return Parameter(DEVIATIONS, prior, 0.0, coords={"gap": self.drawn.tolist()}, scale=step)

    def without_prior(self, deviations: Tensor, hold: Hold = keep) -> Tensor:
        """Return what cancels that prior at the times where the autoregression takes its place."""
        precision = (self.drawn >= self._first_scored) / self.spread**2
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
