"""Weights above 1 can leave a model with states no maximum and no posterior.

The states can pass through a row exactly. Its density to the power w, with the states integrated
out, is then proportional to sigma^(1 - w) as the noise's sigma goes to 0. Mild weights leave a
sound mode far from that spike, so the model is refused only once a search has fallen into it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bayes_gest.arrays import Draws
from bayes_gest.errors import NumericalError
from bayes_gest.structure import Engine

_POWERS = {"sigma": 1, "omega": 2}
"""The parameters that size the noise, and the power of a standard deviation that each is."""
_COLLAPSED = 1e-4
"""Noise below this share of the response's typical noise has collapsed."""
_MOST_COLLAPSED_DRAWS = 0.1


def _noise_at_risk(engine: Engine) -> str | None:
    """Name the parameter, if any, that the weights can drive to 0."""
    response = engine.response
    if response is None or response.weights is None or response.family.discrete:
        return None
    name = next((name for name in _POWERS if name in engine.parameters.slices), None)
    if name is None or not engine.terms("mu"):
        return None
    excess = response.weights[engine.observations.observed] - 1
    if engine.parameters[name].size > 1:  # a regime may hold the heavy rows alone
        excess = np.maximum(excess, 0.0)
    return name if excess.sum() > 1e-6 else None


def _explain(name: str) -> str:
    return (
        "With weights above 1 and state terms, the likelihood can grow without bound as "
        f"`{name}` goes to 0, since the states can pass through a row exactly. Divide `weights` "
        f"by the largest of them, or fix `{name}` in `priors`."
    )


@contextmanager
def naming_heavy_weights(engine: Engine) -> Iterator[None]:
    """Add the weights, as a likely cause, to a numerical failure."""
    try:
        yield
    except (NumericalError, np.linalg.LinAlgError) as error:
        name = _noise_at_risk(engine)
        if name is None:
            raise
        message = f"{_explain(name)} That is the likely cause of this failure: {error}"
        raise NumericalError(message) from error


def refuse_collapsed_noise(engine: Engine, draws: Draws) -> None:
    """Refuse draws, or an estimate as one draw, whose noise the weights have driven to 0."""
    name = _noise_at_risk(engine)
    if name is None:
        return
    least = (_COLLAPSED * engine.parts["mu"].predictor.scale.noise[0]) ** _POWERS[name]
    has_collapsed = (draws[name] < least).reshape(len(draws[name]), -1).any(axis=1)
    if has_collapsed.mean() > _MOST_COLLAPSED_DRAWS:
        raise NumericalError(f"`{name}` has collapsed to 0. {_explain(name)}")
