"""The moments of future responses whose ``mu`` has a normal predictor, with the shocks integrated.

Under a log link the mean of a forecast comes from its rare high paths, which a simulation seldom
draws. Given the last states the predictor is normal, so Gauss-Hermite quadrature finds them all.
"""

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, run_starts, take
from bayes_gest.families import Family
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.forecasting.emissions import NUMERICAL_COST, Emission, evaluation_cost
from bayes_gest.structure.forecasting.normal_forecast import LaggedFilter, is_affordable

_WIDEST = 6.0
"""The largest sd of a predictor that the rule integrates: a variance is then exp(72) times more."""


def has_linked_moments(engine: Engine, future: Table, found: Emission | None, draws: int) -> bool:
    """Tell whether `linked_moments` may serve so many draws."""
    if engine.response is None or found is None or engine.observations.is_panel:
        return False
    if any(part.predictor.has_feedback for part in engine.parts.values()):
        return False
    family = engine.response.family
    is_in_range = family.links["mu"].range == family.bounds("mu")
    is_cheap = evaluation_cost(found.distribution) < NUMERICAL_COST
    later = engine.parts["mu"].on(future)
    return is_in_range and is_cheap and is_affordable(later, len(engine.observations), draws)


@np.errstate(all="ignore")
def linked_moments(
    engine: Engine, draws: Draws, future: Table, parameters: Draws, rng: Rng
) -> tuple[Array, Array] | None:
    """Return the mean and the variance (S, rows, 1) given each draw's last states.

    ``parameters`` are the emission's on a path from each draw, of which ``mu`` is not read.
    """
    filters = engine.next_filters(draws, rng)
    if filters is None:
        return None
    first = len(engine.observations)
    later = engine.parts["mu"].on(future)
    no_noise = np.zeros((count_draws(draws), len(future) - first, 1, 1))
    predictor = LaggedFilter(later, draws, filters, no_noise, first).forecast()

    given = {**parameters, "mu": predictor.mean, "spread": predictor.sd}
    given = {name: np.broadcast_to(x, predictor.mean.shape) for name, x in given.items()}
    is_new = run_starts(given)
    given = take(given, is_new)
    means, variances = np.empty((2, *given["mu"].shape))
    for row in range(means.shape[1]):
        now = {name: x[:, row] for name, x in given.items()}
        means[:, row, 0], variances[:, row, 0] = _integrate(engine.response.family, now)
    index = np.cumsum(is_new) - 1
    return means[index], variances[index]


def _integrate(family: Family, parameters: dict[str, Array]) -> tuple[Array, Array]:
    """Integrate over a predictor with the mean ``mu`` and the sd ``spread``, all (S, 1)."""
    link = family.links["mu"]
    spread = parameters.pop("spread")
    # The square of a mean that grows as exp(x) has its weight 2 sd standard deviations out.
    widest = spread.max() if _is_curved(family, parameters) else 0.0
    count = 6 + int(8 * min(widest, _WIDEST) + 2 * min(widest, _WIDEST) ** 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    weights /= weights.sum()
    at_nodes = Emission.of_family(
        family, parameters | {"mu": link.inverse(parameters["mu"] + spread * nodes)}
    )
    means = at_nodes.distribution.mean(**at_nodes.parameters)[..., 0]
    variances = at_nodes.distribution.variance(**at_nodes.parameters)[..., 0]
    mean = means @ weights
    variance = (variances + (means - mean[:, None]) ** 2) @ weights
    is_reached = (widest == 0) | (spread[:, 0] <= _WIDEST)
    return np.where(is_reached, mean, np.inf), np.where(is_reached, variance, np.inf)


def _is_curved(family: Family, parameters: dict[str, Array]) -> bool:
    """Tell whether the mean is not just the predictor plus a constant."""
    if family.links["mu"].name != "identity":
        return True
    first = {name: x[0] for name, x in parameters.items()}
    emission = Emission.of_family(family, first | {"mu": np.array([1.0, 2.0])})
    return not np.isclose(np.ptp(emission.distribution.mean(**emission.parameters)), 1.0)
