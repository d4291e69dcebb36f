"""Every sampler, on data from its own prior. `make studies` runs all, and writes their table."""

import numpy as np
import pytest

from bayes_gest.structure.differenced import Differenced
from tests.calibration.models import CALIBRATIONS, levels, row_of
from tests.calibration.uniformity import KEPT, LEVEL, REPLICATES, band_p_value, rank
from tests.support.manual_rows import write_rows

CHEAP = [
    "gaussian",
    "poisson",
    "garch_panel",
    "markov_panel",
    "long_level",
    "default_gaussian",
    "default_poisson",
    "default_garch",
]


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow if name in CHEAP else []) for name in CALIBRATIONS],
)
def test_ranks_stay_inside_a_simultaneous_band(name):
    found = levels(CALIBRATIONS[name])
    write_rows(f"ranks.{name}", [row_of(CALIBRATIONS[name], found)])
    assert min(found.values()) > LEVEL


@pytest.mark.study
def test_the_censored_model_passes_on_other_seeds():
    calibration = CALIBRATIONS["censored"]._replace(description="the same, on another seed")
    runs = [levels(calibration, seed) for seed in (1, 2)]
    write_rows("ranks.censored_again", [row_of(calibration, found) for found in runs])
    assert all(min(found.values()) > LEVEL for found in runs)


@pytest.mark.slow
@pytest.mark.study
def test_a_likelihood_counted_twice_is_caught(monkeypatch):
    total = Differenced.total
    monkeypatch.setattr(Differenced, "total", lambda *arguments: 2 * total(*arguments))
    description = "a planted error: the Gaussian likelihood counted twice"
    calibration = CALIBRATIONS["gaussian"]._replace(description=description)
    found = levels(calibration)
    write_rows("ranks.planted", [row_of(calibration, found)])
    assert min(found.values()) < LEVEL


def test_the_band_has_its_level_and_sees_a_shift():
    rng = np.random.default_rng(1)

    def p_value(shift):
        return band_p_value(
            [rank(rng.normal(), rng.normal(shift, size=KEPT), rng) for _ in range(REPLICATES)]
        )

    assert abs(np.mean([p_value(0.0) < 0.2 for _ in range(100)]) - 0.2) < 4 * 0.04
    assert p_value(0.5) < LEVEL
