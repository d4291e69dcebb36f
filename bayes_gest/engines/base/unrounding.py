"""Sample the values that a rounded response had before it was rounded, beside its moving mean.

As the noise vanishes, an interval's probability becomes a box in the mean, whose walls no step of
NUTS is short enough for. So the unrounded value is sampled too, and the mean's site moves with it.
The mean then follows that value as it would an exact one, and the integral is the same.

Within a long run of equal values the mean moves by much less than an interval, so it seldom meets a
wall, and unrounded values would only pin it. Those times keep the interval's probability, as do
weighted ones, since the power of an integral is not the integral of a power.
"""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, namespace
from bayes_gest.data.rounding import run_lengths
from bayes_gest.families import algebra as xp
from bayes_gest.inference.nuts import Sites
from bayes_gest.structure.response import Response

_LONGEST_RUN = 12
# The log odds of the normal cdf are nearly this cubic, so a uniform value has a normal coordinate.
_LINEAR = 1.5976
_CUBIC = 0.070566


class Unrounding:
    """A map from ``size`` standard normals u to unrounded values.

    Without ``samples_values`` every time keeps its interval's probability, as in a PyMC model.
    ``series`` (n,) tells a panel's rows apart.

    Attributes
    ----------
    exact : Response
        Exact values spread over the intervals, to which sites are matched. They have no ties.
    """

    def __init__(
        self, response: Response, *, samples_values: bool, series: Array | None = None
    ) -> None:
        assert response.intervals is not None
        self._response = response
        n = len(response.y)
        self._lower, self._upper, _ = response.intervals
        order = np.arange(n) if series is None else np.argsort(series, kind="stable")
        self._runs = run_lengths(response.y[order])[np.argsort(order)]
        with np.errstate(all="ignore"):
            self._span = response.anchor_of(self._upper) - response.anchor_of(self._lower)
        is_anchored = response.is_rounded & np.isfinite(self._span)
        is_sampled = is_anchored & (self._runs <= _LONGEST_RUN) & samples_values
        is_sampled &= response.weights_at(slice(None)) == 1
        self._is_sampled = is_sampled
        self._is_boxed = is_anchored & ~is_sampled
        self._sampled = replace(response, y=np.where(is_sampled, response.y, np.nan))
        self._others = replace(response, y=np.where(is_sampled, np.nan, response.y))
        self.size = len(self._sampled.rows)
        fractions = np.random.default_rng(0).random(n)
        spread = self._lower + fractions * (self._upper - self._lower)
        self.exact = replace(response, y=spread, intervals=None)

    def _values(self, u: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the sampled values, and their log Jacobian up to a constant."""
        logit = u * (_LINEAR + _CUBIC * u**2)
        log_share = -xp.softplus(-logit)
        lower = hold("", self._lower[self._is_sampled])
        upper = hold("", self._upper[self._is_sampled])
        jacobian = 2 * log_share - logit + xp.log(_LINEAR + 3 * _CUBIC * u**2)
        return lower + (upper - lower) * xp.exp(log_share), jacobian.sum()

    def moves(self, u: Tensor, hold: Hold) -> Tensor:
        """Return how far (n,) each of the mean's sites is from the one that was matched."""
        if not self.size:
            return hold("", np.zeros(len(self._is_sampled)))
        anchor_of = self._response.anchor_of
        matched = hold("", anchor_of(self.exact.y[self._is_sampled]))
        moved = anchor_of(self._values(u, hold)[0]) - matched
        places = np.where(self._is_sampled, np.cumsum(self._is_sampled), 0)
        return namespace(moved).concatenate([np.zeros(1), moved])[hold("", places)]

    def widened(self, weight: Array, shift: Array, sites: Sites) -> tuple[Array, Array, Sites]:
        """Widen the mean's weights and shifts (n,) at the times that keep their intervals.

        Also returns what changes among the ``sites`` by which they follow sigma.
        """
        # A whole run says only that the mean stayed in one interval.
        variance = self._span**2 / 12 * np.maximum(self._runs / 4, 1.0)
        kept = 1 / (1 + weight * np.where(self._is_boxed, variance, 0.0))
        centring = np.where(self._is_boxed, self._response.anchors[0] - self.exact.anchors[0], 0.0)
        following = {}
        if "anchor" in sites:
            following = {"anchor": sites["anchor"] + centring, "share": kept * sites["share"]}
        return kept * weight, kept * (shift + weight * centring), following

    def log_density(self, predictors: Values, u: Tensor, hold: Hold) -> Tensor:
        """Return the graph of the joint log density of the responses and u."""
        total = pt.zeros(())
        if len(self._others.rows):
            total += self._others.graph(predictors, hold).sum()
        if self.size:
            y, jacobian = self._values(u, hold)
            chosen = self._sampled.select(predictors, hold("", self._sampled.rows))
            total += self._response.family.logp(y, chosen).sum() + jacobian
        return total
