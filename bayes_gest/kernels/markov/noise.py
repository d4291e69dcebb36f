"""What a weight or a limit does to the density of normal noise."""

import math

from bayes_gest.kernels.jit.compile import step
from bayes_gest.kernels.kalman.steps import LOG_2PI

_FAR = 30.0


@step
def log_weighting(variance: float, weight: float) -> float:
    """Return log c, where N(y | mu, variance)^weight = c N(y | mu, variance / weight)."""
    if weight == 1.0:
        return 0.0
    return 0.5 * ((1.0 - weight) * (LOG_2PI + math.log(variance)) - math.log(weight))


@step
def log_upper_tail(z: float) -> float:
    """Return log P(Z > z) for a standard normal. Far out it takes Mills's series."""
    if z < _FAR:
        return math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
    inverse = 1.0 / (z * z)
    series = 1.0 - inverse * (1.0 - 3.0 * inverse * (1.0 - 5.0 * inverse))
    return -0.5 * (LOG_2PI + z * z) + math.log(series / z)
