"""Sample the values that a rounded response had before it was rounded, beside its moving mean.

As the noise vanishes, an interval's probability becomes a box in the mean, whose walls no step of
NUTS is short enough for. So the unrounded value is sampled too, and the mean's site moves with it.
The mean then follows that value as it would an exact one, and the integral is the same.

Within a long run of equal values the mean moves by much less than an interval, so it seldom meets a
wall, and unrounded values would only pin it. Those times keep the interval's probability, as do
weighted ones, since the power of an integral is not the integral of a power.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.draws import extended
from bayes_gest.engines.gest.integration import GestWhitening
from bayes_gest.engines.gest.laplace import Conditional
from bayes_gest.engines.gest.structure import Structure
from bayes_gest.families import algebra as xp
from bayes_gest.inference.nuts import Sites
from bayes_gest.series.rounding import run_lengths
from bayes_gest.statespace.whitened import WhitenedStates

_LONGEST_RUN = 12
# The log odds of the normal cdf are nearly this cubic, so a uniform value has a normal coordinate.
_LINEAR, _CUBIC = 1.5976, 0.070566


class UnroundedWhitening(GestWhitening):
    """z ends with a coordinate for each unrounded value. ``structure`` has rounded responses.

    Without ``samples_values`` every time keeps its interval's probability, as in a PyMC model.
    """

    def __init__(
        self, structure: Structure, parts: Mapping[str, WhitenedStates], *, samples_values: bool
    ) -> None:
        response = structure.response
        assert response.intervals is not None
        self._response, self._runs = response, run_lengths(response.y)
        self._lower, self._upper, _ = response.intervals
        is_sampled = response.is_rounded & (self._runs <= _LONGEST_RUN) & samples_values
        is_sampled &= response.weights_at(slice(None)) == 1
        with np.errstate(all="ignore"):
            self._span = response.anchor_of(self._upper) - response.anchor_of(self._lower)
        is_sampled &= np.isfinite(self._span)
        self._is_sampled, self._rows = is_sampled, np.flatnonzero(is_sampled)
        self._sampled = replace(response, y=np.where(is_sampled, response.y, np.nan))
        self._others = replace(response, y=np.where(is_sampled, np.nan, response.y))
        # Sites are matched to exact values spread over their intervals, which have no ties.
        shares = np.random.default_rng(0).random(len(response.y))
        spread = self._lower + shares * (self._upper - self._lower)
        self._exact = replace(response, y=spread, intervals=None)
        super().__init__(Structure(self._exact, structure.parts), parts)
        self.size += len(self._rows)

    def _unrounded(self, z: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the sampled values, and their log Jacobian up to a constant."""
        u = z[hold("", self.ends[-1]) :]
        logit = u * (_LINEAR + _CUBIC * u**2)
        log_share = -xp.softplus(-logit)
        lower = hold("", self._lower[self._rows])
        upper = hold("", self._upper[self._rows])
        jacobian = 2 * log_share - logit + xp.log(_LINEAR + 3 * _CUBIC * u**2)
        return lower + (upper - lower) * xp.exp(log_share), jacobian.sum()

    def _with_moves(self, values: Values, z: Tensor, hold: Hold) -> Values:
        """Add how far each of the mean's sites is from the one that was matched."""
        if not len(self._rows):
            return values
        matched = hold("", self._response.anchor_of(self._exact.y[self._rows]))
        moved = self._response.anchor_of(self._unrounded(z, hold)[0]) - matched
        places = np.where(self._is_sampled, np.cumsum(self._is_sampled), 0)
        moves = namespace(moved).concatenate([np.zeros(1), moved])[hold("", places)]
        return extended(values, {self.parts["mu"].moves_key: moves[:, None]})

    def _matched_apart(self, conditional: Conditional) -> Sites:
        sites = dict(super()._matched_apart(conditional))
        is_boxed = self._response.is_rounded & ~self._is_sampled & np.isfinite(self._span)
        # A whole run says only that the mean stayed in one interval.
        variance = np.where(is_boxed, self._span**2 / 12 * np.maximum(self._runs / 4, 1.0), 0.0)
        weight = sites["mu_weight"][:, 0, 0]
        kept = 1 / (1 + weight * variance)
        centring = np.where(is_boxed, self._response.anchors[0] - self._exact.anchors[0], 0.0)
        shift = kept * (sites["mu_shift"][:, 0] + weight * centring)
        sites |= self.parts["mu"].sites((kept * weight)[:, None, None], shift[:, None])
        if self.parts["mu"].follows_sigma:
            sites |= {"anchor": sites["anchor"] + centring, "share": kept * sites["share"]}
        return sites

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        return super().log_joint(self._with_moves(values, z, hold), z, sites, hold)

    def _log_density(self, predictors: Values, z: Tensor, hold: Hold) -> Tensor:
        total = pt.zeros(())
        if len(self._others.rows):
            total += self._others.graph(predictors, hold).sum()
        if len(self._rows):
            y, jacobian = self._unrounded(z, hold)
            chosen = self._sampled.select(predictors, hold("", self._rows))
            total += self._response.family.logp(y, chosen).sum() + jacobian
        return total

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        return super().latent(self._with_moves(values, z, keep), z, sites)
