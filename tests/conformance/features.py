"""Every feature, listed once, with what it adds to the statement of a model.

A new feature needs an entry in `FEATURES`, any column that it reads in `frames.py`, and values for
its parameters in `truths.py`. Then run ``python -m tests.conformance.pairs``.
"""

from typing import NamedTuple

import bayes_gest as bg

BREAK = "2023-11-21"


class Feature(NamedTuple):
    """One thing that a user can ask for. A model has one builder and one kind of family."""

    name: str
    kind: str
    term: str = ""
    options: dict | None = None
    needs: tuple = ()


BUILDERS = [
    Feature("GEST", "builder"),
    Feature("GaussianSSM", "builder"),
    Feature("GarchSSM", "builder"),
    Feature("EGARCH", "builder", options={"variance": "egarch"}),
    Feature("RegimeSSM", "builder", options={"breaks": [BREAK]}),
    Feature("MarkovSSM", "builder"),
    Feature("GLARMA", "builder", options={"ar": [1]}),
    Feature("GammaBetaSSM", "builder", options={"a0": 200.0, "b0": 40.0}),
]
FAMILIES = [
    Feature("normal", "family", options={"family": "normal"}),
    Feature("heavy tails", "family", options={"family": "student_t"}),
    Feature("counts", "family", options={"family": "negative_binomial"}),
    Feature("trials", "family", options={"family": "binomial", "trials": "n"}),
    Feature("positive", "family", options={"family": "gamma"}),
    Feature("proportions", "family", options={"family": "beta"}),
    Feature("exact zeros", "family", options={"family": "zero_adjusted_gamma"}),
]
TERMS = [
    Feature("rw", "state", "rw()"),
    Feature("trend", "state", "trend()"),
    Feature("seasonal", "state", "seasonal(4)"),
    Feature("ar", "state", "ar(1)"),
    Feature("arima", "state", "arima(0, 0, 1)"),
    Feature("cycle", "state", "cycle(9)"),
    Feature("varying", "state", "varying(v)"),
    Feature("spline", "state", "spline(s)"),
    Feature("factor", "state", "factor(1)"),
    Feature("own paths", "state", "rw(by=g, name='own')", needs=("groups",)),
    Feature("moving scale", "state", options={"sigma": "ar(1)"}),
    Feature("random effects", "state", "(1 | site)"),
    Feature("random slopes", "state", "(1 + r | plot)"),
    Feature("covariates", "effect", "x + C(kind)"),
    Feature("by_group", "effect", "b", {"by_group": ["mu_b"]}, needs=("groups",)),
    Feature("sparse", "effect", "sparse(p, q)"),
    Feature("holidays", "effect", "holidays('US')"),
    Feature("offsets", "effect", "offset(o)"),
    Feature("lagged covariate", "effect", "lag(u, 1)"),
    Feature("distributed", "effect", "distributed(d, 2)", needs=("lagged covariate",)),
    Feature("imputed covariate", "effect", "m", {"impute": {"m": "ar(1)"}}),
    Feature("lagged response", "effect", "lag({response}, 1)"),
]
DATA = [
    Feature("groups", "data", options={"group": "g"}),
    Feature("replicates", "data", options={"replicates": True}),
    Feature("continuous time", "data", options={"spacing": "continuous"}),
    Feature("several responses", "data"),
    Feature("transformed response", "data"),
    Feature("censoring", "data", options={"censor_below": "limit"}),
    Feature("weights", "data", options={"weights": "w"}),
    Feature("gaps", "data"),
    Feature("ragged ends", "data"),
]
FEATURES = {feature.name: feature for feature in [*BUILDERS, *FAMILIES, *TERMS, *DATA]}

# A builder that lacks the usual family of a kind may have another of that kind.
_OTHER_FAMILIES = {
    ("GammaBetaSSM", "counts"): "poisson",
    ("GammaBetaSSM", "heavy tails"): "laplace",
}


class Statement(NamedTuple):
    """A call of a builder, but for its data."""

    builder: type
    formula: str
    options: dict


def with_needs(names):
    """Add the features that these cannot be stated without, and put all in the listed order."""
    names = {*names, *(need for name in names for need in FEATURES[name].needs)}
    if "factor" in names and "several responses" not in names:
        names.add("groups")
    return tuple(name for name in FEATURES if name in names)


def of_kind(names, kind):
    return [name for name in names if FEATURES[name].kind == kind]


def response_columns(names):
    return ["y", "z"] if "several responses" in names else ["y"]


def transform(names):
    """Name the function of the response that is modelled. A root keeps counts whole."""
    if "transformed response" not in names:
        return None
    return "log" if {"normal", "heavy tails"} & set(names) else "sqrt"


def responses(names):
    function = transform(names)
    return [f"{function}({column})" if function else column for column in response_columns(names)]


def statement(names):
    """State the model that has these features, as a user would."""
    (builder,) = of_kind(names, "builder")
    (family,) = of_kind(names, "family")
    terms = [FEATURES[name].term for name in names if FEATURES[name].term]
    right = " + ".join(terms).format(response=responses(names)[0]) or "1"
    if "continuous time" in names:
        right = right.replace("seasonal(4)", "seasonal(4, harmonics=1)")
    options = {"time": "t"}
    for name in names:
        options |= FEATURES[name].options or {}
    options["family"] = _OTHER_FAMILIES.get((builder, family), options["family"])
    if builder == "GammaBetaSSM" and family in ("normal", "heavy tails"):
        options["priors"] = {"theta": 5.0}  # Only the scale moves, about a stated centre.
    formula = f"{' + '.join(responses(names))} ~ {right}"
    return Statement(bg.GarchSSM if builder == "EGARCH" else getattr(bg, builder), formula, options)
