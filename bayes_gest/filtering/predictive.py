"""The mean, the variance and the cdf of a response whose predictors are a mixture of Gaussians.

Each function returns the four fields of `OneStep` on its first axis. The cdf is nearly a step in a
predictor that the observation pins down, so these integrals need more nodes than the density does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.filtering.quadrature import (
    Prediction,
    Quadrature,
    Update,
    graded_rule,
    hermite_rule,
    on_axis,
)
from bayes_gest.filtering.windows import Weights
from bayes_gest.structure.response import Response

_NEGLIGIBLE = -14.0
"""The log weight below which a component is left out."""
_PINNED = 0.4
"""An observation pins a predictor down if it leaves less than this share of its variance."""
_MOST_POINTS = 2**17


def averaged(response: Response, predictors: Values, weight: Array, rows: Any) -> Array:
    """Mix the family over a grid of predictors. The last axis of ``weight`` is not of the grid."""
    family = response.family
    arguments = response.arguments(response.natural(predictors), rows)

    def average(values: Array) -> Array:
        return np.asarray((weight * values).sum(axis=tuple(range(weight.ndim - 1))))

    means = family.mean(**arguments)
    mean = average(means)
    variance = average(family.variance(**arguments) + (means - mean) ** 2)
    if family.discrete and response.sides is None:
        # A count's probability is many times cheaper than a second cdf.
        y = response.y[rows]
        cdf = average(family.cdf(y, **arguments))
        mass = average(np.exp(family.logpdf(y, **arguments)))
        below = np.where(y > family.support.lower, np.maximum(cdf - mass, 0.0), 0.0)
    else:
        below, cdf = map(average, response.cdfs(arguments, rows))
    return np.array(np.broadcast_arrays(mean, variance, below, cdf))


def _counts(quadrature: Quadrature, prediction: Prediction) -> list[int]:
    """Return the number of nodes along each predictor."""
    *others, last = quadrature.counts
    return [*others, 1 if quadrature.is_conjugate(prediction) else last]


def _rules(counts: Sequence[int]) -> tuple[list[Array], list[Array]]:
    """Return the nodes and the weights along each axis of a grid."""
    rules = [hermite_rule(count) for count in counts]
    nodes = [on_axis(x, axis, len(counts)) for axis, (x, _) in enumerate(rules)]
    weights = [on_axis(weight, axis, len(counts)) for axis, (_, weight) in enumerate(rules)]
    return nodes, weights


def _on_grid(
    quadrature: Quadrature, prediction: Prediction, nodes: list[Array], weights: list[Array]
) -> Array:
    predictors = quadrature.floored(prediction, prediction.at(nodes), prediction)
    if nodes[-1].size == 1 and quadrature.is_conjugate(prediction):
        # The mean has one node, at its centre, and its spread joins the noise. Where other rows of
        # the batch needed a grid, these have it too.
        sd = prediction.root[-1, -1]
        log_variance = np.logaddexp(2 * predictors["sigma"], 2 * np.log(sd))
        predictors = predictors | {"sigma": 0.5 * log_variance}
    weight = np.prod(np.broadcast_arrays(*weights), axis=0)
    return averaged(quadrature.response, predictors, weight, prediction.t)


@np.errstate(all="ignore")
def of_gaussians(quadrature: Quadrature, prediction: Prediction, update: Update) -> Array:
    """Integrate over each Gaussian, with many nodes on the predictor that is most pinned down."""
    total = prediction.centre.shape[1]
    variances = np.einsum("iis->is", update.cov).copy()
    if quadrature.is_conjugate(prediction):
        variances[-1] = 1.0
    if not np.ndim(prediction.t):  # The draws of one row are alike, and share a grid.
        variances = np.repeat(variances.min(axis=1, keepdims=True), total, axis=1)
    least = variances.min(axis=0)
    axes = variances.argmin(axis=0)
    needed = np.clip(16 / np.sqrt(np.fmax(least, 1e-6)), 51, 1201).astype(np.int64)
    # Gaussians share a grid if they need about as many nodes on the same axis.
    groups = np.where(least < _PINNED, np.frexp(needed)[1] * len(variances) + axes, 0)
    fields = np.empty((4, total))
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        counts = _counts(quadrature, prediction)
        if group:
            counts[axes[members[0]]] = int(needed[members].max())
        size = max(_MOST_POINTS // int(np.prod(counts)), 1)
        for first in range(0, len(members), size):
            part = members[first : first + size]
            fields[:, part] = _on_grid(quadrature, prediction.take(part), *_rules(counts))
    return fields


@np.errstate(all="ignore")
def of_mixtures(
    quadrature: Quadrature, prediction: Prediction, update: Update, weights: Weights
) -> Array:
    """Integrate over the narrow components of each mixture, with nodes crowded about the step."""
    # A tail probability comes from the components that the observation favours.
    posterior = weights.times(update.log_density)[1]
    kept = np.maximum(weights.log, posterior.log) > _NEGLIGIBLE
    prediction = prediction.take(kept)
    weights = Weights(weights.owner[kept], weights.log[kept]).times(0.0)[1]

    nodes, node_weights = _rules(_counts(quadrature, prediction))
    line, shape = prediction.given([x[..., 0, :] for x in nodes[:-1]], slice(None))
    line = line._replace(static=quadrature.floored(prediction, line.static, line))
    found = None if quadrature.is_conjugate(prediction) else quadrature.spike(line)
    if found is not None and (found[1] < 1.0).any():
        spike, width, _ = found
        is_near = (np.abs(spike) < 8.0) & (width > 0.0) & (width < 2.0)
        rule = graded_rule(
            np.where(is_near, spike, 0), np.where(is_near, width, 2), quadrature.graded
        )
        nodes[-1], log_weight = (np.moveaxis(array.reshape(-1, *shape), 0, -2) for array in rule)
        weight = np.exp(log_weight)
        node_weights[-1] = weight / weight.sum(axis=-2, keepdims=True)

    means, variances, below, cdf = _on_grid(quadrature, prediction, nodes, node_weights)
    mean = weights.average(means)
    variance = weights.average(variances + (means - mean[weights.owner]) ** 2)
    return np.array([mean, variance, weights.average(below), weights.average(cdf)])
