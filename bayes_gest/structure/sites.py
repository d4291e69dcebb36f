"""Gaussian sites that move with the other parameters.

Where the states move more than the noise, the data say little about ``sigma``, and yet it sets how
tightly the states are held. Fixed sites would leave a funnel, so the mean's follow ``sigma``: each
variance is multiplied by 1 - share + share (sigma / pilot's sigma)^power. That is power 2 and share
1 for a location and scale, and power 1 with the overdispersed share for a negative binomial.

A heavier tail explains the same data with another ``sigma``: a t's standard deviation grows without
bound as its degrees of freedom near 2. Fixed sites would leave a long, bent ridge between the two
paths, so each site of ``sigma`` shifts as the slope of its log-density does when a shape's
predictor moves. The change is a hyperbola through three points, so each side has its own slope.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, namespace
from bayes_gest.inference.nuts import Sites

_FIELDS = ("centre", "inverse_reach", "slope", "bend")


def not_following(n: int) -> Sites:
    """Return the arrays that leave the sites as they are."""
    return {
        "anchor": np.zeros(n),
        "share": np.zeros(n),
        "power": np.array(2.0),
        "pilot": np.ones(n),
    }


def in_proportion(y: Array, sigma: Array) -> Sites:
    """Return the arrays for a location and a scale, whose pilot had this ``sigma``."""
    ones = np.ones(len(y))
    return {"anchor": y, "share": ones, "power": np.array(2.0), "pilot": sigma * ones}


def follow(
    sigma: Tensor, sites: Sites, hold: Hold, weight: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """Rescale the weights (n, 1, 1) and the shifts (n, 1) about their anchors."""
    anchor, share, power, pilot = (hold(name, sites[name]) for name in not_following(0))
    xp = namespace(sigma, pilot)
    # Unlike a general power, these functions have vector forms.
    sharper = 1 / xp.sqrt(1 - share + share * xp.exp(power * xp.log(sigma / pilot)))[:, None]
    pull = weight[:, 0] * anchor[:, None]
    return weight * (sharper**2)[:, None], sharper * (sharper * pull + (shift - pull))


def _bend(distance: Tensor) -> Tensor:
    """Return a rounded absolute value, 0 at 0 and 1 at 1."""
    return ((0.25 + distance**2) ** 0.5 - 0.5) / (1.25**0.5 - 0.5)


def shape_sites(shape: str, arrays: Iterable[Array]) -> dict[str, Array]:
    """Name the four arrays (n,) of one shape parameter."""
    return {f"{shape}_{field}": array for field, array in zip(_FIELDS, arrays, strict=True)}


def not_following_shapes(shapes: Sequence[str], n: int) -> Sites:
    """Return the arrays that leave the sites as they are."""
    return {k: v for shape in shapes for k, v in shape_sites(shape, np.zeros((4, n))).items()}


def follow_shapes(shapes: Values, sites: Sites, hold: Hold, shift: Tensor) -> Tensor:
    """Add to the shifts (n, 1) what the shapes' predictors (n,) call for."""
    for shape, predictor in shapes.items():
        centre, inverse, slope, bend = (hold(k, sites[k]) for k in not_following_shapes([shape], 0))
        distance = (predictor - centre) * inverse
        shift = shift + (slope * distance + bend * _bend(distance))[:, None]
    return shift
