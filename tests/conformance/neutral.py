"""Pairs of models that differ only by a feature at its neutral setting."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import bayes_gest as bg
from bayes_gest.models import Model
from tests.conformance import features, frames
from tests.conformance.cases import Case

CONSTANTS = {"only": "series", "one": 1.0, "zero": 0.0}
"""Columns that the settings read."""


class Pair(NamedTuple):
    """Two statements of one model, and the parameters at which they are the same."""

    first: Model
    second: Model
    first_params: dict
    second_params: dict


class Setting(NamedTuple):
    """Where a setting can be stated, and how. Models of two kinds need not have ``same_priors``."""

    applies: Callable[[Case], bool]
    pair: Callable[[Case], Pair]
    same_priors: bool = True


def has_any(case, *names):
    return any(name in case for name in names)


def _beside_the_case(case, data=None, formula=None, **options):
    second = case.model(data, formula, **options)
    return Pair(case.shared_model(), second, case.truth(), case.truth(second))


def _pair(case, first, second):
    return Pair(first, second, case.truth(first), case.truth(second))


def has_latent_engine(case):
    return has_any(case, "GEST", "GaussianSSM")


def takes_any_shape(case):
    """The other builders integrate state terms out by a filter of one exactly observed series."""
    has_states = bool(features.of_kind(case.features, "state"))
    return (has_latent_engine(case) or not has_states) and "several responses" not in case


def can_be_a_panel(case):
    return takes_any_shape(case) and "lagged response" not in case


def one_group(case):
    return _beside_the_case(case, case.data().assign(**CONSTANTS), group="only")


def no_replicate(case):
    return _beside_the_case(case, replicates=True)


def has_terms_for_any_gap(case):
    """A lag, an ARIMA and a factor count steps. A trend's slope is integrated."""
    counts_steps = has_any(case, "lagged covariate", "arima", "factor", "trend")
    is_panel = has_latent_engine(case) and can_be_a_panel(case)
    return is_panel and not counts_steps and "continuous time" not in case


def whole_gaps(case):
    formula = case.statement.formula.replace("seasonal(4)", "seasonal(4, harmonics=2)")
    calendar = case.model(formula=formula)
    return _pair(case, calendar, case.model(formula=formula, spacing="continuous"))


def unreached_limit(case):
    limit = 0.999999 if "proportions" in case else 1e6
    data = case.data()
    if "trials" in case:  # Only where there is a failure can a limit lie above the count.
        data = data.assign(n=data["n"] + 1)
        data["most"] = frames.untransformed(case.features, data["n"])
        limit = "most"
    return _pair(case, case.model(data), case.model(data, censor_above=limit))


def weights_of_one(case):
    return _beside_the_case(case, case.data().assign(**CONSTANTS), weights="one")


def offset_of_zero(case):
    formula = f"{case.statement.formula} + offset(zero)"
    return _beside_the_case(case, case.data().assign(**CONSTANTS), formula)


def _with_holes(case):
    """Return the data, and some of its rows: two whole times, and the first row of another."""
    data = case.data()
    step = data["t"].rank(method="dense")
    holes = step.isin([9, 30]) | (data.index == (step == 21).idxmax())
    return data, holes


def _missing(case, data, holes):
    columns = features.response_columns(case.features)
    return data.assign(**{column: data[column].mask(holes) for column in columns})


def absent_rows(case):
    data, holes = _with_holes(case)
    return _pair(case, case.model(_missing(case, data, holes)), case.model(data[~holes]))


def weights_of_zero(case):
    data, holes = _with_holes(case)
    weightless = data.assign(w=data["w"].mask(holes, 0.0))
    first = case.model(_missing(case, data, holes), weights="w")
    return _pair(case, first, case.model(weightless, weights="w"))


def _options_of(case, *dropped):
    return {key: value for key, value in case.statement.options.items() if key not in dropped}


def as_gest(case):
    second = bg.GEST(case.statement.formula, case.data(), **case.statement.options)
    return Pair(case.shared_model(), second, case.truth(), case.truth())


def _without_regimes(case):
    builder = bg.GaussianSSM if "normal" in case else bg.GEST
    return builder(case.statement.formula, case.data(), **_options_of(case, "breaks"))


def one_regime(case):
    plain = _without_regimes(case)
    options = _options_of(case, "breaks") | {"regimes": 1}
    return _in_every_regime(
        case, plain, bg.RegimeSSM(case.statement.formula, case.data(), **options)
    )


def equal_regimes(case):
    return _in_every_regime(case, _without_regimes(case), case.shared_model())


def _in_every_regime(case, plain, switching):
    params = case.truth(plain)
    values = case.truth() | params
    free = switching.engine.parameters.free
    repeated = {item.name: np.broadcast_to(values[item.name], item.shape) for item in free}
    return Pair(plain, switching, params, repeated)


def has_a_gaussian_twin(case):
    """A censored row cannot fix GARCH's flat start, so its likelihood is given more first rows."""
    is_diffuse = has_any(case, "rw", "trend", "seasonal", "varying", "spline")
    is_garch = has_any(case, "GarchSSM", "EGARCH")
    return is_garch and "normal" in case and not (is_diffuse and "censoring" in case)


def no_garch(case):
    plain = bg.GaussianSSM(case.statement.formula, case.data(), **_options_of(case, "variance"))
    params, garch = case.truth(plain), case.truth()
    variance = params["sigma"] ** 2
    garch |= {name: 0 * garch[name] for name in ("alpha", "beta", "gamma") if name in garch}
    garch["omega"] = np.log(variance) if "EGARCH" in case else variance
    return Pair(plain, case.shared_model(), params, garch)


def no_glarma(case):
    plain = bg.GEST(case.statement.formula, case.data(), **_options_of(case, "ar"))
    glarma = case.truth()
    return Pair(plain, case.shared_model(), case.truth(plain), glarma | {"phi": 0 * glarma["phi"]})


SETTINGS = {
    "one group": Setting(lambda case: can_be_a_panel(case) and "groups" not in case, one_group),
    "no replicate": Setting(
        lambda case: can_be_a_panel(case) and not has_any(case, "replicates", "lagged covariate"),
        no_replicate,
    ),
    "whole gaps": Setting(has_terms_for_any_gap, whole_gaps),
    "unreached limit": Setting(takes_any_shape, unreached_limit),
    "weights of 1": Setting(
        lambda case: takes_any_shape(case) and "weights" not in case, weights_of_one
    ),
    "offset of 0": Setting(lambda case: True, offset_of_zero),
    # A row with no response still has a covariate, for the next row's lag or for its own model.
    "absent rows": Setting(
        lambda case: not has_any(case, "lagged covariate", "imputed covariate"), absent_rows
    ),
    # A response with no weight is still there for the next row's lag.
    "weights of 0": Setting(
        lambda case: takes_any_shape(case) and "lagged response" not in case, weights_of_zero
    ),
    "as a GEST": Setting(
        lambda case: "GaussianSSM" in case and "several responses" not in case, as_gest
    ),
    "one regime": Setting(lambda case: "RegimeSSM" in case, one_regime),
    "equal regimes": Setting(
        lambda case: has_any(case, "RegimeSSM", "MarkovSSM"), equal_regimes, same_priors=False
    ),
    "no GARCH": Setting(has_a_gaussian_twin, no_garch, same_priors=False),
    "no GLARMA": Setting(lambda case: "GLARMA" in case, no_glarma, same_priors=False),
}
