import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from tests.support.fits import CASES, data_of, estimate_of, fit_of

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def fixed(formula, frame, **priors):
    model = bg.GaussianSSM(formula, frame, priors={"sigma": 2.0, **priors})
    return model.fit(25, chains=2, progressbar=False)


@pytest.mark.parametrize("ic", ["waic", "loo"])
def test_only_the_times_that_every_model_scores_count(ic):
    level = fit_of("gaussian")
    smooth = fixed("y ~ 0 + lag(x, 3)", data_of("gaussian"), **{"mu_lag(x, 3)": 0.0})
    table = bg.compare({"smooth": smooth, "level": level}, ic=ic)
    own, other = getattr(level, ic)().elpd_i, getattr(smooth, ic)().elpd_i
    assert (len(own), len(other), table.attrs["times"]) == (77, 74, 74)
    assert list(table.index) == ["level", "smooth"]
    assert_allclose(table["elpd"], [own[3:].sum(), other.sum()])
    assert table.loc["smooth", "dse"] == pytest.approx(np.sqrt(74) * float((own - other).std()))


def test_a_renamed_response_or_dropped_empty_rows_are_the_same_data():
    frame = data_of("gaussian").dropna().rename(columns={"y": "w"})
    model = CASES["gaussian"].build(frame.rename(columns={"w": "y"}), spacing="rows")
    by_rows = bg.Fit(model, fit_of("gaussian")._trace)
    with pytest.warns(bg.DataWarning):
        renamed = fixed("w ~ rw()", frame, mu_rw_sd=1.0)
    assert bg.compare({"rows": by_rows, "renamed": renamed}).attrs["times"] == 77


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda frame: frame.iloc[:-1], "77 observed times and the other 76"),
        (lambda frame: frame.assign(y=frame["y"].where(frame.index != "1900-01", 0)), "1900-01"),
        (lambda frame: frame.shift(1, "MS"), "their times differ"),
        (lambda frame: frame.reset_index(drop=True), "their times differ"),
    ],
)
def test_different_data_are_refused(change, reason):
    other = fixed("y ~ rw()", change(data_of("gaussian")), mu_rw_sd=1.0)
    with pytest.raises(bg.DataError, match=f"`a` and `b` were fitted to different data.*{reason}"):
        bg.compare({"a": fit_of("gaussian"), "b": other})


def test_a_transformed_response_is_different_data():
    nile = bg.datasets.load("nile")
    fits = {y: fixed(f"{y} ~ rw()", nile, mu_rw_sd=1.0) for y in ("flow", "log(flow)")}
    with pytest.raises(bg.DataError, match="responses differ"):
        bg.compare(fits)


def test_bad_arguments_are_named():
    fit = fit_of("gaussian")
    with pytest.raises(ValueError, match="dict of fits"):
        bg.compare([fit, fit])
    with pytest.raises(ValueError, match="`aic` and `bic`"):
        bg.compare({"a": fit, "b": estimate_of("gaussian")})
    with pytest.raises(ValueError, match="Did you mean `waic`"):
        bg.compare({"a": fit}, ic="WAIC")
    with pytest.raises(bg.DataError, match="1 series and the other 2"):
        bg.compare({"a": fit, "b": fit_of("multivariate")})
