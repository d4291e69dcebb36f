"""What every GARCH model says of itself: its equations, and whether its data can be fitted."""

import numpy as np

from bayes_gest.data.rounding import common_value
from bayes_gest.engines.base.predictors import PredictorEngine
from bayes_gest.errors import DataError
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.structure import Observations
from bayes_gest.structure.identification import refuse_constant

_MOST_TIED = 0.15


def describe(engine: PredictorEngine, recursion: VarianceRecursion) -> list[str]:
    """State the model in words, a line for each equation."""
    names = engine.observations.names
    arguments = ["mu", "volatility", *recursion.shapes]
    if len(names) > 1:
        arguments.append("sigma_corr")
    premium = " + volatility" if recursion.in_mean else ""
    return [
        f"{', '.join(names)} ~ {recursion.family.name}({', '.join(arguments)})",
        f"mu = {engine.mu.predictor.describe()}{premium}",
        *recursion.describe(),
        *engine.observations.describe_censoring(),
    ]


def check_estimable(engine: PredictorEngine, recursion: VarianceRecursion) -> None:
    """Refuse data that are too short for the lags, or whose likelihood has no bound."""
    observations = engine.observations
    fixed = engine.parameters.fixed
    seen = ~np.isnan(observations.values[engine.scored])
    for name, count in zip(observations.names, seen.sum(axis=0), strict=True):
        if count <= recursion.lags:
            raise DataError(
                f"`{name}` has {count} usable observations, but the variance looks back "
                f"{recursion.lags}. Use more data, or a smaller `p` and `q`."
            )
    if "omega" not in fixed:
        refuse_constant(observations)
    if recursion.family.name == "power_exponential" and not engine.mu.size and "nu" not in fixed:
        _refuse_ties(observations)


def _refuse_ties(observations: Observations) -> None:
    """Refuse a value so common that the GED's spike on it, at a small nu, would dominate."""
    y = observations.values[observations.observed & (observations.sides == 0), 0]
    value, count = common_value(y, len(y)) or (np.nan, 0)
    if count > _MOST_TIED * len(y):
        raise DataError(
            f"`{observations.names[0]}` is exactly {value:g} at {count} of its {len(y)} "
            'times, and "ged" errors would put an unbounded spike there. Mark those times '
            'missing if they are not real observations, fix `nu`, or use `family="student_t"`.'
        )
