"""How far Omar's filter is from the exact model's one-step densities."""

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.garch.filters import ExactFilter, variances_of
from bayes_gest.engines.garch.resolution import particles_of, unchecked
from bayes_gest.filtering.accuracy import in_words, tolerance
from bayes_gest.filtering.correction import proven_error
from bayes_gest.kernels.garch.volatility import BETA
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.garch import garch_filter
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.structure import States

# With many series a quick Gaussian sum has fewer cells than this, and particles are better.
_FEWEST_CELLS = 5


def _subseries(mu: States, values: Values, y: Array, rows: slice) -> tuple[Array, LinearSystem]:
    """Return some rows as a separate series, with the proper start that a sampler uses."""
    values = {name: value for name, value in values.items() if name != mu.start_key}
    system = mu.proper_system(mu.system(values), values, 1.0)[0]
    design, drift = (x if len(x) == 1 else x[rows] for x in (system.design, system.drift))
    return (y - mu.predictor.offset(values))[rows], system._replace(design=design, drift=drift)


def omar_error(
    mu: States, recursion: VarianceRecursion, values: Values, y: Array, rows: slice = slice(None)
) -> float:
    """Return the log-likelihood of some rows by Omar's filter, less that of the exact model."""
    y, system = _subseries(mu, values, y, rows)
    equation = recursion.equation(values)
    if not equation.weights[:, :, :BETA].any():
        return 0.0  # The variances are then known.
    filtered = garch_filter(y, system, equation, asymmetric=recursion.is_asymmetric)
    total = float(filtered.log_density.sum())
    exact = ExactFilter.of(y, system, variances_of(equation), mu, values)
    resolution = unchecked(exact)
    if resolution.cells >= _FEWEST_CELLS:
        return total - exact.total(resolution)
    particles = particles_of(lambda _: exact, exact)
    return proven_error(total, particles, values, np.ones(len(y), bool))


def omar_problem(errors: Array, times: int, slack: float, advice: str) -> str | None:
    """Return a warning if the mean absolute error at a few draws is over ``slack`` tolerances."""
    if np.abs(errors).mean() <= slack * tolerance(times):
        return None
    return (
        "The GARCH filter is approximate where mu has states, and here its log-likelihood is "
        f"{in_words(errors, times)}, against that of the exact model at the same parameters. "
        f"{advice}"
    )
