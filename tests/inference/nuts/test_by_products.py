"""The states that the density's tape gives are those of the general kernel, draw by draw."""

import numpy as np
import pytest

import bayes_gest as bg
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target
from bayes_gest.structure.density import nuts_posterior

VANS = {"family": "poisson"}
MOVING_SCALE = {"sigma": "ar(1)"}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("van_killed ~ rw() + seasonal(12) + law", VANS),
        pytest.param("log(drivers) ~ trend() + law", MOVING_SCALE, marks=pytest.mark.slow),
        pytest.param("van_killed ~ ar(2, stationary=False)", VANS, marks=pytest.mark.slow),
    ],
)
def test_a_fit_keeps_the_same_states_either_way(formula, options, monkeypatch):
    model = bg.GEST(formula, bg.datasets.load("seatbelts"), **options)
    check_either_way(model, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["rw() + spline(x) + w", "ar(1) + rw(by=g) + w"])
def test_so_do_a_long_spline_and_the_layers_of_a_panel(terms, monkeypatch):
    rng = np.random.default_rng(0)
    t, g = np.indices((100, 3) if "by=g" in terms else (300, 1)).reshape(2, -1)
    data = {"t": t, "y": rng.poisson(20, 300), "x": rng.random(300), "w": rng.normal(3, 1, 300)}
    options = {"group": "g"} if g.any() else {}
    model = bg.GEST(f"y ~ {terms}", data | {"g": g}, time="t", family="poisson", **options)
    check_either_way(model, monkeypatch)


def check_either_way(model, monkeypatch):
    posterior = nuts_posterior(model.engine.joint_density())
    sampling = Sampling(60, 30, 2, 1, 1, False)
    with monkeypatch.context() as patch:
        patch.setattr(Target, "by_products_at", lambda *_: None)
        wanted = posterior.sample(sampling).latent

    calls = []
    one_draw = posterior.whitening.latent
    monkeypatch.setattr(posterior.whitening, "latent", lambda *x: calls.append(1) or one_draw(*x))
    found = posterior.sample(sampling).latent
    assert len(calls) == sampling.chains
    assert found.keys() == wanted.keys()
    for name, array in wanted.items():
        np.testing.assert_allclose(found[name], array, atol=1e-7)
