"""What every check of an approximate filter shares: the tolerance, the draws and the words."""

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws, distinct, take
from bayes_gest.structure.engine import Engine

FIT_SLACK = 5.0
"""A fit made with a filter warns at this many tolerances, and its scores at one."""
LAPLACE_SLACK = 0.5
"""A likelihood gives way to a finer one at this many tolerances, since that has an error too."""


def tolerance(times: int) -> float:
    """Return the error in nats that the sum of so many one-step log densities may have."""
    return max(1.0, times / 500)


def spaced(draws: Draws, count: int) -> Draws:
    """Pick at most ``count`` draws, evenly through the chains."""
    total = count_draws(draws)
    count = min(count, total)
    return distinct(take(draws, (2 * np.arange(count) + 1) * total // (2 * count)))


def scored_times(engine: Engine, draws: Draws, start_keys: list[str]) -> Array:
    """Mark the times (n,) that these draws are scored on."""
    given = any(key in draws for key in start_keys)
    return engine.observations.observed if given else engine.scored


def in_words(errors: Array, times: int) -> str:
    """Describe the errors of a few draws' sums: an approximation less something more exact."""
    if not np.isfinite(errors).all():
        return f"not finite at some draws, over {times} times"
    side = "too high" if (errors > 0).all() else "too low" if (errors < 0).all() else "out"
    size = np.abs(errors).mean()
    return f"about {size:.{0 if size >= 10 else 1}f} nats {side} over {times} times"


def laplace_words(error: float, times: int, name: str = "Laplace's approximation") -> str:
    """Word a warning about the likelihood of a method that the user named."""
    return (
        f"{name} gives a log-likelihood that is {in_words(np.array([error]), times)}, so the "
        "estimates and AIC may be out too. Leave `method` out, and one that passes its check is "
        "chosen."
    )
