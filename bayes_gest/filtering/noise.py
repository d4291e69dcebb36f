"""How narrow an observation's likelihood is in a moving mean, as a moving scale shrinks.

Once the noise is far below the mean's own uncertainty, a smaller scale changes no density. It
would only lose the digits of y - mu, or of a gamma function. So the filters hold it at a floor.
"""

from dataclasses import replace

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.structure.response import Response

_ROOT_2PI = np.sqrt(2 * np.pi)
_NEGLIGIBLE = 1e-3
"""The floor of the noise, as a share of the mean's standard deviation."""


def spike_width(log_peak: Array, slope: Array) -> Array:
    """Return the width in mu's predictor of a density with this peak; ``slope`` is from `anchors`.

    A density whose peak is h is about 1 / (h sqrt(2 pi)) wide. Unlike a width from the curvature,
    that holds at a kink too.
    """
    return np.asarray(slope * np.exp(-log_peak) / _ROOT_2PI)


class ScaleFloor:
    """The floor of log sigma, for a continuous family."""

    def __init__(self, response: Response) -> None:
        family = response.family
        anchors, slopes = response.anchors
        steps = np.abs(np.diff(anchors[np.isfinite(anchors)]))
        self._levels: Array | None = None
        is_scale = "sigma" in family.links and family.links["sigma"].name == "log"
        if family.discrete or not is_scale or not steps.any():
            return
        # The mean is soon known to within a step, however wide its start.
        self._step = float(np.median(steps[steps > 0]))
        start = response.linked(family.start(response.y, response.trials))
        exact = replace(response, intervals=None, weights=None)
        with np.errstate(all="ignore"):
            widths = spike_width(exact.log_density(start | {"mu": anchors}), slopes)
            levels = start["sigma"] + np.log(_NEGLIGIBLE / widths)
        self._levels = np.where(np.isfinite(levels), levels, -np.inf)

    def applied(self, predictors: Values, t: int | Array, sd: Array | float) -> dict[str, Array]:
        """Raise sigma's predictor to its floor, where the mean's standard deviation is ``sd``."""
        if self._levels is None:
            return dict(predictors)
        with np.errstate(divide="ignore"):
            floor = self._levels[t] + np.log(np.minimum(sd, self._step))
        return {**predictors, "sigma": np.maximum(predictors["sigma"], floor)}
