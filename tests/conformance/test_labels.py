"""The names and types of labels, and the names of columns, change nothing."""

from functools import cache

import numpy as np
import polars as pl

from tests.conformance.arrangements import (
    Arranged,
    assert_same_likelihood,
    assert_same_priors,
    assert_same_rows,
    is_cheap,
)
from tests.conformance.cases import each_case, is_quick_to_integrate

# Each keeps the order of the case's own. As floats the series would be one, as would the kinds.
LABELS = {
    "g": {"north": 2**64 - 30, "south": 2**64 - 29, "west": 2**64 - 28},
    "kind": {"high": "001", "low": "01", "middle": "1"},
    "site": {"ash": -(10**17) - 1, "elm": -(10**17), "fir": 0, "oak": 10**17 + 1},
    "plot": {"hill": "c\u00f4te sud", "marsh": "d\u00e9lta nord", "wood": "for\u00eat est"},
}
# Most are names that results use for something else.
COLUMNS = {
    "t": "day of sale",
    "g": "series",
    "y": "observation",
    "z": "replicate",
    "x": "time",
    "site": "group",
    "plot": "chain",
    "kind": "C",
    "v": "price / unit",
    "b": "sigma",
    "r": "draw",
    "u": "lambda",
    "n": "0",
    "w": "mu",
    "limit": "d\u00e9tection",
}


def untidy(frame):
    """Type two rows in three of one column in other ways, and hand the frame over in Polars."""
    text = frame[COLUMNS["plot"]]
    turn = np.arange(len(frame)) % 3
    text = text.mask(turn == 0, text.str.normalize("NFD").str.replace(" ", "\u00a0 "))
    text = text.mask(turn == 1, "\u200b" + text + " ")
    return pl.from_pandas(frame.assign(**{COLUMNS["plot"]: text}))


@cache
def relabelled(case):
    return Arranged(case, untidy, LABELS, COLUMNS)


@each_case(quick=is_quick_to_integrate, one_in=1)
def test_the_priors_and_the_likelihood_ignore_names(case):
    assert_same_priors(relabelled(case))
    assert_same_likelihood(relabelled(case))


@each_case(quick=is_cheap)
def test_scores_errors_and_forecasts_ignore_names(case):
    assert_same_rows(relabelled(case))
