"""The resolution that a column's own values show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_gest.data.rounding import find_widths, has_ties
from tests.support.shared import reference_data


def wandering(seed=0, n=400):
    return np.cumsum(np.random.default_rng(seed).normal(size=n))


@pytest.mark.parametrize("step", [0.001, 0.1, 0.25, 5 / 9, 1.0, 5.0, 1000.0])
@pytest.mark.parametrize("coarseness", [0.02, 0.5, 4.0])
def test_a_fixed_step_is_found(step, coarseness):
    values = step * (np.round(wandering() / coarseness) + 300)
    assert_allclose(find_widths(values)(np.array([0.0, 1e6])), step, rtol=1e-4)


def test_a_step_survives_single_precision_and_a_change_of_units():
    fahrenheit = np.round(50 + wandering())
    assert_allclose(find_widths(np.round((fahrenheit - 32) / 1.8, 3))(fahrenheit), 5 / 9, rtol=3e-3)
    assert_allclose(
        find_widths((fahrenheit / 10).astype("f4").astype(float))(fahrenheit), 0.1, 1e-4
    )


def test_a_few_interpolated_values_do_not_hide_the_step():
    values = np.round(wandering())
    values[::40] += np.random.default_rng(1).random(10)
    assert_allclose(find_widths(values)(values), 1.0)


def test_significant_digits_are_found():
    values = np.array([float(f"{x:.2g}") for x in 10 * np.exp(0.2 * wandering(3))])
    assert_allclose(find_widths(values)(np.array([3.3, 10.0, 47.0, 2500.0])), [0.1, 1, 1, 100])


def test_the_levels_of_a_rating_table_are_found():
    heights = np.round(60 + wandering(n=1000) / 2)
    flows = np.round(heights**2 / 400, 2)
    assert_allclose(find_widths(flows)(flows), 2 * heights / 400, rtol=0.1)


def test_the_river_has_the_steps_of_its_table():
    flow = reference_data("river_flow")["flow"].to_numpy()
    assert has_ties(flow)
    # Its levels run 4.65, 4.82, 4.99; 6.3, 6.5, 6.7; 8.8, 9.02, 9.24; and 11.3, 11.6, 11.9.
    found = find_widths(flow)(np.array([4.82, 6.5, 9.02, 11.6]))
    assert_allclose(found, [0.17, 0.2, 0.22, 0.3], rtol=0.06)


def test_zeros_stand_for_the_space_about_them_if_there_is_one():
    returns = np.random.default_rng(0).normal(size=1000)
    found = find_widths(np.where(np.abs(returns) < 0.2, 0.0, returns))
    assert_allclose(found(np.array([0.0, 0.5])), [0.2, 0.0], atol=0.005)
    returns[::6] = 0.0
    assert find_widths(returns) is None


def test_returns_of_a_price_in_ticks_have_a_tick_about_zero():
    price = np.round(8 * (20 + 0.1 * wandering())) / 8
    returns = np.diff(np.log(price)).round(6)
    assert_allclose(find_widths(returns)(np.zeros(1)), 1 / (8 * price.max()), rtol=0.01)


def test_a_sensor_stuck_far_from_its_readings_keeps_their_step():
    values = np.round(500 + wandering(), 1)
    values[50:90] = 0.0
    assert_allclose(find_widths(values)(np.zeros(1)), 0.1)


def test_only_ties_that_could_shrink_a_scale_count():
    values = np.random.default_rng(0).normal(size=2000)
    assert not has_ties(values) and not has_ties(values.round(2))
    assert has_ties(np.round(2 * values))
    values[100:105] = 0.3
    assert has_ties(values)
