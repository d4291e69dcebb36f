"""Responses that no case would simulate, to plant as an anomaly or as an effect."""

from tests.conformance import features, frames
from tests.conformance.cases import CASES

_FAR_ABOVE = {
    "normal": 60.0,
    "heavy tails": 300.0,
    "counts": 400.0,
    "trials": 400.0,
    "positive": 400.0,
    "proportions": 1 - 1e-9,
    "exact zeros": 400.0,
}
_FAR_ABOVE_IN_LOGS = 25.0
"""Any larger, and an ordinary value would be lost in the rounding of an effect."""


def own_seed(case):
    """Cases of one seed share their random numbers, and could not be pooled as independent."""
    return CASES.index(case)


def planted(case, data, rows):
    """Raise ``y`` far above its usual values in some rows, where it is not missing."""
    (value,) = (value for family, value in _FAR_ABOVE.items() if family in case)
    if features.transform(case.features) == "log":
        value = _FAR_ABOVE_IN_LOGS
    data = data.copy()
    rows = data.index[rows].intersection(data.index[data["y"].notna()])
    data.loc[rows, "y"] = float(frames.untransformed(case.features, value))
    if "trials" in case:
        data.loc[rows, "n"] = int(value)
    return data
