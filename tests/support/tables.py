"""Short ways to build tables and designs."""

import numpy as np
import pandas as pd

from bayes_gest.data import read_table
from bayes_gest.terms.design import Design
from bayes_gest.terms.formula import parse

STATE_TERMS = ("rw", "ar", "seasonal", "varying")


def read(data, *covariates, responses=("y",), time=None, spacing="calendar"):
    return read_table(data, responses=responses, covariates=covariates, time=time, spacing=spacing)


def on_times(times, spacing="calendar"):
    """A table whose response counts 0, 1, 2, ... at these times."""
    return read(pd.Series(np.arange(len(times)), index=times), spacing=spacing)


def formula_of(text):
    return parse(text, state_terms=STATE_TERMS, response=True)


def design_of(text, data):
    """The design of a formula, and its table. An `rw` carries the level."""
    formula = formula_of(text)
    responses = [name for response in formula.responses for name in response.columns]
    table = read(data, *formula.columns, responses=responses)
    has_level = any(call.name == "rw" for call in formula.calls)
    return Design(formula, table, responses=formula.responses, has_level=has_level), table
