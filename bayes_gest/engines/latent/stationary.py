"""The mean and variance of a stationary GEST process (Djennad's theorems 1 and 2)."""

from collections.abc import Mapping

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayes_gest.arrays import Tensor, Values
from bayes_gest.errors import FormulaError
from bayes_gest.families import Family
from bayes_gest.structure import States


def stationary_moments(
    family: Family, parts: Mapping[str, States], values: Values, trials: float | None
) -> tuple[float, float]:
    """Average the family's moments over the predictors, which are independent and normal.

    E(y) = E(mean) and Var(y) = Var(mean) + E(variance). The theorems are the closed forms of these
    for identity and log links; quadrature gives them for any family and link.
    """
    nodes, weights = hermegauss(40 if len(parts) < 3 else 20)
    arguments: dict[str, Tensor] = {} if trials is None else {"trials": trials}
    weight = np.ones(())
    for name, link in family.links.items():
        if name not in parts:
            arguments[name] = values[name]
            continue
        part = parts[name]
        offset = part.predictor.offset(values)
        system = part.system(values)
        if len(part.diffuse) or part.has_drift or np.ptp(offset):
            raise FormulaError(
                f"`{name}` is not stationary: its formula may hold only an intercept and terms "
                "that return to a mean, such as ar() with no drivers or leverage."
            )
        predictor = offset[0, 0]
        if part.size:
            sd = np.sqrt(part.design[0, 0] @ system.start_cov @ part.design[0, 0])
            shape = (-1, *[1] * weight.ndim)
            predictor = predictor + sd * nodes.reshape(shape)
            weight = weight * weights.reshape(shape) / weights.sum()
        arguments[name] = link.inverse(predictor)
    means = family.mean(**arguments)
    mean = float((weight * means).sum())
    if not np.isfinite(mean):
        return mean, np.inf
    return mean, float((weight * (family.variance(**arguments) + (means - mean) ** 2)).sum())
