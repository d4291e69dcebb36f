"""The diffuse states' starting values at an estimate, under the Gaussian approximation."""

import numpy as np
from scipy.linalg import block_diag

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.latent.laplace import Conditional, Gaussian
from bayes_gest.engines.latent.series import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.kalman.steps import LOG_2PI


def _best_gaussian(conditional: Conditional) -> Gaussian:
    try:
        return conditional.mode()[0]
    except NumericalError:  # as for a density with a kink
        return conditional.approximation()


def draw_starts(structure: Structure, draws: Draws, rng: Rng) -> Draws:
    """Draw them for copies of one value of the parameters, as `Diffuse.starts` does."""
    if not any(len(part.diffuse) for part in structure.dynamic.values()):
        return {}
    values = take(draws, 0)
    conditional = Conditional(structure, values, proper=True)
    gaussian = _best_gaussian(conditional)
    cov = conditional.covariances(gaussian, np.eye(structure.size)[None])[0]
    first = rng.multivariate_normal(
        gaussian.states[0], cov, count_draws(draws), check_valid="ignore"
    )
    starts: dict[str, Array] = {}
    for name, part in structure.dynamic.items():
        if len(part.diffuse):
            states = first[:, structure.places[name]] + part.start_centre(values)
            starts[part.start_key] = part.draw_start(values, states, rng)
    return starts


def start_volume(structure: Structure, values: Values) -> float:
    """Return the log of the likelihood's integral over the starting values, over its peak.

    That is the ratio of two Gaussian integrals with the same sites: from a flat start, and from a
    given one.
    """
    conditional = Conditional(structure, values)
    gaussian = _best_gaussian(conditional)
    flat_count = int((conditional.precision == 0).sum())
    factors = [
        part.proper_start_moments({**values, part.start_key: np.zeros(len(part.diffuse))})[1]
        for part in structure.dynamic.values()
    ]
    start = block_diag(*factors)
    later_shocks = conditional.precision[len(conditional.joint.start_precision) :]
    ones = np.ones(start.shape[1])
    conditional.joint = conditional.joint._replace(start=start, start_precision=ones)
    conditional.precision = np.concatenate([ones, later_shocks])
    given = conditional.solve(gaussian.weight, gaussian.shift)
    return float(gaussian.terms[1] + 0.5 * flat_count * LOG_2PI - given.terms[1])
