import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayes_gest as bg
from tests.support.fits import data_of, estimate_of, fit_of


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


def test_the_fit_shows_the_data_the_posterior_median_and_each_varying_path():
    figure = fit_of("gaussian").plot()
    assert titles(figure) == ["y", "mu_rw"]
    data, centre = figure.axes[0].lines
    assert_allclose(data.get_ydata(), data_of("gaussian")["y"])
    assert_allclose(centre.get_ydata(), fit_of("gaussian").states()["mu"].median(["chain", "draw"]))
    assert dates.num2date(data.get_xydata()[0, 0]).year == 1900
    assert titles(estimate_of("multivariate").plot()) == ["y", "z", "mu_rw[y]", "mu_rw[z]"]


def shaded(ax, label):
    """Return the lower and upper edges of the band that the legend calls this."""
    (band,) = [own for own in ax.collections if own.get_label() == label]
    x, y = band.get_paths()[0].vertices.T
    edges = pd.Series(y).groupby(x)
    return edges.min().to_numpy(), edges.max().to_numpy()


def test_the_band_for_new_data_adds_the_noise_to_the_error_of_the_mean():
    estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
    ax, error = estimate.plot().axes[0], estimate.states()["mu_se"].values
    assert_allclose(np.ptp(shaded(ax, "95% for the mean"), axis=0), 2 * 1.96 * error, rtol=1e-4)
    ratio = np.ptp(shaded(ax, "95% for new data"), axis=0) / np.hypot(
        error, estimate.params["sigma"]
    )
    assert ratio.mean() == pytest.approx(2 * 1.96, rel=0.01)


@pytest.mark.parametrize("name", ["gaussian", "gest", "garch"])
def test_the_band_for_new_data_is_the_posterior_predictive(name):
    lower, upper = shaded(fit_of(name).plot().axes[0], "95% for new data")
    seen = data_of(name)["y"].notna().to_numpy()
    new = fit_of(name).posterior_predictive()["posterior_predictive"]["y"].values
    inside = (new > lower[seen]) & (new < upper[seen]), (new >= lower[seen]) & (new <= upper[seen])
    assert inside[0].mean() < 0.96 and inside[1].mean() > 0.94


def test_the_prior_plot_counts_the_series_that_overflow(monkeypatch):
    def overflow_unless(allowed):
        def simulate(draws, rng):
            return np.where(allowed(draws["mu_x"]), 1, np.inf)[:, None, None] * np.ones((80, 1)), {}

        monkeypatch.setattr(fit_of("gaussian").model.engine, "simulate", simulate)
        return fit_of("gaussian").plot("prior", random_seed=0)

    (heading,) = titles(overflow_unless(lambda slope: slope > 0))
    assert abs(int(heading.split("without ")[1].split()[0]) - 100) < 4 * np.sqrt(50)
    with pytest.raises(bg.NumericalError, match="Every series"):
        overflow_unless(np.isnan)


def test_a_plot_goes_on_the_users_axes_or_figure():
    estimate, figure = estimate_of("gaussian"), Figure()
    left, right = figure.subfigures(1, 2)
    assert estimate.plot(ax=left.subplots()) is figure
    assert estimate.plot("worm", ax=right, groups=2) is figure
    assert titles(figure) == ["y", "1900-02 to 1903-06", "1903-07 to 1906-08"]
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("index", "label"),
    [
        (pd.date_range("2024-03-31", periods=12, freq="h", tz="Asia/Tokyo"), "10:00"),
        (pd.RangeIndex(1990, 2002), "2000"),
        (pd.timedelta_range(0, periods=12, freq="4min"), "40"),
        (pd.Index(list("abcdefghijkl")), "k"),
    ],
)
def test_the_axis_shows_the_datas_own_times(index, label):
    y = pd.Series(np.sin(np.arange(12)), index, name="$ in $^")
    priors = {"sigma": 1.0, "mu_rw_sd": 1.0}
    estimate = bg.GaussianSSM("`$ in $^` ~ rw()", y, priors=priors, spacing="rows").mle()
    figure = estimate.plot("forecast", steps=1, ax=Figure(figsize=(9, 3)))
    figure.draw_without_rendering()
    assert label in [tick.get_text() for tick in figure.axes[0].get_xticklabels()]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("worms", {}, "Did you mean `worm`"),
        ("fit", {"steps": 3}, "`steps` does not apply"),
        ("fit", {"ax": "left"}, "must be matplotlib axes"),
        ("fit", {"ax": Figure().subplots()}, "needs 2 axes"),
        ("forecast", {}, "future values of `x`"),
    ],
)
def test_bad_arguments_leave_no_figure_behind(kind, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_of("multivariate").plot(kind, **options)
    assert not pyplot.get_fignums()
