"""Paths given the data up to each time, and the times at which those data do not determine one."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.kalman.moments import draw_from_moments, filtered_moments
from bayes_gest.structure.abilities import Pools
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.identification import start_values
from bayes_gest.structure.observations import Paths
from bayes_gest.structure.states import States

WIDER = 100.0
"""A start this many times as wide as a sampler's stands for a flat one."""


@runtime_checkable
class Filters(Protocol):
    """It can draw its paths given the data so far. The times of one draw are independent."""

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        """Draw each path at each time, given the parameters and the data up to that time."""


@runtime_checkable
class FiltersInMoments(Protocol):
    """It knows the means and the standard errors of those draws."""

    def filtered_means(self, values: Values) -> tuple[Paths, Paths]:
        """Return them as `Engine.smooth` does."""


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


def undetermined(engine: Engine) -> Iterator[tuple[str, Array]]:
    """Mark, for each path, the times at which it still rests on a diffuse start."""
    if isinstance(engine, Pools):
        yield from engine.undetermined().items()
        return
    y = engine.observations.values * 0.0
    for part in engine.parts.values():
        if len(part.diffuse):
            values = start_values(part)
            system = part.system(values)._replace(obs_var=part.predictor.scale.size[None] ** 2)
            wide, wider = (
                part.errors(filtered_state_moments(y, system, part, values, x)[:, :-1])
                for x in (WIDER, 10 * WIDER)
            )
            for name in wide:
                yield name, engine.observations.as_path(wider[name] > 2 * wide[name])
