"""Reference cases for every built-in family."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_gest import families

CODES = [families.get(name).code for name in families.names()]
# Parameters and values for the families of one or two parameters that gamlss does not have.
OWN = {
    "LA": ([(0.0, 1.0), (1.5, 0.5), (10.0, 3.0)], [-6.0, -0.5, 0.7, 2.0, 14.0]),
    "RAY": ([(0.5,), (1.0,), (4.0,)], [0.05, 0.4, 1.1, 2.5]),
    "BOREL": ([(0.1,), (0.4,), (0.7,)], [1.0, 2.0, 5.0, 12.0]),
}


@cache
def read_reference(name):
    path = Path(__file__).parents[1] / "reference" / name
    return pd.read_csv(path, comment="#").rename(columns={"bd": "trials"})


@cache
def reference_rows(code):
    if code == "NOMIX":  # gamlss does not have it, so its rows have no expected values.
        y = [-30.0, -4.0, -0.5, 0.7, 2.0, 9.0]
        sets = [(0.0, 1.0, 0.05, 25.0), (1.5, 0.5, 0.3, 4.0), (10.0, 3.0, 0.01, 400.0)]
        rows = [(*values, values[0] + values[1] * z) for values in sets for z in y]
        return pd.DataFrame(rows, columns=["mu", "sigma", "nu", "tau", "y"])
    if code in OWN:
        rows = [(*values, y) for values in OWN[code][0] for y in OWN[code][1]]
        return pd.DataFrame(rows, columns=[*families.get(code).parameters, "y"])
    table = read_reference("families.csv")
    return table[table["family"] == code]


def reference_case(code):
    """Return the family, the values of y, and the keywords that go with each."""
    family, rows = families.get(code), reference_rows(code)
    names = [*family.parameters, *(["trials"] if family.needs_trials else [])]
    return family, rows["y"].to_numpy(float), {name: rows[name].to_numpy(float) for name in names}


def parameter_sets(code):
    """Return the family's three reference parameter sets."""
    return pd.DataFrame(reference_case(code)[2]).drop_duplicates().to_dict("records")


def on_link_scale(family, parameters):
    return {name: link.forward(parameters[name]) for name, link in family.links.items()}


def moving_end(code, p):
    """Return the lower end of the support, where that depends on the parameters."""
    if code == "RGE":
        return p["mu"] - p["sigma"] / p["nu"]
    return p["mu"] if code == "PARETO1o" else -np.inf


def with_far_tails(code):
    """Return `reference_case`, extended with values far into both tails and at the centre."""
    family, y, parameters = reference_case(code)
    extra = []
    for values in parameter_sets(code):
        steps = np.array([-300.0, -40.0, 40.0, 300.0])
        far = np.r_[values["mu"] + values.get("sigma", 1.0) * steps, 1e-9, 1 - 1e-9, 1 + 1e-9]
        far = np.r_[far, 0.0, 1.0, 1e3, 1e6, values.get("trials", 0.0)]
        # Beyond this the density is below the smallest double even on the log scale.
        extra += [{"y": v, **values} for v in far[family.logpdf(far, **values) > -1e200]]
    extra = pd.DataFrame(extra)
    joined = {name: np.r_[values, extra[name]] for name, values in parameters.items()}
    return family, np.r_[y, extra["y"]], joined


def differences(function, predictors, name, step):
    """Return the five-point central difference of a function of the predictors."""

    def at(multiple):
        return function({**predictors, name: predictors[name] + multiple * step})

    return ((8 * (at(1) - at(-1)) - (at(2) - at(-2))).T / (12 * step)).T
