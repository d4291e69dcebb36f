"""Paths given the data up to each time, and the times at which those data do not determine one."""

from collections.abc import Mapping

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.kalman.moments import draw_from_moments, filtered_moments
from bayes_gest.structure.identification import start_values
from bayes_gest.structure.observations import Observations
from bayes_gest.structure.states import States

WIDER = 100.0
"""A start this many times as wide as a sampler's stands for a flat one."""


def filtered_state_moments(
    y: Array, system: LinearSystem, states: States, values: Values, wider: float = WIDER
) -> Array:
    """Return the states' filtered covariances stacked on their means, (n, m + 1, m).

    Any states that hold the noise are left out.
    """
    m = states.size
    mean = np.array(system.start_mean)
    cov = np.array(system.start_cov)
    mean[:m] += states.start_centre(values)
    cov[:m, :m] += wider**2 * states.wide @ states.wide.T
    moments = filtered_moments(y, *system[:5], mean, cov)
    return np.asarray(moments[:, [*range(m), -1], :m])


def draw_each(moments: Array, rng: Rng) -> Array:
    """Draw states (k, m) from covariances stacked on their means, (k, m + 1, m)."""
    return np.asarray(
        draw_from_moments(moments, rng.standard_normal((len(moments), moments.shape[-1])))
    )


def undetermined_times(parts: Mapping[str, States], observations: Observations) -> dict[str, Array]:
    """Mark, for each path, the times at which it still rests on a diffuse start."""
    y = observations.values * 0.0
    marks: dict[str, Array] = {}
    for part in parts.values():
        if not len(part.diffuse):
            continue
        values = start_values(part)
        system = part.system(values)._replace(obs_var=part.predictor.scale.size[None] ** 2)
        wide = part.errors(filtered_state_moments(y, system, part, values)[:, :-1])
        wider = part.errors(filtered_state_moments(y, system, part, values, 10 * WIDER)[:, :-1])
        marks |= observations.as_paths({name: wider[name] > 2 * wide[name] for name in wide})
    return marks
