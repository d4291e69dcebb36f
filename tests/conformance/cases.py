"""Small models that between them have every pair of features, and data simulated from each.

The columns are ``t`` (daily dates, or uneven ones in continuous time), ``g`` (the series), ``y``
and ``z`` (the responses), and the covariates of `features.py`. Rows are in order of time.
"""

import json
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.conformance import features, frames, truths
from tests.support.stated import estimate_at

PLAN = Path(__file__).with_name("plan.json")
ANY_WEIGHTS = (0.0, 0.5, 1.0, 1.0, 2.0)
PLAIN_WEIGHTS = (0.0, 1.0, 1.0, 1.0, 1.0)
"""A density to any other power is no distribution, so no data can be simulated from it."""


@dataclass(frozen=True)
class Case:
    """A set of features. ``"gaps" in case`` asks for one."""

    features: tuple

    def __contains__(self, name):
        if name not in features.FEATURES:
            raise KeyError(name)
        return name in self.features

    def __str__(self):
        return "+".join(self.features).replace(" ", "_")

    @property
    def statement(self):
        return features.statement(self.features)

    @property
    def responses(self):
        """The responses as the formula has them, such as ``log(y)``."""
        return features.responses(self.features)

    @property
    def reads_its_past(self):
        """Whether a lag or a recursion reads the recorded responses."""
        readers = ("lagged response", "GarchSSM", "EGARCH", "GLARMA")
        return any(name in self for name in readers)

    def model(self, data=None, formula=None, **options):
        """Call the builder. Options replace the case's own, but ``priors`` add to its own."""
        builder, usual_formula, usual = self.statement
        priors = usual.get("priors", {}) | options.pop("priors", {})
        options = usual | options | ({"priors": priors} if priors else {})
        return builder(formula or usual_formula, self.data() if data is None else data, **options)

    def truth(self, model=None):
        """The parameters that the data are simulated at, for this or a like model."""
        return truths.truth(self.features, model or self.shared_model())

    def fixed(self):
        """The truth as ``priors``, but for values by series or by regime, which cannot be fixed."""
        parameters = self.shared_model().engine.parameters
        return {
            name: value
            for name, value in self.truth().items()
            if name != "mu_b" and "regime" not in parameters[name].coords
        }

    def whole_rows(self, seed=0, times=None):
        """Every row, with nothing lost or censored, and responses that mean nothing."""
        times = times or frames.usual_times(self.features)
        return frames.whole_rows(self.features, times, np.random.default_rng([seed, 0]))

    def simulated(self, seed=0, times=None):
        """Every row, with simulated responses and nothing lost or censored."""
        return _simulated(self, seed, times).copy()

    def data(self, seed=0, times=None, weights=ANY_WEIGHTS):
        """The simulated rows as they would be recorded: censored, weighted and with gaps."""
        rng = np.random.default_rng([seed, 2])
        return frames.as_recorded(self.features, self.simulated(seed, times), rng, weights)

    def estimate(self, data=None, **options):
        """An `Estimate` that stands at the true parameters, with no optimising."""
        model = self.model(data, **options)
        return estimate_at(model, self.truth(model))

    def shared_model(self):
        """The model of ``data()``, made once for all the tests."""
        return self.shared_estimate().model

    def shared_estimate(self):
        return _shared_estimate(self)


@cache
def _shared_estimate(case):
    return case.estimate()


@cache
def _simulated(case, seed, times):
    frame = case.whole_rows(seed, times)
    # Simulated values are never censored, but the model reads them as they would be recorded.
    is_limit_needless = "censoring" in case and not case.reads_its_past
    model = case.model(frame, **({"censor_below": None} if is_limit_needless else {}))
    drawn = model.simulate(case.truth(model), random_seed=np.random.default_rng([seed, 1]))
    columns = features.response_columns(case.features)
    for column, response in zip(columns, case.responses, strict=True):
        values = at_rows(drawn[response], frame)[0]
        frame[column] = frames.untransformed(case.features, values)
    return frame


def at_rows(array, frame):
    """Pick a frame's rows from a result over time, group and replicate, as the last axis."""
    keys = ["t", "g"] if "group" in array.dims else ["t"]
    labels = {"time": frame["t"].to_numpy()}
    if "group" in array.dims:
        labels["group"] = frame["g"].to_numpy()
    if "replicate" in array.dims:
        labels["replicate"] = array["replicate"].values[frame.groupby(keys).cumcount()]
    picked = array.sel({dim: xr.DataArray(values, dims="row") for dim, values in labels.items()})
    return picked.transpose(..., "row").values


def _planned():
    """Read the plan, unless ``CONFORMANCE_CASES="GLARMA+counts+groups;..."`` names other cases."""
    named = os.environ.get("CONFORMANCE_CASES")
    if not named:
        return json.loads(PLAN.read_text())
    return [features.with_needs(case.split("+")) for case in named.split(";")]


CASES = [Case(tuple(names)) for names in _planned()]


def with_every_feature(cases):
    """Choose a few of these cases that between them have each feature that any has."""
    chosen = []
    missing = {name for case in cases for name in case.features}
    while missing:
        chosen.append(max(cases, key=lambda case: len(missing.intersection(case.features))))
        missing -= set(chosen[-1].features)
    return chosen


def _is_quick_to_sample(case):
    """Most tails are long sums or integrals, and take a while to compile."""
    return "censoring" not in case or "normal" in case


FEW = with_every_feature([case for case in CASES if _is_quick_to_sample(case)])
"""For the quick tests of properties that need a sampler."""


def is_quick_to_integrate(case):
    """Integrating out a missing covariate takes many runs of a filter, and this one's is dear."""
    return not all(name in case for name in ("moving scale", "groups", "imputed covariate"))


def later_mark(case, one_in, turn=0):
    """Mark a test that is not quick: one case in so many is slow, and the rest are studies.

    Each ``turn`` chooses other cases. Tails around states that are not normal are always studies.
    """
    is_dear = "GEST" in case and not _is_quick_to_sample(case)
    has_its_turn = (CASES.index(case) + turn) % one_in == 0
    return pytest.mark.slow if has_its_turn and not is_dear else pytest.mark.study


def each_case(*having, where=None, quick=None, one_in=8):
    """Run a test on the cases that have all these features and meet a condition.

    With ``quick``, a second condition, the cases that fail it are marked by `later_mark`.
    """
    chosen = [
        pytest.param(case, marks=[] if quick is None or quick(case) else later_mark(case, one_in))
        for case in CASES
        if all(name in case for name in having) and (where is None or where(case))
    ]
    assert chosen or "CONFORMANCE_CASES" in os.environ
    return pytest.mark.parametrize("case", chosen, ids=str)
