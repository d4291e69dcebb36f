"""Sites for the mean that sharpen as ``sigma`` shrinks.

Where the states move more than the noise, the data say little about ``sigma``, and yet it sets how
tightly the states are held. Fixed sites would leave a funnel. Here each site's variance is
multiplied by 1 - share + share (sigma / pilot's sigma)^power: power 2 and share 1 for a location
and scale, and power 1 with the overdispersed share for a negative binomial.
"""

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, namespace
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.response import Response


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


@np.errstate(all="ignore")
def measure(response: Response, predictors: Values, weight: Array) -> Sites:
    """Find the power and the shares from the curvature where the mean equals the observation."""
    links = response.family.links
    sigma = links["sigma"].inverse(predictors["sigma"]) * np.ones(len(weight))
    anchor = np.nan_to_num(links["mu"].forward(response.y), nan=0.0, posinf=0.0, neginf=0.0)
    low, middle, high = (
        1
        / response.derivatives(
            {**predictors, "mu": anchor, "sigma": links["sigma"].forward(own)}, ["mu"]
        )[2][:, 0, 0]
        for own in np.exp([[-0.1], [0.0], [0.1]]) * sigma
    )
    powers = np.log((high - middle) / (middle - low)) / 0.1
    # A site much flatter than that curvature belongs to an outlier, which sigma hardly affects.
    usable = np.isfinite(powers) & (middle > 0) & (weight * middle > 0.25)
    if response.trials is not None or not usable.any():
        return not_following(len(anchor))
    power = np.clip(np.median(powers[usable]), -2.0, 2.0)
    share = np.nan_to_num(np.clip((high / middle - 1) / np.expm1(0.1 * power), 0.0, 1.0)) * usable
    return {"anchor": anchor, "share": share, "power": np.array(power), "pilot": sigma}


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
