"""Predictions of Gaussian models against the conditional of one dense normal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.inference.records import Trace
from tests.models.panels.test_dense import CASES, WHOLE_STEPS, model_of
from tests.support.panels import Piece, Rows, random_panel
from tests.support.stated import estimate_at, fit_at

SIGMA = 0.3
OWN_STARTS = ("rw(by=g)", "rw() + seasonal(5.5, harmonics=1) + varying(x, by=g)", "factor(1)")
"""A new series has no population there, or only the loadings of the others."""


def conditional(y, pieces, sigma):
    """Return the mean and covariance of the missing responses, with each flat start integrated."""
    y = np.asarray(y)
    seen = ~np.isnan(y)
    cov = sum(piece.cov for piece in pieces) + np.eye(len(y)) * np.square(sigma)
    mean = np.asarray(sum(piece.mean for piece in pieces) + np.zeros(len(y)))
    flat = np.hstack([np.zeros((len(y), 0)), *(x.flat for x in pieces if x.flat is not None)])
    precision = np.linalg.inv(cov[np.ix_(seen, seen)])
    gain = cov[np.ix_(~seen, seen)] @ precision
    left = flat[~seen] - gain @ flat[seen]
    start_cov = np.linalg.inv(flat[seen].T @ precision @ flat[seen])
    error = (y - mean)[seen]
    starts = start_cov @ flat[seen].T @ precision @ error
    spread = cov[np.ix_(~seen, ~seen)] - gain @ cov[np.ix_(seen, ~seen)]
    return mean[~seen] + gain @ error + left @ starts, spread + left @ start_cov @ left.T


def assert_normal(draws, mean, cov):
    """Whitened, the draws have mean 0 and covariance I. Each test has a level of 1 in 100,000."""
    z = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T).T
    count, size = z.shape
    assert count * np.sum(z.mean(axis=0) ** 2) < stats.chi2.isf(1e-5, size)
    errors = (z.T @ z / count - np.eye(size)) * np.sqrt(count / (1 + np.eye(size)))
    assert np.abs(errors).max() < stats.norm.isf(1e-5 / size**2) + 0.3  # a square has a longer tail
    assert np.sum(np.triu(errors) ** 2) < 1.05 * stats.chi2.isf(1e-5, size * (size + 1) / 2)


def asked_rows(frame, seed, *, continuous, has_new, may_lead):
    """Rows among, between and after the fitted ones, in no order, some at one time and series."""
    rng = np.random.default_rng(seed)
    series = rng.choice(6 if has_new else 4, 22)
    times = rng.integers(0, 18, len(series)) + continuous * rng.choice([0, 0.3, 0.55], len(series))
    rows = pd.DataFrame({"t": times, "g": [f"s{g}" for g in series]})
    rows = pd.concat([rows, rows[:2], frame[["t", "g"]][:3]], ignore_index=True)
    firsts = frame.groupby("g")["t"].min()
    if may_lead:
        rows = pd.concat([rows, pd.DataFrame({"t": frame["t"].min(), "g": firsts.index})])
    lowest = frame["t"].min() if may_lead else rows["g"].map(firsts).fillna(frame["t"].min())
    return rows.assign(
        t=np.maximum(rows["t"], lowest).astype(frame["t"].dtype),
        region="r" + (rows["g"].str[1].astype(int) % 2).astype(str),
        x=rng.normal(size=len(rows)),
        rater=rng.integers(4, size=len(rows)),
    ).reset_index(drop=True)


@pytest.mark.parametrize(
    ("terms", "continuous"),
    [*((k, False) for k in CASES | WHOLE_STEPS), *((k, True) for k in CASES)],
)
def test_a_panel_is_predicted_as_by_one_dense_normal(terms, continuous):
    params, pieces = (CASES | WHOLE_STEPS)[terms]
    for seed, replicates in enumerate([False, True]):
        frame = random_panel(seed, continuous=continuous, replicates=replicates)
        # A random start belongs to a series' first row, so the dense model has no earlier one.
        may_lead = terms != "rw() + rw(by=g)"
        rows = asked_rows(
            frame, seed, continuous=continuous, has_new=terms not in OWN_STARTS, may_lead=may_lead
        )
        model = model_of(terms, frame, continuous, replicates=replicates)
        draws = estimate_at(model, params | {"sigma": SIGMA}).predict(rows, random_seed=seed)
        both = pd.concat([frame, rows], ignore_index=True)
        mean, cov = conditional(both["y"], pieces(both, continuous), SIGMA)
        last = slice(-len(rows), None)
        assert_normal(draws["y"].values[0], mean[last], cov[last, last])


@pytest.mark.filterwarnings("ignore::bayes_gest.DataWarning")
@pytest.mark.parametrize(
    ("builder", "options"),
    [
        (bg.GaussianSSM, {}),
        pytest.param(bg.GEST, {"family": "normal"}, marks=pytest.mark.slow),
        pytest.param(
            bg.GaussianSSM, {"family": "student_t", "priors": {"nu": 1e6}}, marks=pytest.mark.slow
        ),
        pytest.param(bg.RegimeSSM, {"breaks": [6], "switching": ["sigma"]}, marks=pytest.mark.slow),
        pytest.param(bg.MarkovSSM, {"switching": ["sigma"]}, marks=pytest.mark.slow),
        pytest.param(bg.GarchSSM, {"likelihood": "filter"}, marks=pytest.mark.slow),
    ],
    ids=["Gaussian", "GEST", "robust", "regimes", "Markov", "GARCH"],
)
def test_the_past_and_the_future_of_one_series_share_their_path(builder, options):
    frame = random_panel(0, groups=1).sort_values("t")
    rows = asked_rows(frame, 0, continuous=False, has_new=False, may_lead=True)[["t", "x"]]
    rows.loc[len(rows) - 1] = frame["t"].max(), 0.0
    model = builder("y ~ rw() + varying(x)", frame, time="t", **options)
    parameters = model.engine.parameters
    stated = {"mu_rw_sd": 0.4, "mu_varying_sd": 0.2, "sigma": SIGMA}
    stated |= {"omega": SIGMA**2, "alpha": 1e-9, "beta": 1e-9}
    params = {
        item.name: np.broadcast_to(stated.get(item.name, item.start), item.shape)
        for item in parameters.free
    }
    draws = estimate_at(model, params).predict(rows, random_seed=0)
    both = pd.concat([frame, rows], ignore_index=True)
    pieces = [Rows(both).walk(0.4), Rows(both).walk(0.2, both["x"])]
    mean, cov = conditional(both["y"], pieces, SIGMA)
    last = slice(-len(rows), None)
    assert_normal(draws["y"].values[0], mean[last], cov[last, last])


def test_a_series_with_no_response_is_only_predicted():
    terms = "trend() + ar(1, by=g) + (1 | g)"
    params, pieces = CASES[terms]
    params = params | {"sigma": SIGMA}
    frame = random_panel(2)
    unseen = pd.DataFrame({"t": [3, 4, 9], "g": "s9", "y": np.nan})
    both = pd.concat([frame, unseen], ignore_index=True)
    alone, joined = (model_of(terms, rows) for rows in (frame, both))
    assert repr(joined.priors) == repr(alone.priors)
    assert joined.log_likelihood(params) == pytest.approx(alone.log_likelihood(params))
    draws = fit_at(joined, params, draws=2000, chains=2).predict(unseen, random_seed=0)
    mean, cov = conditional(both["y"], pieces(both, False), SIGMA)
    assert_normal(draws["y"].values.reshape(-1, 3), mean[-3:], cov[-3:, -3:])

    with pytest.raises(bg.DataError, match=r"no usable observation in `g` s9.*start='random'"):
        model_of("rw(by=g)", both)


def test_an_intervention_keeps_its_time_when_others_come_between():
    frame = pd.DataFrame({"t": [0.0, 1, 2, 4, 6, 7], "y": [1.0, 2, 1, 5, 6, 8]})
    model = bg.GaussianSSM("y ~ step(3) + ramp(6)", frame, time="t", spacing="continuous")
    params = {"mu_intercept": 1.0, "mu_step(3)": 4.0, "mu_ramp(6)": 0.5, "sigma": 1.0}
    times = [0.5, 1.5, 2.5, 3.5, 5.0, 6.0, 6.5, 9.0]
    mu = estimate_at(model, params).predict({"t": times})["mu"].values[0, 0]
    assert mu == pytest.approx([1, 1, 1, 5, 5, 5.5, 5.75, 7])


@pytest.mark.parametrize("terms", ["rw() + x", "ar(1) + x", "x"])
def test_one_state_is_drawn_for_all_the_draws_at_once(terms):
    frame = random_panel(3, groups=1).sort_values("t", ignore_index=True)
    frame.loc[:1, "y"] = np.nan
    rows = asked_rows(frame, 0, continuous=False, has_new=False, may_lead=True)[["t", "x"]]
    both = pd.concat([frame, rows], ignore_index=True)
    params, piece = {
        "rw() + x": ({"mu_rw_sd": 0.4}, Rows(both).walk(0.4)),
        "ar(1) + x": (
            {"mu_intercept": 0.0, "mu_ar_sd": 0.5, "mu_ar_phi": -0.7},
            Rows(both).ar(0.5, -0.7),
        ),
        "x": ({"mu_intercept": 0.0}, Piece()),
    }[terms]
    model = bg.GaussianSSM(f"y ~ {terms}", frame, time="t")
    draws = estimate_at(model, params | {"mu_x": 0.7, "sigma": SIGMA}).predict(rows, random_seed=0)
    mean, cov = conditional(both["y"], [piece, Piece(mean=0.7 * both["x"])], SIGMA)
    last = slice(-len(rows), None)
    assert_normal(draws["y"].values[0], mean[last], cov[last, last])


def test_a_posterior_s_draws_are_each_given_their_own_parameters():
    """Neighbouring draws are solved as one chain, so they alternate between two values."""
    frame = random_panel(1, continuous=True)
    rows = asked_rows(frame, 0, continuous=True, has_new=False, may_lead=True)
    both = pd.concat([frame, rows], ignore_index=True)
    model = model_of("rw(by=g) + x", frame, True)
    values = {"mu_rw_sd": [0.2, 1.5], "mu_x": [1.0, -2.0], "sigma": [0.6, 0.1]}
    draws = {name: np.tile(pair, (1, 1500)) for name, pair in values.items()}
    trace = Trace(draws, {"lp": np.zeros((1, 3000))}, attrs={"method": "laplace", "seed": 0})
    drawn = bg.Fit(model, trace).predict(rows, random_seed=0)["y"].values[0]
    last = slice(-len(rows), None)
    for index, (sd, slope, sigma) in enumerate(zip(*values.values(), strict=True)):
        pieces = [Rows(both, "g").walk(sd), Piece(mean=slope * both["x"])]
        mean, cov = conditional(both["y"], pieces, sigma)
        assert_normal(drawn[index::2], mean[last], cov[last, last])
