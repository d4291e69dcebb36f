"""A Bernoulli response of two labels is the same model as one of 0 and 1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayes_gest as bg

RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
ONES = (X + RNG.logistic(size=60) > 0).astype(int)


def model_of(y, builder=bg.GEST, **options):
    frame = pd.DataFrame({"y": y, "x": X[: len(y)]})
    return builder("y ~ x", frame, **{"family": "bernoulli", **options})


def labelled(zero, one):
    return np.array([zero, one], dtype=object)[ONES]


def responses(model):
    return model.engine.observations.values[:, 0]


@pytest.mark.parametrize(
    "y",
    [
        labelled("no", "yes"),
        labelled("no", "Yes"),
        labelled("none", "some"),
        labelled("<=50K", ">50K"),
        labelled("FALSE", "TRUE"),
        ONES.astype(bool),
        pd.Categorical(labelled("well", "ill"), categories=["well", "ill"]),
        pd.Categorical(labelled("well", "ill"), categories=["gone", "well", "ill"]),
        pd.Categorical(ONES + 1),
        pd.Categorical(ONES, categories=[1, 0]),
        pd.Categorical(ONES.astype(bool)),
    ],
)
def test_the_later_label_is_one(y):
    assert_array_equal(responses(model_of(y)), ONES)


@pytest.mark.parametrize(
    ("builder", "options"),
    [
        (bg.GEST, {"family": "binomial", "trials": 1}),
        (bg.GLARMA, {"ar": [1]}),
        (bg.MarkovSSM, {}),
        (bg.RegimeSSM, {}),
    ],
)
def test_in_every_builder_and_with_gaps(builder, options):
    y = labelled("no", "yes")
    y[[3, 7]] = None, "NA"
    model = model_of(y, builder, **options)
    assert_array_equal(responses(model), np.where(np.isin(np.arange(60), [3, 7]), np.nan, ONES))
    assert "y is 1 for 'yes', and 0 for 'no'" in str(model)


def test_the_coding_outlives_saving_and_serves_later_rows(tmp_path):
    y = pd.Categorical(labelled("well", "ill"), categories=["well", "ill"])
    model_of(y).fit(method="laplace", random_seed=1, progressbar=False).save(tmp_path / "fit.nc")
    fit = bg.load(tmp_path / "fit.nc")
    for later in ["well", "well"], ["ill", "well"], [1, 0]:
        updated = fit.update({"y": later, "x": [0.0, 0.1]})
        assert_array_equal(responses(updated.model)[-2:], [y in ("ill", 1) for y in later])
        assert "y is 1 for 'ill'" in str(updated.model)
    with pytest.raises(bg.DataError, match=r"'gone' in row 1 .* are 'well' and 'ill'"):
        fit.update({"y": ["ill", "gone"], "x": [0.0, 1.0]})


@pytest.mark.parametrize(
    ("y", "message"),
    [(["a", "b", "c"] * 5, "`y` has 3: 'a', 'b', 'c'"), (["yes"] * 15, "`y` has 1: 'yes'")],
)
def test_any_other_number_of_labels_is_named(y, message):
    with pytest.raises(bg.DataError, match=message):
        model_of(y)
