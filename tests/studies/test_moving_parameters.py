"""Djennad's models in which every parameter moves. All are long."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.manual_rows import write_rows
from tests.support.memory import run_measured

pytestmark = pytest.mark.study

# Section 7.4: the length, the number of series to simulate, and each parameter's start and step.
SIMULATIONS = {
    "PO": (1000, 8, {"mu": (1.0, 0.05)}),
    "NBI": (1000, 4, {"mu": (1.0, 0.03), "sigma": (1.0, 0.03)}),
    "TF2": (5000, 2, {"mu": (1.0, 0.03), "sigma": (1.0, 0.03), "nu": (5.0, 0.04)}),
    "SST": (
        5000,
        2,
        {"mu": (0.0, 0.01), "sigma": (1.0, 0.03), "nu": (1.0, 0.02), "tau": (5.0, 0.02)},
    ),
}


@pytest.mark.parametrize("code", SIMULATIONS)
def test_simulated_paths_are_covered_at_the_stated_rate(code):
    """Neighbouring times are covered together, so the share covered is noisy. How noisy is read
    from the posterior's own draws, which a right posterior makes exchangeable with the truth."""
    (n, count, walks), family, rng = (
        SIMULATIONS[code],
        bg.families.get(code),
        np.random.default_rng(0),
    )
    shares, variances = ({name: [] for name in walks} for _ in range(2))
    for _ in range(count):
        truth = {
            name: family.links[name].inverse(
                family.links[name].forward(start) + sd * rng.normal(size=n).cumsum()
            )
            for name, (start, sd) in walks.items()
        }
        data = pd.DataFrame({"y": family.random(random_seed=rng, **truth)})
        model = bg.GEST("y ~ rw()", data, family=code, **{k: "rw()" for k in walks if k != "mu"})
        fit = quietly(model.fit, 300, tune=150, chains=1, random_seed=rng, progressbar=False)
        states = fit.states()
        for name, (_, sd) in walks.items():
            draws = states[name].values[0]
            lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
            shares[name].append(np.mean((lower < truth[name]) & (truth[name] < upper)))
            variances[name].append(((lower < draws) & (draws < upper)).mean(axis=1).var())
            row = fit.summary().loc[f"{name}_rw_sd"]
            assert abs(row["mean"] - sd) < 4 * row["sd"]
    means = {name: np.mean(shares[name]) for name in walks}
    errors = {name: np.sqrt(np.mean(variances[name]) / count) for name in walks}
    cells = [f"{means[name]:.2f} ({errors[name]:.2f})" for name in walks]
    write_rows(f"paths.{code}", [[code, f"{n:,}", str(count), *cells, *[""] * (4 - len(cells))]])
    for name in walks:
        assert abs(means[name] - 0.9) < 4 * errors[name], name


M2 = """
import bayes_gest as bg

fit = bg.GEST(
    "returns ~ 1", bg.datasets.load("sp500"), family="SST", sigma="ar(1, leverage=True)",
    nu="rw()", tau="rw()", spacing="rows",
).fit(random_seed=1, progressbar=False)
print(fit.summary().assign(diverged=fit.source.trace.stats["diverging"].sum()).to_csv())
"""


def test_the_sp500_model_converges_in_two_gigabytes():
    printed, peak = run_measured(M2)
    table = pd.read_csv(StringIO(printed), index_col=0)
    print(table.to_string(), f"{peak / 1e9:.2f} GB")
    assert table["r_hat"].max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 400
    assert table["diverged"].max() == 0
    assert peak < 2e9
    known = {"phi": 0.9855, "leverage[negative]": -0.066, "leverage[positive]": -0.071}
    for name, value in known.items():
        row = table.loc[f"sigma_ar_{name}"]
        assert abs(row["mean"] - value) < 2.5 * row["sd"]


def test_the_sp500_model_with_second_order_walks_fits():
    others = {"sigma": "ar(1, leverage=True)", "nu": "rw(2)", "tau": "rw(2)", "spacing": "rows"}
    model = bg.GEST("returns ~ rw(2)", bg.datasets.load("sp500"), family="SST", **others)
    fit = quietly(model.fit, 400, chains=2, random_seed=1, progressbar=False)
    print(fit.summary().to_string())
    assert fit.summary()["r_hat"].max() < 1.05  # 800 draws in all
    assert not fit.source.trace.stats["diverging"].any()
    assert 0.95 < fit.summary().loc["sigma_ar_phi", "mean"] < 1
