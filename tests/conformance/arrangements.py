"""A case's data arranged or named in another way, and the checks that this changes nothing."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.errors import holding_warnings
from tests.conformance.cases import Case
from tests.conformance.features import response_columns
from tests.support.stated import estimate_at

STEPS = 2
EXACT = {"rtol": 1e-6, "atol": 1e-7}
"""Sums in another order, and modes that Newton's method finds from another start."""


@dataclass(frozen=True, eq=False)
class Arranged:
    """A case whose frames pass through ``arrange``, with other names for its labels and columns."""

    case: Case
    arrange: Callable = lambda frame: frame
    labels: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)

    def given(self, frame):
        """Write some of the case's rows as this arrangement does."""
        frame = frame.copy()
        for column in self.labels.keys() & set(frame):
            frame[column] = pd.Series([self.labels[column][label] for label in frame[column]])
        return self.arrange(frame.rename(columns=self.columns))

    def _renamed(self, text):
        return re.sub(
            r"'[^']*'|\b[a-z]+\b(?![(=])",
            lambda word: f"`{self.columns[word[0]]}`" if word[0] in self.columns else word[0],
            text,
        )

    @cached_property
    def model(self):
        builder, formula, options = self.case.statement
        options = {
            key: self.columns.get(value, value) if isinstance(value, str) else value
            for key, value in options.items()
        }
        if "by_group" in options:
            options["by_group"] = [f"mu_{self.columns.get('b', 'b')}"]
        with holding_warnings():
            return builder(self._renamed(formula), self.given(self.case.data()), **options)

    @cached_property
    def names(self):
        """Each of the case's parameters' names here. New names keep their order."""
        usual = list(self.case.shared_model().priors)
        here = list(self.model.priors)
        return dict(zip(usual, usual if set(usual) == set(here) else here, strict=True))

    def series(self, labels):
        """Return the case's labels for some of this arrangement's series."""
        usual = {str(label): name for name, label in self.labels.get("g", {}).items()}
        return [usual.get(str(label), label) for label in labels]

    def by_series(self, name, values):
        """Put a value of the case's parameter in the order that the series have here."""
        usual = self.case.shared_model().engine.parameters[name]
        if "group" not in usual.coords or not np.ndim(values):
            return values
        here = self.series(self.model.engine.parameters[self.names[name]].coords["group"])
        return np.asarray(values)[pd.Index(usual.coords["group"]).get_indexer(here)]

    @cached_property
    def truth(self):
        truth = self.case.truth()
        return {self.names[name]: self.by_series(name, value) for name, value in truth.items()}

    @cached_property
    def log_likelihood(self):
        method = "laplace" if "laplace" in self.model.engine.likelihoods else None
        with holding_warnings():
            return self.model.log_likelihood(self.truth, method=method)

    @cached_property
    def scores(self):
        """The one-step log densities and standardised errors, by time and the case's series."""
        engine = self.model.engine
        draws = {
            name: value[None] for name, value in engine.parameters.complete(self.truth).items()
        }
        step = engine.one_step(draws)
        with np.errstate(all="ignore"):
            errors = (engine.observations.values - step.mean[0]) / np.sqrt(step.variance[0])
        table = pd.DataFrame(errors).add_prefix("error ")
        table["score"] = engine.one_step_density(draws)[0]
        index = engine.observations.table.index
        table["time"] = index.get_level_values(0)
        if "groups" in self.case:
            table["group"] = self.series(index.get_level_values("group"))
        is_start = ~np.isnan(engine.observations.values).all(axis=1) & ~engine.scored
        table["beside a start"] = table["time"].isin(table["time"][is_start])
        return table[engine.scored]

    @cached_property
    def forecast(self):
        future = self.given(future_rows(self.case))
        with holding_warnings():
            estimate = estimate_at(self.model, self.truth)
            table = estimate.forecast_table(STEPS, future, 1, quantiles=[0.25, 0.5, 0.75])
        table["series"] = table["series"].factorize()[0]
        if "groups" in self.case:
            table["group"] = self.series(table["group"])
        keys = [key for key in ("series", "time", "group") if key in table]
        return table.set_index(keys).sort_index()


@cache
def as_it_is(case):
    return Arranged(case)


def future_rows(case):
    """Return a row for each series at the next times, with covariates and labels of its own."""
    rows = case.whole_rows(seed=1).drop(columns=response_columns(case.features))
    rows = rows.drop_duplicates([key for key in ("t", "g") if key in rows])
    step = rows["t"].rank(method="dense")
    rows["t"] = case.data()["t"].max() + pd.to_timedelta(step, "D")
    return rows[step <= STEPS].reset_index(drop=True)


def assert_same_priors(other):
    for name, usual in other.case.shared_model().priors.items():
        prior = other.model.priors[other.names[name]]
        if not isinstance(usual, bg.Prior):
            np.testing.assert_allclose(prior, other.by_series(name, usual), **EXACT, err_msg=name)
            continue
        assert prior.distribution == usual.distribution
        for argument, value in usual.arguments.items():
            expected = other.by_series(name, value)
            np.testing.assert_allclose(prior.arguments[argument], expected, **EXACT, err_msg=name)


def assert_same_likelihood(other):
    expected = as_it_is(other.case).log_likelihood
    np.testing.assert_allclose(other.log_likelihood, expected, **EXACT)


def assert_same_rows(other):
    """Check every score, error and seeded forecast, where the rows of a time keep their order."""
    usual = as_it_is(other.case)
    pd.testing.assert_frame_equal(other.scores, usual.scores, **EXACT)
    pd.testing.assert_frame_equal(other.forecast, usual.forecast, **EXACT)


def is_cheap(case):
    """Choose a few cases for what needs a filter and a forecast, with every layout among them."""
    if "GEST" in case:
        return "counts" in case and "random effects" in case
    if "GaussianSSM" in case:
        return "covariates" in case or "continuous time" in case
    return "counts" in case
