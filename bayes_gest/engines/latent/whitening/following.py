"""Measure how the sites should follow ``sigma``, and the shape parameters."""

from collections.abc import Sequence

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.gaussians.interface import Gaussian
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.inference.nuts import Sites
from bayes_gest.structure.response import Response
from bayes_gest.structure.sites import not_following, shape_sites


def measure_shapes(shapes: Sequence[str], conditional: Conditional, gaussian: Gaussian) -> Sites:
    """Move each shape two standard deviations either way, and match sigma's sites again."""
    names = conditional.structure.names
    sites = dict[str, Array]()
    for shape in shapes:
        sds = conditional.sds(gaussian)
        axis = np.eye(len(names))[names.index(shape)]
        reach = 2 * sds @ axis
        slopes = []
        for move in np.multiply.outer([-reach, 0 * reach, reach], axis):
            slope, _ = conditional.best_quadratics(gaussian.predictors + move, sds)
            slopes.append(slope[:, names.index("sigma")])
        low, middle, high = slopes
        changes = np.array([(high - low) / 2, (high + low) / 2 - middle])
        changes[:, ~np.isfinite(changes).all(axis=0)] = 0.0
        sites |= shape_sites(shape, [gaussian.predictors @ axis, 1 / reach, *changes])
    return sites


@np.errstate(all="ignore")
def measure_scale(response: Response, predictors: Values, weight: Array) -> Sites:
    """Find the power and the shares from the curvature where the mean equals the observation."""
    links = response.family.links
    sigma = links["sigma"].inverse(predictors["sigma"]) * np.ones(len(weight))
    anchor = np.nan_to_num(response.anchors[0], nan=0.0, posinf=0.0, neginf=0.0)
    variances = []
    for trial_sigma in np.exp([[-0.1], [0.0], [0.1]]) * sigma:
        trial = {**predictors, "mu": anchor, "sigma": links["sigma"].forward(trial_sigma)}
        curvature = response.derivatives(trial, ["mu"])[2][:, 0, 0]
        variances.append(1 / curvature)
    low, middle, high = variances
    powers = np.log((high - middle) / (middle - low)) / 0.1
    # A site much flatter than that curvature belongs to an outlier, which sigma hardly affects.
    usable = np.isfinite(powers) & (middle > 0) & (weight * middle > 0.25)
    usable &= response.sides is None or response.sides == 0
    if response.trials is not None or not usable.any():
        return not_following(len(anchor))
    power = np.clip(np.median(powers[usable]), -2.0, 2.0)
    share = np.nan_to_num(np.clip((high / middle - 1) / np.expm1(0.1 * power), 0.0, 1.0)) * usable
    return {"anchor": anchor, "share": share, "power": np.array(power), "pilot": sigma}
